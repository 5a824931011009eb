"""Solves the rule's linear equations when the weights have a tangent too.

Usually a weight just shifts the smaller of its pair, as `rule` explains. But at a kink, or among many
answers, the derivative in a zero weight is the limit that the module `limit` finds. That there are many
answers shows only when the matrix is factored, which happens inside the linear solve. So the choice between
the shift and the limit is made there, in both forward and reverse mode.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import generic_vector
from wlcp_jax._cones.points import Point
from wlcp_jax._derivative import limit, linear, linearisation, undefined
from wlcp_jax._derivative.linearisation import Linearisation, RightHandSides, product
from wlcp_jax._driver.programs import compiled


class Unknowns(NamedTuple):
    """The unknowns of the rule's equations, extended by the two ways in which a weight can act.

    The right-hand side and the cotangents have the same structure; see `_given`.
    """

    du: Array
    shift: Array
    """The shift of the smaller of each pair, or 0 where the limit takes its place."""
    limit: Point
    """The parts of `dx` and `ds` that come from the weights for which the limit is taken."""


def solve(equations: Linearisation, r: Array, shift: Array, dw: Array, movement: Array) -> Unknowns:
    """Solve the extended equations for one problem, as a linear map that JAX can transpose.

    `r` is the right-hand side without the weights' part, and `shift` is what `dw` does to each pair by
    itself. `movement` is `undefined.movement_of` the problem's data.
    """

    def matrix(v: Unknowns) -> Unknowns:
        return _matrix(equations, movement, v)

    def forward(_: object, given: Unknowns) -> Unknowns:
        du, apart, is_singular = linear.solve(equations, _sides(equations, given), transposed=False)
        shift, dw, not_finite = _choose_forward(equations, is_singular, apart, given)
        return Unknowns(du, shift, _add(limit.forward(*equations[:2], dw.x), not_finite))

    def backward(_: object, given: Unknowns) -> Unknowns:
        r, _, is_singular = linear.solve(
            equations, RightHandSides(given.du, None, given.shift), transposed=True
        )
        shift, cotangent, not_finite = _choose_backward(equations, is_singular, r, given)
        return Unknowns(
            r, shift, not_finite._replace(x=not_finite.x + limit.backward(*equations[:2], cotangent))
        )

    return lax.custom_linear_solve(matrix, _given(equations, r, shift, dw), forward, backward)


@compiled
def _given(equations: Linearisation, r: Array, shift: Array, dw: Array) -> Unknowns:
    """Assemble the right-hand side: `r`, the shift, and in `limit.x` the tangents of the zero weights.

    `limit.s` is zero, until the equations are differentiated again; see `_matrix`.
    """
    zero = jnp.where(False, dw, 0)  # JAX transposes a solve only if every part of its side is a tangent
    return Unknowns(r + zero, shift, Point(jnp.where(equations.active.falls, dw, zero), zero))


@compiled
def _matrix(equations: Linearisation, movement: Array, v: Unknowns) -> Unknowns:
    """Apply the matrix of the extended equations. JAX uses this only for higher derivatives.

    We know no derivative of the limit. So the limit's change with the data is put into `limit.s`, where the
    solves find it and turn it into NaN.
    """
    (dx, ds), generic = v.limit, generic_vector(len(v.du), v.du.dtype)
    image = linearisation.apply(equations, v.du) - linearisation.side_of_shift(equations, v.shift)
    one = jnp.where(False, movement, 1)  # as in `_given`, so that every part changes with the data
    return Unknowns(image, one * v.shift, Point(one * dx, ds + movement * (dx + generic * ds)))


@compiled
def _sides(equations: Linearisation, given: Unknowns) -> RightHandSides:
    """Return the right-hand sides for `du`: one for a regular matrix, and one for a singular matrix.

    The shifts of zero weights are left out if the limit will replace them. That is so for a singular matrix,
    and at a kink for a regular one too.
    """
    active = equations.active
    without_limit = jnp.where(active.falls, 0, given.shift)
    shifts = jnp.where(_has_kink(equations), without_limit, given.shift), without_limit
    return RightHandSides(*(given.du + linearisation.side_of_shift(equations, shift) for shift in shifts))


def _choose(equations: Linearisation, is_singular: Array, shift: Array, given: Point) -> tuple[Array, Point]:
    """Choose between the shift and the limit for the zero weights.

    Returns the shifts that remain, and the input for the limit, which is zero if no limit is needed.
    """
    falls = equations.active.falls & (is_singular | _has_kink(equations))
    return jnp.where(falls, 0, shift), jax.tree.map(lambda v: jnp.where(falls.any(), v, 0), given)


@compiled
def _choose_forward(
    equations: Linearisation, is_singular: Array, apart: Array, given: Unknowns
) -> tuple[Array, Point, Array]:
    """Apply `_choose` in forward mode, and also return a vector to add to the limit's `dx` and `ds`.

    That vector is NaN for a second derivative of the limit, or for the first derivative of a pair that
    `is_root`. Otherwise it is 0. `apart` is the linear solve's own shift, which adds to that of the weights.
    """
    shift, tangent = _choose(equations, is_singular, given.shift, given.limit)
    second_order = undefined.unless_zero(True, jnp.abs(tangent.s).max(initial=0))
    return shift + apart, tangent, second_order + _of_roots(equations, given.limit)


@compiled
def _choose_backward(
    equations: Linearisation, is_singular: Array, r: Array, given: Unknowns
) -> tuple[Array, Point, Point]:
    """Apply `_choose` in reverse mode, where `r` is the solution of the transposed equations.

    Returns the cotangent of the shift, the cotangent for `limit.backward`, and the NaNs of `_choose_forward`
    in transposed form.
    """
    answer, x_moves = equations.answer, equations.active.x_moves
    shift = given.shift + jnp.where(x_moves, r, -product(answer.system.transposed(), answer.usable, r))
    shift, cotangent = _choose(equations, is_singular, shift, given.limit)
    is_used = (jnp.abs(cotangent.x) + jnp.abs(cotangent.s)).max(initial=0)
    of_roots = _of_roots(equations, given.limit)
    return shift, cotangent, Point(of_roots, of_roots + undefined.unless_zero(True, is_used))


def _of_roots(equations: Linearisation, given: Point) -> Array:
    """Return NaN for the pairs marked `is_root` where `given` is not zero, and 0 elsewhere.

    Their limit is known to be infinite and to reach no other pair, so they need no path.
    """
    return undefined.unless_zero(equations.active.is_root, jnp.abs(given.x) + jnp.abs(given.s))


@compiled
def _add(point: Point, number: Array) -> Point:
    return Point(point.x + number, point.s + number)


def _has_kink(equations: Linearisation) -> Array:
    """Whether some coupled pair has `x[i] = s[i] = 0`. That may also be a mere corner of a set of answers."""
    active = equations.active
    return (active.at_kink & ~active.is_root).any()
