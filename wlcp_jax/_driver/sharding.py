"""Several devices: each solves its own part of a batch, with no communication."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import AbstractMesh, PartitionSpec

from wlcp_jax._arrays import PyTree, Tree

Key = TypeVar("Key", bound=Hashable)


def mesh_of(tree: PyTree) -> AbstractMesh | None:
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return next((mesh for leaf in arrays if not (mesh := jax.typeof(leaf).sharding.mesh).empty), None)


def on_each_device(f: Callable[[Key, PyTree, int], Tree], key: Key, tree: PyTree, rank: int) -> Tree:
    """`f(key, tree, rank)`, run on each device's part of the `rank` leading axes if `tree` lies on a mesh.

    Left to the compiler, cutting a sharded batch into chunks would gather it.
    """
    return f(key, tree, rank) if mesh_of(tree) is None else _on_mesh(f, key, tree, rank)


@partial(jax.jit, static_argnums=(0, 1, 3))
def _on_mesh(f: Callable[[Key, PyTree, int], Tree], key: Key, tree: PyTree, rank: int) -> Tree:
    mesh, tree = mesh_of(tree), vary_alike(tree)
    if mesh is None:
        return f(key, tree, rank)
    names = _batch_axis_names(mesh, jax.tree.leaves(tree), rank)

    def spec(leaf: Array, among: tuple = mesh.axis_names) -> PartitionSpec:
        split = (names[i] if leaf.shape[i] > 1 else None for i in range(rank))
        return PartitionSpec(*(tuple(n for n in axis or () if n in among) or None for axis in split))

    def place(leaf: Array) -> Array:
        return jax.reshard(leaf, jax.NamedSharding(mesh, spec(leaf, mesh.explicit_axes)))

    tree = jax.tree.map(place, tree) if mesh.explicit_axes else tree
    if not any(names):
        with jax.sharding.use_abstract_mesh(mesh):  # so that constants lie on the mesh too
            return f(key, tree, rank)
    return jax.shard_map(
        lambda tree: f(key, vary_alike(tree), rank),
        mesh=mesh,
        in_specs=(jax.tree.map(spec, tree),),
        out_specs=PartitionSpec(*names),
        axis_names={name for axis in names for name in axis or ()} | set(mesh.auto_axes),
    )(tree)


def _batch_axis_names(mesh: AbstractMesh, leaves: list[Array], rank: int) -> list[tuple[str, ...] | None]:
    """The mesh axes over which each batch axis is split."""
    names: list[tuple[str, ...]] = [()] * rank
    for leaf in leaves:
        for axis, entry in enumerate(tuple(jax.typeof(leaf).sharding.spec)[:rank]):
            if entry and not names[axis]:
                names[axis] = entry if isinstance(entry, tuple) else (entry,)
    # A trace does not show how `Auto` axes are used, so each goes to the first axis that it divides.
    lengths = list(jnp.broadcast_shapes(*(leaf.shape[:rank] for leaf in leaves)))
    for axis in range(rank):
        for name in names[axis]:
            lengths[axis] //= mesh.shape[name]
    for name in mesh.auto_axes:
        for axis, length in enumerate(lengths):
            if length > 1 and length % mesh.shape[name] == 0:
                names[axis] += (name,)
                lengths[axis] //= mesh.shape[name]
                break
    return [entry or None for entry in names]


def vary_alike(tree: Tree) -> Tree:
    """Under `shard_map`, mark every leaf as varying if one does, so that loop carries match."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    true = jnp.asarray(True)
    for leaf in jax.tree.leaves(tree):
        true &= jnp.ones_like(leaf, bool, shape=())
    return jax.tree.map(lambda leaf: jnp.where(true, leaf, leaf), tree)
