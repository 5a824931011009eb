"""Solves the rule's equations with a matrix `K` that may be singular, as it is if active rows are dependent.

A change that keeps such rows together is in the range of `K`, and least squares gives its derivative. Any
other change moves them apart, as raising `b` does to `x >= 0` and `sum(x) <= b` at `b = 0`. Least squares
would spread it over all the rows, which is true on neither side. So what it leaves goes to the matrix `R` of
the active set that `relaxed` finds:

    z = K^+ r + R^+ (r - K K^+ r).

The second term is zero wherever the first is the derivative, so a poor choice of `R` does no harm there.
For a cotangent `c`, the transposed map is `y + K'^+ (c - K'y)`, with `y = R'^+ c`.

A pair that is active in just one of the two sets is *swapped*. Both its `x` and its `s` then change, and the
change of the smaller is returned as a shift.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import every, rigid, select, some
from wlcp_jax._derivative import round_cones
from wlcp_jax._derivative.newton import NewtonMatrix
from wlcp_jax._derivative.relaxed import RelaxedSet

_RELAXED_TURN = 1
"""The first solve is with `K`, and finds whether it is singular. The second is with `R`.

The transpose takes its terms in the other order, so it drops the first result and has a third turn, with `K`.
One loop makes all the turns, so that the factorisation is compiled once.
"""


class Turns(NamedTuple):
    """The state of the solves so far. Solutions and shifts have shape `(k, batch, n)`, in scaled units."""

    z: Array
    shift: Array
    error: Array
    """The largest normwise error of the solves for each right-hand side."""
    is_singular: Array
    relaxed: RelaxedSet
    r: Array
    """The right-hand side of the next solve."""
    solves: Array


def solve(
    newton: NewtonMatrix,
    sides: tuple[Array, Array, Array | None],
    goal: Array,
    x_moves: Array,
    relax: Callable[[Array], RelaxedSet],
) -> Turns:
    """Apply the map above to a chunk, or its transpose if `newton` holds the transposed matrix.

    `sides` are the fields of `RightHandSides`, of which the last is given only for the transpose.
    `relax` finds the relaxed active sets of the problems in a mask.
    """
    (r, if_singular, of_shift), unchanged = sides, RelaxedSet.unchanged(x_moves, newton)
    transposed, moves = of_shift is not None, x_moves[None]

    def turn(old: Turns) -> Turns:
        is_first, this_set = old.solves == 0, select(old.solves == _RELAXED_TURN, old.relaxed, unchanged)
        both = old.r, jnp.where(is_first, if_singular, old.r)
        step, error, singular = _least_squares(newton, x_moves, this_set, both, goal)
        singular &= is_first
        relaxed = lax.cond(some(singular), lambda: relax(singular), lambda: old.relaxed)
        swapped, is_singular = _swapped(newton, x_moves, relaxed)[None], old.is_singular | singular
        z, given, has_swaps = old.z + step, jnp.where(is_singular[None], if_singular, r), ~every(~swapped)
        if of_shift is None:
            unmet = given - newton.product(z)
            shift = jnp.where(swapped, jnp.where(moves, -unmet, z), 0)
        else:
            # With swaps, the first result has served only to test `K`.
            z, error = (jnp.where(is_first & has_swaps, 0, v) for v in (z, error))
            # Where `K` pins `x`, the last turn would take `y` away again, after multiplying it by `rigid`.
            z = jnp.where(swapped & ~moves, 0, z)
            # The shift is `Mz - r` where `x` moves and `z` elsewhere, so its cotangent adds to that of `z`.
            shift = jnp.where(swapped, of_shift, 0)
            unmet = given + jnp.where(moves, 0, shift) - newton.product(z - jnp.where(moves, shift, 0))
        # A problem without swaps gets a zero side, so later turns leave it unchanged.
        residual = jnp.where(has_swaps, unmet - newton.d[None] * z, 0)
        return Turns(z, shift, jnp.maximum(old.error, error), is_singular, relaxed, residual, old.solves + 1)

    def is_due(state: Turns) -> Array:
        any_swaps = some(state.relaxed.x_moves != x_moves)
        return (state.solves == 0) | (any_swaps & (state.solves <= _RELAXED_TURN + transposed))

    zero = jnp.zeros_like(r)
    first = Turns(zero, zero, zero[..., :1], jnp.zeros_like(goal, bool), unchanged, r, jnp.int32(0))
    last = lax.while_loop(is_due, turn, first)
    # The term `-r` of the shift goes straight to the cotangent of `r`.
    return last._replace(z=last.z - jnp.where(moves, last.shift, 0)) if transposed else last


def _least_squares(
    newton: NewtonMatrix, x_moves: Array, this_set: RelaxedSet, sides: tuple[Array, Array], goal: Array
) -> tuple[Array, Array, Array]:
    """Call `NewtonMatrix.least_squares` with the active set `this_set` in place of `x_moves`."""
    d = jnp.where(this_set.x_moves == x_moves, newton.d, jnp.where(x_moves, rigid(newton.d), 0))
    if this_set.direction is None:
        return newton._replace(d=d).least_squares(*sides, goal)
    system, into_axes, back = round_cones.turn(newton.matrix.system, this_set.direction)
    r, if_singular = map(into_axes, sides)
    z, error, is_singular = newton._replace(matrix=system.stack(), d=d).least_squares(r, if_singular, goal)
    return back(z), error, is_singular


def _swapped(newton: NewtonMatrix, x_moves: Array, relaxed: RelaxedSet) -> Array:
    """Return the mask of the swapped pairs. A cone that gets new axes is swapped along all its old ones."""
    swapped = relaxed.x_moves != x_moves
    if relaxed.direction is None:
        return swapped
    return swapped | round_cones.turned(newton.matrix.system, relaxed.direction)
