"""Units in which a problem is well scaled, whatever units it came in.

With a diagonal `U` and a number `size`, the scaled problem has `U M U`, `U q / size` and
`w / size^2`. It is as monotone as the given one, and no entry of its `q` or `w` exceeds 1.

This is the one place that knows about loose bounds: positive entries of `q` so large that their
rows are almost surely slack, such as a 1e19 that stands for no bound. They do not count towards
`size`. Their rows get a smaller unit instead, which brings their `q` to 1.
"""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, huge, norm, norms, some, totals
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Task
from wlcp_jax._problem.termination import ROUNDING
from wlcp_jax._systems.base import NOISE, Stack, System

SWEEPS = 32
"""Enough to undo units that differ by fourteen decades from one variable to the next."""

_FEW_SWEEPS = 4
"""Enough to level the rows. Many more would undo what `x` has shown."""

_LEVEL_AT, _LEVEL_STEPS = 24, 8
"""The sweep before which the two sides are levelled, and how far along `M` that looks."""

_REACH = 1e3
"""A bound is loose beyond this many times the data that pushes `x` from 0. A start that proves too
small grows by the same factor."""


def scale(task: Task, matrix: Stack, unit: Array, balanced: Array, growth: Array | None = None) -> Problem:
    """The scaled problem. With `growth > 0` no bound is loose, and the data shrinks that many times."""
    unit = task.system.adjust_unit(unit, task.q, task.w)
    q, root = unit * task.q, jnp.sqrt(task.w)  # the square of size may underflow or overflow
    push = jnp.maximum(_push(q, task.free), root)
    push, whole = norms(push, jnp.maximum(jnp.abs(q), root))
    given = size = jnp.where((push > 0) & (whole > _REACH * push), push, jnp.where(whole > 0, whole, 1))
    if growth is not None:
        grown = jnp.maximum(whole, size) * _REACH ** growth.astype(q.dtype)
        size = jnp.where(growth > 0, jnp.minimum(grown, huge(q)), size)
    unit = jnp.where(q > size, size / task.q, unit)
    # Only a size that the diagonal fixes, whatever the user's units, can show a weight to be rounding.
    least = ROUNDING * epsilon(q) * jnp.where(balanced & matrix.sizes_data, (given / size) ** 2, 0)
    magnitudes, q, w = task.matrix.entrywise(jnp.abs), unit * task.q / size, (root / size) ** 2
    return Problem(task, matrix, magnitudes, unit, size, balanced, q, w, least)


def _push(q: Array, free: Array) -> Array:
    """The part of `q` that moves `x` away from 0."""
    return jnp.where(free, jnp.abs(q), jnp.maximum(-q, 0))


def quickly(task: Task, matrix: Stack) -> Problem:
    """In the units that the system suggests, which for a plain matrix give it a unit diagonal."""
    return scale(task, matrix, *matrix.units(task.w))


def unless_loose(problem: Problem, bound: Array, absent: float) -> Array:
    """A bound on `x / unit`, or `absent` if it is loose."""
    return jnp.where(jnp.sign(absent) * bound > _REACH * problem.size, absent, bound)


def as_given(task: Task) -> Problem:
    """In the user's units."""
    matrix, one = task.matrix, jnp.ones_like(task.tol)
    return Problem(
        task, matrix, matrix.entrywise(jnp.abs), jnp.ones_like(task.q), one, one > 0, task.q, task.w, 0 * one
    )


def balancing_unit(
    matrix: Stack, q: Array, w: Array, free: Array, x: Array, all_binding: Array | bool = False
) -> Array:
    """The system's units where they balance it, and elsewhere Sinkhorn's, fitted to an answer `x` or to 0.

    With `all_binding`, no bound is taken for loose.
    """
    unit, balanced = matrix.units(w)
    if matrix.system.always_balanced:
        return unit

    def equilibrate() -> Array:
        return jnp.where(balanced, unit, _fit(matrix, _sinkhorn(matrix, q, w, free, all_binding), q, w, x))

    return lax.cond(some(~balanced), equilibrate, lambda: unit)


