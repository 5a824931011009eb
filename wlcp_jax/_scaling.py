"""Units in which a problem is well scaled, whatever units it came in."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, every, norm, some, tiny, total
from wlcp_jax._problem import Problem
from wlcp_jax._systems.base import Stack

_SKEW_LIMIT = 100.0
"""With a unit diagonal, a symmetric monotone `M` has entries up to 1. Past this mean size, the
skew part dominates and the diagonal says little about the units."""

SWEEPS = 32
"""Enough to undo units that differ by fourteen decades from one variable to the next."""

_LEVEL_AT, _LEVEL_STEPS = 24, 8
"""The sweep before which the two sides are levelled, and how far along `M` that looks."""

_REACH = 1e3
"""An entry of `q` is probably slack if it is this many times the data that pushes `x` from 0."""

_LEAST_RADIUS_EXPONENT = 0.4
"""Products of two numbers of that size must not underflow."""


def diagonal_unit(matrix: Stack, magnitudes: Stack) -> tuple[Array, Array]:
    """The unit that gives `M` a unit diagonal, and whether that balances it."""
    diagonal = matrix.diagonal()
    unit = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    fits = (diagonal > 0) & (unit * magnitudes.apply(unit) <= _SKEW_LIMIT * len(unit))
    return unit, every(fits)


def _both_ways(matrix: Stack, v: Array) -> Array:
    return (matrix.apply(v) + matrix.apply_transposed(v)) / 2


def _level(magnitudes: Stack, count: Array, unit: Array, q: Array) -> Array:
    """Give `q` the same typical size on both sides of an `M` that only links one side to the other.

    In an LP, multiplying the primal units and dividing the dual ones leaves `M` as it is, so sweeps
    barely see it. Averages over an even number of links cover a variable's own side, and over an odd
    number the other. For any other `M` the two agree.
    """

    def spread(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        scale = unit[None]
        return divide(scale * _both_ways(magnitudes, scale * carry[0]), count[None]), carry[0]

    def excess(a: Array, b: Array) -> Array:
        """How far the harmonic mean of `a` lies above the arithmetic mean of `b`, if it does.

        So neither a loose bound nor an entry that is only noise moves anything.
        """
        return jnp.maximum(divide(a[0], a[2]) * divide(b[0], b[1]), 1)

    root = jnp.sqrt(unit * jnp.abs(q))
    sums = jnp.stack([jnp.sign(root), root, divide(1.0, root)])
    own, other = lax.fori_loop(0, _LEVEL_STEPS, spread, (sums, sums))
    return unit * excess(other, own) / excess(own, other)


def _sinkhorn_unit(matrix: Stack, magnitudes: Stack, q: Array, w: Array) -> Array:
    """Bring the mean size of the non-zeros in each row of `[M, q]` to 1.

    Ruiz's scaling has many fixed points, so it keeps a change of units; a fit of logarithms
    magnifies entries that are only rounding noise. Means have neither fault.
    """
    count = _both_ways(matrix.entrywise(jnp.sign), jnp.ones_like(q))
    in_q = jnp.sign(jnp.abs(q))

    def sweep(i: Array, unit: Array) -> Array:
        unit = lax.cond(i == _LEVEL_AT, lambda: _level(magnitudes, count, unit, q), lambda: unit)
        border = unit * jnp.abs(q)
        rows = unit * _both_ways(magnitudes, unit) + divide(border, total(border)) * total(in_q)
        return unit * jnp.sqrt(divide(count + in_q, rows, 1.0))

    unit = lax.fori_loop(0, SWEEPS, sweep, jnp.ones_like(q))
    unit = unit * jnp.maximum(count, 1) ** -0.25  # rows of Euclidean length about 1
    # A variable that M does not touch has s = q and x = w / q; make those two equal.
    return jnp.where((count == 0) & (w > 0), divide(jnp.sqrt(w), jnp.abs(q), 1.0), unit)


def scale(matrix: Stack, q: Array, w: Array, free: Array, tol: Array, thorough: bool) -> Problem:
    """The scaled problem. Unless `thorough`, only the diagonal of `M` is used."""
    magnitudes = matrix.entrywise(lambda entries: entries)
    unit = matrix.natural_unit(w)
    balanced = jnp.ones_like(tol, bool)
    if unit is None:
        by_diagonal, enough = diagonal_unit(matrix, magnitudes)
        unit = by_diagonal * jnp.ones_like(q)
        if thorough:
            unit = lax.cond(
                ~some(~enough),
                lambda unit: unit,
                lambda unit: jnp.where(enough, unit, _sinkhorn_unit(matrix, magnitudes, q, w)),
                unit,
            )
        else:
            balanced &= enough
    size = jnp.maximum(norm(unit * q), jnp.sqrt(norm(w)))
    size = jnp.where(size > 0, size, 1)
    root = jnp.sqrt(w) / size  # the square of size may underflow or overflow
    w, lost = root**2, jnp.where(root < tiny(w) ** 0.5, root, 0)
    q = unit * q / size
    push = norm(jnp.maximum(jnp.where(free, jnp.abs(q), -q), root))
    radius = jnp.where(push > 0, jnp.clip(_REACH * push, tiny(q) ** _LEAST_RADIUS_EXPONENT, 1), 1)
    return Problem(matrix, magnitudes, unit, size, balanced, radius, q, w, lost, free, tol)


def as_given(problem: Problem, q: Array, w: Array) -> Problem:
    """The same problem in the user's units."""
    return replace(problem, unit=jnp.ones_like(q), size=jnp.ones_like(problem.size), q=q, w=w)
