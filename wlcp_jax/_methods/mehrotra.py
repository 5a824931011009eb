"""Mehrotra's predictor-corrector step, along the weighted central path, from one factorisation.

From S. Mehrotra, "On the implementation of a primal-dual interior point method" (1992). Both the
predictor and the corrector solve, for some `change` of the products,

    M dx - ds = -(Mx + q - s),        s dx + x ds = change.

The predictor has `change = w - xs`. If `mu` is the mean of `|xs - w|`, and the predictor would leave
`mu_affine` of it, then `sigma = (mu_affine / mu)^3`, and the corrector has

    change = max(w, sigma mu) - xs - dx ds.

With positive weights the last term can stall the method, so it is kept only if the step that it
allows is nearly as long as without it. The same step serves `embedding`, which adds a pair
`(tau, kappa)`; without one they stay at 1 and 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import divide, epsilon, norm, select, totals
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Point
from wlcp_jax._systems.base import Solver

_GUARD = 0.8
"""The corrected direction is taken only if its step is this share of the plain one's."""

_FRACTION = 0.99
"""The share of the way to the boundary that a step goes, far from the solution."""

_CLOSEST_EXPONENT = 0.3
"""Near the solution a step leaves only `eps ** 0.3` of the way, which still survives rounding."""

_MET = 64
"""A product within this many epsilons of its weight adds nothing to `mu`."""


class Direction(NamedTuple):
    dx: Array
    ds: Array
    dtau: Array
    dkappa: Array

    def of(self, point: Point, length: Array | float = 1.0) -> Point:
        return Point(point.x + length * self.dx, point.s + length * self.ds)


Newton = Callable[[Array, Array, Array], Direction]
"""From `(k, batch, n)` changes of `x * s`, the share of the residual to remove, and `(k, batch, 1)`
changes of `tau * kappa`, to `k` directions."""


class Step(NamedTuple):
    direction: Direction
    length: Array
    mu: Array
    """`sigma * mu`, at which the step aims."""
    target: Array


def directions(
    problem: Problem, point: Point, d: Array, solve: Solver, changes: Array, residual: Array
) -> Direction:
    """Solve the Newton equations, given a `solve` for `M + diag(d)` with `d = s / x`."""
    free = problem.free[None]
    change_over_x = jnp.where(free, 0, changes * divide(1.0, point.x)[None])
    dx = solve(change_over_x - residual)
    zero = jnp.zeros_like(dx[..., :1])
    return Direction(dx, jnp.where(free, 0, change_over_x - d[None] * dx), zero, zero)


def shrinkage(free: Array, point: Point, dx: Array, ds: Array) -> Array:
    """The share of `x[i]` or `s[i]` that a full step removes. Its largest entry limits the step."""
    x, s, free = (jnp.broadcast_to(v, dx.shape) for v in (*point, free))
    return jnp.where(free, 0, jnp.maximum(jnp.maximum(-dx / x, -ds / s), 0))


def nth(stacked: Direction, index: int) -> Direction:
    return jax.tree.map(lambda v: v[index], stacked)


def excess(products: Array, w: Array) -> Array:
    """How far each product is from its weight, beyond rounding."""
    return jnp.maximum(jnp.abs(products - w) - _MET * epsilon(w) * w, 0)


def step(
    problem: Problem,
    point: Point,
    predictor: Direction,
    newton: Newton,
    kappa: Array | float = 0.0,
    embedded: Array | bool = False,
    centred: Array | bool = True,
) -> Step:
    """The corrector that follows `predictor`. Unless `centred`, it aims straight at `w`."""
    (x, s), w = point, problem.w
    kappa = jnp.where(embedded, kappa, jnp.zeros_like(problem.tol))

    def room(stacked: Direction) -> Array:
        """The longest step that keeps everything non-negative."""
        pair = jnp.maximum(-stacked.dtau, -stacked.dkappa * divide(1.0, kappa)[None])
        return 1 / jnp.maximum(norm(shrinkage(problem.free, point, stacked.dx, stacked.ds)), pair)

    reach = jnp.minimum(room(jax.tree.map(lambda v: v[None], predictor))[0], 1)
    far, tau = predictor.of(point, reach), 1 + reach * predictor.dtau
    gap, gap_affine, pairs = totals(
        excess(x * s, w), excess(far.x * far.s, w * tau**2), (~problem.free).astype(x.dtype)
    )
    gap, gap_affine = gap + kappa, gap_affine + tau * (kappa + reach * predictor.dkappa)
    sigma = jnp.where(centred, jnp.minimum(divide(gap_affine, gap), 1) ** 3, 0)
    mu = sigma * divide(gap, jnp.where(embedded, pairs + 1, pairs))
    target = jnp.where(embedded, w + mu, jnp.maximum(w, mu))

    second_order = predictor.dx * predictor.ds - w * predictor.dtau**2
    both = newton(
        jnp.stack([target - x * s, target - x * s - second_order]),
        jnp.where(embedded, 1 - sigma, 1),
        jnp.stack([mu - kappa, mu - kappa - predictor.dtau * predictor.dkappa]),
    )
    plain_room, corrected_room = room(both)
    correct = jnp.minimum(corrected_room, 1) >= jnp.where(centred, _GUARD * jnp.minimum(plain_room, 1), 0)
    fraction = jnp.clip(jnp.where(embedded, 0, 1 - sigma), _FRACTION, 1 - epsilon(x) ** _CLOSEST_EXPONENT)
    length = jnp.minimum(fraction * jnp.where(correct, corrected_room, plain_room), 1)
    return Step(select(correct, nth(both, 1), nth(both, 0)), length, mu, target)
