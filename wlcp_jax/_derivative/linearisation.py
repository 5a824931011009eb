"""The equations of the derivative rule at an answer: `(M diag(a) + diag(b)) du = r`, in the user's units.

`rule` derives them, and `linear` solves them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import divide
from wlcp_jax._cones.points import Point
from wlcp_jax._derivative.active_set import ActiveSet
from wlcp_jax._derivative.answer import Answer
from wlcp_jax._systems.system import System


class Linearisation(NamedTuple):
    """The matrix `M diag(a) + diag(b)` of the derivative rule at an answer; `rule` defines `a` and `b`."""

    answer: Answer
    active: ActiveSet
    """Where `active.x_moves` holds, `a` is 1. Elsewhere `b` is 1."""
    a: Array
    b: Array


class RightHandSides(NamedTuple):
    """The right-hand sides of the rule's equations.

    A caller gives vectors of shape `(n,)`. The engine sees `(k, n)`, for the `k` that share a factorisation,
    and a chunk has `(k, batch, n)`.
    """

    r: Array
    if_singular: Array | None = None
    """The right-hand side that takes the place of `r` if the matrix turns out to be singular.

    It leaves out the zero weights, whose effect `weights` then takes from their limit instead.
    """
    of_shift: Array | None = None
    """For the transposed equations, and only for those, the cotangent of `LinearSolution.shift`."""


class LinearSolution(NamedTuple):
    """The solution of the rule's equations, or of their transpose, for one problem."""

    du: Array
    shift: Array | None
    """The shift of the smaller of each pair that lets dependent rows come apart; see `singular`.

    It is zero for a regular matrix, and `None` for the transposed equations.
    """
    is_singular: Array


def linearise(answer: Answer, active: ActiveSet) -> tuple[Linearisation, Array]:
    """Compute the coefficients `a` and `b` at an answer.

    Also returns the reciprocal of the larger of each pair, which turns a change of their product into a shift
    of the smaller. It is 0 where `active.paired` is false.
    """
    point, w = jax.tree.map(lambda v: jnp.where(answer.usable, v, 0), (answer.point, answer.w))
    pair, x_moves = answer.domain.linearised(point, w), active.x_moves
    over_larger = divide(1.0, jnp.where(active.paired, jnp.where(x_moves, pair.slack, pair.stiffness), 0))
    a, b = (jnp.where(active.paired, v, 0) * over_larger for v in pair[:2])
    return Linearisation(answer, active, jnp.where(x_moves, 1, a), jnp.where(x_moves, b, 1)), over_larger


def product(system: System, usable: Array, v: Array) -> Array:
    """Return `M v`, or zero if the answer is not usable.

    Both `v` and the product are masked, so that a NaN in `M` escapes in neither forward nor reverse mode.
    """
    zero = jnp.zeros_like(v)  # one array for both, as reverse mode stores it
    return jnp.where(usable, system.apply(jnp.where(usable, v, zero)), zero)


def apply(equations: Linearisation, du: Array) -> Array:
    """Return `(M diag(a) + diag(b)) du`."""
    answer, _, a, b = equations
    return product(answer.system, answer.usable, a * du) + b * du


def side_of_shift(equations: Linearisation, shift: Array) -> Array:
    """Return the part `ds0 - M dx0` of the right-hand side, for a shift of the smaller of each pair."""
    answer, x_moves = equations.answer, equations.active.x_moves
    return jnp.where(x_moves, shift, 0) - product(answer.system, answer.usable, jnp.where(x_moves, 0, shift))


def changes(
    equations: Linearisation, du: Array, shifts: tuple[Array | None, ...], limit: Point | None
) -> Point:
    """Recover `dx = dx0 + a du` and `ds = ds0 - b du` from the solution `du` and the `shifts`.

    `limit`, if given, is the part that zero weights contribute, and is added to both.
    """
    answer, active, a, b = equations
    # Reverse mode stores each array of zeros, so there is only one. `(-b) * du` would make it store `-b`.
    change, zero = Point(a * du, -(b * du)), jnp.zeros_like(a)
    parts = [
        Point(jnp.where(active.x_moves, zero, v), jnp.where(active.x_moves, v, zero))
        for v in shifts
        if v is not None
    ]
    if limit is not None:
        # With `dx` and `ds` stacked, one that no loss uses gets its zero cotangent here, not from the host.
        parts.append(Point(*jnp.stack(limit)))
    for part in parts:
        change = jax.tree.map(jnp.add, change, part)
    return jax.tree.map(lambda v: jnp.where(answer.usable, v, zero), change)
