"""One predictor-corrector step along the weighted central path, from one factorisation.

Mehrotra's step, with two additions. The corrector is guarded, since with positive weights the
textbook one stalls. And a column may be `homogeneous`: it then steps in Andersen and Ye's embedding,
`s = Mx + q tau`, `x * s = w tau^2`, `tau * kappa = 0`, and is divided by `tau` afterwards. That
costs a few more iterations, but does not jam when the solution is far away or does not exist.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, every, select, some, total
from wlcp_jax._methods.base import boundary_step
from wlcp_jax._problem import Point, Problem
from wlcp_jax._refinement import REGULARISATION, refine

_GUARD = 0.8
"""The corrected direction is taken only if its step is this share of the plain one's."""

_CENTRALITY = 0.05
"""No product may fall below this share of both its old value and its target."""

_FRACTION = 0.99
"""The share of the way to the boundary that a step goes, far from the solution."""

_CLOSEST_EXPONENT = 0.3
"""Near the solution a step leaves only `eps ** 0.3` of the way, which still survives rounding."""

_FIRST_CUT, _CUT_GROWTH, _BACKTRACKS = 0.004, 4.0, 24
"""Backtracking cuts 0.4%, then four times as much each time up to a half, and stops near 1e-6."""

_MET = 64
"""A product within this many epsilons of its weight adds nothing to the gap."""


class Step(NamedTuple):
    point: Point
    """The next interior iterate."""
    kappa: Array
    full: Point
    """Where the undamped step lands. It meets `s = Mx + q` and may be a little negative."""
    ray: Array
    """The best guess at a certificate of infeasibility."""
    mu: Array
    target: Array
    length: Array
    linear_error: Array


class _Direction(NamedTuple):
    point: Point
    tau: Array
    kappa: Array


def gap(problem: Problem, point: Point, tau: Array | float = 1.0) -> Array:
    """The mean distance of the products from the weights."""
    w = problem.w * tau**2
    excess = jnp.maximum(jnp.abs(point.x * point.s - w) - _MET * epsilon(w) * w, 0)
    return total(excess) / _signed_count(problem)


def _signed_count(problem: Problem) -> Array:
    return jnp.maximum(total((~problem.free).astype(problem.q.dtype)), 1)


