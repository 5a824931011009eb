"""Array helpers, many of them written so that XLA compiles few kernels.

The methods work on a *chunk* of problems, with one row for each problem. Vectors have the shape `(batch, n)`,
and a number for each problem has the shape `(batch, 1)`. Reductions over a row keep that last axis, so that
their results broadcast against the vectors.
"""

from collections.abc import Callable, Sequence
from functools import partial
from types import ModuleType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

PyTree = Any
"""JAX has no type for a pytree. Use `Tree` instead where a function keeps the structure of its argument."""
Tree = TypeVar("Tree")

Values = Array | np.ndarray
"""A JAX or a NumPy array. Concrete data stays in NumPy as long as it can, since NumPy compiles nothing."""

_GOLDEN_ANGLE = 2.399963229728653
"""The golden angle in radians. Its multiples come as far from repeating as those of any angle."""

_SPLIT_LENGTH = 32
"""XLA's CPU back end splits the reduction of a longer row into several kernels; see `_fold`."""

_MAX_OPERANDS = 5
"""The most arrays in one reduction. Each takes 8.3 kB of a GPU's 48 kB of shared memory, and XLA of
JAX 0.11.2 fails to compile a reduction that needs more."""

_LONG = 2048
"""`join` concatenates a shorter result as usual, since it is not worth more kernels to compile."""


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def library(on_device: bool) -> ModuleType:
    """`jax.numpy` for work that is traced or must stay on the device, and otherwise NumPy."""
    return jnp if on_device else np


def matmul(a: Array, b: Array) -> Array:
    """`a @ b` in full precision; GPUs and TPUs round float32 products by default."""
    if a.ndim <= 2 and b.ndim <= 2:  # names no dtype, which a backward pass outside `enable_x64` would narrow
        return lax.dot(a, b, precision=lax.Precision.HIGHEST)
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def epsilon(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)


def tiny(like: Array) -> float:
    return float(jnp.finfo(like.dtype).tiny)


def huge(like: Array) -> float:
    return float(jnp.finfo(like.dtype).max)


def rigid(like: Array) -> float:
    """A diagonal entry that is large enough to pin its variable, and small enough not to overflow."""
    return epsilon(like) ** -3


def share(part: Array, whole: Array) -> Array:
    """The ratio `part / whole` of two magnitudes, with `0 / 0` taken as 0."""
    return part / jnp.maximum(whole, tiny(whole))


def _fold(combine: Callable[[Array, Array], Array], identity: int, vectors: Sequence[Array]) -> list[Array]:
    """Reduce each row of several arrays in one kernel.

    XLA's CPU back end splits a long reduction of one array into three kernels, each slow to compile,
    and leaves a reduction of two as one. So a single array is reduced beside a decoy.
    """
    operands = list(jnp.broadcast_arrays(*vectors))
    if len(operands) > _MAX_OPERANDS:
        half = len(operands) // 2
        return _fold(combine, identity, operands[:half]) + _fold(combine, identity, operands[half:])
    decoy = len(operands) == 1 and operands[0].shape[-1] > _SPLIT_LENGTH
    operands += [jnp.full_like(operands[0], identity)] * decoy
    start = [np.asarray(identity, v.dtype) for v in operands]
    folded = lax.reduce(operands, start, lambda a, b: list(map(combine, a, b)), (operands[0].ndim - 1,))
    return [lax.expand_dims(part, (-1,)) for part in ([combine(*folded)] if decoy else folded)]


def _bits(v: Array) -> Array:
    """`|v|` reinterpreted as integers, which are ordered as the magnitudes are, with NaN last.

    A CPU compares many integers at once, which it does not do for floats.
    """
    return lax.bitcast_convert_type(jnp.abs(v), np.dtype(f"int{8 * v.dtype.itemsize}"))


@partial(jax.jit, inline=True)
def norms(*vectors: Array) -> list[Array]:
    """The infinity norm of each row of each array, or infinity if the row has a NaN."""
    largest = _fold(lax.max, 0, [_bits(v) for v in vectors])
    sizes = (lax.bitcast_convert_type(bits, v.dtype) for bits, v in zip(largest, vectors, strict=True))
    return [jnp.where(size == size, size, jnp.inf) for size in sizes]


def norm(v: Array) -> Array:
    """The infinity norm of each row, or infinity if the row has a NaN."""
    return norms(v)[0]


def least(v: Array) -> Array:
    """The least integer in each row."""
    return _fold(lax.min, np.iinfo(v.dtype).max, [v])[0]


def place_of_smallest(v: Array) -> Array:
    """The index of the entry of least magnitude in each row, or of the first one if there is a tie."""
    bits, index = _bits(v), jnp.arange(v.shape[1], dtype=jnp.int32)[None]
    return least(jnp.where(bits == least(bits), index, v.shape[1]))


def place_of_largest(v: Array) -> tuple[Array, Array]:
    """The index of the largest magnitude in each row, and that magnitude, in one reduction.

    The index is stored in the last bits of each magnitude. So the magnitude is returned without those bits,
    and an entry that is smaller only in them may win.
    """
    bits = _bits(v)
    mask = np.asarray(2 ** v.shape[1].bit_length() - 1, bits.dtype)
    (largest,) = _fold(lax.max, 0, [(bits & ~mask) | jnp.arange(v.shape[1], dtype=bits.dtype)[None]])
    return (largest & mask).astype(jnp.int32), lax.bitcast_convert_type(largest & ~mask, v.dtype)


@partial(jax.jit, inline=True)
def totals(*vectors: Array) -> list[Array]:
    """The sum of each row of each array."""
    return _fold(lax.add, 0, vectors)


def total(v: Array) -> Array:
    return totals(v)[0]


def euclidean(v: Array) -> Array:
    """The Euclidean length of each row."""
    return jnp.sqrt(total(v * v))


