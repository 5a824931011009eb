"""A dense matrix, factored by LU with partial pivoting, or by Cholesky where that is known to do."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import PyTree, diagonal_of, epsilon, generic_vector, matmul, norms, some
from wlcp_jax._pytrees import struct
from wlcp_jax._systems import lapack
from wlcp_jax._systems.system import NOISE, SEMIDEFINITE_SLACK, SYMMETRY_EXPONENT, Solver, Stack, System

MAX_ORDER = 20_000
"""One float64 matrix of this order takes 3.2 GB, and a solve holds about five."""


@struct
class Dense(System):
    M: Array

    has_stable_factor = has_quick_factor = True

    def stack(self) -> "DenseStack":
        return DenseStack(self)

    def apply(self, x: Array) -> Array:
        return matmul(self.M, x)

    def apply_transposed(self, x: Array) -> Array:
        return matmul(x, self.M)

    def transposed(self) -> "Dense":
        return Dense(self.M.mT)

    def entrywise(self, f: Callable[[Array], Array]) -> "Dense":
        return Dense(f(jnp.abs(self.M)))

    def scaled(self, scale: Array, diagonal: Array) -> "Dense":
        return Dense(scale[:, None] * self.M * scale[None] + jnp.diag(diagonal))

    def pattern(self) -> "Dense":
        sizes = jnp.abs(self.M)
        row, column = (jnp.max(sizes, axis, keepdims=True, initial=0) for axis in (-1, -2))
        return Dense((sizes > NOISE * jnp.minimum(row, column)).astype(sizes.dtype))

    def diagonal(self) -> Array:
        return diagonal_of(self.M)

    def decompose(self, K: Array) -> PyTree:
        """The factors of one matrix, or of a stack."""
        return lapack.lu(K)

    def substitute(self, factors: PyTree, r: Array) -> Array:
        """Solve for each row of `r`, which has the shape `(..., k, n)`."""
        return lapack.lu_solve(factors, r)

    def factor(self, d: Array, scale: Array) -> tuple[PyTree, Array]:
        K, t = lapack.shifted(self.M, d, scale)
        return self.decompose(K), t

    def solve(self, factors: tuple[PyTree, Array], r: Array) -> Array:
        inner, t = factors
        return t * self.substitute(inner, (t * r)[None])[0]

    def solve_once(self, d: Array, r: Array) -> Array:
        return jnp.linalg.solve(self.M + jnp.diag(d), r)

    def is_monotone(self, scale: Array, strictly: bool = False) -> Array:
        M = scale[:, None] * self.M * scale[None]
        size = jnp.max(matmul(jnp.abs(M), jnp.ones_like(scale)), initial=1)
        slack = SEMIDEFINITE_SLACK * epsilon(M) * size * jnp.eye(len(M), dtype=M.dtype)
        return jnp.isfinite(
            diagonal_of(lapack.cholesky((M + M.T) / 2 + (-slack if strictly else slack)))
        ).all()

    def footprint(self) -> int:
        return self.M.shape[-1] ** 2


@struct
class Definite(Dense):
    """Symmetric too, and so factored by Cholesky."""

    def decompose(self, K: Array) -> Array:
        return lapack.cholesky(K)

    def substitute(self, factors: Array, r: Array) -> Array:
        return lapack.cholesky_solve(factors, r)


class DenseStack(Stack):
    """Written for the whole chunk, since tracing `vmap` is slow and this system is in every first call."""

    system: Dense

    def _product(self, x: Array, axis: int) -> Array:
        M, precision = self.system.M, lax.Precision.HIGHEST
        if len(M) == 1:
            return lax.dot_general(x, jnp.squeeze(M, 0), (((x.ndim - 1,), (axis - 1,)), ((), ())), precision)
        image = lax.dot_general(x, M, (((x.ndim - 1,), (axis,)), ((x.ndim - 2,), (0,))), precision)
        return jnp.moveaxis(image, 0, -2)

    def apply(self, x: Array) -> Array:
        return self._product(x, 2)

    def apply_transposed(self, x: Array) -> Array:
        return self._product(x, 1)

    def diagonal(self) -> Array:
        return self.system.diagonal()

    def factor(self, d: Array, scale: Array) -> Solver:
        K, t = lapack.shifted(self.system.M, d, scale)
        solve = self._factor(K, d)

        def scaled(r: Array) -> Array:
            rows = jnp.expand_dims(r, 1) if r.ndim == 2 else jnp.swapaxes(r, 0, 1)
            z = jnp.expand_dims(t, 1) * solve(jnp.expand_dims(t, 1) * rows)
            return jnp.squeeze(z, 1) if r.ndim == 2 else jnp.swapaxes(z, 0, 1)

        return scaled

    def _factor(self, K: Array, d: Array) -> Solver:
        return partial(self.system.substitute, self.system.decompose(K))


class CholeskyStack(DenseStack):
    """Cholesky if the whole chunk is symmetric, and LU otherwise. A choice by problem would run both."""

    def __init__(self, system: Dense) -> None:
        super().__init__(system)
        # Two products cost much less than a transpose.
        v = jnp.broadcast_to(generic_vector(system.M.shape[-1], system.M.dtype), system.M.shape[:2])
        image = self.apply(v)
        difference, size = norms(image - self.apply_transposed(v), image)
        self.symmetric = ~some(difference > epsilon(v) ** SYMMETRY_EXPONENT * size)

    def _factor(self, K: Array, d: Array) -> Solver:
        unused = jnp.zeros_like(K, jnp.int32, shape=K.shape[:2])
        factors = lax.cond(
            self.symmetric, lambda: lapack.LUFactors(lapack.cholesky(K), unused), lambda: lapack.lu(K)
        )
        return lambda r: lax.cond(
            self.symmetric,
            lambda: lapack.cholesky_solve(factors.transposed, r),
            lambda: lapack.lu_solve(factors, r),
        )
