"""`M = GG' + diag(d)`, never formed. With `y = G'z`, a solve with a diagonal `e` in place of `d` is

    (I + G' diag(1 / e) G) y = G' (r / e),        z = (r - Gy) / e.

That loses the digits by which `e[i]` is small beside its row of `G`, so the stable solve keeps such rows.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import PyTree, diagonal_of, divide, epsilon, matmul
from wlcp_jax._pytrees import struct
from wlcp_jax._systems import lapack
from wlcp_jax._systems.system import SEMIDEFINITE_SLACK, System

_FLOOR_EXPONENT = 0.7
"""An eliminated row has an `e` of at least `eps ** 0.7` of its squared length, where refinement works."""


class Elimination(NamedTuple):
    """The scaled equations `e z + Gy = r` and `F'z - middle y = g`, once all rows but the `kept` are gone."""

    G: Array
    F: Array
    """It is `G`, unless the matrix has been sheared."""
    theta: Array
    """`1 / e`, and 0 in the kept rows."""
    kept: Array
    e: Array
    """Of the kept rows."""
    H: Array
    """`diag(middle) + F' diag(theta) G`."""

    @staticmethod
    def of(G: Array, e: Array, lengths: Array, middle: Array, F: Array | None = None) -> "Elimination":
        """`lengths` is the diagonal of `GG'`. At a regular answer no more rows lack an `e` than `G` has
        columns, and twice as many serve a degenerate one."""
        kept = lax.top_k(-divide(e, lengths + jnp.abs(e)), min(len(e), 2 * len(middle)))[1]
        floor = epsilon(e) ** _FLOOR_EXPONENT * lengths
        # Raising only some rows would turn a null vector towards the others.
        raised = (e < floor).at[kept].set(False).any()
        e = jnp.where(raised & (e >= 0), jnp.maximum(e, floor), e)
        theta = (1 / e).at[kept].set(0)
        F = G if F is None else F
        return Elimination(G, F, theta, kept, e[kept], H=jnp.diag(middle) + matmul(F.T, theta[:, None] * G))

    def factor(self) -> "_EliminationFactors":
        G, F, _, kept, e, H = self
        K = jnp.block([[H, -F[kept].T], [G[kept], jnp.diag(e)]])
        t = lax.rsqrt(jnp.maximum(diagonal_of(K), 1))
        return _EliminationFactors(self, t, lapack.lu(t[:, None] * K * t[None]))


class _EliminationFactors(NamedTuple):
    elimination: Elimination
    scale: Array
    lu: lapack.LUFactors

    def solve(self, r: Array, g: Array | float = 0.0) -> tuple[Array, Array]:
        """`z` and `y`."""
        (G, F, theta, kept, _, H), t, lu = self
        both = t * lapack.lu_solve(lu, (t * jnp.concatenate([matmul(theta * r, F) - g, r[kept]]))[None])[0]
        y = both[: len(H)]
        return (theta * (r - matmul(G, y))).at[kept].set(both[len(H) :]), y


@struct
class DiagonalPlusLowRank(System):
    Gt: Array
    """`G'`, since a long last axis vectorises better."""
    d: Array

    has_quick_factor = True

    def apply(self, x: Array) -> Array:
        return matmul(matmul(self.Gt, x), self.Gt) + self.d * x

    def transposed(self) -> Self:
        return self

    def entrywise(self, f: Callable[[Array], Array]) -> "DiagonalPlusLowRank":
        """The terms of `apply`, which bound the entries of `M`."""
        return DiagonalPlusLowRank(f(jnp.abs(self.Gt)), f(jnp.abs(self.d)))

    def scaled(self, scale: Array, diagonal: Array) -> "DiagonalPlusLowRank":
        return DiagonalPlusLowRank(self.Gt * scale[None], scale * self.d * scale + diagonal)

    def pattern(self) -> "DiagonalPlusLowRank":
        """As if all rows of `G` that are not zero met."""
        linked = jnp.any(self.Gt != 0, axis=-2).astype(self.d.dtype)
        return DiagonalPlusLowRank(linked[..., None, :], (1 - linked) * jnp.sign(jnp.abs(self.d)))

    def lengths(self) -> Array:
        """The diagonal of `GG'`."""
        ones = jnp.ones_like(self.Gt, shape=(*self.Gt.shape[:-2], 1, self.Gt.shape[-2]))
        return jnp.squeeze(matmul(ones, self.Gt * self.Gt), -2)

    def diagonal(self) -> Array:
        return self.lengths() + self.d

    def _eliminated(self, e: Array, scale: Array) -> Elimination:
        ones = jnp.ones_like(e, shape=len(self.Gt))
        return Elimination.of(scale[:, None] * self.Gt.T, e, scale * self.lengths() * scale, ones)

    def factor(self, d: Array, scale: Array) -> PyTree:
        return self._eliminated(scale * self.d * scale + d, scale).factor()

    def solve(self, factors: PyTree, r: Array) -> Array:
        return factors.solve(r)[0]

    def is_monotone(self, scale: Array) -> Array:
        """A few negative entries of `d` may be made up for by `G`, as the kept rows' complement shows."""
        sizes = scale * self.entrywise(jnp.abs).apply(scale)
        e = scale * self.d * scale + SEMIDEFINITE_SLACK * epsilon(scale) * jnp.max(sizes, initial=1)
        G, _, _, kept, _, H = self._eliminated(e, scale)
        complement = jnp.diag(e[kept]) + matmul(lapack.cholesky_solve(lapack.cholesky(H), G[kept]), G[kept].T)
        definite = jnp.isfinite(diagonal_of(lapack.cholesky(complement))).all()
        return (self.d >= 0).all() | (definite & (e.at[kept].set(1) > 0).all())

    def is_curved_along(self, y: Array) -> Array:
        return (self.d >= 0).all() & ((self.d > 0) & (y != 0)).any()

    def footprint(self) -> int:
        r, n = self.Gt.shape[-2:]
        return (n + r) * r
