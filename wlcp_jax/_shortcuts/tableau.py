"""Lemke's method on a tableau, for two-sided rows.

From C. Lemke, "Bimatrix equilibrium points and mathematical programming" (1965). It finds `z` with

    lower <= v = Mz + q <= upper,     z >= 0 at a lower bound, z <= 0 at an upper one, z = 0 between.

With `v = Mz + q + t d`, for a covering vector `d` that brings `z = 0` inside at `t = 1`, it follows the
piecewise linear path of solutions until `t = 0`. Along each piece, one of `z[i]` and `v[i]` rests for
each `i` while the other moves, and one moving variable drives. When a variable meets a bound it
comes to rest, and its partner drives the next piece. `t` is pair `n`.

A pivot is a ratio test and a rank-one update, with no call to LAPACK. It reads only one row and one
column of the tableau, so the updates of a few pivots are made in one pass.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import epsilon, generic_vector, matmul, norm, place_of_smallest, some

_PIVOTS_PER_ITERATION = 1 / 3
"""The pivots that count as one iteration, as a share of the order.

That many take about as long as one factorisation.
"""

_MAX_ITERATIONS = 60
"""The most iterations, which allows twenty pivots a row where one is usual.

A longer path is probably a cycle, caused by rounding.
"""

_TOGETHER = 2
"""How many pivots share one pass over the tableau. More gain nothing, and each is compiled separately."""

_ARRIVED = 128
"""A `t` within this many epsilons counts as 0. Rounding may leave that much if the matrix is singular."""

_TIE = 64
"""A variable may overshoot its bound by this many epsilons, as in the ratio test of Harris (1973).

So among ties the largest pivot wins, and not one that is rounding noise.
"""


class _Piece(NamedTuple):
    """One linear piece of the path. Each vector is `(batch, n + 1)`, and its last entry belongs to `t`."""

    value: Array
    """The value of the moving variable of each pair, at the start of the piece."""
    side: Array
    """0 where `v` moves; 1 where it rests at its lower bound, and -1 at its upper."""
    rate: Array
    """How the moving variables change along this piece."""
    pivots: Array
    running: Array


class Path(NamedTuple):
    """The end of the path: the last piece, with its tableau. `value` and `side` are as in `_Piece`."""

    T: Array
    """`T[:, j, i]` is the derivative of the moving variable of pair `i` in the resting one of pair `j`."""
    value: Array
    side: Array
    first_side: Array
    """The `side` at the start of the path, by which `correction` tells which pairs have swapped."""
    pivots: Array

    def z(self) -> Array:
        """The `(batch, n)` values of `z`, which is 0 wherever `v` moves."""
        return jnp.where(self.side == 0, 0, self.value)[:, :-1]

    def v(self, lower: Array, upper: Array) -> Array:
        """The `(batch, n)` values of `v`, which is exactly at its bound wherever it rests."""
        side = self.side[:, :-1]
        return jnp.where(side == 0, self.value[:, :-1], jnp.where(side > 0, lower, upper))

    def correction(self, residual: Array) -> Array:
        """The change of `M`'s argument that removes a `residual` of its image, on the same active set."""
        swapped = (self.side == 0) != (self.first_side == 0)
        resting = jnp.where(swapped, _pad(residual, 0), 0)
        return jnp.where(swapped, -matmul(resting[:, None], self.T)[:, 0], 0)[:, :-1]

    def unless_cut_short(self, x: Array) -> Array:
        """`x`, or NaN if the path ended on a ray before `t` was 0 to rounding.

        The problem then seems to have no solution, even if large terms that cancel let `x` pass the test.
        """
        return jnp.where(self.value[:, -1:] > _ARRIVED * epsilon(x), jnp.nan, x)

    def iterations(self) -> Array:
        """The pivots, converted to iterations and rounded up."""
        each = _pivots_per_iteration(self.value.shape[1] - 1)
        return (self.pivots + each - 1) // each


class _Update(NamedTuple):
    """The change of the tableau in one pivot.

    The row and the column of the pivot's pair are set to zero, and then `row column'` is subtracted.
    """

    remaining: Array
    """0 for the pair of the pivot, and 1 for the others."""
    row: Array
    column: Array

    def of(self, T: Array) -> Array:
        return (
            T * self.remaining[:, :, None] * self.remaining[:, None]
            - self.row[:, :, None] * self.column[:, None]
        )


def _pivots_per_iteration(n: int) -> int:
    return max(round(n * _PIVOTS_PER_ITERATION), 1)


def _pad(v: Array, value: float) -> Array:
    """Append the entry for `t` to each row."""
    return jnp.pad(v, ((0, 0), (0, 1)), constant_values=value)


def _at(v: Array, index: Array, axis: int = 1) -> Array:
    return jnp.take_along_axis(v, index, axis, mode="promise_in_bounds")


def _difference(a: Array, b: Array) -> Array:
    """`a - b`, or 0 if they cancel to rounding. A pivot on such noise would leap far along a ray."""
    return jnp.where(jnp.abs(a - b) <= _TIE * epsilon(a) * jnp.abs(a), 0, a - b)


