"""The JAX primitive through which every batch reaches the engine.

A primitive learns three things that a traced function cannot. It learns that its data is concrete, so that
the stages can run one by one. It learns the platform, so that only one tuning is traced. And it sees every
`vmap` around it, so that they become one batch. It has no derivative; `_derivative` supplies that from
outside.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Protocol, TypedDict, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.tree_util import PyTreeDef

from wlcp_jax._arrays import PyTree
from wlcp_jax._driver import platforms
from wlcp_jax._driver.batch import batch_shape
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._driver.programs import compiled
from wlcp_jax._driver.sharding import mesh_of, on_each_device
from wlcp_jax._methods.tuning import Tuning


class Work(Hashable, Protocol):
    """A computation that the primitive runs on a batch `tree`, whose leaves have `rank` leading axes."""

    def output(self, tree: PyTree, rank: int, /) -> PyTree:
        """Return the shapes and dtypes of one problem's output."""

    def run(self, tree: PyTree, rank: int, tuning: Tuning, eager: bool, /) -> PyTree: ...


class _Parameters(TypedDict):
    """The primitive's static parameters. `structure` rebuilds the batch from its leaves."""

    work: Work
    structure: PyTreeDef
    rank: int


_primitive = Primitive("wlcp_batch")
_primitive.multiple_results = True


def batched(work: Work, tree: PyTree, rank: int = 0) -> PyTree:
    """Run `work` on a batch with `rank` leading axes. Under `vmap` it runs once, with one axis more."""
    require_fixed(leaf.shape for leaf in jax.tree.leaves(tree))
    with undisturbed(tree):
        return on_each_device(_bind, work, tree, rank)


def require_fixed(shapes: Iterable[tuple]) -> None:
    """Raise `TypeError` if a shape is symbolic, as in a shape-polymorphic `jax.export`."""
    for shape in shapes:
        if not all(isinstance(length, int) for length in shape):
            raise TypeError(
                f"shapes must be fixed, but one is {shape}: a batch is cut into chunks by its size. "
                "Export one function for each size, or pad the batch"
            )


def is_call(primitive: Primitive, *_: object, **__: object) -> bool:
    """Whether this is the engine's primitive. As a policy for `jax.checkpoint`, it saves its output."""
    return primitive is _primitive


def _bind(work: Work, tree: PyTree, rank: int) -> PyTree:
    """Bind the primitive to the leaves of a batch. An empty batch gives empty outputs without it."""
    output, shape = work.output(tree, rank), batch_shape(tree, rank)
    leaves, structure = jax.tree.flatten(tree)
    if math.prod(shape) == 0:
        return jax.tree.map(lambda v: jnp.zeros_like(leaves[0], v.dtype, (*shape, *v.shape)), output)
    results = _primitive.bind(*leaves, work=work, structure=structure, rank=rank)
    return jax.tree.unflatten(jax.tree.structure(output), results)


def _run(platform: str, eager: bool, *leaves: Array, work: Work, structure: PyTreeDef, rank: int) -> list:
    tree = jax.tree.unflatten(structure, leaves)
    return jax.tree.leaves(work.run(tree, rank, platforms.for_platform(platform, eager), eager))


@_primitive.def_impl
def _eagerly(*leaves: Array, **params: Unpack[_Parameters]) -> list:
    with undisturbed(leaves):
        results = call_bare(*leaves, **params)
        return results if all(isinstance(v, jax.Array) for v in results) else jax.device_put(results)


def call_bare(*leaves: Array, **params: Unpack[_Parameters]) -> list:
    """Run the primitive on concrete leaves, without JAX's dispatch. The caller must be `undisturbed`.

    Results go to the device to which the leaves are committed. If there is none, they may be NumPy arrays.
    Leaves that lie on several devices take the compiled route instead.
    """
    devices = {d for leaf in leaves if isinstance(leaf, jax.Array) and leaf.committed for d in leaf.devices()}
    if len(devices) > 1:
        return _compiled(params["work"], params["structure"], params["rank"], *leaves)
    committed = next(iter(devices), None)
    device = committed or _default_device()
    convert: Callable = np.asarray if platforms.for_platform(device.platform, True).on_host else jnp.asarray
    with jax.default_device(device):
        results = _run(device.platform, True, *map(convert, leaves), **params)
    return results if committed is None else jax.device_put(results, committed)


def _default_device() -> jax.Device:
    """Return JAX's default device, whose setting may be a device, the name of a platform, or `None`."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


@partial(compiled, static=3)
def _compiled(work: Work, structure: PyTreeDef, rank: int, *leaves: Array) -> list:
    return _primitive.bind(*leaves, work=work, structure=structure, rank=rank)


@_primitive.def_abstract_eval
def _abstractly(*leaves: jax.core.ShapedArray, work: Work, structure: PyTreeDef, rank: int) -> list:
    """The abstract evaluation rule. Each output has the batch's leading axes, and is not sharded."""
    tree, like = jax.tree.unflatten(structure, leaves), leaves[0]
    shape, whole = batch_shape(tree, rank), like.sharding.update(spec=jax.P())
    with undisturbed(leaves):
        outputs = jax.tree.leaves(work.output(tree, rank))
    return [
        like.update(shape=(*shape, *v.shape), dtype=v.dtype, weak_type=False, sharding=whole) for v in outputs
    ]


def _traced(platform: str, *leaves: Array, **params: Unpack[_Parameters]) -> list:
    mesh = mesh_of(leaves)
    if mesh is None:
        return _run(platform, False, *leaves, **params)
    with jax.sharding.use_abstract_mesh(mesh):  # so that constants lie on the mesh too
        return _run(platform, False, *leaves, **params)


def _add_axis(
    _: object, leaves: list, axes: list, *, work: Work, structure: PyTreeDef, rank: int
) -> tuple[list, list]:
    """The batching rule, which makes the axis of a `vmap` one more leading axis of the batch."""
    mapped = any(axis is not None for axis in axes)
    if mapped:
        pairs = zip(leaves, axes, strict=True)
        leaves = [leaf[None] if axis is None else jnp.moveaxis(leaf, axis, 0) for leaf, axis in pairs]
    results = jax.tree.leaves(batched(work, jax.tree.unflatten(structure, leaves), rank + mapped))
    return results, [0 if mapped else None] * len(results)


def _lower(
    platform: str, context: mlir.LoweringRuleContext, *leaves: object, **params: Unpack[_Parameters]
) -> object:
    """The lowering rule, which traces the stages with the tuning of this platform."""
    with undisturbed(context.avals_in):
        return mlir.lower_fun(partial(_traced, platform))(context, *leaves, **params)


mlir.register_lowering(_primitive, partial(_lower, "cpu"), platform="cpu")
mlir.register_lowering(_primitive, partial(_lower, "tpu"), platform="tpu")
mlir.register_lowering(_primitive, partial(_lower, "accelerator"))
batching.fancy_primitive_batchers[_primitive] = _add_axis
