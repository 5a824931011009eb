"""Tiny dense matrices, held as `(n, n, batch)` so that the batch is the vector axis."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from wlcp_jax._systems.base import Solver, Stack
from wlcp_jax._systems.dense import Dense


def _times(M: Array, x: Array) -> Array:
    columns = [jnp.expand_dims(M[:, j], range(x.ndim - 2)) * x[..., j, None, :] for j in range(len(M))]
    return sum(columns[1:], columns[0])


class TinyStack(Stack):
    """It does not pivot. That is stable if `M` is near to symmetric; otherwise a check will fail."""

    def __init__(self, system: Dense, entries: Array | None = None) -> None:
        super().__init__(system)
        self.dense = system
        self.entries = jnp.moveaxis(system.M, 0, -1) if entries is None else entries

    def apply(self, x: Array) -> Array:
        return _times(self.entries, x)

    def entrywise(self, f: Callable[[Array], Array]) -> "TinyStack":
        return TinyStack(self.dense.entrywise(f), f(jnp.abs(self.entries)))

    def factor(self, d: Array, unit: Array) -> Solver:
        """Invert by Gauss-Jordan elimination, so that each solve is one product."""
        n = len(d)
        eye = jnp.eye(n, dtype=bool)[:, :, None]
        K = unit[:, None] * self.entries * unit[None] + jnp.where(eye, d[None], 0)
        for k in range(n):
            row = jnp.where(eye[k], 1, K[k]) / K[k, k][None]
            rest = jnp.where(eye[k][None], 0, K) - K[:, k, None] * row[None]
            K = jnp.where(eye[k][:, None], row[None], rest)
        return lambda r: _times(K, r)
