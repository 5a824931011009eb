"""The quick solve with `GG' + diag(e)`, by the Woodbury identity.

It eliminates every row, so it loses digits where `e` is small. `low_rank_system` has the stable solve.
"""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import Tree, diagonal_of, epsilon, line, matmul, total
from wlcp_jax._pytrees import struct
from wlcp_jax._systems import lapack
from wlcp_jax._systems.low_rank_system import DiagonalPlusLowRank

_TOGETHER = 8
"""How many rows of `G` are added to the small matrix in one pass. Its order is padded to a multiple."""


@struct
class Woodbury(DiagonalPlusLowRank):
    """Solves through the small matrix `I + G' diag(theta) G`, where `theta = 1 / e`."""

    def decompose(self, theta: Array) -> Array:
        """The upper Cholesky factor of `I + G' diag(theta) G`."""
        return lapack.cholesky(
            jnp.eye(len(self.Gt), dtype=theta.dtype) + matmul(theta[None] * self.Gt, self.Gt.T)
        )

    def substitute(self, root: Array, v: Array) -> Array:
        """Solve with `I + G' diag(theta) G` for one vector, given its factor `root` from `decompose`."""
        return lapack.cholesky_solve(root, v[None])[0]

    def factor(self, d: Array, scale: Array) -> tuple[Array, Array, Array]:
        theta = scale / (scale * self.d * scale + d) * scale
        # A row whose term is far below rounding gets an exact zero, which lets `RowByRow` skip it.
        felt = theta * self.lengths() > epsilon(d) ** 2
        return scale, theta, self.decompose(jnp.where(felt, theta, 0))

    def solve(self, factors: tuple, r: Array) -> Array:
        scale, theta, root = factors
        y = self.substitute(root, matmul(self.Gt, theta * (r / scale)))
        return theta * (r / scale - matmul(y, self.Gt)) / scale


@struct
class RowByRow(Woodbury):
    """The same factorisation as plain loops, for one problem at a time and without LAPACK.

    A row of `G` whose `theta` is zero, such as that of an idle contact, is not read.
    """

    def decompose(self, theta: Array) -> Array:
        """List the rows whose `theta` is not zero, add up their outer products, and factor the sum.

        The factor has the shape `(rank, width)`, with its columns padded to a multiple of `_TOGETHER`.
        """
        r, n = self.Gt.shape
        width = r + -r % _TOGETHER
        index = jnp.arange(width, dtype=jnp.int32)

        def note(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            rows, count = carry
            return _put(rows, count, i), count + (_at(theta, i) != 0).astype(jnp.int32)

        def gather(first: Array, k: Array, part: Array) -> Array:
            i = _at(rows, first + k)
            return _put(
                part, k, jnp.where(first + k < count, jnp.sqrt(_at(theta, i)), 0) * _at(self.Gt, i, 1)
            )

        def add(turn: Array, H: Array) -> Array:
            part = _loop(_TOGETHER, partial(gather, turn * _TOGETHER), blank[:_TOGETHER])
            return sum((g[:, None] * g[None] for g in part), H)

        def eliminate(k: Array, root: Array) -> Array:
            row = _at(H, k) - matmul(_at(root, k, 1), root)
            return _put(root, k, jnp.where(index < k, 0, row * lax.rsqrt(_at(row, k))))

        none, blank = jnp.zeros_like(theta, jnp.int32), jnp.zeros_like(theta, shape=(width, width))
        rows, count = _loop(n, note, (none, none[0]))
        H = _loop((count + _TOGETHER - 1) // _TOGETHER, add, blank + jnp.eye(width, dtype=theta.dtype))
        return _loop(r, eliminate, blank[:r])

    def substitute(self, root: Array, v: Array) -> Array:
        r, pivots = len(v), 1 / diagonal_of(root[:, : len(v)])

        def forward(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            z, rest = carry
            entry = _at(rest, k) * _at(pivots, k)
            return _put(z, k, entry), rest - entry * _at(root, k)

        def backward(turn: Array, y: Array) -> Array:
            k = r - 1 - turn
            return _put(y, k, (_at(z, k) - total(_at(root, k) * y)[0]) * _at(pivots, k))

        v = jnp.pad(v, (0, root.shape[1] - r))
        z, _ = _loop(r, forward, (v, v))
        return _loop(r, backward, jnp.zeros_like(v))[:r]


def _loop(count: Array | int, body: Callable[[Array, Tree], Tree], first: Tree) -> Tree:
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), body, first)


def _at(v: Array, index: Array, axis: int = 0) -> Array:
    return jnp.squeeze(line(v, index, axis), axis)


def _put(v: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(v, value, index, 0, allow_negative_indices=False)
