"""The linear solve behind every derivative: `(U M U + diag(d)) z = r`, on the batch path.

As in a solve, a quick method proposes, a residual test accepts, and LU takes what is left.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import epsilon, generic_vector, norm, some
from wlcp_jax._batching import Batch, batch_shape, batchable, by_shared_system
from wlcp_jax._methods import splitting
from wlcp_jax._refinement import REGULARISATION, refine
from wlcp_jax._systems.base import Stack, System
from wlcp_jax._systems.dense import Dense
from wlcp_jax._tuning import MIN_BATCH, MIN_GROUP, Tuning, tuned

_ACCEPT_EXPONENT = 0.5
"""A proposal passes at a relative residual of `eps ** 0.5`: 1e-8 in float64."""

_SPLITTING_EXPONENT = 0.6
"""The splitting aims lower, since its change per step understates its residual."""

_SINGULAR_EXPONENT = -0.75
"""A matrix counts as singular if it magnifies a vector by `eps ** -0.75`: 5e11 in float64."""

_FILTER_EXPONENT, _FILTER_ORDER = 0.5, 4
"""Eigenvalues far below `eps ** 0.5` are dropped; those 100 times above it are kept to 1e-8."""


class _Equations(NamedTuple):
    unit: Array
    d: Array
    wanted: Array
    r: Array


class _Result(NamedTuple):
    z: Array
    done: Array


def solve(system: System, unit: Array, d: Array, wanted: Array, r: Array, transposed: bool) -> Array:
    """Solve for one problem, or under `vmap` a batch. Gives zero where not `wanted`."""
    return batchable(partial(_gather_right_hand_sides, transposed))((system, _Equations(unit, d, wanted, r)))


def _gather_right_hand_sides(transposed: bool, tree: tuple[System, _Equations], rank: int) -> Array:
    """Axes along which only `r` varies, as in a Jacobian, share one factorisation."""
    system, equations = tree
    shape, matrices = batch_shape(tree, rank), batch_shape((system, equations[:-1]), rank)
    n = equations.r.shape[-1]
    if math.prod(shape) * n == 0:
        return jnp.zeros_like(equations.r, shape=(*shape, n))
    own = [axis for axis in range(rank) if matrices[axis] != shape[axis]]
    behind = range(rank - len(own), rank)
    moved = jnp.moveaxis(jnp.broadcast_to(equations.r, (*shape, n)), own, behind)
    equations = equations._replace(r=moved.reshape(*matrices, -1, n))
    z = by_shared_system(partial(_solve_batch, transposed), system, equations, rank, MIN_GROUP)
    return jnp.moveaxis(z.reshape(moved.shape), behind, own)


def _solve_batch(transposed: bool, batch: Batch) -> Array:
    if transposed:  # a chunk at a time, so that the batch's matrices are not copied
        batch = replace(batch, view=lambda system: system.transposed())
    r = batch.vectors.r
    sides, n = r.shape[-2:]

    def stages(tuning: Tuning) -> Array:
        result = _Result(
            jnp.zeros_like(r, shape=(batch.count, sides, n)), jnp.zeros_like(r, bool, shape=(batch.count,))
        )
        entries = tuning.fallback_entries
        if not isinstance(batch.system, Dense):
            entries = tuning.loop_entries
        elif batch.shares_system and batch.count >= MIN_BATCH and sides == 1:
            system, sample = batch.sample(splitting.SAMPLE)
            known = sample.wanted & (sample.d > 0) & (sample.d < 1 / epsilon(r))
            prepared = splitting.prepare_linear(system.M[0], sample.d / sample.unit**2, known)
            result = batch.sweep(partial(_split, prepared), result, tuning.splitting_chunk(n))
        else:
            result = batch.sweep(
                partial(_quick, tuning), result, tuning.chunk(batch.system, tuning.matrix_entries)
            )
        return batch.sweep(_robust, result, tuning.chunk(batch.system, entries), ~result.done).z

    return tuned(stages, batch.count)


def _apply(matrix: Stack, unit: Array, z: Array) -> Array:
    return unit[None] * matrix.apply(unit[None] * z)


def _result(equations: _Equations, z: Array, accepted: Array) -> _Result:
    return _Result(jnp.where(equations.wanted[None], z, 0), accepted | ~equations.wanted)


def _split(prepared: splitting.Splitting, system: Dense, equations: _Equations, _: _Result) -> _Result:
    unit, d, _wanted, r = equations
    eps = epsilon(r)
    guess = splitting.solve_linear(prepared, d / unit**2, r[0] / unit, eps**_SPLITTING_EXPONENT)
    z, weight = guess / unit, lax.rsqrt(1 + d)
    residual = r[0] - unit * Stack(system).apply(guess) - d * z
    return _result(equations, z[None], norm(weight * residual) <= eps**_ACCEPT_EXPONENT * norm(weight * r[0]))


def _with_probe(matrix: Stack, equations: _Equations) -> tuple[Array, Array, Array]:
    """Solve with a generic vector beside `r`. Gives `z`, the worst residual, and the growth.

    The vector shows a singular matrix whatever `r` is, so the solve stays linear in `r`.
    """
    unit, d, _, r = equations
    probe = generic_vector(d.T)[:, None] * jnp.ones_like(d)
    solver = matrix.factor(d + REGULARISATION * epsilon(d), unit)
    z, error = refine(partial(_apply, matrix, unit), solver, jnp.concatenate([r, probe[None]]), d)
    return z[:-1], error[-1], norm(z[-1])


def _quick(tuning: Tuning, system: Dense, equations: _Equations, _: _Result) -> _Result:
    eps = epsilon(equations.d)
    z, error, growth = _with_probe(tuning.quick_stack(system, equations.d.shape[1]), equations)
    return _result(equations, z, (error <= eps**_ACCEPT_EXPONENT) & (growth < eps**_SINGULAR_EXPONENT))


def _robust(system: System, equations: _Equations, old: _Result) -> _Result:
    matrix, (unit, d, wanted, r) = Stack(system), equations
    eps = epsilon(d)
    if system.iterative:
        solver = matrix.factor(d + REGULARISATION * eps, unit)
        z, error = refine(partial(_apply, matrix, unit), solver, r, d)
        # The status is fixed by now, so NaN is the one way left to say that this failed.
        z = jnp.where(error <= eps**_ACCEPT_EXPONENT, z, jnp.nan)
    else:
        z, error, growth = _with_probe(matrix, equations)
        singular = wanted & ((error > eps ** (_ACCEPT_EXPONENT / 2)) | (growth > eps**_SINGULAR_EXPONENT))
        z = lax.cond(
            some(singular), lambda: jnp.where(singular[None], _least_norm(matrix, equations), z), lambda: z
        )
    return _result(equations, jnp.where(old.done[None], old.z, z), jnp.ones_like(wanted))


def _least_norm(matrix: Stack, equations: _Equations) -> Array:
    """The pseudo-inverse of a singular `K`, from solves with `K + shift I`.

    A monotone `K` has the null space of its transpose, so `shift (K + shift I)^-1` keeps that space
    and shrinks everything else.
    """
    unit, d, _, r = equations
    shift = epsilon(d) ** _FILTER_EXPONENT
    solver = matrix.factor(d + shift, unit)

    def without_null_part(v: Array) -> Array:
        return v - lax.fori_loop(0, _FILTER_ORDER, lambda _, v: shift * solver(v), v)

    z, _ = refine(partial(_apply, matrix, unit), solver, without_null_part(r), d)
    return without_null_part(z)
