"""Small dense matrices, inverted by Gauss-Jordan elimination with no call to LAPACK.

With the pivot `p = K[k, k]`, step `k` is one update of rank one:

    K -= (K[:, k] - e_k) (K[k] + e_k)' / p.

It exchanges no rows, which is stable if `M` is near to symmetric. Otherwise a later check fails.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import matmul
from wlcp_jax._systems.base import Solver
from wlcp_jax._systems.dense import DenseStack

_SHORT, _LONG = 12, 32
"""LLVM does not vectorise the loop over a row shorter than 32. Beyond 12, padding to that is faster."""

_FEW_SIDES = 2
"""Within one kernel, a product with a vector is vectorised and a product of matrices is not."""


class InverseStack(DenseStack):
    def _factor(self, K: Array) -> Solver:
        inverse = _invert(K)

        def solve(r: Array) -> Array:
            if r.shape[1] > _FEW_SIDES:
                return matmul(r, inverse.mT)
            return jnp.concatenate([matmul(inverse, r[:, k, :, None]).mT for k in range(r.shape[1])], 1)

        return solve


def _invert(K: Array) -> Array:
    """Two steps to a pass over `K`, which is `(batch, n, n)`."""
    n = K.shape[-1]
    rows = n + n % 2
    columns = rows if n <= _SHORT else max(rows, _LONG)
    K = jnp.pad(K, ((0, 0), (0, rows - n), (0, columns - n)))
    K += (np.eye(rows, columns, dtype=K.dtype) * (np.arange(columns) >= n))[None]

    def two_steps(K: Array, k: Array) -> tuple[Array, ...]:
        column, row = _step(K, k)
        return column, row, *_step(K - column * row, k + 1)  # XLA computes only the lines that are read

    def one_pass(i: Array, K: Array) -> Array:
        # The branch is always taken. It ends all reading of K, which XLA then updates without a copy.
        a, b, c, d = lax.cond(i >= 0, two_steps, lambda K, _: (K[..., :1], K[:, :1]) * 2, K, 2 * i)
        return K - a * b - c * d

    return lax.fori_loop(jnp.int32(0), jnp.int32(rows // 2), one_pass, K)[:, :n, :n]


def _step(K: Array, k: Array) -> tuple[Array, Array]:
    """The column and the row of the update."""

    def line(A: Array, axis: int) -> Array:
        return lax.dynamic_slice_in_dim(A, k, 1, axis, allow_negative_indices=False)

    def e(like: Array, axis: int) -> Array:
        return (lax.broadcasted_iota(jnp.int32, like.shape, axis) == k).astype(K.dtype)

    row, column = line(K, 1), line(K, 2)
    return column - e(column, 1), (row + e(row, 2)) * (1 / line(row, 2))
