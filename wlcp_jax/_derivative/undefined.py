"""Marks derivatives that do not exist: NaN wherever they are used, and exactly 0 wherever they are not.

A tangent that is simply NaN would spoil a loss that masks it, since reverse mode multiplies it by the mask's
zero. So the NaN comes from a map that JAX treats as linear, which keeps 0 and turns anything else into NaN.
That map is its own transpose. A problem that a loss leaves out has a cotangent of 0, and one whose data is
constant has a tangent of 0, so neither is affected.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from wlcp_jax._arrays import PyTree, Tree, generic_vector


def unless_zero(failed: Array | bool, v: Array) -> Array:
    """Return NaN where `failed` holds and `v` is not 0, and 0 elsewhere."""
    return jnp.where(failed & (v != 0), jnp.nan, jnp.zeros_like(v))


def if_used(failed: Array, v: Array) -> Array:
    """Apply `unless_zero` as a map that JAX treats as linear in `v`, and as its own transpose."""
    return lax.custom_linear_solve(lambda u: u, v, lambda _, u: unless_zero(failed, u), symmetric=True)


def where(failed: Array, values: Tree, movement: Array) -> Tree:
    """Return `values` unchanged, but with derivatives of every order undefined where `failed` holds.

    `movement` is `movement_of(data)`, for the data on which the values depend.
    """
    cause = jnp.expm1(movement)  # unlike `movement` itself, this has a second derivative too
    return jax.tree.map(lambda v: v + if_used(failed, jnp.broadcast_to(cause, v.shape)), values)


@jax.custom_jvp
def first_order(wanted: Array, v: Array, movement: Array) -> Array:
    """Return zeros that carry the tangent of `v` where `wanted` holds.

    Adding them to a value supplies a first derivative whose own derivative in the data is undefined.
    `movement` is `movement_of(data)`.
    """
    return jnp.zeros_like(v) + movement_of((v, movement))


@first_order.defjvp
def _first_order_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    wanted, v, movement = primals
    return first_order(*primals), jnp.where(wanted, tangents[1], 0) * where(
        wanted, jnp.ones_like(v), movement
    )


@jax.custom_jvp
def movement_of(data: PyTree) -> Array:
    """Return a scalar zero whose tangent shows whether the data moves.

    The value is zero even if the data holds a NaN. The tangent is a `generic_sum` of the data's tangents, so
    it is not zero if any of those is not.
    """
    # Sums of no entries. Under `vmap` they have the data's batch axes, as the tangent will.
    sums = [leaf.ravel()[:0].sum() for leaf in jax.tree.leaves(data) if leaf.dtype.kind == "f"]
    return sum(sums[1:], sums[0])


@partial(movement_of.defjvp, symbolic_zeros=True)
def _movement_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    zero = movement_of(*primals)
    moving = (tangent for tangent in jax.tree.leaves(tangents) if not is_zero(tangent))
    return zero, sum((generic_sum(v, shift) for shift, v in enumerate(moving)), jnp.zeros_like(zero))


def is_zero(tangent: Array | SymbolicZero) -> bool:
    """Whether JAX knows that a tangent is zero without looking at its values."""
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def generic_sum(v: Array, shift: int = 0) -> Array:
    """Sum the entries of `v` with generic coefficients, so that structured tangents do not cancel.

    The coefficients differ from one axis to the next, and from one `shift` to another.
    """
    v = v[None]
    while v.ndim:
        skipped = shift + v.ndim
        factors = generic_vector(skipped + v.shape[-1], v.dtype)[skipped:]
        v = lax.dot_general(v, factors, (((v.ndim - 1,), (0,)), ((), ())), lax.Precision.HIGHEST)
    return v