def _cover(q: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """The start `v = q + d` of the path, inside the bounds, and the largest violation of those bounds by `q`.

    The covering vector `d` is uneven, which keeps equal rows from tying in the ratio test.
    """
    violation = norm(jnp.maximum(jnp.maximum(lower - q, q - upper), 0))
    uneven = generic_vector(q.shape[1], q.dtype)[None]
    reach, inside = violation * (2 + uneven / 2), lower + (upper - lower) * (0.5 + uneven / 4)
    between = jnp.where(jnp.isfinite(inside), jnp.clip(inside, q - reach, q + reach), q)
    beyond = q + jnp.where(jnp.isfinite(lower), reach, -reach)
    return jnp.where(jnp.isfinite(lower) == jnp.isfinite(upper), between, beyond), violation


def follow(
    transposed: Array,
    q: Array,
    lower: Array,
    upper: Array,
    budget: Array,
    branches_freely: bool,
    side: Array | None = None,
) -> Path:
    """Follow the path from `t = 1`, until it reaches `t = 0`, ends on a ray or has spent its `budget`.

    `transposed` is `M'`, of shape `(batch, n, n)`, and the vectors are `(batch, n)`. All are scaled to about
    1. `branches_freely` chooses the form of the loop that suits a CPU.

    Where `side` is not 0 the two of a pair change places: `v` starts at that bound, its change is the
    argument of `M`, and `z` is the image.
    """
    n, side = q.shape[1], jnp.zeros_like(q) if side is None else side
    limit = jnp.minimum(budget, _MAX_ITERATIONS) * _pivots_per_iteration(n)
    pairs = jnp.arange(n + 1, dtype=jnp.int32)[None]
    start, violation = _cover(
        q,
        jnp.where(side == 0, lower, jnp.where(side > 0, 0, -jnp.inf)),
        jnp.where(side == 0, upper, jnp.where(side > 0, jnp.inf, 0)),
    )
    overshoot = jnp.where(pairs < n, _TIE * epsilon(q) * violation, 0)
    lower, upper = _pad(lower, 0), _pad(upper, jnp.inf)

    @partial(jax.jit, inline=True)  # traced once for all the pivots of a pass
    def pivot(T: Array, piece: _Piece) -> tuple[_Piece, _Update]:
        """Find the pair `p` that first meets a bound, move there, and let its partner drive next."""
        value, side, rate, pivots, running = piece
        to_zero = jnp.where((side * rate < 0) & (lower < upper), side * value, jnp.inf)
        gap = jnp.maximum(jnp.where(side == 0, jnp.where(rate < 0, value - lower, upper - value), to_zero), 0)
        p = place_of_smallest(jnp.where(rate == 0, jnp.inf, (gap + overshoot) / rate))
        rate_p = _at(rate, p)
        step = _at(gap, p) / jnp.abs(rate_p)
        moves = running & (step < jnp.inf)

        here, direction = (pairs == p) & moves, -jnp.sign(rate_p)
        entering = jnp.where(side == 0, 0, jnp.where(side > 0, lower, upper))
        column = jnp.where(moves & ~here, rate / rate_p, 0)
        row, partner = _at(T, p[:, None], 2)[:, :, 0], _at(T, p[:, None], 1)[:, 0]
        following = _Piece(
            value=jnp.where(here, entering, jnp.where(moves, value + step * rate, value)),
            side=jnp.where(here & (pairs < n), jnp.where(side == 0, direction, 0), side),
            rate=direction * jnp.where(here, 1, _difference(partner, _at(row, p) * column)),
            pivots=pivots + moves.astype(jnp.int32),
            running=moves & (p < n) & (pivots + 1 < limit),
        )
        return following, _Update(
            remaining=(~here).astype(q.dtype), row=jnp.where(here, -1, row), column=column
        )

    def pivots(T: Array, piece: _Piece) -> tuple[_Piece, list[_Update]]:
        updates: list[_Update] = []
        for _ in range(_TOGETHER):
            piece, update = pivot(T, piece)
            T, updates = update.of(T), [*updates, update]  # XLA computes only the lines that are read
        return piece, updates

    def one_pass(carry: tuple[Array, _Piece, Array]) -> tuple[Array, _Piece, Array]:
        T, piece, going = carry
        if branches_freely:  # a branch ends all reading of T, which a CPU then updates without a copy
            piece, updates = lax.cond(
                going, pivots, lambda _, p: (p, [_Update(*p[:3])] * _TOGETHER), T, piece
            )
        else:
            piece, updates = pivots(T, piece)
        for update in updates:
            T = update.of(T)
        return T, piece, some(piece.running)

    def several_passes(carry: tuple[Array, _Piece, Array]) -> tuple[Array, _Piece, Array]:
        """Take a fixed number of passes, since a GPU waits for the host at each test of a loop.

        With an iteration's pivots to each test, a usual path takes about three tests at any order.
        """
        passes = math.ceil(_pivots_per_iteration(n) / _TOGETHER)
        T, piece, _ = lax.scan(lambda carry, _: (one_pass(carry), None), carry, length=passes)[0]
        return T, piece, some(piece.running)

    value = _pad(start, 1)
    T, side = jnp.pad(transposed, ((0, 0), (0, 1), (0, 1))) + jnp.zeros_like(value)[:, None], _pad(side, 0)
    first = _Piece(
        value=value, side=side, rate=_pad(q - start, -1), pivots=jnp.zeros_like(limit), running=limit > 0
    )
    advance = one_pass if branches_freely else several_passes
    T, last, _ = lax.while_loop(lambda carry: carry[2], advance, (T, first, some(first.running)))
    return Path(T=T, value=last.value, side=last.side, first_side=side, pivots=last.pivots)
