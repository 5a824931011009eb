"""The derivative at concrete data, as one linear primitive whose transpose is quick to call again.

JAX sees a single linear operation, so a bare `jax.grad` spends no time on tracing the steps within it. With
concrete cotangents, the transpose runs a cached program. Every other use, such as `jacfwd`, goes through the
steps of the rule.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef

from wlcp_jax._arrays import PyTree, Tree, Values, is_traced
from wlcp_jax._derivative import rule
from wlcp_jax._driver import batch, programs
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._driver.stretches import compile_around_the_engine


class _Map(NamedTuple):
    """The primitive's static parameter: the derivative of `f` over a batch with `rank` leading axes."""

    f: Callable[[PyTree], PyTree]
    """The function of one problem that is differentiated."""
    structure: PyTreeDef
    rank: int
    moving: tuple[int, ...]
    """The indices of the leaves that have tangents."""
    block_size: int
    """The most problems that go through the backward pass together."""

    def split(self, operands: tuple) -> tuple[tuple, tuple]:
        """Split the primitive's operands into the leaves of the batch and the tangents of the moving ones."""
        return operands[: self.structure.num_leaves], operands[self.structure.num_leaves :]

    def at(self, leaves: tuple) -> tuple[Callable[..., list[Array]], list[Array]]:
        """Return `f` over the batch as a function of the moving leaves alone, and those leaves' values."""
        return rule.of_leaves(
            lambda tree: jax.tree.leaves(batch.over(self.f, tree, self.rank)),
            jax.tree.unflatten(self.structure, leaves),
            self.moving,
        )


_primitive = Primitive("wlcp_derivative")
_primitive.multiple_results = True


def tangent(
    f: Callable[[PyTree], Tree], tree: PyTree, tangents: PyTree, values: Tree, rank: int, block_size: int
) -> Tree:
    """Return the tangent of `values`, which holds `f` of each problem in the batch `tree`.

    `tangents` has symbolic zeros for the leaves that are constant. `block_size` is the most problems that go
    through the backward pass together.
    """
    (leaves, structure), moving = jax.tree.flatten(tree), rule.moving_leaves(tangents)
    linear = _Map(f, structure, rank, tuple(moving), block_size)
    types = tuple(map(jax.typeof, jax.tree.leaves(values)))
    results = _primitive.bind(*leaves, *moving.values(), linear=linear, types=types)
    return jax.tree.unflatten(jax.tree.structure(values), results)


@_primitive.def_impl
def _forward(*operands: Array, linear: _Map, types: tuple) -> list[Array]:
    leaves, tangents = linear.split(operands)
    with undisturbed(leaves):
        return jax.jvp(*linear.at(leaves), list(tangents))[1]


def _backward(linear: _Map, leaves: tuple, cotangents: list) -> list[Array]:
    f, values = linear.at(leaves)
    return list(jax.vjp(f, *values)[1](cotangents))


def _backward_by_a_program(linear: _Map, leaves: tuple, cotangents: list) -> list[Array]:
    """Run `_backward` on concrete arrays, by a program that is cached for their shapes and dtypes."""
    types = tuple((v.shape, v.dtype) for v in (*leaves, *cotangents))
    make = partial(compile_around_the_engine, partial(_backward, linear), leaves, cotangents)
    return programs.cached((linear, types), make)(leaves, cotangents)


def _backward_in_parts(linear: _Map, leaves: tuple, cotangents: list) -> list[Array]:
    """Run the backward pass on concrete arrays, in parts if the batch is huge.

    Such a batch is cut along its longest axis, which bounds the temporaries. The cotangent of a leaf that is
    shared along that axis is the sum over the parts.
    """
    shape = batch.batch_shape(leaves, linear.rank)
    if math.prod(shape) <= linear.block_size:
        return _backward_by_a_program(linear, leaves, cotangents)
    axis, whole = int(np.argmax(shape)), max(shape)
    size = math.ceil(whole / math.ceil(math.prod(shape) / linear.block_size))

    def cut(first: int, v: Values) -> Values:
        length = min(size, whole - first)
        if v.shape[axis] == 1:
            return v
        if isinstance(v, np.ndarray):
            return v[(slice(None),) * axis + (slice(first, first + length),)]
        return lax.dynamic_slice_in_dim(v, first, length, axis)

    parts = [
        _backward_by_a_program(linear, *jax.tree.map(partial(cut, first), (leaves, cotangents)))
        for first in range(0, whole, size)
    ]
    return [
        sum(own[1:], own[0]) if leaves[i].shape[axis] == 1 else jnp.concatenate(own, axis)
        for i, own in zip(linear.moving, zip(*parts, strict=True), strict=True)
    ]


def _transpose(cotangents: list, *operands: Array, linear: _Map, types: tuple) -> list:
    """The transpose rule. It uses the cached program unless the batch or a cotangent is traced."""
    leaves, tangents = linear.split(operands)
    filled = [
        np.zeros(like.shape, like.dtype) if isinstance(v, ad.Zero) else v
        for v, like in zip(cotangents, types, strict=True)
    ]
    with undisturbed(leaves):
        results = (_backward if is_traced((leaves, filled)) else _backward_in_parts)(linear, leaves, filled)
    return [None] * len(leaves) + [
        result if ad.is_undefined_primal(v) else None for result, v in zip(results, tangents, strict=True)
    ]


def _jvp(operands: tuple, changes: tuple, *, linear: _Map, types: tuple) -> tuple[list, list]:
    """The JVP rule. The batch is constant and the map is linear, so the map is its own derivative."""
    apply = partial(_primitive.bind, *linear.split(operands)[0], linear=linear, types=types)
    return apply(*linear.split(operands)[1]), apply(*map(ad.instantiate_zeros, linear.split(changes)[1]))


def _add_axis(operands: tuple, axes: tuple, **parameters: PyTree) -> tuple[list, list]:
    """The batching rule, which applies `vmap` to the steps of the derivative."""
    results = jax.vmap(partial(_forward, **parameters), tuple(axes))(*operands)
    return results, [0] * len(results)


_primitive.def_abstract_eval(lambda *_, linear, types: types)
ad.primitive_jvps[_primitive], ad.primitive_transposes[_primitive] = _jvp, _transpose
batching.primitive_batchers[_primitive] = _add_axis
mlir.register_lowering(_primitive, mlir.lower_fun(_forward))