@partial(jax.jit, inline=True)
def every(v: Array) -> Array:
    """Whether each row is all true."""
    return _fold(lax.bitwise_and, True, [v])[0]


@partial(jax.jit, inline=True)
def some(v: Array) -> Array:
    """Whether any entry at all is true, as a scalar."""
    return lax.platform_dependent(
        v, cpu=lambda v: _fold(lax.bitwise_or, False, [v.ravel()])[0][0], default=jnp.any
    )


def count(v: Array) -> Array:
    """How many entries are true, as a scalar."""
    return total(v.ravel().astype(jnp.int32))[0]


@partial(jax.jit, inline=True)
def divide(a: Array | float, b: Array, otherwise: Array | float = 0.0) -> Array:
    """`a / b`, or `otherwise` where `b` is zero, with finite derivatives in both cases."""
    return jnp.where(b == 0, otherwise, a / jnp.where(b == 0, 1, b))


def generic_vector(length: int, dtype: DTypeLike) -> Array:
    """A fixed vector with entries in [-1, 1], to which no structure is orthogonal."""
    return jnp.asarray(np.cos(_GOLDEN_ANGLE * np.arange(1, length + 1)).astype(dtype))


def diagonal_of(M: Array) -> Array:
    """The diagonal as a strided slice, which XLA fuses with its readers, unlike `jnp.diagonal`."""
    n = M.shape[-1]
    return lax.slice_in_dim(M.reshape(*M.shape[:-2], n * n), 0, n * n, n + 1, axis=-1)


def line(v: Array, index: Array, axis: int = 0) -> Array:
    """The slice of `v` at a traced index, which must be in range. The axis is kept, with length 1."""
    return lax.dynamic_slice_in_dim(v, index, 1, axis, allow_negative_indices=False)


def join(*parts: Array) -> Array:
    """Concatenate along the first axis, by `join_by_updates` if the result is long."""
    return jnp.concatenate(parts) if sum(map(len, parts)) < _LONG else join_by_updates(parts, 0)


def join_by_updates(parts: Sequence[Array], axis: int) -> Array:
    """Concatenate by padding the first part and writing the others into the padding.

    XLA's CPU back end fuses an ordinary concatenation and its inputs into one scalar loop, which can be
    thirty times as slow.
    """
    first, *rest = parts
    at, padding = first.shape[axis], [(0, 0)] * first.ndim
    padding[axis] = 0, sum(part.shape[axis] for part in rest)
    whole = jnp.pad(first, padding)
    for part in rest:
        whole, at = lax.dynamic_update_slice_in_dim(whole, part, at, axis), at + part.shape[axis]
    return whole


def finite_or_zero(v: Array) -> Array:
    return jnp.where(jnp.isfinite(v), v, 0)


def per_problem(like: Array, value: float, dtype: DTypeLike | None = None) -> Array:
    """A `(batch, 1)` array that holds `value` for each row of `like`.

    Under `shard_map` it varies over the same mesh axes as `like`, which the state of a loop must do.
    """
    return jnp.full_like(like, value, dtype, shape=(len(like), 1))


def select(condition: Array, if_true: Tree, if_false: Tree) -> Tree:
    """Choose between two pytrees row by row."""

    def choose(a: Array, b: Array) -> Array:
        return lax.select(jnp.broadcast_to(condition, a.shape), a, b)

    return jax.tree.map(choose, if_true, if_false)


def first_code(*cases: tuple[Array, Array | int], otherwise: Array | int) -> Array:
    """For each entry, the code of the first case whose condition holds."""
    code = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        code = jnp.where(condition, int(value), code)
    return code


def as_chunk(tree: Tree, width: int) -> Tree:
    """Broadcast the leading axis of each leaf to `width`, and give numbers the shape `(width, 1)`."""
    return jax.tree.map(
        lambda v: lax.broadcast_in_dim(v, (width, *(v.shape[1:] or (1,))), range(v.ndim)), tree
    )


def while_loop(
    going: Callable[[Tree], Array], body: Callable[[Tree], Tree], state: Tree, dtype: DTypeLike
) -> Tree:
    """A `lax.while_loop` that runs for as long as `going` holds for some problem of the chunk.

    Each array of a loop's state costs a kernel to start and a kernel to update, however small it is. So all
    the `(batch, 1)` leaves, of which there must be at least one, are carried in a single array of the
    floating `dtype`. Integers among them must be exact in that dtype.

    `body` is applied to every problem, so it must itself preserve the state of those that have finished.
    """
    leaves, structure = jax.tree.flatten(state)
    numbers = [i for i, leaf in enumerate(leaves) if leaf.ndim == 2 and leaf.shape[1] == 1]

    def pack(state: Tree) -> tuple[Array, list]:
        parts = jax.tree.leaves(state)
        shape = len(numbers), len(parts[numbers[0]])
        packed = jnp.zeros(shape, dtype)
        for i, here in zip(numbers, np.eye(len(numbers), dtype=bool), strict=True):
            values = lax.broadcast_in_dim(parts[i].astype(dtype).ravel(), shape, (1,))
            packed = lax.select(lax.broadcast_in_dim(here, shape, (0,)), values, packed)
        return packed, [None if i in numbers else part for i, part in enumerate(parts)]

    def unpack(carry: tuple[Array, list]) -> Tree:
        packed, parts = carry[0], list(carry[1])
        for k, i in enumerate(numbers):
            parts[i] = lax.slice_in_dim(packed, k, k + 1).reshape(-1, 1).astype(leaves[i].dtype)
        return jax.tree.unflatten(structure, parts)

    return unpack(
        lax.while_loop(lambda c: some(going(unpack(c))), lambda c: pack(body(unpack(c))), pack(state))
    )
