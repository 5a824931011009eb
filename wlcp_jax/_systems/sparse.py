"""A sparse matrix in coordinate form, solved by a preconditioned Krylov method."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import epsilon, generic_vector
from wlcp_jax._systems.base import SYMMETRY_EXPONENT, System
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.krylov import bicg

DENSE_ORDER = 2048
"""Up to this order a dense factorisation is about as fast, and it cannot fail to converge."""

_TOLERANCE_EXPONENT = 0.66
"""A little tighter than the goal of the refinement around it, so one solve is usually enough."""

_MAX_STEPS = 10_000
"""Enough for a condition of about 1e6 after preconditioning."""

_DIAGONAL_FLOOR = 1e-2
"""The preconditioner is at least this share of a row's sum, for rows with little on the diagonal."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse(System):
    """Entries and their `(row, column)` pairs. No place has two entries that are not zero."""

    entries: Array
    indices: Array
    shape: tuple[int, int] = field(metadata={"static": True})

    iterative = True

    @property
    def order(self) -> int:
        return self.shape[0]

    def dense(self) -> Array:
        rows, columns = self.indices.T
        return jnp.zeros(self.shape, self.entries.dtype).at[rows, columns].add(self.entries)

    def for_solving(self) -> System:
        return Dense(self.dense()) if self.order <= DENSE_ORDER else self

    def apply(self, x: Array) -> Array:
        rows, columns = self.indices.T
        products = self.entries * x.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        return jax.ops.segment_sum(products, rows, self.order, mode="promise_in_bounds")

    def transposed(self) -> "Sparse":
        return replace(self, indices=self.indices[..., ::-1], shape=self.shape[::-1])

    def entrywise(self, f: Callable[[Array], Array]) -> "Sparse":
        return replace(self, entries=f(jnp.abs(self.entries)))

    def diagonal(self) -> Array:
        rows, columns = self.indices.T
        return jax.ops.segment_sum(jnp.where(rows == columns, self.entries, 0), rows, self.order)

    def factor(self, d: Array, unit: Array) -> tuple[Array, ...]:
        """Scale the matrix to a unit diagonal, which is Jacobi's preconditioner."""
        row_sums = unit * self.entrywise(jnp.abs).apply(unit)
        t = lax.rsqrt(d + jnp.maximum(unit**2 * self.diagonal(), _DIAGONAL_FLOOR * row_sums))
        rows, columns = self.indices.T
        return self.entries * (t * unit)[rows] * (t * unit)[columns], d * t * t, t

    def solve(self, factors: tuple[Array, ...], r: Array) -> Array:
        entries, d, t = factors
        K, tol = replace(self, entries=entries), epsilon(r) ** _TOLERANCE_EXPONENT
        transposed = K.transposed()
        v = generic_vector(len(r), r.dtype)
        symmetric = jnp.max(jnp.abs(K.apply(v) - transposed.apply(v))) <= epsilon(r) ** SYMMETRY_EXPONENT
        return t * bicg(
            lambda v: K.apply(v) + d * v,
            lambda v: transposed.apply(v) + d * v,
            symmetric,
            t * r,
            tol,
            _MAX_STEPS,
        )

    def is_monotone(self, unit: Array) -> Array:
        """Only the diagonal is looked at."""
        return jnp.all(unit**2 * self.diagonal() >= -(epsilon(unit) ** 0.5))

    def footprint(self) -> int:
        return self.entries.shape[-1] + self.order
