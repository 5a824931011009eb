"""The one derivative rule: implicit differentiation at the answer, for every method and model.

`x * s = w` gives `s dx + x ds = dw`. Where `x[i]` is the larger of its pair, put `du = dx`, `a = 1` and
`b = s / x`; elsewhere put `du = -ds`, `a = x / s` and `b = 1`. With `dx0` and `ds0` for the *shift* that
`dw` makes in the smaller of each pair,

    dx = dx0 + a du,        ds = ds0 - b du,

and `s = Mx + q` leaves

    (M diag(a) + diag(b)) du = ds0 - M dx0 - dM x - dq.

With other bounds, `Interval.linearised` gives the coefficients of the first equation, and the bounds add to
`dw`.

These terms are smooth at `w = 0`, so the rule can itself be differentiated. The pieces around the
linear solve are compiled apart, which leaves that solve concrete under a bare `jax.grad`.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import PyTree, Tree, finite_or_zero
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._derivative import active_set, cone_rule, linear, undefined, weights
from wlcp_jax._derivative.active_set import ActiveSet
from wlcp_jax._derivative.answer import Answer, Changes
from wlcp_jax._derivative.linear import Linearisation, product
from wlcp_jax._driver.programs import compiled
from wlcp_jax._systems.system import System

Data = tuple[System, Array, Array, Interval]
"""`M`, `q`, `w` and the bounds."""


def attach(answer: Answer, takes_limit: bool) -> Point:
    """The answer's point, which was computed from `stop_gradient` of its problem, with its derivative.

    That is zero where the point is not usable; `undefined` marks those, in the model's own result. Zero
    weights that can only be constants do without the `limit`.
    """
    return _attach(takes_limit, answer[:4], answer.point, answer.tol, answer.usable)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(takes_limit: bool, data: Data, point: Point, tol: Array, usable: Array) -> Point:
    return point


@partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(takes_limit: bool, primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    (system, q, w, domain), _, tol, usable = primals
    answer = Answer(system, q, w, domain, _attach(takes_limit, *primals), tol, usable)
    moving, count = moving_leaves(tangents[0]), len(jax.tree.leaves(system))
    dq, dw, d_lower, d_upper = (moving.get(count + i) for i in range(4))
    d_image = _change_of_image(answer, {i: t for i, t in moving.items() if i < count}, dq)
    return answer.point, tangent(answer, Changes(d_image, dw, d_lower, d_upper), takes_limit)


@compiled
def _change_of_image(answer: Answer, d_system: dict[int, Array], dq: Array | None) -> Array | None:
    change = None if dq is None else jnp.where(answer.usable, dq, 0)
    if not d_system:
        return change
    # The derivative of `GG'` reads `G`, which must not bring a NaN.
    x = jnp.where(answer.usable, answer.point.x, 0)
    finite = jax.tree.map(lambda v: finite_or_zero(v) if v.dtype == x.dtype else v, answer.system)
    by_system = partial_jvp(lambda system: product(system, answer.usable, x), finite, d_system)[1]
    return by_system if change is None else change + by_system


def tangent(answer: Answer, changes: Changes, takes_limit: bool) -> Point:
    """`dx` and `ds`. They can be differentiated again in all that the `answer` holds."""
    if answer.domain.is_curved:
        return cone_rule.tangent(answer, changes, takes_limit)
    active = active_set.find(lax.stop_gradient(answer))
    a, b, r, by_weight, by_bounds = _equations(answer, active, changes)
    equations = Linearisation(answer, active, a, b)
    if takes_limit and changes.w is not None:
        du, by_weight, limit = weights.solve(
            equations, r, by_weight, changes.w, undefined.movement_of(answer[:4])
        )
        return _changes(equations, du, (by_weight, by_bounds), limit)
    du = linear.differentiable_solve(
        equations, r if by_weight is None else r + _side_of_shift(equations, by_weight)
    )
    return _changes(equations, du, (by_weight, by_bounds), None)


@compiled
def _equations(answer: Answer, active: ActiveSet, changes: Changes) -> tuple:
    """`a`, `b`, the right-hand side without the weights' part, and the shifts by weights and by bounds."""
    domain, usable, (d_image, dw, d_lower, d_upper) = answer.domain, answer.usable, changes
    point, w = jax.tree.map(lambda v: jnp.where(usable, v, 0), (answer.point, answer.w))
    pair, (equations, over_larger) = domain.linearised(point, w), linear.linearise(answer, active)

    def shift(coefficient: Array | float, change: Array) -> Array:
        return over_larger * jnp.where(active.paired, coefficient, 0) * jnp.where(active.paired, change, 0)

    r, by_weight, by_bounds = jnp.zeros_like(w), None if dw is None else shift(pair.by_weight, dw), None
    if not domain.is_cone and (d_lower is not None or d_upper is not None):
        d_lower, d_upper = (r if d is None else d for d in (d_lower, d_upper))
        # A variable that is fixed, or at a kink, follows the bound that holds it.
        follows = usable & ~active.paired & ~active.x_moves
        by_bounds = shift(pair.by_lower, d_lower) + shift(pair.by_upper, d_upper)
        by_bounds += jnp.where(follows, domain.of_holding_bound(point, d_lower, d_upper), 0)
        r = linear.side_of_shift(equations, by_bounds)
    return equations.a, equations.b, r if d_image is None else r - d_image, by_weight, by_bounds


_side_of_shift, _changes = compiled(linear.side_of_shift), compiled(linear.changes)


def moving_leaves(tangents: PyTree) -> dict[int, Array]:
    """The leaves that are not symbolic zeros, by their places."""
    return {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not undefined.is_zero(t)}


def jvp_of_moving(f: Callable[[PyTree], Tree], tree: PyTree, tangents: PyTree) -> tuple[Tree, Tree]:
    """`jax.jvp` in only those leaves whose tangents are not symbolic zeros."""
    return partial_jvp(f, tree, moving_leaves(tangents))


def partial_jvp(f: Callable[[PyTree], Tree], tree: PyTree, moving: dict[int, Array]) -> tuple[Tree, Tree]:
    return jax.jvp(*of_leaves(f, tree, tuple(moving)), list(moving.values()))


def of_leaves(
    f: Callable[[PyTree], Tree], tree: PyTree, places: tuple[int, ...]
) -> tuple[Callable[..., Tree], list[Array]]:
    """`f` as a function of the leaves of `tree` at these places alone, and their values."""
    leaves, structure = jax.tree.flatten(tree)

    def restricted(*values: Array) -> Tree:
        moved = dict(zip(places, values, strict=True))
        return f(jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return restricted, [leaves[i] for i in places]
