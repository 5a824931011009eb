"""Batches of pytrees, and how they are cut into blocks.

Every leaf of a *batch* has the same number of leading axes, the batch's `rank`. A leaf has length 1 on each
axis along which it is shared. A *block* has one leading axis, and each leaf is shared either by all of its
problems or by none.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from wlcp_jax._arrays import PyTree, Tree, Values, is_traced, library
from wlcp_jax._driver import threads
from wlcp_jax._driver.programs import compiled
from wlcp_jax._methods.tuning import Tuning

_PARTS_PER_CORE = 2
"""The parts of a batch to aim at for each core. With fewer, a core would often wait for the last part."""


def batch_shape(tree: PyTree, rank: int) -> tuple[int, ...]:
    """Return the shape to which the first `rank` axes of all the leaves broadcast."""
    return np.broadcast_shapes(*{leaf.shape[:rank] for leaf in jax.tree.leaves(tree)})


def entries(tree: PyTree, rank: int, shared: bool) -> int:
    """Count one problem's entries in the leaves that the batch shares or, if not `shared`, in the rest."""
    leaves = (leaf for leaf in jax.tree.leaves(tree) if (math.prod(leaf.shape[:rank]) == 1) == shared)
    return sum(math.prod(leaf.shape[rank:]) for leaf in leaves)


def over(f: Callable[[PyTree], Tree], tree: PyTree, rank: int) -> Tree:
    """Apply `f` to each problem, by `vmap`. Every leaf of the result has the whole batch shape."""
    if rank == 0:
        return f(tree)
    leaves, structure = jax.tree.flatten(tree)
    (length,) = batch_shape(tree, 1)
    shared = [len(leaf) == 1 and length != 1 for leaf in leaves]
    mapped = jax.vmap(
        lambda *leaves: over(f, jax.tree.unflatten(structure, leaves), rank - 1),
        [None if flag else 0 for flag in shared],
    )
    return mapped(
        *(jnp.squeeze(leaf, 0) if flag else leaf for leaf, flag in zip(leaves, shared, strict=True))
    )


def over_sharing(f: Callable[[PyTree], Tree], block: PyTree) -> Tree:
    """Apply `f` to each problem of a block, and keep shared those results that depend only on shared leaves.

    Such a result has a leading axis of length 1. An identity function with its own `vmap` rule records which
    results vary.
    """
    varies: list[bool] = []
    watch = custom_vmap(lambda tree: tree)

    @watch.def_vmap
    def record(_size: int, batched: list, tree: PyTree) -> tuple:
        varies[:] = jax.tree.leaves(batched)
        return tree, batched[0]

    leaves, structure = jax.tree.flatten(over(lambda tree: watch(f(tree)), block, 1))
    flags = varies or [False] * len(leaves)
    return jax.tree.unflatten(
        structure, [v if flag else v[:1] for v, flag in zip(leaves, flags, strict=True)]
    )


def take(tree: Tree, shape: tuple[int, ...], index: PyTree, first: Array | None = None) -> Tree:
    """Gather the problems with the flat, row-major indices `index` from a batch of this `shape` into a block.

    A leaf that the whole batch shares keeps a leading axis of length 1. If `first` is given, `index` must be
    `0, 1, 2, ...`, and counts from `first`. A slice then serves in place of a gather where it can.
    """
    rank = len(shape)

    def rows(leaf: Values) -> Values:
        own = leaf.shape[:rank]
        flat = leaf.reshape(math.prod(own), *leaf.shape[rank:])
        if len(flat) == 1:
            return flat
        if own == shape and first is not None:
            return lax.dynamic_slice_in_dim(flat, first, len(index))
        rest, at, stride = index if first is None else first + index, 0, 1
        for length, whole in zip(own[::-1], shape[::-1], strict=True) if own != shape else ():
            at, rest, stride = at + rest % length * stride, rest // whole, stride * length
        at = rest if own == shape else at
        return flat[at] if isinstance(flat, np.ndarray) else flat.at[at].get(mode="promise_in_bounds")

    return jax.tree.map(rows, tree)


