"""The derivative rule for problems with second-order cones.

Along the axes of its `Frame`, a cone changes as scalar pairs do. So `active_set` and `linear` get a problem
in those axes, which has only intervals. But the axes turn abruptly where the tail of a cone is zero. JAX is
therefore shown the equations in the user's own axes, which it can differentiate again. With `o` for the
Jordan product, they are

    M dx - ds = -(dM x + dq),        d(x o s) = (dw, 0, ..., 0).

The central path of the scalar pairs is not that of the cones. So a zero weight that would need its limit, at
a kink or among many answers, has the derivative NaN.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._cones.points import Point
from wlcp_jax._cones.second_order import SecondOrder
from wlcp_jax._derivative import active_set, linear, linearisation, undefined
from wlcp_jax._derivative.active_set import ActiveSet
from wlcp_jax._derivative.answer import Answer, Changes
from wlcp_jax._derivative.linearisation import Linearisation, RightHandSides, product
from wlcp_jax._driver.programs import compiled
from wlcp_jax._systems.rotated import Rotated, rotated


def tangent(answer: Answer, changes: Changes, takes_limit: bool) -> Point:
    """Compute the tangents `dx` and `ds` of one answer, as `rule.tangent` does for intervals."""
    pairs = _along_axes(lax.stop_gradient(answer))
    equations, over_larger = _linearise(pairs, active_set.find(pairs))
    solve = partial(_solve, equations, over_larger)
    sides = _sides(answer, equations.active, changes)
    change = lax.custom_linear_solve(
        partial(_matrix, answer, equations.active),
        sides,
        lambda _, given: solve(given),
        lambda _, given: jax.linear_transpose(solve, given)(given)[0],
    )
    if not takes_limit or changes.w is None:
        return change
    is_singular = linear.solve(
        equations, RightHandSides(jnp.zeros_like(pairs.q)), transposed=False
    ).is_singular
    return _unless_it_needs_a_limit(answer, equations.active, is_singular, changes.w, change)


def active_pairs(answer: Answer) -> ActiveSet:
    """Find the active set of the scalar pairs along the axes of the cones."""
    pairs = _along_axes(answer)
    return _linearise(pairs, active_set.find(pairs))[0].active


def _cones(answer: Answer) -> SecondOrder:
    assert isinstance(answer.domain, SecondOrder)
    return answer.domain


def _usable_part(answer: Answer) -> tuple[Point, Array]:
    """Return the point and the weights, or zeros if the answer is not usable."""
    return jax.tree.map(lambda v: jnp.where(answer.usable, v, 0), (answer.point, answer.w))


@compiled
def _along_axes(answer: Answer) -> Answer:
    """Restate the problem in the axes of the cones, with only intervals for its domain.

    The new answer consists of the cones' eigenvalues, and `q` is chosen so that it has the same residual.
    """
    domain, (point, w) = _cones(answer), _usable_part(answer)
    frame, pairs = domain.frame(point), domain.eigenvalues(point, w)
    system, residual = rotated(answer.system, frame), answer.system.apply(point.x) + answer.q - point.s
    q = pairs.s - system.apply(pairs.x) + frame.left(residual)
    w = jnp.where(domain.layout.place > 1, pairs.x * pairs.s, w)
    return Answer(system, q, w, domain.intervals, pairs, answer.tol, answer.usable)


@compiled
def _linearise(pairs: Answer, active: ActiveSet) -> tuple[Linearisation, Array]:
    """Linearise the scalar pairs, with an active set that is consistent within each cone.

    A cone whose `x` is at its tip but for rounding stays there along every axis. One whose `s` is at its
    tip has no curvature, whose rounding would hide a singular matrix. Only the first two axes have bounds and
    weights of their own.
    """
    assert isinstance(pairs.system, Rotated)
    layout = pairs.system.frame.layout
    stays = (layout.place > 1) & layout.spread(layout.heads(~active.x_moves & (pairs.w == 0)))
    s_at_tip = (layout.place > 1) & layout.pooled(~active.paired & (layout.place == 1))
    s, w = (jnp.where(s_at_tip, 0, v) for v in (pairs.point.s, pairs.w))
    pairs, is_kink = pairs._replace(point=Point(pairs.point.x, s), w=w), stays & s_at_tip
    active = active._replace(x_moves=active.x_moves & ~stays, paired=active.paired & ~is_kink)
    return linearisation.linearise(pairs, active._replace(falls=active.falls & (layout.place <= 1)))


@compiled
def _sides(answer: Answer, active: ActiveSet, changes: Changes) -> Point:
    """Return the right-hand sides in the user's axes.

    The field `x` holds that of the equations for `M dx - ds`, and the field `s` that of the linearised
    complementarity conditions.
    """
    domain, (point, w) = _cones(answer), _usable_part(answer)
    zero, pair = jnp.zeros_like(w), domain.linearised(point, w)
    r = zero if changes.image is None else -changes.image
    dw, d_lower, d_upper = (zero if v is None else jnp.where(answer.usable, v, 0) for v in changes[1:])
    by_bounds = jnp.where(active.paired, pair.by_lower * d_lower + pair.by_upper * d_upper, 0)
    by_bounds += jnp.where(
        ~active.paired & ~active.x_moves, domain.of_holding_bound(point, d_lower, d_upper), 0
    )
    of_intervals = jnp.where(active.paired, pair.by_weight * dw, 0) + by_bounds
    of_cones = domain.product_by_weight(point) * domain.layout.spread(domain.layout.heads(dw))
    of_pairs = domain.where_curved(of_cones, of_intervals)
    # JAX transposes a solve only if every part of its side is a tangent.
    return Point(r + jnp.where(False, of_pairs, 0), of_pairs + jnp.where(False, r, 0))


@compiled
def _matrix(answer: Answer, active: ActiveSet, change: Point) -> Point:
    """Return the left-hand sides of the equations for this `change`, in the layout of `_sides`."""
    domain, (point, w) = _cones(answer), _usable_part(answer)
    pair = domain.linearised(point, w)
    of_intervals = jnp.where(active.paired, pair.stiffness * change.x + pair.slack * change.s, change.x)
    of_pairs = domain.where_curved(jax.jvp(domain.product, (point,), (change,))[1], of_intervals)
    r = product(answer.system, answer.usable, change.x) - change.s
    return Point(r + jnp.where(False, of_pairs, 0), of_pairs + jnp.where(False, r, 0))


def _solve(equations: Linearisation, over_larger: Array, sides: Point) -> Point:
    """Solve the equations of `_matrix`, by way of the scalar pairs along the axes of the cones."""
    r, shift = _into_axes(equations, over_larger, sides)
    return _out_of_axes(equations, *linear.differentiable_solve(equations, r), shift)


@compiled
def _into_axes(equations: Linearisation, over_larger: Array, sides: Point) -> tuple[Array, Array]:
    """Turn the result of `_sides` into the right-hand side and the shift of the scalar pairs."""
    system, active = equations.answer.system, equations.active
    assert isinstance(system, Rotated)
    follows_bound = ~system.frame.layout.is_curved & ~active.paired & ~active.x_moves
    shift = over_larger * jnp.where(active.paired, system.frame.axes().T(sides.s), 0)
    shift += jnp.where(follows_bound, sides.s, 0)
    return system.frame.left(sides.x) + linearisation.side_of_shift(equations, shift), shift


@compiled
def _out_of_axes(equations: Linearisation, du: Array, *shifts: Array) -> Point:
    """Recover `dx` and `ds` in the user's axes from the solution for the scalar pairs."""
    system = equations.answer.system
    assert isinstance(system, Rotated)
    dx, ds = linearisation.changes(equations, du, shifts, None)
    return Point(system.frame.right(dx), system.frame.left_inverse(ds))


@compiled
def _unless_it_needs_a_limit(
    answer: Answer, active: ActiveSet, is_singular: Array, dw: Array, change: Point
) -> Point:
    """Return `change`, but with NaN if `dw` moves a zero weight at a kink or among many answers."""
    falls = active.falls & (answer.w == 0)
    failed = is_singular | (falls & active.at_kink).any()
    movement = undefined.generic_sum(jnp.where(falls, dw, 0))
    return jax.tree.map(lambda v: v + undefined.if_used(failed, jnp.broadcast_to(movement, v.shape)), change)
