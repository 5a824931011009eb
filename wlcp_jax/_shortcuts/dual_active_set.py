"""The dual active-set method of Goldfarb and Idnani (1983), with soft rows.

For a symmetric, semidefinite `M` it finds the duals `y` and the values `v = v0 - My` of some rows. Each row
is at one of five *levels*:

    level      -2            -1              0            1             2
    y       -penalty    [-penalty, 0]        0       [0, penalty]    penalty
    v       <= lower        lower     [lower, upper]    upper       >= upper

A row at an odd level is *active*: its value rests, and its dual moves. The method starts from `y = 0`, and
lets the most violated row *drive*: its dual grows until its value reaches the bound. If a dual reaches the
end of its interval first, that row moves to the next level.

Column `j` of the *tableau* says how all that moves answers row `j`. A pivot, by which a row becomes active
or stops being so, changes the tableau by a matrix of rank one (the sweep operator of Beaton, 1964). The
tableau is never formed. Only those updates are kept, so a column costs a pass over the pivots so far, as it
does in DAQP (Arnstrom, Bemporad and Axehill, 2022), and a shared `M` is only read.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import (
    epsilon,
    finite_or_zero,
    line,
    norm,
    per_problem,
    place_of_largest,
    some,
    total,
)
from wlcp_jax._problem.termination import ROUNDING
from wlcp_jax._systems.dense import Dense

MatrixProduct = tuple[Array, ...]
"""`M` as a product of factors, each with a leading axis of the batch's length or of 1."""

AT_PENALTY = 2
"""The magnitude of the level of a soft row whose dual has reached its penalty."""

_TOGETHER = 8
"""How many stored updates one pass over a column applies, on a CPU."""

_DEPENDENT = 64
"""A row depends on the active ones if the tableau leaves no more than this many epsilons of its diagonal."""

_SUMMED = 4
"""If no pivot can mend such a row, it may stay violated by this many times the usual allowance."""

_PASSES_PER_TEST = 8
"""How many steps an accelerator takes between tests for the end.

A GPU waits for the host at each test of a loop, unless the loop's length is fixed.
"""

_PREFERENCE = 2.0**30
"""Multiplies the gain of an equality, or of a row that a warm start had active, so that it drives first."""

_FLOOR = 0.01
"""Added to the diagonal in the choice of a driver, since a row that depends on the active ones has none."""


class RowLimits(NamedTuple):
    """The bounds on the value of each row, and the penalty that bounds its dual.

    Each is `(batch, rows)`, and infinite where it is absent. They are scaled so that `M` has a unit diagonal.
    """

    lower: Array
    upper: Array
    penalty: Array


class Vertex(NamedTuple):
    """The state of the method. Vectors are `(batch, rows)`, and numbers `(batch, 1)`."""

    y: Array
    v: Array
    level: Array
    diagonal: Array
    """The diagonal of the tableau: how far the value of an inactive row falls per unit of its own dual."""
    is_hinted: Array | None
    """Whether the warm start has a non-zero dual in this row, or `None` without a start."""
    allowance: Array
    """The largest violation that counts as rounding."""
    driver: Array
    """The index of the driving row. It has its odd level already, but is not yet active in the tableau."""
    direction: Array
    """1 if the driver's dual rises, and -1 if it falls. It is 0 if no row is violated."""
    subject: Array
    """The row of the next pivot: the driver, or one that has just left its odd level."""
    pivots: Array
    """The steps that count against the budget. Those in which a hinted row drives do not."""
    has_failed: Array

    @property
    def is_running(self) -> Array:
        return (self.direction != 0) & ~self.has_failed


class Updates(NamedTuple):
    """The rank-one updates of the pivots so far.

    Off its diagonal, the tableau is `M - vectors' diag(weights) vectors`.
    """

    vectors: Array
    """The vector of each update, with the shape `(batch, capacity, rows)`."""
    weights: Array
    length: Array
    """How many updates are stored, for the whole chunk. A problem that makes no pivot adds one of zero."""


def times(v: Array, matrices: Array) -> Array:
    """Multiply each row of `v` on the right by its own matrix, or by the one that they share."""
    return Dense(matrices).stack().apply_transposed(v)


def rounded_up(capacity: int) -> int:
    """Round a capacity up to a multiple of `_TOGETHER`, since updates are read in groups of that size."""
    return capacity + -capacity % _TOGETHER


def no_updates(vertex: Vertex, capacity: int) -> Updates:
    """An empty store with room for `capacity` updates."""
    batch, rows = vertex.y.shape
    vectors, weights = (jnp.zeros_like(vertex.y, shape=(batch, capacity, *more)) for more in ([rows], []))
    return Updates(vectors, weights, jnp.zeros_like(vertex.pivots, shape=()))


