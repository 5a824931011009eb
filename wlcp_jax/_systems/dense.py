"""A dense matrix, factored by LU with partial pivoting."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import epsilon, matmul
from wlcp_jax._systems.base import System

MAX_ORDER = 20_000
"""One float64 matrix of this order takes 3.2 GB, and a solve holds about five."""

_SEMIDEFINITE_SLACK = 16
"""Rounding moves an eigenvalue by a few epsilons of the matrix's norm; allow this many."""

Factors = tuple[Array, Array, Array]


def shifted(M: Array, d: Array, unit: Array) -> tuple[Array, Array]:
    """`T (U M U + D) T` and the diagonal of `T`, which brings every entry to about 1 or less.

    Without `T`, pivoting can spread a huge `d[i]` over other rows and wipe them out.
    """
    t = lax.rsqrt(1 + d)
    scale = t * unit
    return scale[:, None] * M * scale[None] + jnp.diag(d * t * t), t


def lu_factor(M: Array, d: Array, unit: Array) -> Factors:
    K, t = shifted(M, d, unit)
    lu, _, permutation = lax.linalg.lu(K)
    return lu, permutation, t


def lu_solve(factors: Factors, r: Array) -> Array:
    lu, permutation, t = factors
    z = (t * r).at[permutation].get(mode="promise_in_bounds")[:, None]
    z = lax.linalg.triangular_solve(lu, z, left_side=True, lower=True, unit_diagonal=True)
    return t * lax.linalg.triangular_solve(lu, z, left_side=True)[:, 0]


def is_semidefinite(M: Array) -> Array:
    """Whether the symmetric part of a well-scaled `M` is positive semidefinite, to rounding."""
    size = jnp.max(jnp.sum(jnp.abs(M), axis=1), initial=1)
    slack = _SEMIDEFINITE_SLACK * epsilon(M) * size * jnp.eye(len(M), dtype=M.dtype)
    return jnp.isfinite(jnp.linalg.cholesky(M + slack)).all()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense(System):
    M: Array

    def apply(self, x: Array) -> Array:
        return matmul(self.M, x)

    def transposed(self) -> "Dense":
        return Dense(self.M.mT)

    def entrywise(self, f: Callable[[Array], Array]) -> "Dense":
        return Dense(f(jnp.abs(self.M)))

    def diagonal(self) -> Array:
        return jnp.diagonal(self.M)

    def factor(self, d: Array, unit: Array) -> Factors:
        return lu_factor(self.M, d, unit)

    def solve(self, factors: Factors, r: Array) -> Array:
        return lu_solve(factors, r)

    def solve_once(self, d: Array, r: Array) -> Array:
        return jnp.linalg.solve(self.M + jnp.diag(d), r)

    def rough(self, unit: Array) -> "Dense":
        return Dense((unit[:, None] * self.M * unit[None]).astype(jnp.float32))

    def is_monotone(self, unit: Array) -> Array:
        return is_semidefinite(unit[:, None] * self.M * unit[None])

    def footprint(self) -> int:
        return self.M.shape[-1] ** 2
