"""Small dense matrices, inverted by Gauss-Jordan elimination with no call to LAPACK.

With the pivot `p = K[k, k]`, step `k` is one update of rank one:

    K -= (K[:, k] - e_k) (K[k] + e_k)' / p.

It exchanges no rows, which is stable if `M` is near to symmetric. Otherwise a later check fails.
A variable that is pinned at zero has a row and a column of the identity in `K`, so its step is left out.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import Values, count, diagonal_of, every, least, line, matmul, rigid
from wlcp_jax._pytrees import struct
from wlcp_jax._systems.dense import Dense, DenseStack
from wlcp_jax._systems.system import Solver

_SHORT, _LONG = 12, 32
"""Rows longer than `_SHORT` are padded to at least `_LONG` entries.

LLVM does not vectorise the loop over a row shorter than 32. Beyond 12, padding to that is faster.
"""

_FEW_SIDES = 2
"""Up to this many right-hand sides are multiplied one by one.

Within one kernel, a product with a vector is vectorised and a product of matrices is not.
"""


@struct
class Inverted(Dense):
    """A dense matrix whose factorisation is its explicit inverse.

    It suits a chunk that is vectorised across its problems, which takes every step and needs no padding.
    """

    def decompose(self, K: Array) -> Array:
        def step(k: Array, K: Array) -> Array:
            column, row = _step(K, k)
            return K - column * row

        return lax.fori_loop(jnp.int32(0), jnp.int32(K.shape[-1]), step, K)

    def substitute(self, factors: Array, r: Array) -> Array:
        return matmul(r, factors.mT)


@struct
class Eliminated(Inverted):
    """A dense matrix factored into triangles, by Gaussian elimination without exchanges or LAPACK.

    It serves QPs, where a product with an inverse would leave a residual as large as the stiff rows.
    """

    def decompose(self, K: Array) -> Array:
        def step(k: Array, K: Array) -> Array:
            later = np.arange(len(K), dtype=np.int32) > k
            return K - _multipliers(K, k, later)[:, None] * jnp.where(later[None], line(K, k, 0), 0)

        return lax.fori_loop(jnp.int32(0), jnp.int32(len(K)), step, K)

    def substitute(self, factors: Array, r: Array) -> Array:
        """Substitute forwards by the columns of the lower triangle, and then back by those of the upper."""
        n, index = len(factors), np.arange(len(factors), dtype=np.int32)

        def step(turn: Array, r: Array) -> Array:
            k = jnp.minimum(turn, 2 * n - 1 - turn)
            rows = jnp.where(turn < n, index > k, index < k)
            return r - _multipliers(factors, k, rows)[None] * line(r, k, 1)

        return lax.fori_loop(jnp.int32(0), jnp.int32(2 * n), step, r) / diagonal_of(factors)[None]


def _multipliers(K: Array, k: Array, rows: Values) -> Array:
    """Column `k` divided by its pivot, with 0 outside the mask `rows`."""
    column = line(K, k, 1)[:, 0]
    return jnp.where(rows, column / line(column, k, 0), 0)


class InverseStack(DenseStack):
    """Inverts small dense matrices within one kernel, and leaves out the steps of pinned variables."""

    def entrywise(self, f: Callable[[Array], Array]) -> "InverseStack":
        return InverseStack(self.system.entrywise(f))

    def apply(self, x: Array) -> Array:
        if x.ndim == 2 or len(x) > _FEW_SIDES:
            return super().apply(x)
        return jnp.stack([self.apply(side) for side in x])

    def _factor(self, K: Array, d: Array) -> Solver:
        inverse = _invert(K, every((d >= rigid(d)).T)[:, 0])

        def solve(r: Array) -> Array:
            if r.shape[1] > _FEW_SIDES:
                return matmul(r, inverse.mT)
            return jnp.concatenate([matmul(inverse, r[:, k, :, None]).mT for k in range(r.shape[1])], 1)

        return solve


def _invert(K: Array, pinned: Array) -> Array:
    """Invert the `(batch, n, n)` matrices `K`, with two Gauss-Jordan steps to each pass over them.

    `pinned` is an `(n,)` mask of the variables whose steps are not needed. They come last in the order of the
    pivots, and the loop ends once the others are done.
    """
    n = K.shape[-1]
    rows = n + n % 2
    columns = rows if n <= _SHORT else max(rows, _LONG)
    K = jnp.pad(K, ((0, 0), (0, rows - n), (0, columns - n)))
    K += (np.eye(rows, columns, dtype=K.dtype) * (np.arange(columns) >= n))[None]
    index, late = np.arange(rows, dtype=np.int32), jnp.pad(pinned, (0, rows - n), constant_values=True)
    turns = jnp.where(late, index + rows, index)

    def after(turn: Array) -> Array:
        return least(jnp.where(turns > turn, turns, 2 * rows))[0]

    def two_steps(K: Array, turn: Array) -> tuple[Array, ...]:
        first = after(turn)
        column, row = _step(K, first)
        second = after(first)  # XLA computes only the lines of the updated K that this step reads
        return column, row, *_step(K - column * row, lax.rem(second, np.int32(rows))), second

    def one_pass(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # The branch is always taken. It ends all reading of K, which XLA then updates without a copy.
        a, b, c, d, turn = lax.cond(i >= 0, two_steps, lambda K, k: (*(K[..., :1], K[:, :1]) * 2, k), *carry)
        return carry[0] - a * b - c * d, turn

    first = K, jnp.full_like(turns, -1, shape=())
    return lax.fori_loop(jnp.int32(0), (count(~pinned) + 1) // 2, one_pass, first)[0][:, :n, :n]


def _step(K: Array, k: Array) -> tuple[Array, Array]:
    """The column `K[:, k] - e_k` and the row `(K[k] + e_k)' / p`, whose product step `k` subtracts."""

    def e(like: Array, axis: int) -> Array:
        return (lax.broadcasted_iota(jnp.int32, like.shape, like.ndim + axis) == k).astype(K.dtype)

    row, column = line(K, k, -2), line(K, k, -1)
    return column - e(column, -2), (row + e(row, -1)) * (1 / line(row, k, -1))
