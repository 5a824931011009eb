"""The KKT systems of dense and sparse QPs. With the sides of each row merged as in `kkt`, they are

[P  -A'      ] [ dx]   [r            ]
[A  1 / theta] [-dy] = [-pull / theta].
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import PyTree, divide, is_traced, join, library, matmul, rigid
from wlcp_jax._pytrees import struct
from wlcp_jax._systems import lapack
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.kkt import KKT, Reduced
from wlcp_jax._systems.plan import Plan
from wlcp_jax._systems.sparse import Sparse


def kept_rows(variables: int, rows: int) -> int:
    """How many rows stay in the factored KKT system, while the others are eliminated.

    Eliminating an active row squares the condition number. Even at a degenerate vertex, twice as many rows as
    variables nearly always hold those that matter.
    """
    return min(rows, 2 * variables)


class _ReducedFactors(NamedTuple):
    """The indices of the kept rows, and the scale factors and LU factors of their KKT system."""

    kept: Array
    scale: Array
    lu: lapack.LUFactors


@struct
class DenseProgram(KKT):
    """The KKT system of a dense QP. It is factored by LU, with its least active rows eliminated."""

    P: Dense
    A: Dense

    has_quick_factor = True

    def _factor(self, reduced: Reduced) -> _ReducedFactors:
        (m, n), A, theta = self.A.M.shape, self.A.M, reduced.theta
        kept, H = jnp.arange(m, dtype=jnp.int32), self.P.M
        if kept_rows(n, m) < m:
            kept = lax.top_k(theta * matmul(A * A, reduced.scale**2), kept_rows(n, m))[1]
            H += matmul(A.T, theta.at[kept].set(0)[:, None] * A)
        row_scale, rows = reduced.row_scale[kept], jnp.where(theta[kept][:, None] > 0, A[kept], 0)
        K = jnp.block([[H, -rows.T], [rows, jnp.zeros((len(kept),) * 2, A.dtype)]])
        scale = jnp.concatenate([reduced.scale, row_scale])
        d = jnp.concatenate([reduced.d, divide(row_scale, theta[kept], 1.0) * row_scale])
        K, t = lapack.shifted(K, jnp.where(d > 0, d, 1), scale)
        return _ReducedFactors(kept=kept, scale=t * scale, lu=lapack.lu(K))

    def _solve(
        self, reduced: Reduced, inner: _ReducedFactors, r: Array, pull: Array
    ) -> tuple[Array, Array, Array]:
        (kept, scale, lu), theta, n = inner, reduced.theta, len(r)
        rhs = jnp.concatenate([r - matmul(pull.at[kept].set(0), self.A.M), -divide(pull, theta)[kept]])
        z = scale * lapack.lu_solve(lu, (scale * rhs)[None])[0]
        known = jnp.zeros_like(theta, bool).at[kept].set(True) & (theta > 0)
        return z[:n], jnp.zeros_like(theta).at[kept].set(-z[n:]), known

    def footprint(self) -> int:
        m, n = self.A.M.shape[-2:]
        return (n + kept_rows(n, m)) ** 2 + m


def joint_pattern(P: Array, A: Array, variables: int) -> Array:
    """The indices of the entries of `P`, `-A'` and `A` in the KKT matrix, from those of `P` and of `A`."""
    xp = library(is_traced((P, A)))
    below = xp.stack([A[:, 0] + variables, A[:, 1]], axis=1)
    return xp.concatenate([P, below[:, ::-1], below])


@struct
class SparseProgram(KKT):
    """The KKT system of a sparse QP, which is solved as one sparse matrix.

    `plan` is for its `joint_pattern`. Without one, it is solved by iteration.
    """

    P: Sparse
    A: Sparse
    plan: Plan | None = None

    @property
    def iterative(self) -> bool:
        return self.plan is None

    def _matrix(self) -> Sparse:
        (m, n), P, A = self.A.shape, self.P, self.A
        entries = join(P.entries, -A.entries, A.entries)
        return Sparse(entries, joint_pattern(P.indices, A.indices, n), (n + m, n + m), self.plan)

    def _factor(self, reduced: Reduced) -> PyTree:
        # The dual of a row without bounds is pinned.
        rows = divide(reduced.row_scale, reduced.theta, jnp.inf) * reduced.row_scale
        rows = jnp.minimum(rows, rigid(reduced.d))
        scale = join(reduced.scale, reduced.row_scale)
        return scale, self._matrix().factor(join(reduced.d, rows), scale)

    def _solve(self, reduced: Reduced, inner: PyTree, r: Array, pull: Array) -> tuple[Array, Array, Array]:
        scale, factors = inner
        z = scale * self._matrix().solve(factors, scale * join(r, -divide(pull, reduced.theta)))
        return z[: len(r)], -z[len(r) :], reduced.theta > 0

    def footprint(self) -> int:
        return self.P.footprint() + 2 * self.A.footprint() + (self.plan.footprint if self.plan else 0)
