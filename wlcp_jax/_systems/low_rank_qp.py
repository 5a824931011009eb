"""A QP whose `P` is `GG' + diag(d)`, in time and memory that are linear in its variables.

The factors and the rows are treated alike. With `B = [G, A']`, `h = (G'dx, dy)` and a diagonal `e`,

    e dx + B h = r,        B'dx - diag(1, 1 / theta) h = (0, -pull / theta).

Eliminating `dx` leaves a matrix whose order is the number of factors and rows.
"""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, matmul, rigid
from wlcp_jax._pytrees import struct
from wlcp_jax._systems import lapack
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.kkt import KKT, Reduced
from wlcp_jax._systems.low_rank_system import DiagonalPlusLowRank, Elimination


@struct
class LowRankProgram(KKT):
    """The stable factorisation. Its `Elimination` keeps the variables whose `e` is too small to divide by."""

    P: DiagonalPlusLowRank
    A: Dense

    has_quick_factor = True

    def _columns(self, reduced: Reduced) -> tuple[Array, Array, Array]:
        """`B'`, the diagonal `(1, 1 / theta)` beside it, and the scale factors of the rows of `A`.

        The first two are scaled by those factors, which are chosen to keep both below 1.
        """
        softness = divide(reduced.row_scale, reduced.theta, jnp.inf) * reduced.row_scale
        softness = jnp.minimum(softness, rigid(softness))
        scale = reduced.row_scale * lax.rsqrt(1 + softness)
        middle = jnp.pad(softness / (1 + softness), (len(self.P.Gt), 0), constant_values=1)
        return jnp.concatenate([self.P.Gt, scale[:, None] * self.A.M]), middle, scale

    def _side(self, reduced: Reduced, row_scale: Array, pull: Array) -> Array:
        """The scaled right-hand side `(0, -pull / theta)` of the equations for `h`."""
        return jnp.pad(-row_scale * divide(pull, reduced.theta), (len(self.P.Gt), 0))

    def _factor(self, reduced: Reduced) -> tuple:
        Bt, middle, row_scale = self._columns(reduced)
        B, e = reduced.scale[:, None] * Bt.T, reduced.scale * self.P.d * reduced.scale + reduced.d
        return row_scale, Elimination.of(B, e, jnp.sum(B * B, axis=1), middle).factor()

    def _solve(self, reduced: Reduced, inner: tuple, r: Array, pull: Array) -> tuple[Array, Array, Array]:
        row_scale, factors = inner
        z, h = factors.solve(reduced.scale * r, self._side(reduced, row_scale, pull))
        return reduced.scale * z, row_scale * h[len(self.P.Gt) :], reduced.theta > 0

    def footprint(self) -> int:
        (r, n), m = self.P.Gt.shape[-2:], self.A.M.shape[-2]
        return (n + r + m) * (r + m)


@struct
class WoodburyProgram(LowRankProgram):
    """The quick factorisation. It eliminates every variable, so it loses digits where `d` is small."""

    def _factor(self, reduced: Reduced) -> tuple:
        Bt, middle, row_scale = self._columns(reduced)
        theta = reduced.scale / (reduced.scale * self.P.d * reduced.scale + reduced.d) * reduced.scale
        return row_scale, Bt, theta, lapack.cholesky(jnp.diag(middle) + matmul(theta[None] * Bt, Bt.T))

    def _solve(self, reduced: Reduced, inner: tuple, r: Array, pull: Array) -> tuple[Array, Array, Array]:
        row_scale, Bt, theta, root = inner
        (h,) = lapack.cholesky_solve(
            root, (matmul(Bt, theta * r) - self._side(reduced, row_scale, pull))[None]
        )
        return theta * (r - matmul(h, Bt)), row_scale * h[len(self.P.Gt) :], reduced.theta > 0
