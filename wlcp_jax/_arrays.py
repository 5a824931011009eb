"""Array helpers. Vectors are columns, `(n, batch)`; a number for each column is `(1, batch)`."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision; GPUs and TPUs round float32 products by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def norm(v: Array) -> Array:
    """The largest magnitude in each column, or infinity if the column has a NaN."""
    # XLA's vectorised max may drop a NaN, which would let it pass a test.
    return jnp.max(jnp.where(jnp.isnan(v), jnp.inf, jnp.abs(v)), axis=-2, keepdims=True)


def total(v: Array) -> Array:
    return jnp.sum(v, axis=-2, keepdims=True)


def every(v: Array) -> Array:
    return jnp.all(v, axis=-2, keepdims=True)


def divide(a: Array | float, b: Array, otherwise: Array | float = 0.0) -> Array:
    """`a / b`, or `otherwise` where `b` is zero, with finite derivatives in both cases."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def finite_or_zero(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)


def per_column(like: Array, value: Any, dtype: Any = None) -> Array:
    """`value` for each column of `like`. Under `shard_map` it varies as `like` does, as loops need."""
    return jnp.full_like(like[:1], value, dtype)


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees column by column."""

    def choose(a: Array, b: Array) -> Array:
        return lax.select(jnp.broadcast_to(condition, a.shape), a, b)

    return jax.tree.map(choose, if_true, if_false)