def _fit(matrix: Stack, unit: Array, q: Array, w: Array, x: Array) -> Array:
    """Units in which no entry of `x` is far beyond the data, and the rows of `M` add up as they did.

    The data alone cannot say which rows bind, and so whether a small coefficient bears a large force.
    """
    magnitudes = matrix.entrywise(jnp.abs)
    size = norm(jnp.maximum(jnp.where(x == 0, 0, unit * jnp.abs(q)), jnp.sqrt(w)))
    sums = unit * _both_ways(magnitudes, unit)

    def sweep(_: int, unit: Array) -> Array:
        return unit * jnp.sqrt(divide(sums, unit * _both_ways(magnitudes, unit), 1.0))

    return lax.fori_loop(0, _FEW_SWEEPS, sweep, jnp.maximum(unit, divide(jnp.abs(x), size)))


def _both_ways(matrix: Stack, v: Array) -> Array:
    return (matrix.apply(v) + matrix.apply_transposed(v)) / 2


def _count(system: System, one: Array) -> Array:
    """The entries in each row. Were noise counted, there might be no units with the right means."""
    pattern = system.pattern()
    return (pattern.apply(one) + pattern.apply_transposed(one)) / 2


def _sinkhorn(matrix: Stack, q: Array, w: Array, free: Array, all_binding: Array | bool) -> Array:
    """Bring the mean size of the non-zeros in each row of `[M, q]` to 1, by Sinkhorn's iteration.

    Ruiz's scaling has many fixed points, so it keeps a change of units; a fit of logarithms
    magnifies entries that are only rounding noise. Means have neither fault.
    """
    # Noise is measured against the data that pushes x from 0, which no loose bound is.
    given, q = q, jnp.where(jnp.abs(q) > NOISE * norm(_push(q, free)), q, 0)
    magnitudes, in_q = matrix.entrywise(jnp.abs), jnp.sign(jnp.abs(q))
    count = matrix.map(_count, jnp.ones_like(q))

    def sweep(i: Array, unit: Array) -> Array:
        unit = lax.cond(i == _LEVEL_AT, lambda: _level(magnitudes, count, unit, q, all_binding), lambda: unit)
        border = unit * jnp.abs(q)
        rows = unit * _both_ways(magnitudes, unit) + border * divide(*totals(in_q, border))
        # A row that holds nothing but noise keeps its unit.
        return unit * jnp.sqrt(divide(count + in_q, jnp.where(count + in_q > 0, rows, 0), 1.0))

    unit = lax.fori_loop(0, SWEEPS, sweep, jnp.ones_like(q))
    unit = unit * jnp.maximum(count, 1) ** -0.25  # rows of Euclidean length about 1
    # A variable that M does not touch has s = q and x = w / q; make those two equal.
    return jnp.where((count == 0) & (w > 0), divide(jnp.sqrt(w), jnp.abs(given), 1.0), unit)


def _level(magnitudes: Stack, count: Array, unit: Array, q: Array, all_binding: Array | bool) -> Array:
    """Give `q` the same typical size on both sides of an `M` that only links one side to the other.

    In an LP, multiplying the primal units and dividing the dual ones leaves `M` as it is, so sweeps
    barely see it. Averages over an even number of links cover a variable's own side, and over an odd
    number the other. For any other `M` the two agree.
    """

    def spread(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return divide(unit[None] * _both_ways(magnitudes, unit[None] * carry[0]), count[None]), carry[0]

    def excess(a: Array, b: Array) -> Array:
        """How far the harmonic mean of `a` lies above the arithmetic mean of `b`, if it does.

        So no single entry, huge or only noise, moves anything, unless all of them count.
        """
        return jnp.maximum(
            jnp.where(all_binding, divide(a[1], a[0]), divide(a[0], a[2])) * divide(b[0], b[1]), 1
        )

    root = jnp.sqrt(unit * jnp.abs(q))
    sums = jnp.stack([jnp.sign(root), root, divide(1.0, root)])
    own, other = lax.fori_loop(0, _LEVEL_STEPS, spread, (sums, sums))
    return unit * excess(other, own) / excess(own, other)
