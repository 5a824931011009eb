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
"""An eliminated row's `e` is at least `eps ** 0.7` of its squared length in `G`, so that refinement works."""


class Elimination(NamedTuple):
    """The scaled equations `e z + Gy = r` and `F'z - middle y = g`, with most entries of `z` eliminated.

    The `kept` entries stay as unknowns beside `y`, since dividing by their small `e` would lose digits.
    """

    G: Array
    F: Array
    """The same as `G`, unless the matrix has been rotated to the axes of cones, which may shear it."""
    theta: Array
    """`1 / e`, and 0 in the kept rows."""
    kept: Array
    """The indices of the rows that are not eliminated."""
    e: Array
    """The diagonal `e` in the kept rows only."""
    H: Array
    """`diag(middle) + F' diag(theta) G`."""

    @staticmethod
    def of(G: Array, e: Array, lengths: Array, middle: Array, F: Array | None = None) -> "Elimination":
        """Keep the rows whose `e` is least beside `lengths`, the diagonal of `GG'`, and eliminate the rest.

        At a regular answer, no more rows have a vanishing `e` than `G` has columns. Twice as many are kept,
        which serves a degenerate answer too.
        """
        kept = lax.top_k(-divide(e, lengths + jnp.abs(e)), min(len(e), 2 * len(middle)))[1]
        floor = epsilon(e) ** _FLOOR_EXPONENT * lengths
        # If an eliminated row needs the floor, all rows get it. Raising only some would turn a null vector
        # towards the others.
        raised = (e < floor).at[kept].set(False).any()
        e = jnp.where(raised & (e >= 0), jnp.maximum(e, floor), e)
        theta = (1 / e).at[kept].set(0)
        F = G if F is None else F
        return Elimination(G, F, theta, kept, e[kept], H=jnp.diag(middle) + matmul(F.T, theta[:, None] * G))

    def factor(self) -> "_EliminationFactors":
        """Equilibrate the dense system in `y` and the kept entries of `z`, and factor it by LU."""
        G, F, _, kept, e, H = self
        K = jnp.block([[H, -F[kept].T], [G[kept], jnp.diag(e)]])
        t = lax.rsqrt(jnp.maximum(diagonal_of(K), 1))
        return _EliminationFactors(self, t, lapack.lu(t[:, None] * K * t[None]))


class _EliminationFactors(NamedTuple):
    """An `Elimination`, with the scale factors and the LU factors of the dense system that it leaves."""

    elimination: Elimination
    scale: Array
    lu: lapack.LUFactors

    def solve(self, r: Array, g: Array | float = 0.0) -> tuple[Array, Array]:
        """Solve the equations of `Elimination` for the right-hand sides `r` and `g`. Returns `z` and `y`."""
        (G, F, theta, kept, _, H), t, lu = self
        both = t * lapack.lu_solve(lu, (t * jnp.concatenate([matmul(theta * r, F) - g, r[kept]]))[None])[0]
        y = both[: len(H)]
        return (theta * (r - matmul(G, y))).at[kept].set(both[len(H) :]), y


@struct
class DiagonalPlusLowRank(System):
    """The matrix `GG' + diag(d)`, with the stable factorisation. `woodbury` has the quick one."""

    Gt: Array
    """`G'`, of shape `(rank, n)`. It is stored transposed since a long last axis vectorises better."""
    d: Array

    has_quick_factor = True

    def apply(self, x: Array) -> Array:
        return matmul(matmul(self.Gt, x), self.Gt) + self.d * x

    def transposed(self) -> Self:
        return self

    def entrywise(self, f: Callable[[Array], Array]) -> "DiagonalPlusLowRank":
        """Apply `f` to `|G|` and `|d|`, since `M` is never formed. `|G||G|' + |d|` bounds its entries."""
        return DiagonalPlusLowRank(f(jnp.abs(self.Gt)), f(jnp.abs(self.d)))

    def scaled(self, scale: Array, diagonal: Array) -> "DiagonalPlusLowRank":
        return DiagonalPlusLowRank(self.Gt * scale[None], scale * self.d * scale + diagonal)

    def pattern(self) -> "DiagonalPlusLowRank":
        """A pattern of rank one, which couples all the variables whose rows of `G` are not zero."""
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
        """True if `d >= 0`, or if `G` makes up for the few negative entries of `d`.

        It does so if they all lie in kept rows, and the Schur complement of those rows is definite.
        """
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
