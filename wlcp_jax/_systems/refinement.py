"""Iterative refinement of a linear solve: the one loop, and the stopping rules of a Newton step."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import PyTree, divide, epsilon, euclidean, norm, select, some, tiny, total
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


class Refinement(NamedTuple):
    """The state of iterative refinement. Vectors have shape `(k, batch, n)`, and numbers `(k, batch, 1)`."""

    z: Array
    residual: Array
    error: Array
    """The size of the residual, in the caller's own measure."""
    going: Array
    """Whether each vector is to be corrected again."""
    solves: Array | int = 0
    """The number of solves so far. A stopping rule sees it without the solve that it is judging."""
    memory: PyTree = None
    """Whatever else the stopping rule carries from one solve to the next."""


Measure = Callable[[Array], tuple[Array, Array]]
"""Maps an approximate solution to its residual and its error."""

StoppingRule = Callable[[Refinement, Refinement, Array], Refinement]
"""Takes the states before and after a correction, and that correction. Returns the state to go on from."""


def iterate(solve: Solver, measure: Measure, rule: StoppingRule, first: Refinement, most: int) -> Refinement:
    """Repeat `z += solve(residual)` until the `rule` has stopped every vector, or at `most` so many times."""

    def correct(old: Refinement) -> Refinement:
        step = solve(old.residual)
        z = jnp.where(old.going, old.z + step, old.z)
        new = rule(old, Refinement(z, *measure(z), old.going, old.solves, old.memory), step)
        return new._replace(solves=old.solves + 1)

    return lax.while_loop(lambda state: some(state.going & (state.solves < most)), correct, first)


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

    def measure(z: Array) -> tuple[Array, Array]:
        residual = r - apply(z) - d * z
        return residual, norm(weight * residual) / size

    def while_it_halves(old: Refinement, new: Refinement, step: Array) -> Refinement:
        is_first = old.solves == 0
        going = old.going & (new.error > tol) & ((new.error < _PROGRESS * old.error) | is_first)
        return _kept_if((new.error < old.error) | is_first, old, new._replace(going=going))

    def by_conjugate_residuals(old: Refinement, new: Refinement, step: Array) -> Refinement:
        is_slow = old.going & (old.solves > 0) & ~(new.error < _PROGRESS * old.error)
        plain = new.z, new.residual, new.error

        def turn() -> tuple:
            pair = jnp.where(is_slow[None], jnp.stack([step, weight * (apply(step) + d * step)]), 0)
            pair, length, is_gaining = _orthogonal(pair, old.memory, weight * old.residual)
            z = old.z + length * pair[0]
            return select(is_slow, (z, *measure(z)), plain), pair, is_gaining | ~is_slow

        (z, residual, error), pair, is_gaining = lax.cond(
            some(is_slow), turn, lambda: (plain, jnp.zeros_like(old.memory[0]), old.going)
        )
        memory = lax.dynamic_update_index_in_dim(old.memory, pair, old.solves % _KEPT, 0)
        keep = old.going & is_gaining & ((error < _SETBACK * old.error) | (old.solves == 0))
        return _kept_if(keep, old, Refinement(z, residual, error, keep & (error > tol), old.solves, memory))

    first = Refinement(jnp.zeros_like(r), r, error=(given > 0).astype(r.dtype), going=given > 0)
    if conjugate:
        first = first._replace(memory=jnp.zeros_like(r, shape=(_KEPT, 2, *r.shape)))
    rule, most = (by_conjugate_residuals, 2 * _KEPT) if conjugate else (while_it_halves, _MAX_SOLVES)
    last = iterate(solve, measure, rule, first, most)
    return last.z, last.error


def _kept_if(keep: Array, old: Refinement, new: Refinement) -> Refinement:
    """Take back the correction of each vector that does not `keep` it. Such a vector must have stopped."""
    keep &= old.going
    return new._replace(z=jnp.where(keep, new.z, old.z), error=jnp.where(keep, new.error, old.error))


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
