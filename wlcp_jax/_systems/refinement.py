"""Iterative refinement of a linear solve."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import epsilon, norm, some, tiny
from wlcp_jax._systems.base import Solver

REGULARISATION = 8
"""Epsilons added to a diagonal before it is factored: above rounding, so no pivot is zero."""

_GOAL_EXPONENT = 0.6
"""Refine to `eps ** 0.6` (4e-10 in float64), which a well-conditioned solve meets at once."""

_MAX_SOLVES = 6
"""A sound factorisation needs two or three; more only chase a nearly singular direction."""

_PROGRESS = 0.5
"""A correction that does not halve the residual has met rounding or a null space."""


def refine(apply: Callable[[Array], Array], solve: Solver, r: Array, d: Array) -> tuple[Array, Array]:
    """Solve `apply(z) + d * z = r` with an inexact `solve`, for `r` of shape `(k, batch, n)`.

    Gives `z` and its relative residual. A vector is corrected until that is small or stops falling.
    """
    d = d[None]
    tol, weight = epsilon(r) ** _GOAL_EXPONENT, lax.rsqrt(1 + d)
    given = norm(weight * r)
    size = jnp.maximum(given, tiny(r))

    def correct(carry: tuple) -> tuple:
        z, residual, error, going, count = carry
        new_z = z + solve(residual)
        new_residual = r - apply(new_z) - d * new_z
        new_error = norm(weight * new_residual) / size
        keep = going & ((new_error < error) | (count == 0))
        going &= (new_error > tol) & ((new_error < _PROGRESS * error) | (count == 0))
        return (jnp.where(keep, new_z, z), new_residual, jnp.where(keep, new_error, error), going, count + 1)

    start = jnp.zeros_like(r), r, (given > 0).astype(r.dtype), given > 0, 0
    z, _, error, _, _ = lax.while_loop(lambda c: some(c[3] & (c[4] < _MAX_SOLVES)), correct, start)
    return z, error


def refine_each(apply: Callable[[Array], Array], solve: Solver, r: Array, d: Array) -> tuple[Array, Array]:
    """As `refine`, for one right-hand side after another. One that is zero costs no solve."""
    z, error = lax.map(lambda r: refine(apply, solve, r[None], d), r)
    return z[:, 0], error[:, 0]
