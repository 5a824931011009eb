"""Sparse Gaussian elimination on the device, in the order of a `Plan`.

A step takes many pivots that do not touch each other. Each pivot `p`, with its `row` and `column`,
subtracts `column row' / p` from the entries that join its neighbours. What is left goes to `band`.

No rows are exchanged. Small pivots are raised instead, as in the static pivoting of Li and Demmel
(1998), so a solve must be refined.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import Values, epsilon
from wlcp_jax._systems import band
from wlcp_jax._systems.plan import CorePlaces, Phase, Plan
from wlcp_jax._systems.refinement import REGULARISATION


class _Fronts(NamedTuple):
    """The factors from one phase: `(steps, width)` pivots, and `(steps, degree, width)` rows and columns."""

    pivot: Array
    row: Array
    column: Array
    """The multipliers: the entries of the column, divided by the pivot."""


class SparseFactors(NamedTuple):
    """The LU factors of a sparse matrix: those of each phase of pivots, and those of the core."""

    phases: list[_Fronts]
    core: band.BandFactors


def at(v: Array, index: Values) -> Array:
    """`v[index]`, for indices that are known to be in range and not negative."""
    return v.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add(v: Array, index: Values, values: Array) -> Array:
    """Add `values` to `v[index]`, for indices as in `at`. Repeated indices accumulate."""
    return v.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def _assemble(plan: Plan, slots: Values, entries: Array, diagonal: Array) -> Array:
    """Scatter the entries and the diagonal into one vector, with a slot for all that elimination touches.

    A position that is only padding gets a pivot of 1.
    """
    values = add(jnp.zeros_like(diagonal, shape=plan.size), slots, entries)
    return add(values, plan.diagonal, at(jnp.pad(diagonal, (0, 1), constant_values=1), plan.node))


def _eliminate(values: Array, first: int, phase: Phase) -> tuple[Array, _Fronts]:
    """Take the steps of one phase, whose slots begin at `first`. Returns the updated values, and its factors.

    The *front* of a step is the run of slots that holds its pivots, their rows and their columns.
    """
    steps, degree, width = phase.neighbours.shape
    size, eps = (2 * degree + 1) * width, epsilon(values)

    def with_front(values: Array, start: Array | int) -> tuple[Array, Array]:
        """Carry the next front beside the values. Were a step to read it from them, XLA would copy them."""
        front = lax.dynamic_slice_in_dim(values, start, size, allow_negative_indices=False)
        return values, front.reshape(-1, width)

    def step(carry: tuple[Array, Array], work: tuple[Array, Values]) -> tuple[tuple[Array, Array], _Fronts]:
        (values, front), (following, targets) = carry, work
        pivot, row, column = front[0], front[1 : degree + 1], front[degree + 1 :]
        floor = eps**band.FLOOR_EXPONENT * jnp.max(jnp.abs(row - column), axis=0)
        pivot = jnp.where(jnp.abs(pivot) < floor, floor, pivot)
        column /= pivot[None]
        update = column[:, None] * row[None]
        # Each later pivot gets a margin, which keeps it above the rounding of what is subtracted from it.
        margin = jnp.where(jnp.eye(degree, dtype=bool)[..., None], REGULARISATION * eps * jnp.abs(update), 0)
        values = add(values, targets, margin - update)
        return with_front(values, following), _Fronts(pivot=pivot, row=row, column=column)

    starts = first + size * jnp.arange(1, steps + 1, dtype=jnp.int32)
    (values, _), fronts = lax.scan(step, with_front(values, first), (starts, phase.targets))
    return values, fronts


def _spread(core: CorePlaces, values: Array) -> band.Matrix:
    """Scatter the slots of the core, with which `values` begins, into the dense blocks of a `band.Matrix`."""
    blocks, border = (core.blocks, core.width, core.width), (core.border, core.blocks * core.width)
    shapes, parts = (blocks, blocks, blocks, border, border, (core.border, core.border)), []
    for places, shape in zip(core.parts(), shapes, strict=True):
        part = jnp.zeros_like(values, shape=shape)
        if len(places):
            part = add(part.ravel(), places, values[: len(places)]).reshape(shape)
        parts.append(part)
        values = values[len(places) :]
    return band.Matrix(*parts)


def _factor(plan: Plan, values: Array, method: band.Factorisation) -> SparseFactors:
    """Eliminate the assembled `values` phase by phase, and factor the core that is left by `method`."""
    first, phases = 0, []
    for phase in plan.phases:
        values, fronts = _eliminate(values, first, phase)
        first += sum(part.size for part in fronts)
        phases.append(fronts)
    return SparseFactors(phases, band.factor(_spread(plan.core, values[first:]), method))


def factor(plan: Plan, entries: Array, diagonal: Array) -> SparseFactors:
    """Factor the matrix that has these `entries` in the plan's pattern, plus `diag(diagonal)`."""
    return _factor(plan, _assemble(plan, plan.slots[:, 0], entries, diagonal), band.LU)


def is_definite(plan: Plan, entries: Array, diagonal: Array) -> Array:
    """Whether the symmetric part of the matrix that `factor` would take is positive definite.

    It is if every sparse pivot is positive and the core has a Cholesky factor.
    """
    values = _assemble(plan, plan.slots, jnp.stack([entries / 2] * 2, axis=1), diagonal)
    phases, core = _factor(plan, values, band.CHOLESKY)
    checks = [fronts.pivot > 0 for fronts in phases] + [
        jnp.isfinite(v) for v in jax.tree.leaves((core.S, core.corner))
    ]
    return jnp.stack([check.all() for check in checks]).all()


def solve(plan: Plan, factors: SparseFactors, r: Array) -> Array:
    """Solve for one vector: substitute forwards through the phases, solve the core, and substitute back."""

    def down(r: Array, work: tuple[Array, Values, _Fronts]) -> tuple[Array, None]:
        start, neighbours, fronts = work
        y = lax.dynamic_slice_in_dim(r, start, len(fronts.pivot), allow_negative_indices=False)
        return add(r, neighbours, -fronts.column * y[None]), None

    def up(z: Array, work: tuple[Array, Values, _Fronts]) -> tuple[Array, None]:
        start, neighbours, fronts = work
        y = lax.dynamic_slice_in_dim(z, start, len(fronts.pivot), allow_negative_indices=False)
        y = (y - jnp.sum(fronts.row * at(z, neighbours), axis=0)) / fronts.pivot
        return lax.dynamic_update_slice_in_dim(z, y, start, 0, allow_negative_indices=False), None

    first, work = 0, []
    for phase, fronts in zip(plan.phases, factors.phases, strict=True):
        steps, width = fronts.pivot.shape
        work.append((first + width * jnp.arange(steps, dtype=jnp.int32), phase.neighbours, fronts))
        first += steps * width

    # One more position, which stays zero, is the neighbour of padding.
    z = at(jnp.pad(r, (0, 1)), jnp.pad(plan.node, (0, 1), constant_values=len(r)))
    for steps_down in work:
        z = lax.scan(down, z, steps_down)[0]
    z = lax.dynamic_update_slice_in_dim(z, band.solve(factors.core, z[first:-1]), first, 0)
    for steps_up in reversed(work):
        z = lax.scan(up, z, steps_up, reverse=True)[0]
    return at(z, plan.position)
