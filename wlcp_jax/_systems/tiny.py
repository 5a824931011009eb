"""Tiny dense matrices, inverted as `(n, n, batch)` so that the batch is the vector axis."""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._systems.base import Solver
from wlcp_jax._systems.dense import DenseStack


class TinyStack(DenseStack):
    """It does not pivot. That is stable if `M` is near to symmetric; otherwise a check will fail."""

    def _factor(self, K: Array) -> Solver:
        """Invert by Gauss-Jordan elimination, so that each solve is one product."""
        rows = jnp.arange(K.shape[-1], dtype=jnp.int32)[:, None]

        def eliminate(k: Array, K: Array) -> Array:
            here = rows == k
            row = jnp.where(here, 1, K[k]) / K[k, k][None]
            rest = jnp.where(here[None], 0, K) - K[:, k][:, None] * row[None]
            return jnp.where(here[:, None], row[None], rest)

        inverse = lax.fori_loop(jnp.int32(0), jnp.int32(len(rows)), eliminate, jnp.moveaxis(K, 0, -1))
        return lambda r: jnp.moveaxis(jnp.sum(inverse[None] * jnp.moveaxis(r, 0, -1)[:, None], axis=2), -1, 0)
