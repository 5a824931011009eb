"""Lemke's method on a tableau, for two-sided rows.

From C. Lemke, "Bimatrix equilibrium points and mathematical programming" (1965). It finds `z` with

    lower <= v = Mz + q <= upper,     z >= 0 at a lower bound, z <= 0 at an upper one, z = 0 between.

With `v = Mz + q + t d`, for a covering vector `d` that brings `z = 0` inside at `t = 1`, it follows the
piecewise linear path of solutions until `t = 0`. Along each piece, one of `z[i]` and `v[i]` rests for
each `i` while the other moves, and one moving variable drives. When a variable meets a bound it
comes to rest, and its partner drives the next piece. `t` is pair `n`.

A pivot is a ratio test and one fused rank-one update, with no call to LAPACK.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import epsilon, generic_vector, matmul, norm, some

_PIVOTS_PER_ITERATION = 1 / 3
"""As a share of the order. That many take about as long as one factorisation."""

_MAX_ITERATIONS = 60
"""Twenty pivots a row, where one is usual. A longer path is probably a cycle, caused by rounding."""

_TIE = 64
"""A variable may overshoot its bound by this many epsilons, as in the ratio test of Harris (1973).
So among ties the largest pivot wins, and rounding noise is never a pivot."""


class Path(NamedTuple):
    """Each vector is `(batch, n + 1)`."""

    T: Array
    """`T[:, j, i]` is how the moving variable of pair `i` answers the resting one of pair `j`."""
    value: Array
    """Of the moving variables."""
    side: Array
    """0 where `v` moves; 1 where it rests at its lower bound, and -1 at its upper."""
    rate: Array
    """How the moving variables change along the next piece."""
    pivots: Array
    running: Array
    first_side: Array

    def z(self) -> Array:
        return jnp.where(self.side == 0, 0, self.value)[:, :-1]

    def v(self, lower: Array, upper: Array) -> Array:
        side = self.side[:, :-1]
        return jnp.where(side == 0, self.value[:, :-1], jnp.where(side > 0, lower, upper))

    def correction(self, residual: Array) -> Array:
        """The change of `M`'s argument that removes a `residual` of its image, on the same active set."""
        swapped = (self.side == 0) != (self.first_side == 0)
        resting = jnp.where(swapped, _pad(residual, 0), 0)
        return jnp.where(swapped, -matmul(resting[:, None], self.T)[:, 0], 0)[:, :-1]

    def iterations(self) -> Array:
        each = _pivots_per_iteration(self.value.shape[1] - 1)
        return (self.pivots + each - 1) // each


class _Pivot(NamedTuple):
    """The update of the tableau that is still to be made."""

    pair: Array
    row: Array
    column: Array


def _pivots_per_iteration(n: int) -> int:
    return max(round(n * _PIVOTS_PER_ITERATION), 1)


def _pad(v: Array, value: float) -> Array:
    return jnp.pad(v, ((0, 0), (0, 1)), constant_values=value)


def _at(v: Array, index: Array, axis: int = 1) -> Array:
    return jnp.take_along_axis(v, index, axis, mode="promise_in_bounds")


def _at_least(key: Array, *values: Array) -> list[Array]:
    """The entries of each of `values` where `key` is least, from one kernel."""
    operands = list(jnp.broadcast_arrays(key, *values))
    start = [np.asarray(np.inf, key.dtype), *(np.zeros((), v.dtype) for v in values)]

    def less(a: list, b: list) -> list:
        first = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))  # the same winner in any order
        return [lax.select(first, *pair) for pair in zip(a, b, strict=True)]

    return [v[:, None] for v in lax.reduce(operands, start, less, (1,))[1:]]


def _updated(T: Array, pivot: _Pivot) -> Array:
    here = lax.broadcasted_iota(jnp.int32, pivot.row.shape, 1) == pivot.pair
    resting = jnp.where(here, 0, pivot.column)
    return jnp.where(here[:, :, None], resting[:, None], T - pivot.row[:, :, None] * pivot.column[:, None])


