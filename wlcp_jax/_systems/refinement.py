"""Iterative refinement of a linear solve."""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, euclidean, norm, select, some, tiny, total
from wlcp_jax._systems.system import Solver, System

REGULARISATION = 8
"""The epsilons added to a diagonal before it is factored. That is above rounding, so no pivot is zero."""

_GOAL_EXPONENT = 0.6
"""Refine to `eps ** 0.6` (4e-10 in float64), which a well-conditioned solve meets at once."""

_MAX_SOLVES = 6
"""A sound factorisation needs two or three; more only chase a nearly singular direction."""

_PROGRESS = 0.5
"""A correction that does not halve the residual has met rounding or a null space."""

_KEPT = 8
"""How many directions the method of conjugate residuals remembers. It may take twice as many solves.

A nearly skew matrix in float32 needs that many.
"""

_LEAST_COSINE, _SETBACK = 0.1, 2.0
"""The two tests that stop conjugate residuals, whose Euclidean residual can only fall.

A step whose image is nearly at right angles to the residual has met a null space. One after which the
residual's largest entry doubles has met rounding.
"""


def refine(apply: Solver, solve: Solver, r: Array, d: Array, conjugate: bool = False) -> tuple[Array, Array]:
    """Solve `apply(z) + d * z = r` with an inexact `solve`, for `r` of shape `(k, batch, n)`.

    Returns `z` and its relative residual, in the maximum norm with rows weighted by `1 / sqrt(1 + d)`. A
    vector is corrected until that is small or stops falling. With `conjugate`, a correction that gains little
    becomes a step of the generalised conjugate residuals of Eisenstat, Elman and Schultz (1983).
    """
    d = d[None]
    tol, weight = epsilon(r) ** _GOAL_EXPONENT, lax.rsqrt(1 + d)
    given = norm(weight * r)
    size = jnp.maximum(given, tiny(r))

    def measured(z: Array) -> tuple[Array, Array, Array]:
        residual = r - apply(z) - d * z
        return z, residual, norm(weight * residual) / size

    def correct(carry: tuple) -> tuple:
        """Take one correction, and keep it for each vector that gains by it. The first is always kept."""
        z, residual, error, going, count, kept = carry
        step = solve(residual)
        new_z, new_residual, new_error = plain = measured(z + step)

        if conjugate:
            slow = going & (count > 0) & ~(new_error < _PROGRESS * error)

            def turn() -> tuple:
                pair = jnp.stack([step, weight * (apply(step) + d * step)])
                pair, length, gaining = _orthogonal(jnp.where(slow[None], pair, 0), kept, weight * residual)
                return select(slow, measured(z + length * pair[0]), plain), pair, gaining | ~slow

            new, pair, gaining = lax.cond(some(slow), turn, lambda: (plain, jnp.zeros_like(kept[0]), going))
            new_z, new_residual, new_error = new
            kept = lax.dynamic_update_index_in_dim(kept, pair, count % _KEPT, 0)
            keep = going & gaining & ((new_error < _SETBACK * error) | (count == 0))
            going = keep & (new_error > tol)
        else:
            keep = going & ((new_error < error) | (count == 0))
            going &= (new_error > tol) & ((new_error < _PROGRESS * error) | (count == 0))
        z, error = jnp.where(keep, new_z, z), jnp.where(keep, new_error, error)
        return z, new_residual, error, going, count + 1, kept

    kept = jnp.zeros_like(r, shape=(_KEPT, 2, *r.shape)) if conjugate else None
    most = 2 * _KEPT if conjugate else _MAX_SOLVES
    start = jnp.zeros_like(r), r, (given > 0).astype(r.dtype), given > 0, 0, kept
    z, _, error, *_ = lax.while_loop(lambda c: some(c[3] & (c[4] < most)), correct, start)
    return z, error


def _orthogonal(pair: Array, kept: Array, residual: Array) -> tuple[Array, Array, Array]:
    """Turn a `pair` of a direction and its image so that the image is orthonormal to the `kept` ones.

    Returns the new pair, the step along it that minimises the residual, and whether that step gains enough.
    """
    pair -= jnp.sum(total(kept[:, 1] * pair[1:])[:, None] * kept, axis=0)
    pair = divide(pair, euclidean(pair[1:]))
    length = total(pair[1] * residual)
    return pair, length, jnp.abs(length) > _LEAST_COSINE * euclidean(residual)


def refine_for(system: System, apply: Solver, solve: Solver, r: Array, d: Array) -> tuple[Array, Array]:
    """Call `refine` in the way that suits the system, with conjugate residuals if it raises its pivots.

    A sparse system takes the right-hand sides one by one, so that one which is zero costs no solve.
    """
    if not system.is_sparse:
        return refine(apply, solve, r, d)
    z, error = lax.map(lambda r: refine(apply, solve, r[None], d, system.raises_pivots), r)
    return z[:, 0], error[:, 0]
