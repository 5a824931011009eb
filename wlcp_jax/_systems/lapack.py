"""Dense factorisations of `K = T (U M U + D) T`, for one matrix or for a leading batch axis.

`U` holds the scale factors, `D` is the shift `diag(d)`, and the diagonal `T` equilibrates their sum.

LAPACK reads a matrix by columns and XLA stores it by rows. So `K'` is what gets factored, and factors are
kept transposed; then nothing is copied on the way in or out.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import line


class LUFactors(NamedTuple):
    """The LU factorisation of `K'`, with partial pivoting."""

    transposed: Array
    """Both triangles, packed into one array as by LAPACK, and then transposed."""
    order: Array
    """Entry `i` of a solution is entry `order[i]` of what the triangles give."""


def shifted(M: Array, d: Array, scale: Array) -> tuple[Array, Array]:
    """Return `K`, and the diagonal of `T = (I + D)^-1/2`, which brings every entry to about 1 or less.

    Without `T`, pivoting can spread a huge `d[i]` over other rows and wipe them out.
    """
    t = lax.rsqrt(1 + d)
    whole = t * scale
    K = jnp.expand_dims(whole, -1) * M * jnp.expand_dims(whole, -2)
    diagonal = jnp.broadcast_to(jnp.eye(K.shape[-1], dtype=bool), K.shape)
    return jnp.where(diagonal, K + jnp.expand_dims(d * t * t, -2), K), t


def lu(K: Array) -> LUFactors:
    """Factor `K`, and invert the permutation of the pivots so that a solve needs only one gather."""
    packed, swaps, permutation = lax.linalg.lu(K.mT)
    places = jnp.zeros_like(swaps) + lax.broadcasted_iota(swaps.dtype, swaps.shape, swaps.ndim - 1)

    def swap(k: Array, order: Array) -> Array:
        other = line(swaps, k, -1)
        return jnp.where(order == k, other, jnp.where(order == other, k, order))

    def by_swaps() -> Array:
        """Replay the exchanges of rows.

        On a CPU, JAX's own permutation takes eight kernels a swap, and as long as a small factorisation.
        """
        return lax.fori_loop(jnp.int32(0), jnp.int32(K.shape[-1]), swap, places)

    def inverted() -> Array:
        found = permutation[..., None, :] == places[..., None]
        return jnp.sum(jnp.where(found, places[..., None, :], 0), -1, places.dtype)

    return LUFactors(packed.mT, lax.platform_dependent(cpu=by_swaps, default=inverted) if K.size else places)


def lu_solve(factors: LUFactors, r: Array) -> Array:
    """Solve for each row of `r`, which has the shape `(..., k, n)`."""
    packed = factors.transposed.mT
    z = lax.linalg.triangular_solve(packed, r.mT, left_side=True, transpose_a=True)
    z = lax.linalg.triangular_solve(
        packed, z, left_side=True, transpose_a=True, lower=True, unit_diagonal=True
    )
    return jnp.take_along_axis(z.mT, jnp.expand_dims(factors.order, -2), -1, mode="promise_in_bounds")


def cholesky(K: Array) -> Array:
    """The upper factor `L'` of `K = LL'`, or NaN unless `K` is positive definite."""
    return lax.linalg.cholesky(K.mT, symmetrize_input=False).mT


def cholesky_solve(transposed: Array, r: Array) -> Array:
    """Solve with the factor from `cholesky` for each row of `r`, which has the shape `(..., k, n)`."""
    z = lax.linalg.triangular_solve(transposed.mT, r.mT, left_side=True, lower=True)
    return lax.linalg.triangular_solve(transposed.mT, z, left_side=True, lower=True, transpose_a=True).mT
