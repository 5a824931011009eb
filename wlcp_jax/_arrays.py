"""Array helpers. Vectors are columns, `(n, batch)`; a number for each column is `(1, batch)`."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

Tree = TypeVar("Tree")

_GOLDEN_ANGLE = 2.399963229728653
"""In radians. Its multiples come as far from repeating as any can."""


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision; GPUs and TPUs round float32 products by default."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def _fold(combine: Callable[[Array, Array], Array], identity: Any, v: Array, flag: Array) -> tuple:
    """Reduce each column of `v`, and say whether any entry of it is flagged.

    XLA's CPU back end splits a reduction of one array into three kernels, each slow to compile, and
    leaves a reduction of two as one.
    """
    start = jnp.asarray(identity, v.dtype), jnp.asarray(False)
    pair = lax.reduce((v, flag), start, lambda a, b: (combine(a[0], b[0]), a[1] | b[1]), (v.ndim - 2,))
    return tuple(jnp.expand_dims(part, -2) for part in pair)


@partial(jax.jit, inline=True)
def norm(v: Array) -> Array:
    """The largest magnitude in each column, or infinity if the column has a NaN."""
    largest, has_nan = _fold(lambda a, b: lax.select(a > b, a, b), 0, jnp.abs(v), v != v)
    return jnp.where(has_nan, jnp.inf, largest)


@partial(jax.jit, inline=True)
def total(v: Array) -> Array:
    """The sum of each column."""
    return _fold(lax.add, 0, v, v != v)[0]


def euclidean(v: Array) -> Array:
    """The Euclidean length of each column."""
    return jnp.sqrt(total(v * v))


@partial(jax.jit, inline=True)
def every(v: Array) -> Array:
    """Whether each column is all true."""
    return _fold(lax.bitwise_and, True, v, v)[0]


@partial(jax.jit, inline=True)
def some(v: Array) -> Array:
    """Whether any entry at all is true, as a scalar."""
    return ~every(~v.reshape(-1, 1))[0, 0]


@partial(jax.jit, inline=True)
def divide(a: Array | float, b: Array, otherwise: Array | float = 0.0) -> Array:
    """`a / b`, or `otherwise` where `b` is zero, with finite derivatives in both cases."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def generic_vector(like: Array) -> Array:
    """A fixed vector, as long as the last axis of `like`, that no structure is orthogonal to."""
    return jnp.cos(_GOLDEN_ANGLE * jnp.arange(1, like.shape[-1] + 1, dtype=like.dtype))


def join(*parts: Array) -> Array:
    """Concatenate vectors. XLA's CPU back end fuses a concatenation and its inputs into one scalar
    loop, which can be thirty times as slow."""
    first, *rest = parts
    whole, at = jnp.pad(first, (0, sum(map(len, rest)))), len(first)
    for part in rest:
        whole, at = lax.dynamic_update_slice(whole, part, (at,)), at + len(part)
    return whole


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
