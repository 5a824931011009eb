"""Iterative refinement of a linear solve."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, euclidean, norm, select, some, tiny, total
from wlcp_jax._systems.base import Solver

REGULARISATION = 8
"""Epsilons added to a diagonal before it is factored: above rounding, so no pivot is zero."""

_GOAL_EXPONENT = 0.6
"""Refine to `eps ** 0.6` (4e-10 in float64), which a well-conditioned solve meets at once."""

_MAX_SOLVES = 6
"""A sound factorisation needs two or three; more only chase a nearly singular direction."""

_PROGRESS = 0.5
"""A correction that does not halve the residual has met rounding or a null space."""

_KEPT = 8
"""Directions that conjugate residuals remember, over twice as many solves. A nearly skew matrix in float32
needs that many."""

_LEAST_COSINE, _SETBACK = 0.1, 2.0
"""Their residual only falls. A step that is nearly at right angles to it has met a null space, and one
after which its largest entry doubles has met rounding."""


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


def _refine_pivots(apply: Callable[[Array], Array], solve: Solver, r: Array, d: Array) -> tuple[Array, Array]:
    """As `refine`, for a factor with raised pivots, which may be far off in a few directions.

    Where a plain correction gains little, it becomes a step of the generalised conjugate residuals of
    Eisenstat, Elman and Schultz (1983).
    """
    d = d[None]
    tol, weight = epsilon(r) ** _GOAL_EXPONENT, lax.rsqrt(1 + d)
    given = norm(weight * r)
    size = jnp.maximum(given, tiny(r))

    def measured(z: Array) -> tuple[Array, Array, Array]:
        residual = r - apply(z) - d * z
        return z, residual, norm(weight * residual) / size

    def correct(carry: tuple) -> tuple:
        (z, residual, error), going, count, kept = carry
        step = solve(residual)
        plain = measured(z + step)
        slow = going & (count > 0) & ~(plain[2] < _PROGRESS * error)

        def conjugate() -> tuple:
            pair = jnp.stack([step, weight * (apply(step) + d * step)])  # a direction, and its image
            pair -= jnp.sum(total(kept[:, 1] * pair[1:])[:, None] * kept, axis=0)
            pair = jnp.where(slow[None], divide(pair, euclidean(pair[1:])), 0)
            length = total(pair[1] * weight * residual)
            gaining = ~slow | (jnp.abs(length) > _LEAST_COSINE * euclidean(weight * residual))
            return select(slow, measured(z + length * pair[0]), plain), pair, gaining

        new, pair, gaining = lax.cond(some(slow), conjugate, lambda: (plain, jnp.zeros_like(kept[0]), going))
        keep = going & gaining & ((new[2] < _SETBACK * error) | (count == 0))
        kept = lax.dynamic_update_index_in_dim(kept, pair, count % _KEPT, 0)
        return select(keep, new, carry[0]), keep & (new[2] > tol), count + 1, kept

    first = jnp.zeros_like(r), r, (given > 0).astype(r.dtype)
    start = first, given > 0, jnp.int32(0), jnp.zeros_like(r, shape=(_KEPT, 2, *r.shape))
    z, _, error = lax.while_loop(lambda c: some(c[1] & (c[2] < 2 * _KEPT)), correct, start)[0]
    return z, error


def refine_each(
    apply: Callable[[Array], Array], solve: Solver, r: Array, d: Array, iterative: bool
) -> tuple[Array, Array]:
    """For a sparse matrix, one right-hand side after another. One that is zero costs no solve."""
    z, error = lax.map(lambda r: (refine if iterative else _refine_pivots)(apply, solve, r[None], d), r)
    return z[:, 0], error[:, 0]