def begin(rows: RowLimits, v: Array, hints: Array | None) -> Vertex:
    """The first vertex, at `y = 0` where the values are `v`. `hints` marks the rows likely to be active."""
    zero, none = jnp.zeros_like(v), per_problem(v, 0, jnp.int32)
    number = per_problem(v, 0)
    return resume(rows, Vertex(zero, v, zero, zero + 1, hints, number, none, number, none, none, none > 0), v)


def resume(rows: RowLimits, vertex: Vertex, v: Array) -> Vertex:
    """Replace the values by `v`, and choose a driver for each problem that has none.

    Values that are computed afresh have less rounding than those that the pivots left.
    """
    if not v.size:
        return vertex
    vertex = vertex._replace(v=v, allowance=ROUNDING * epsilon(v) * norm(finite_or_zero(v)))
    return _choose_driver(rows, vertex, wanted=vertex.direction == 0)


def pivot(
    M: MatrixProduct, rows: RowLimits, vertex: Vertex, updates: Updates, limit: Array, branches_freely: bool
) -> tuple[Vertex, Updates]:
    """Pivot until no row is violated.

    A problem fails after `limit` pivots, when the store of updates is full, or if it seems to have no answer.
    """

    def one_pass(carry: tuple[Vertex, Updates]) -> tuple[Vertex, Updates]:
        vertex, updates = carry
        is_spent = (vertex.pivots >= limit) | (updates.length >= updates.weights.shape[1])
        vertex = vertex._replace(has_failed=vertex.has_failed | (vertex.is_running & is_spent))
        column = _column(M, updates, vertex.subject, branches_freely)
        vertex, vector, weight = _step(rows, vertex, column)
        vectors, weights = (
            lax.dynamic_update_slice_in_dim(whole, new, updates.length, 1, allow_negative_indices=False)
            for whole, new in ((updates.vectors, vector[:, None]), (updates.weights, weight))
        )
        return vertex, Updates(vectors, weights, updates.length + some(weight != 0).astype(jnp.int32))

    def several_passes(carry: tuple[Vertex, Updates]) -> tuple[Vertex, Updates]:
        return lax.scan(lambda carry, _: (one_pass(carry), None), carry, length=_PASSES_PER_TEST)[0]

    advance = one_pass if branches_freely else several_passes
    return lax.while_loop(lambda carry: some(carry[0].is_running), advance, (vertex, updates))


def correction(
    M: MatrixProduct, rows: RowLimits, vertex: Vertex, updates: Updates, v: Array, branches_freely: bool
) -> Array:
    """The change of `y` that brings the active rows from the values `v` to their bounds."""
    is_active = jnp.abs(vertex.level) == 1
    excess = jnp.where(is_active, v - jnp.where(vertex.level > 0, rows.upper, rows.lower), 0)
    image = _less_updates(
        reduce(times, M, excess), updates, lambda v: total(v * excess[:, None])[..., 0], branches_freely
    )
    return jnp.where(is_active, 2 * excess - image, 0)


def _at(v: Array, index: Array, axis: int = 1) -> Array:
    """For each problem, the slice at its own index. It keeps its axis."""
    if len(index) == 1:
        return line(v, index[0, 0], axis)
    index = lax.expand_dims(index, range(2, v.ndim))
    return jnp.take_along_axis(v, index, axis, mode="promise_in_bounds")


def _column(M: MatrixProduct, updates: Updates, j: Array, branches_freely: bool) -> Array:
    """Column `j` of the tableau, whose diagonal entry is too large by 2 if that row is active in it."""
    return _less_updates(
        reduce(times, M[1:], _at(M[0], j)[:, 0]),
        updates,
        lambda vectors: _at(vectors, j, 2)[..., 0],
        branches_freely,
    )


