"""A dense matrix, factored by LU with partial pivoting, or by Cholesky if it is symmetric."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import PyTree, diagonal_of, epsilon, generic_vector, matmul, norms, some
from wlcp_jax._pytrees import struct
from wlcp_jax._systems import lapack
from wlcp_jax._systems.system import NOISE, SEMIDEFINITE_SLACK, SYMMETRY_EXPONENT, Solver, Stack, System

MAX_ORDER = 20_000
"""The largest order allowed. One float64 matrix of it takes 3.2 GB, and a solve holds about five."""


@struct
class Dense(System):
    """An `(n, n)` array. A subclass changes the factorisation by overriding `decompose` and `substitute`."""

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
        """Factor `K` as it is, without scaling or shifting it. It may have a leading batch axis."""
        return lapack.lu(K)

    def substitute(self, factors: PyTree, r: Array) -> Array:
        """Solve with the factors from `decompose` for each row of `r`, which has the shape `(..., k, n)`."""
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
        """Try a Cholesky factorisation of the scaled symmetric part, with its diagonal raised past rounding.

        With `strictly` the diagonal is lowered instead, so that success shows `M` to be positive definite.
        """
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
    """A dense matrix that is known to be symmetric and definite, and so is factored by Cholesky."""

    def decompose(self, K: Array) -> Array:
        return lapack.cholesky(K)

    def substitute(self, factors: Array, r: Array) -> Array:
        return lapack.cholesky_solve(factors, r)


class DenseStack(Stack):
    """A chunk of dense matrices, with its operations written out for the batch axis.

    Tracing `vmap` is slow, and this system is part of every first call.
    """

    system: Dense

    def _product(self, x: Array, axis: int) -> Array:
        """Contract `x` with this axis of the `(batch, n, n)` matrices: 2 gives `Mx`, and 1 gives `M'x`."""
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
        """Factor the equilibrated matrices `K`, and return a solver for `(batch, k, n)` right-hand sides.

        `d` is the shift that `K` already holds. A subclass may read from it which variables are pinned.
        """
        return partial(self.system.substitute, self.system.decompose(K))


class CholeskyStack(DenseStack):
    """Factors by Cholesky if every matrix of the chunk is symmetric, and by LU otherwise.

    The choice is made for the whole chunk, since a choice for each problem would run both.
    """

    def __init__(self, system: Dense) -> None:
        super().__init__(system)
        # Symmetry is tested by comparing `Mv` with `M'v`, since two products cost much less than a transpose.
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
