"""What the models share: blaming bad data, and keeping it out of derivatives."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import Tree
from wlcp_jax._status import FAULT_KINDS, Fault


def first_fault(*cases: tuple[Array, Fault]) -> Array:
    """The first kind of fault whose mask has a true entry, with the index of that entry."""
    code = jnp.int32(Fault.NONE)
    for mask, kind in reversed(cases):
        if mask.size:
            index = jnp.argmax(mask.ravel()).astype(jnp.int32)
            code = jnp.where(mask.any(), int(kind) + FAULT_KINDS * index, code)
    return code


def not_finite(*arrays: Array) -> tuple[Array, Fault]:
    return ~jnp.stack([jnp.isfinite(array).all() for array in arrays]).all(), Fault.NOT_FINITE


def constant_unless(solved: Array, values: Tree) -> Tree:
    """The same values, with a zero derivative if the problem is not solved."""
    return jax.tree.map(lambda v: jnp.where(solved, v, lax.stop_gradient(v)), values)


def without_noise(v: Array, noise: Array | float) -> Array:
    """`v` with the entries that are only rounding set to zero, and its derivative unchanged.

    The solver does not depend on units, so it would take such an entry seriously.
    """
    return v - lax.stop_gradient(jnp.where(jnp.abs(v) <= noise, v, 0))
