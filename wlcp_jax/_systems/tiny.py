"""Tiny dense matrices, inverted as `(n, n, batch)` so that the batch is the vector axis."""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import total
from wlcp_jax._systems.base import Solver, Stack
from wlcp_jax._systems.dense import Dense


class TinyStack(Stack):
    """It does not pivot. That is stable if `M` is near to symmetric; otherwise a check will fail."""

    def __init__(self, system: Dense) -> None:
        super().__init__(system)
        self.entries = jnp.moveaxis(system.M, 0, -1)

    def factor(self, d: Array, unit: Array) -> Solver:
        """Invert by Gauss-Jordan elimination, so that each solve is one product."""
        eye = jnp.eye(len(d), dtype=bool)[:, :, None]

        def eliminate(k: Array, K: Array) -> Array:
            here = eye[k]
            row = jnp.where(here, 1, K[k]) / K[k, k][None]
            rest = jnp.where(here[None], 0, K) - K[:, k][:, None] * row[None]
            return jnp.where(here[:, None], row[None], rest)

        K = unit[:, None] * self.entries * unit[None] + jnp.where(eye, d[None], 0)
        inverse = lax.fori_loop(0, len(d), eliminate, K)

        def solve(r: Array) -> Array:
            return total(jnp.expand_dims(inverse, range(r.ndim - 2)) * r[..., None, :, :])[..., 0, :]

        return solve