def _less_updates(
    image: Array, updates: Updates, against: Callable[[Array], Array], branches_freely: bool
) -> Array:
    """Turn `image = M u` into the tableau's product with `u`, by subtracting the stored updates.

    `against` maps `(batch, k, rows)` vectors to their `(batch, k)` inner products with `u`. A CPU reads only
    the updates made so far, and an accelerator takes the whole store in one product.
    """
    if not branches_freely:
        return image - times(updates.weights * against(updates.vectors), updates.vectors)

    def subtract(block: Array, image: Array) -> Array:
        for k in range(_TOGETHER):
            vector, weight = (line(v, block * _TOGETHER + k, 1) for v in updates[:2])
            image -= weight * against(vector) * vector[:, 0]
        return image

    return lax.fori_loop(jnp.zeros_like(updates.length), -(-updates.length // _TOGETHER), subtract, image)


def _step(rows: RowLimits, old: Vertex, column: Array) -> tuple[Vertex, Array, Array]:
    """Move the driver's dual as far as it can go, or else pivot on the row that blocked its last move.

    `column` is the tableau's column for `old.subject`. Returns the new vertex, and the vector and the weight
    of the update, which are zero if there is no pivot.
    """
    index = jnp.arange(column.shape[1], dtype=jnp.int32)[None]
    is_leaving = old.is_running & (old.subject != old.driver)
    is_driving = old.is_running & ~is_leaving
    diagonal = _at(column, old.subject)
    is_independent = diagonal > _DEPENDENT * epsilon(column)

    # The step that would bring the driver to its bound.
    bound = jnp.where(
        _at(old.level, old.driver) > 0, _at(rows.upper, old.driver), _at(rows.lower, old.driver)
    )
    full = jnp.where(is_independent, old.direction * (_at(old.v, old.driver) - bound) / diagonal, jnp.inf)

    # The ratio test. The dual of an equality passes through zero.
    is_odd, is_driver = jnp.abs(old.level) == 1, index == old.driver
    rate = old.direction * jnp.where(is_driver, 1, -column)
    meets_zero = (rate * old.level < 0) & (rows.lower < rows.upper)
    room = jnp.where(meets_zero, 0, rows.penalty) - jnp.where(rate > 0, old.y, -old.y)
    closing = jnp.where(is_odd & (rate != 0), jnp.abs(rate) / jnp.maximum(room, 0), 0)
    blocker, fastest = place_of_largest(closing)

    length = jnp.minimum(full, 1 / fastest)
    moves = is_driving & (length < jnp.inf)
    enters, length = moves & (full <= length), jnp.where(moves, length, 0)
    is_blocked = moves & ~enters
    # A row that depends on the active ones sums up their rounding, which no pivot removes. It then gives up
    # driving, and the allowance grows to cover it.
    is_stuck = is_driving & ~moves
    is_excused = is_stuck & (jnp.abs(_at(old.v, old.driver) - bound) <= _SUMMED * old.allowance)
    stops = is_blocked & (index == blocker)
    end = jnp.where(meets_zero, 0, jnp.sign(rate))
    new = old._replace(
        y=jnp.where(
            stops,
            jnp.where(meets_zero, 0, end * rows.penalty),
            jnp.where(is_odd, old.y + length * rate, old.y),
        ),
        v=jnp.where(is_independent, old.v - length * old.direction * column, old.v),
        level=jnp.where(stops, AT_PENALTY * end, old.level)
        - jnp.where(is_excused & is_driver, old.direction, 0),
        allowance=jnp.where(is_excused, _SUMMED * old.allowance, old.allowance),
        subject=jnp.where(is_blocked, blocker, old.driver),
        has_failed=old.has_failed | (is_stuck & ~is_excused),
    )
    # An active row rests exactly at its bound.
    resting = is_odd & (~is_driver | enters)
    new = new._replace(v=jnp.where(resting, jnp.where(old.level > 0, rows.upper, rows.lower), new.v))
    # The rows of a warm start count as part of the first factorisation, so adding them costs no pivots.
    counts = (
        old.is_running if old.is_hinted is None else is_leaving | (moves & ~_at(old.is_hinted, old.driver))
    )

    pivots = enters | is_leaving
    vector = jnp.where(pivots, jnp.where(index == old.subject, column - 1, column), 0)
    weight = jnp.where(pivots, 1 / jnp.where(is_leaving, diagonal - 2, diagonal), 0)
    new = new._replace(
        diagonal=old.diagonal - weight * vector * vector, pivots=old.pivots + counts.astype(jnp.int32)
    )
    wanted = enters | is_excused | (is_blocked & (blocker == old.driver))
    return _choose_driver(rows, new, wanted), vector, weight


def _choose_driver(rows: RowLimits, old: Vertex, wanted: Array) -> Vertex:
    """Where `wanted`, let the row with the largest `violation^2 / diagonal` drive next.

    That is the row whose move would gain most, as in the steepest-edge rule of the simplex method.
    """
    level, v = old.level, old.v
    above = jnp.where(level == AT_PENALTY, 0, v - jnp.where(level == 0, rows.upper, rows.lower))
    below = jnp.where(level == -AT_PENALTY, 0, jnp.where(level == 0, rows.lower, rows.upper) - v)
    violation = jnp.maximum(above, below)
    violation = jnp.where((jnp.abs(level) != 1) & (violation > old.allowance), violation, 0)
    is_preferred = (rows.lower == rows.upper) | (False if old.is_hinted is None else old.is_hinted)
    gain = (
        jnp.where(is_preferred, _PREFERENCE * violation, violation)
        * violation
        / (jnp.abs(old.diagonal) + _FLOOR)
    )
    driver, worst = place_of_largest(gain)
    direction = jnp.where(worst > 0, jnp.where(_at(above, driver) > 0, 1, -jnp.ones_like(worst)), 0)
    is_driver = wanted & (jnp.arange(v.shape[1], dtype=jnp.int32)[None] == driver)
    return old._replace(
        level=jnp.where(is_driver, level + direction, level),
        driver=jnp.where(wanted, driver, old.driver),
        direction=jnp.where(wanted, direction, old.direction),
        subject=jnp.where(wanted, driver, old.subject),
    )
