"""Units for the linear solve of a derivative, fitted to the answer."""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, norm, some, totals
from wlcp_jax._problem.scaling import SWEEPS, entries_in_rows, symmetric_product
from wlcp_jax._systems.base import NOISE, Stack

_FEW_SWEEPS = 4
"""Enough to level the rows. Many more would undo what `x` has shown."""

_LEVEL_AT, _LEVEL_STEPS = 24, 8
"""The sweep before which the two sides are levelled, and how far along `M` that looks."""


def balancing_unit(matrix: Stack, q: Array, w: Array, moves: Array, x: Array) -> Array:
    """The system's units where they balance it, and elsewhere Sinkhorn's, fitted to an answer `x` or to 0."""
    unit, balanced = matrix.units(w)
    if matrix.system.always_balanced:
        return unit

    def equilibrate() -> Array:
        return jnp.where(balanced, unit, _fit(matrix, _sinkhorn(matrix, q, w, moves), q, w, x))

    return lax.cond(some(~balanced), equilibrate, lambda: unit)


def _fit(matrix: Stack, unit: Array, q: Array, w: Array, x: Array) -> Array:
    """Units in which no entry of `x` is far beyond the data, and the rows of `M` add up as they did.

    The data alone cannot say which rows bind, and so whether a small coefficient bears a large force.
    """
    magnitudes = matrix.entrywise(jnp.abs)
    size = norm(jnp.maximum(jnp.where(x == 0, 0, unit * jnp.abs(q)), jnp.sqrt(w)))
    sums = unit * symmetric_product(magnitudes, unit)

    def sweep(_: int, unit: Array) -> Array:
        return unit * jnp.sqrt(divide(sums, unit * symmetric_product(magnitudes, unit), 1.0))

    return lax.fori_loop(0, _FEW_SWEEPS, sweep, jnp.maximum(unit, divide(jnp.abs(x), size)))


def _sinkhorn(matrix: Stack, q: Array, w: Array, moves: Array) -> Array:
    """Bring the mean size of the non-zeros in each row of `[M, q]` to 1, by Sinkhorn's iteration.

    Ruiz's scaling has many fixed points, so it keeps a change of units; a fit of logarithms
    magnifies entries that are only rounding noise. Means have neither fault.
    """
    # Noise is measured against the data that pushes x from 0, which no loose bound is.
    given, q = q, jnp.where(jnp.abs(q) > NOISE * norm(jnp.where(moves, jnp.abs(q), jnp.maximum(-q, 0))), q, 0)
    magnitudes, in_q = matrix.entrywise(jnp.abs), jnp.sign(jnp.abs(q))
    count = matrix.map(entries_in_rows, jnp.ones_like(q))

    def sweep(i: Array, unit: Array) -> Array:
        unit = lax.cond(i == _LEVEL_AT, lambda: _level(magnitudes, count, unit, q), lambda: unit)
        border = unit * jnp.abs(q)
        rows = unit * symmetric_product(magnitudes, unit) + border * divide(*totals(in_q, border))
        # A row that holds nothing but noise keeps its unit.
        return unit * jnp.sqrt(divide(count + in_q, jnp.where(count + in_q > 0, rows, 0), 1.0))

    unit = lax.fori_loop(0, SWEEPS, sweep, jnp.ones_like(q))
    unit = unit * jnp.maximum(count, 1) ** -0.25  # rows of Euclidean length about 1
    # A variable that M does not touch has s = q and x = w / q; make those two equal.
    return jnp.where((count == 0) & (w > 0), divide(jnp.sqrt(w), jnp.abs(given), 1.0), unit)


def _level(magnitudes: Stack, count: Array, unit: Array, q: Array) -> Array:
    """Give `q` the same typical size on both sides of an `M` that only links one side to the other.

    In an LP, multiplying the primal units and dividing the dual ones leaves `M` as it is, so sweeps
    barely see it. Averages over an even number of links cover a variable's own side, and over an odd
    number the other. For any other `M` the two agree.
    """

    def spread(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return divide(unit[None] * symmetric_product(magnitudes, unit[None] * carry[0]), count[None]), carry[
            0
        ]

    def excess(a: Array, b: Array) -> Array:
        """How far the harmonic mean of `a` lies above the arithmetic mean of `b`, if it does.

        So no single entry, huge or only noise, moves anything.
        """
        return jnp.maximum(divide(a[0], a[2]) * divide(b[0], b[1]), 1)

    root = jnp.sqrt(unit * jnp.abs(q))
    sums = jnp.stack([jnp.sign(root), root, divide(1.0, root)])
    own, other = lax.fori_loop(0, _LEVEL_STEPS, spread, (sums, sums))
    return unit * excess(other, own) / excess(own, other)