def in_blocks(f: Callable[[PyTree], Tree], tree: PyTree, rank: int, limit: int) -> Tree:
    """Apply `f` to blocks of at most `limit` problems in a traced loop, and join the results into a batch.

    All blocks have one size, so the last may overlap the one before.
    """
    shape = batch_shape(tree, rank)
    count = math.prod(shape)
    blocks = math.ceil(count / limit)
    size = math.ceil(count / blocks)

    def block(first: Array) -> Tree:
        return f(take(tree, shape, jnp.arange(size, dtype=jnp.int32), first))

    def visit(whole: Tree, first: Array) -> tuple[Tree, None]:
        put = partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return jax.tree.map(put, whole, block(first)), None

    if blocks == 1:
        flat = block(jnp.int32(0))
    else:
        block = jax.jit(block, inline=True)  # traced once, for its shapes and for the loop
        like = jax.tree.leaves(tree)[0]
        empty = jax.tree.map(
            lambda v: jnp.zeros_like(like, v.dtype, (count, *v.shape[1:])),
            jax.eval_shape(block, jnp.int32(0)),
        )
        firsts = jnp.minimum(size * jnp.arange(blocks, dtype=jnp.int32), count - size)
        flat, _ = lax.scan(visit, empty, firsts)
    return jax.tree.map(lambda v: v.reshape(*shape, *v.shape[1:]), flat)


def in_padded_blocks(
    f: Callable[[PyTree, int, int], Tree], tree: PyTree, rank: int, limit: int, tuning: Tuning, cores: int = 1
) -> Tree:
    """Call `f(block, problems, threads)` on the blocks of a concrete batch, and join the results.

    Each block is padded to one of a few sizes, to spare compilations, and only its first `problems` count.

    On the host, NumPy cuts and joins the blocks, which compiles nothing, and the blocks run side by side. If
    they do not divide evenly among the `cores`, each may use several `threads`, so that no core is left idle.
    On a device, cutting and joining are one program each, and those are all that a new batch size compiles.
    """
    shape = batch_shape(tree, rank)
    count = math.prod(shape)
    size = _padded_size(count, limit, tuning.padding_ratio)
    blocks = math.ceil(count / size)
    problems = math.ceil(count / blocks)  # spread evenly, so that the blocks take about equally long
    threads_per_block = 1 if blocks % cores == 0 else min(math.ceil(_PARTS_PER_CORE * cores / blocks), cores)
    cut, join = (_cut, _join) if tuning.on_host else (_cut_on_device, _join_on_device)
    if count == 1:  # handing NumPy's arrays back to JAX would take a quarter of a small problem's time
        join = _join_on_device

    def block(first: int) -> Tree:
        return f(cut(shape, size, tree, np.int32(first)), min(problems, count - first), threads_per_block)

    return join(shape, problems, threads.each(block, range(0, count, problems), cores))


def _padded_size(count: int, limit: int, ratio: int) -> int:
    """Return the size of the blocks for a batch of `count` problems.

    It is the largest power of two within `limit`, divided by `ratio` for as long as the batch still fits.
    """
    size = 1 << limit.bit_length() - 1
    while size > 1 and max(size // ratio, 1) >= count:
        size = max(size // ratio, 1)
    return size


def _cut(shape: tuple[int, ...], size: int, tree: Tree, first: Array | np.int32) -> Tree:
    """Cut out a block of `size` problems from `first` on, padded with copies of the batch's last one."""
    xp = library(is_traced(first))
    return take(tree, shape, xp.minimum(first + xp.arange(size, dtype=np.int32), math.prod(shape) - 1))


def _join(shape: tuple[int, ...], problems: int, blocks: list[Tree]) -> Tree:
    """Assemble a batch of this `shape` from the first `problems` of each block."""
    xp = library(is_traced(blocks))

    def join(*parts: Array) -> Values:
        whole = (
            xp.concatenate([xp.asarray(v)[:problems] for v in parts])
            if len(parts) > 1
            else xp.asarray(parts[0])
        )
        return whole[: math.prod(shape)].reshape((*shape, *whole.shape[1:]))

    return jax.tree.map(join, *blocks)


_cut_on_device = compiled(_cut, static=2)
_join_on_device = compiled(_join, static=2)
