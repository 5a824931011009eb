"""Spreads a batch over several devices, each of which solves its own part with no communication."""

import math
from collections.abc import Callable, Hashable
from functools import partial
from itertools import chain
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import AbstractMesh, PartitionSpec

from wlcp_jax._arrays import PyTree, Tree
from wlcp_jax._driver.batch import batch_shape
from wlcp_jax._driver.programs import compiled

Key = TypeVar("Key", bound=Hashable)


def mesh_of(tree: PyTree) -> AbstractMesh | None:
    """Return the mesh on which an array of `tree` lies, or else that of `jax.set_mesh`, or else `None`."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    meshes = chain((jax.typeof(leaf).sharding.mesh for leaf in arrays), [jax.sharding.get_abstract_mesh()])
    return next((mesh for mesh in meshes if not mesh.empty), None)


def on_each_device(f: Callable[[Key, PyTree, int], Tree], key: Key, tree: PyTree, rank: int) -> Tree:
    """Call `f(key, tree, rank)`, on each device's part of the `rank` leading axes if `tree` lies on a mesh.

    `key` is a static argument. The parts are explicit because the compiler, left to itself, would gather a
    sharded batch in order to cut it into chunks.
    """
    return f(key, tree, rank) if mesh_of(tree) is None else _on_mesh(f, key, rank, tree)


@partial(compiled, static=3)
def _on_mesh(f: Callable[[Key, PyTree, int], Tree], key: Key, rank: int, tree: PyTree) -> Tree:
    """Run `f` under `shard_map`, with the batch axes split over the mesh as `_batch_axis_names` says."""
    mesh, tree = mesh_of(tree), vary_alike(tree)
    if mesh is None:
        return f(key, tree, rank)
    shape = batch_shape(tree, rank)
    names = _batch_axis_names(mesh, jax.tree.leaves(tree), shape)
    # JAX splits only evenly. So every device gets the whole of an uneven axis, and cuts its own part out.
    parts = [math.prod(mesh.shape[name] for name in axis) for axis in names]
    uneven = {i: _Overlap(i, shape[i], names[i], parts[i]) for i in range(rank) if shape[i] % parts[i]}

    def spec(leaf: Array, among: tuple = mesh.axis_names) -> PartitionSpec:
        split = (names[i] if leaf.shape[i] > 1 and i not in uneven else () for i in range(rank))
        return PartitionSpec(*(tuple(n for n in axis if n in among) or None for axis in split))

    def place(leaf: Array) -> Array:
        return jax.reshard(leaf, jax.NamedSharding(mesh, spec(leaf, mesh.explicit_axes)))

    def on_one_device(tree: PyTree) -> Tree:
        for overlap in uneven.values():
            tree = jax.tree.map(overlap.cut, tree)
        return f(key, vary_alike(tree), rank)

    tree = jax.tree.map(place, tree) if mesh.explicit_axes else tree
    if not any(names):
        with jax.sharding.use_abstract_mesh(mesh):  # so that constants lie on the mesh too
            return f(key, tree, rank)
    output = jax.shard_map(
        on_one_device,
        mesh=mesh,
        in_specs=(jax.tree.map(spec, tree),),
        out_specs=PartitionSpec(*(axis or None for axis in names)),
        axis_names={name for axis in names for name in axis} | set(mesh.auto_axes),
    )(tree)
    for overlap in uneven.values():
        output = jax.tree.map(overlap.join, output)
    return output


class _Overlap(NamedTuple):
    """A batch axis whose length is no multiple of its number of parts.

    It is cut into parts of one size, of which the last ones overlap so as to end where the axis does.
    """

    axis: int
    length: int
    names: tuple[str, ...]
    """The mesh axes over which it is split."""
    parts: int

    @property
    def size(self) -> int:
        return math.ceil(self.length / self.parts)

    def cut(self, leaf: Array) -> Array:
        """Cut this device's part out of a leaf that has the whole axis. A shared leaf stays as it is."""
        first = jnp.minimum(lax.axis_index(self.names) * self.size, self.length - self.size)
        return (
            lax.dynamic_slice_in_dim(leaf, first, self.size, self.axis) if leaf.shape[self.axis] > 1 else leaf
        )

    def join(self, parts: Array) -> Array:
        """Restore the axis from the concatenated parts.

        Each problem is read once, so its copy in another part adds nothing to a derivative.
        """
        index = np.arange(self.length, dtype=np.int32)
        index[self.length - self.size :] += self.parts * self.size - self.length
        return parts[(slice(None),) * self.axis + (index,)]


def _batch_axis_names(
    mesh: AbstractMesh, leaves: list[Array], shape: tuple[int, ...]
) -> list[tuple[str, ...]]:
    """Return, for each batch axis, the names of the mesh axes over which it is split."""
    names: list[tuple[str, ...]] = [()] * len(shape)
    for leaf in leaves:
        for axis, entry in enumerate(tuple(jax.typeof(leaf).sharding.spec)[: len(shape)]):
            if entry and not names[axis]:
                names[axis] = entry if isinstance(entry, tuple) else (entry,)
    is_explicit = list(map(bool, names))
    # A trace does not show how `Auto` axes are used, so each goes to the first axis that it divides best.
    for name in mesh.auto_axes:
        wasted = {}
        for axis, length in enumerate(shape):
            parts = math.prod(mesh.shape[other] for other in names[axis])
            repeats = -length % (parts * mesh.shape[name])
            if length > parts and not (repeats and is_explicit[axis]):
                wasted[axis] = repeats / length
        if wasted:
            names[min(wasted, key=wasted.__getitem__)] += (name,)
    return names


def vary_alike(tree: Tree) -> Tree:
    """Under `shard_map`, mark every leaf as varying if one does, so that loop carries match."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    true = jnp.asarray(True)
    for leaf in jax.tree.leaves(tree):
        true &= jnp.ones_like(leaf, bool, shape=())
    return jax.tree.map(lambda leaf: jnp.where(true, leaf, leaf), tree)
