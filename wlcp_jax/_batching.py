"""Batches: how `vmap` reaches the batch path, and how a batch is cut into chunks.

In a batch, every leaf has the same number of leading axes, each of length 1 where the leaf is
shared. Nothing shared is ever broadcast beyond one chunk.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from wlcp_jax._arrays import Tree
from wlcp_jax._sharding import on_each_device

_LANES = 8
"""Chunks of a multiple of this many problems fill a CPU's vector registers."""


def batchable(run: Callable[[Any, int], Tree], rank: int = 0) -> Callable[[Any], Tree]:
    """A function of one problem that, under any number of `vmap`s, calls `run(batch, rank)` once."""

    @custom_vmap
    def call(tree: Any) -> Tree:
        return on_each_device(lambda tree: run(tree, rank), tree, rank)

    @call.def_vmap
    def add_axis(_size: int, batched: Any, tree: Any) -> tuple[Tree, Any]:
        tree = jax.tree.map(lambda leaf, has_axis: leaf if has_axis else leaf[None], tree, batched[0])
        result = batchable(run, rank + 1)(tree)
        if not any(jax.tree.leaves(batched)):
            return jax.tree.map(lambda v: v[0], result), jax.tree.map(lambda _: False, result)
        return result, jax.tree.map(lambda _: True, result)

    return call


def batch_shape(tree: Any, rank: int) -> tuple[int, ...]:
    return jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in jax.tree.leaves(tree)))


@dataclass(frozen=True)
class Batch:
    """Problems as `(system, vectors)`, numbered in row-major order of the batch axes."""

    system: Any
    vectors: Any
    shape: tuple[int, ...]
    view: Callable[[Any], Any] = lambda system: system
    """Applied to the system of each chunk."""

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def shares_system(self) -> bool:
        return math.prod(batch_shape(self.system, len(self.shape))) == 1

    def chunk(self, index: Array, contiguous: bool = False) -> tuple[Any, Any]:
        """The system with one leading axis, and the vectors as columns, of the given problems."""
        rank = len(self.shape)

        def take(leaf: Array) -> Array:
            count = math.prod(leaf.shape[:rank])
            flat = leaf.reshape(count, *leaf.shape[rank:])
            if count == 1:
                return flat
            if count == self.count:
                return _rows(flat, index, contiguous)
            position = jnp.unravel_index(index, self.shape)
            return flat[jnp.ravel_multi_index(position, leaf.shape[:rank], mode="clip")]

        vectors = jax.tree.map(lambda leaf: _columns(take(leaf), len(index)), self.vectors)
        return self.view(jax.tree.map(take, self.system)), vectors

    def sample(self, size: int) -> tuple[Any, Any]:
        """A chunk of up to `size` problems, spread evenly over the batch."""
        size = min(size, self.count)
        return self.chunk(jnp.arange(size, dtype=jnp.int32) * (self.count // size))

    def sweep(
        self, f: Callable[[Any, Any, Tree], Tree], results: Tree, limit: int, todo: Array | None = None
    ) -> Tree:
        """Update `results`, of shape `(count, ...)`, by `f(system, vectors, results)` on each chunk.

        With `todo`, only those problems are visited, packed together, so a few hard ones cost
        little. Without it the last chunk may overlap the one before, so `f` must not accumulate.
        """
        chunks = math.ceil(self.count / limit)
        size = math.ceil(self.count / chunks)
        if size > _LANES:
            size = min(math.ceil(size / _LANES) * _LANES, self.count)
            chunks = math.ceil(self.count / size)
        steps = jnp.arange(size, dtype=jnp.int32)
        contiguous = todo is None or chunks == 1

        def visit(index: Array, results: Tree) -> Tree:
            old = jax.tree.map(lambda v: _columns(_rows(v, index, contiguous), size), results)
            new = f(*self.chunk(index, contiguous), old)

            def put(whole: Array, part: Array) -> Array:
                part = jnp.moveaxis(part, -1, 0).reshape(size, *whole.shape[1:])
                if contiguous:
                    return lax.dynamic_update_slice_in_dim(whole, part, index[0], 0)
                return whole.at[index].set(part, mode="promise_in_bounds")

            return jax.tree.map(put, results, new)

        if todo is None:
            last = self.count - size
            return lax.fori_loop(
                jnp.int32(0),
                jnp.int32(chunks),
                lambda i, r: visit(jnp.minimum(i * size, last) + steps, r),
                results,
            )
        left = jnp.sum(todo, dtype=jnp.int32)
        order = steps
        if chunks > 1:
            numbers = jnp.arange(self.count, dtype=jnp.int32)
            order = jnp.where(todo, numbers, self.count)
            order = lax.cond((left > 0) & (left < self.count), lax.sort, lambda order: order, order)

        def visit_packed(i: Array, results: Tree) -> Tree:
            return visit(steps if contiguous else order[jnp.minimum(i * size + steps, left - 1)], results)

        return lax.fori_loop(jnp.int32(0), (left + size - 1) // size, visit_packed, results)


def _rows(v: Array, index: Array, contiguous: bool) -> Array:
    if contiguous:
        return lax.dynamic_slice_in_dim(v, index[0], len(index))
    return v.at[index].get(mode="promise_in_bounds")


def _columns(rows: Array, size: int) -> Array:
    columns = rows[None] if rows.ndim == 1 else jnp.moveaxis(rows, 0, -1)
    return jnp.broadcast_to(columns, (*columns.shape[:-1], size))


def by_shared_system(run: Callable[[Batch], Tree], system: Any, vectors: Any, rank: int, least: int) -> Tree:
    """`run` on the batch, or on each group that shares a system if groups have `least` problems."""
    shape, systems = batch_shape((system, vectors), rank), batch_shape(system, rank)
    if math.prod(systems) <= 1 or math.prod(shape) < least * math.prod(systems):
        # Otherwise XLA spends minutes folding a large matrix that a jitted function closes over.
        flat = run(Batch(lax.optimization_barrier(system), vectors, shape))
        return jax.tree.map(lambda v: v.reshape(*shape, *v.shape[1:]), flat)
    axis = next(axis for axis, length in enumerate(systems) if length > 1)

    def group(i: Array) -> Tree:
        def pick(leaf: Array) -> Array:  # the index is clamped, so a shared axis gives its one entry
            return lax.dynamic_index_in_dim(leaf, i, axis, keepdims=False)

        return by_shared_system(run, jax.tree.map(pick, system), jax.tree.map(pick, vectors), rank - 1, least)

    return jax.tree.map(lambda v: jnp.moveaxis(v, 0, axis), lax.map(group, jnp.arange(shape[axis])))