def follow(
    transposed: Array, q: Array, lower: Array, upper: Array, budget: Array, side: Array | None = None
) -> Path:
    """For `M'` of shape `(batch, n, n)` and vectors `(batch, n)`, all scaled to about 1.

    Where `side` is not 0 the two of a pair change places: `v` starts at that bound, its change is the
    argument of `M`, and `z` is the image.
    """
    n, eps = q.shape[1], epsilon(q)
    limit = jnp.minimum(budget, _MAX_ITERATIONS) * _pivots_per_iteration(n)
    pairs = jnp.arange(n + 1, dtype=jnp.int32)[None]
    # An uneven covering vector keeps equal rows from tying.
    side = jnp.zeros_like(q) if side is None else side
    low = jnp.where(side == 0, lower, jnp.where(side > 0, 0, -jnp.inf))
    high = jnp.where(side == 0, upper, jnp.where(side > 0, jnp.inf, 0))
    violation = norm(jnp.maximum(jnp.maximum(low - q, q - high), 0))
    cover = violation * (2 + generic_vector(n, q.dtype) / 2)[None]
    inside = low + (high - low) * (0.5 + generic_vector(n, q.dtype) / 4)[None]
    start = jnp.where(jnp.isfinite(inside), jnp.clip(inside, q - cover, q + cover), q)
    start = jnp.where(
        jnp.isfinite(low) == jnp.isfinite(high), start, q + jnp.where(jnp.isfinite(low), cover, -cover)
    )
    overshoot = _pad(_TIE * eps * violation * jnp.ones_like(q), 0)
    lower, upper = _pad(lower, 0), _pad(upper, jnp.inf)

    @partial(jax.jit, inline=True)  # traced once for both turns
    def pivot(carry: tuple[Path, _Pivot, Array]) -> tuple[Path, _Pivot, Array]:
        (T, value, side, rate, pivots, running, first_side), last, _ = carry
        T = _updated(T, last)

        to_zero = jnp.where((side * rate < 0) & (lower < upper), side * value, jnp.inf)
        gap = jnp.where(side == 0, jnp.where(rate < 0, value - lower, upper - value), to_zero)
        gap = jnp.maximum(gap, 0)
        p, rate_p, gap_p = _at_least(
            jnp.where(rate == 0, jnp.inf, (gap + overshoot) / jnp.abs(rate)), pairs, rate, gap
        )
        step = gap_p / jnp.abs(rate_p)
        moves = running & (step < jnp.inf)

        here, direction = (pairs == p) & moves, -jnp.sign(rate_p)
        entering = jnp.where(side == 0, 0, jnp.where(side > 0, lower, upper))
        column = jnp.where(moves, jnp.where(here, 1, rate / rate_p), 0)
        row, partner = _at(T, p[:, None], 2)[:, :, 0], _at(T, p[:, None], 1)[:, 0]
        path = Path(
            T=T,
            value=jnp.where(here, entering, jnp.where(moves, value + step * rate, value)),
            side=jnp.where(here & (pairs < n), jnp.where(side == 0, direction, 0), side),
            rate=direction * jnp.where(here, 1, partner - _at(row, p) * column),
            pivots=pivots + moves.astype(jnp.int32),
            running=moves & (p < n) & (pivots + 1 < limit),
            first_side=first_side,
        )
        return path, _Pivot(pair=jnp.where(moves, p, n), row=row, column=column), some(moves)

    value = _pad(start, 1)
    zero = jnp.zeros_like(value)
    T = jnp.pad(transposed, ((0, 0), (0, 1), (0, 1))) + zero[:, None]
    path = Path(
        T=T,
        value=value,
        side=_pad(side, 0),
        rate=_pad(q - start, -1),
        pivots=jnp.zeros_like(limit),
        running=limit > 0,
        first_side=_pad(side, 0),
    )
    carry = path, _Pivot(pair=jnp.full_like(limit, n), row=zero, column=zero), some(path.running)
    # Two pivots a turn pass the tableau between two buffers. One would copy it back each time.
    return lax.while_loop(lambda carry: carry[2], lambda carry: pivot(pivot(carry)), carry)[0]