def step(
    problem: Problem, point: Point, d: Array, kappa: Array, homogeneous: Array, probe: Array, cold: Array
) -> Step:
    """Step from `point`, where `d` is `s / x`.

    A `probe` aims straight at `w`, with no centring. A `cold` step only removes the residual.
    """
    (x, s), w, free = point, problem.w, problem.free
    residual, solve = problem.residual(x, s), problem.factor(d)

    def newton(changes: list[Array], shares: list[Any], extra: list[Array]) -> tuple:
        """Directions that change the products and remove a share of the residual."""
        pulls = [divide(jnp.where(free, 0, change), x) for change in changes]
        rhs = jnp.stack([pull - share * residual for pull, share in zip(pulls, shares, strict=True)] + extra)
        dx, error = refine(problem.apply, solve, rhs, d)
        points = [Point(v, jnp.where(free, 0, p - d * v)) for p, v in zip(pulls, dx, strict=False)]
        return points, dx[-1], error[0]

    # `lean` is how the point answers a change of tau. Solving for d * x keeps the part of x that
    # lies in the null space of M, which is a certificate if x is diverging. Where either is not
    # needed its right-hand side is zero, which costs a Krylov solver nothing.
    seek_ray, embedded = homogeneous | probe, homogeneous.astype(x.dtype)
    excess, stiffness = jnp.where(cold, 0, w - x * s), d + REGULARISATION * epsilon(d)
    (affine, lean), ray, linear_error = newton(
        [excess, 2 * embedded * excess], [1.0, embedded], [jnp.where(seek_ray, stiffness * x, 0)]
    )

    slope = residual + s + problem.apply_transposed(x)
    balance = total(w - x * (residual + s)) - kappa
    pivot = balance + 2 * kappa - total(slope * lean.x)
    homogeneous &= ~probe & ~cold & (pivot > 0)

    def embed(base: Point, share: Array | float, change: Array) -> _Direction:
        tau = jnp.where(homogeneous, (change + total(slope * base.x) - share * balance) / pivot, 0)
        moved = select(homogeneous, base.moved(tau, lean.moved(1.0, point)), base)
        return _Direction(moved, tau, jnp.where(homogeneous, change - kappa * tau, 0))

    def room(direction: _Direction) -> Array:
        shrink = jnp.maximum(jnp.maximum(-direction.tau, -divide(direction.kappa, kappa)), 0)
        return jnp.minimum(boundary_step(free, point, direction.point), 1 / jnp.abs(shrink))

    def mean_gap(point: Point, tau: Array | float, kappa: Array) -> Array:
        mean = gap(problem, point, tau)
        extended = mean + (tau * kappa - mean) / (_signed_count(problem) + 1)
        return jnp.where(homogeneous, extended, mean)

    predictor = embed(affine, 1.0, -kappa)
    reach = jnp.minimum(room(predictor), 1)
    mu = mean_gap(point, 1.0, kappa)
    predicted = mean_gap(
        point.moved(reach, predictor.point), 1 + reach * predictor.tau, kappa + reach * predictor.kappa
    )
    sigma = jnp.where(probe, 0, jnp.minimum(divide(predicted, mu), 1) ** 3)
    mu = sigma * mu
    target = jnp.where(homogeneous, w + mu, jnp.maximum(w, mu))

    share = jnp.where(homogeneous, 1 - sigma, 1)
    second_order = predictor.point.x * predictor.point.s - w * predictor.tau**2
    (plain, corrected), _, _ = newton([target - x * s, target - x * s - second_order], [share] * 2, [])
    plain = embed(plain, share, mu - kappa)
    corrected = embed(corrected, share, mu - kappa - predictor.tau * predictor.kappa)
    rooms = room(corrected), room(plain)
    correct = probe | (jnp.minimum(rooms[0], 1) >= _GUARD * jnp.minimum(rooms[1], 1))
    chosen = select(correct, corrected, plain)

    fraction = jnp.clip(1 - sigma, _FRACTION, 1 - epsilon(x) ** _CLOSEST_EXPONENT)
    length = jnp.minimum(jnp.where(homogeneous, _FRACTION, fraction) * jnp.where(correct, *rooms), 1)
    aim = jnp.where(homogeneous, w * jnp.minimum(1 + length * chosen.tau, 1) ** 2 + mu, target)
    least = _CENTRALITY * jnp.minimum(x * s, aim)
    length = _backtrack(point, chosen.point, length, least, free | probe | cold)

    new, tau = point.moved(length, chosen.point), 1 + length * chosen.tau
    return Step(
        Point(new.x / tau, new.s / tau),
        jnp.where(homogeneous, (kappa + length * chosen.kappa) / tau, gap(problem, new)),
        point.moved(1.0, select(homogeneous | cold, affine, chosen.point)),
        jnp.where(seek_ray, ray, affine.x),
        mu,
        target,
        length,
        linear_error,
    )


def _backtrack(point: Point, direction: Point, length: Array, least: Array, exempt: Array) -> Array:
    """Shorten the step until every product is at least `least`."""

    def shorten(carry: tuple) -> tuple:
        length, _, cut, count = carry
        new = point.moved(length, direction)
        too_long = ~every(exempt | ~(new.x * new.s < least))
        length = jnp.where(too_long, length * (1 - cut), length)
        return length, too_long, jnp.minimum(_CUT_GROWTH * cut, 0.5), count + 1

    start = length, jnp.ones_like(length, bool), jnp.full_like(length, _FIRST_CUT), 0
    return lax.while_loop(lambda c: some(c[1]) & (c[3] < _BACKTRACKS), shorten, start)[0]
