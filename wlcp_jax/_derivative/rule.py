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

from wlcp_jax._arrays import PyTree, Tree, divide, finite_or_zero
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._derivative import active_set, linear, undefined, weights
from wlcp_jax._derivative.active_set import ActiveSet
from wlcp_jax._derivative.answer import Answer
from wlcp_jax._derivative.linear import Linearisation, Sides, product
from wlcp_jax._driver.programs import compiled
from wlcp_jax._systems.base import System

Data = tuple[System, Array, Array, Interval]
"""`M`, `q`, `w` and the bounds."""


def attach(answer: Answer, takes_limit: bool) -> Point:
    """The answer's point, which was computed from `stop_gradient` of its problem, with its derivative.

    That is zero where the point is not usable; `undefined` marks those, in the model's own result. Zero
    weights that can only be constants do without the `limit`.
    """
    active = active_set.find(lax.stop_gradient(answer))
    return _attach(takes_limit, answer[:4], answer.point, active, answer.tol, answer.usable)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(
    takes_limit: bool, data: Data, point: Point, active: ActiveSet, tol: Array, usable: Array
) -> Point:
    return point


@partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(takes_limit: bool, primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    data, _, active, tol, usable = primals
    system, q, w, domain = data
    answer = Answer(system, q, w, domain, _attach(takes_limit, *primals), tol, usable)
    moving, dw = moving_leaves(tangents[0]), tangents[0][2]
    a, b, r, by_weight, by_bounds = _equations(answer, active, moving)
    equations = Linearisation(answer, active, a, b)
    if takes_limit and not undefined.is_zero(dw):
        du, by_weight, limit = weights.solve(equations, r, by_weight, dw, undefined.movement_of(data))
        return answer.point, _changes(equations, du, (by_weight, by_bounds), limit)
    du = lax.custom_linear_solve(
        lambda du: _apply(equations, du),
        r if by_weight is None else r + _side_of_shift(equations, by_weight),
        lambda _, r: linear.solve(equations, Sides(r), transposed=False)[0],
        lambda _, r: linear.solve(equations, Sides(r), transposed=True)[0],
    )
    return answer.point, _changes(equations, du, (by_weight, by_bounds), None)


@compiled
def _equations(answer: Answer, active: ActiveSet, moving: dict[int, Array]) -> tuple:
    """`a`, `b`, the right-hand side without the weights' part, and the shifts by weights and by bounds."""
    system, _, w, domain, point, _, usable = answer
    x, s = (jnp.where(usable, v, 0) for v in point)
    pair, x_moves = domain.linearised(Point(x, s), jnp.where(usable, w, 0)), active.x_moves
    over_larger = divide(1.0, jnp.where(active.paired, jnp.where(x_moves, pair.slack, pair.stiffness), 0))
    a, b = (jnp.where(active.paired, v, 0) * over_larger for v in pair[:2])
    a, b = jnp.where(x_moves, 1, a), jnp.where(x_moves, b, 1)

    def shift(coefficient: Array | float, change: Array) -> Array:
        return over_larger * jnp.where(active.paired, coefficient, 0) * jnp.where(active.paired, change, 0)

    count = len(jax.tree.leaves(system))
    dq, dw, d_lower, d_upper = (moving.get(count + i) for i in range(4))
    d_system = {i: t for i, t in moving.items() if i < count}
    r, by_weight, by_bounds = jnp.zeros_like(x), None if dw is None else shift(pair.by_weight, dw), None
    if not domain.is_cone and (d_lower is not None or d_upper is not None):
        d_lower, d_upper = (r if d is None else d for d in (d_lower, d_upper))
        # A variable that is fixed, or at a kink, follows the bound that holds it.
        d_nearer = jnp.where(
            jnp.where(domain.is_fixed, s >= 0, domain.nearer_bound(x).sign > 0), d_lower, d_upper
        )
        by_bounds = shift(pair.by_lower, d_lower) + shift(pair.by_upper, d_upper)
        by_bounds += jnp.where(usable & ~active.paired & ~x_moves, d_nearer, 0)
        r = linear.side_of_shift(Linearisation(answer, active, a, b), by_bounds)
    if dq is not None:
        r -= jnp.where(usable, dq, 0)
    if d_system:  # the derivative of `GG'` reads `G`, which must not bring a NaN
        finite = jax.tree.map(lambda v: finite_or_zero(v) if v.dtype == x.dtype else v, system)
        r -= _partial_jvp(lambda system: product(system, usable, x), finite, d_system)[1]
    return a, b, r, by_weight, by_bounds


_apply, _side_of_shift = compiled(linear.apply), compiled(linear.side_of_shift)


@compiled
def _changes(
    equations: Linearisation, du: Array, shifts: tuple[Array | None, ...], limit: Point | None
) -> Point:
    answer, active, a, b = equations
    # Reverse mode stores each array of zeros, and would store `-b`.
    change, zero = Point(a * du, -(b * du)), jnp.zeros_like(a)
    parts = [
        Point(jnp.where(active.x_moves, zero, v), jnp.where(active.x_moves, v, zero))
        for v in shifts
        if v is not None
    ]
    if limit is not None:
        # Stacked, a half that no loss uses gets its zero cotangent here, and not from the host.
        parts.append(Point(*jnp.stack(limit)))
    for part in parts:
        change = jax.tree.map(jnp.add, change, part)
    return jax.tree.map(lambda v: jnp.where(answer.usable, v, zero), change)


def moving_leaves(tangents: PyTree) -> dict[int, Array]:
    """The leaves that are not symbolic zeros, by their places."""
    return {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not undefined.is_zero(t)}


def jvp_of_moving(f: Callable[[PyTree], Tree], tree: PyTree, tangents: PyTree) -> tuple[Tree, Tree]:
    """`jax.jvp` in only those leaves whose tangents are not symbolic zeros."""
    return _partial_jvp(f, tree, moving_leaves(tangents))


def _partial_jvp(f: Callable[[PyTree], Tree], tree: PyTree, moving: dict[int, Array]) -> tuple[Tree, Tree]:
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
