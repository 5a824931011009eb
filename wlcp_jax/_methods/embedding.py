"""Newton's equations in a homogeneous embedding.

From E. Andersen and Y. Ye, "On a homogeneous algorithm for the monotone complementarity problem"
(1999), with weights added:

    s = Mx + q tau,    x * s = w tau^2,    kappa = (sum(w) tau^2 - x's) / tau,    tau kappa = 0.

`x / tau` solves the problem, and if `tau` falls to 0 then `x` is a certificate. That costs a few more
iterations, but does not jam when the solution is far away or does not exist. The iterate is divided
by `tau` after each step, so here `tau = 1`. With `r = Mx + q - s` and `K = M + diag(s / x)`,

    dx = dx_plain + dtau (x + x_tau),        K x_tau = 2 (w - xs) / x - r,

and the equation for `kappa` gives `dtau`, through `g = (M + M')x + q`, the gradient of `x'(Mx + q)`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, total, totals
from wlcp_jax._methods import mehrotra
from wlcp_jax._methods.mehrotra import Direction, nth
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Point
from wlcp_jax._systems.refinement import REGULARISATION, refine_for


class Directions(NamedTuple):
    """One factorisation's worth of directions."""

    affine: Direction
    """The predictor without the embedding."""
    predictor: Direction
    newton: mehrotra.Newton
    embedded: Array
    ray: Array
    """The part of `x` in the null space of `K`, which is a certificate if `x` is diverging."""
    linear_error: Array


def factor(
    problem: Problem, point: Point, d: Array, change: Array, kappa: Array, embedded: Array, seek_ray: Array
) -> Directions:
    """Factor `M + diag(d)`, and find the predictor that changes the products by `change`."""
    (x, s), r, inexact = point, problem.residual(*point), problem.factor(d)
    system, errors = problem.task.system, []

    def solve(rhs: Array) -> Array:
        if system.has_stable_factor:
            return inexact(rhs)
        dx, error = refine_for(system, problem.apply, inexact, rhs, d)
        errors.append(error[0])
        return dx

    # A right-hand side that is not needed is zero, which costs a Krylov solver nothing.
    used, zero = embedded.astype(x.dtype), jnp.zeros_like(x)
    ray_rhs = jnp.where(seek_ray, (d + REGULARISATION * epsilon(d)) * x, 0)
    first = mehrotra.directions(
        problem,
        point,
        d,
        solve,
        jnp.stack([change, 2 * used * change, zero]),
        jnp.stack([r, used * r, -ray_rhs]),
    )
    affine, by_tau = nth(first, 0), nth(first, 1)

    g = r + s + problem.apply_transposed(x)
    kappa_residual, g_by_tau = totals(problem.w - x * (r + s), g * by_tau.dx)
    kappa_residual -= kappa
    pivot = kappa_residual + 2 * kappa - g_by_tau
    embedded &= pivot > 0
    x_tau, s_tau = (jnp.where(embedded, v, 0)[None] for v in by_tau.of(point))

    def embed(plain: Direction, share: Array | float, pair_change: Array) -> Direction:
        dtau = (pair_change + total(g[None] * plain.dx) - (share * kappa_residual)[None]) / pivot[None]
        dtau = jnp.where(embedded[None], dtau, 0)
        dkappa = jnp.where(embedded[None], pair_change - kappa[None] * dtau, 0)
        return Direction(plain.dx + dtau * x_tau, plain.ds + dtau * s_tau, dtau, dkappa)

    def newton(changes: Array, share: Array, pair_changes: Array) -> Direction:
        return embed(
            mehrotra.directions(problem, point, d, solve, changes, (share * r)[None]), share, pair_changes
        )

    return Directions(
        affine=affine,
        predictor=nth(embed(Direction(*(v[:1] for v in first)), 1.0, -kappa[None]), 0),
        newton=newton,
        embedded=embedded,
        ray=first.dx[2],
        linear_error=errors[0] if errors else jnp.zeros_like(kappa),
    )
