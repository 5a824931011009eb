"""The one derivative rule: implicit differentiation at the answer, for every method and model.

Differentiating `x * s = w` gives `s dx + x ds = dw`, which leaves each pair one unknown, `du`. Where `x[i]`
is the larger of its pair, put `du = dx`, `a = 1` and `b = s / x`; elsewhere put `du = -ds`, `a = x / s` and
`b = 1`. A change of the weight also *shifts* the smaller of the pair, by `dw` divided by the larger. With
`dx0` and `ds0` for that shift,

    dx = dx0 + a du,        ds = ds0 - b du,

and differentiating `s = Mx + q` gives the linear system

    (M diag(a) + diag(b)) du = ds0 - M dx0 - dM x - dq.

With other bounds than `x >= 0`, `Interval.linearised` gives the coefficients of the first equation, and the
tangents of the bounds add to its right-hand side as `dw` does.

These terms are smooth at `w = 0`, so the rule can itself be differentiated. The pieces before and after the
linear solve are compiled separately, so that under a bare `jax.grad` the solve still gets concrete arrays.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import PyTree, Tree, finite_or_zero
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._derivative import active_set, cone_rule, linear, linearisation, undefined, weights
from wlcp_jax._derivative.active_set import ActiveSet
from wlcp_jax._derivative.answer import Answer, Changes
from wlcp_jax._derivative.linearisation import Linearisation, product
from wlcp_jax._driver.programs import compiled
from wlcp_jax._systems.system import System

Data = tuple[System, Array, Array, Interval]
"""The data in which an answer is differentiated: `M`, `q`, `w` and the bounds."""


def attach(answer: Answer, takes_limit: bool) -> Point:
    """Return the answer's point, with its implicit derivative in the problem's data attached.

    The point must have been computed from `stop_gradient` of the problem. The derivative is zero where the
    point is not usable; `undefined` marks those problems later, in the model's own result.

    `takes_limit` says whether the derivative in zero weights may need the module `limit`. Zero weights that
    can only be constants do without it.
    """
    return _attach(takes_limit, answer[:4], answer.point, answer.tol, answer.usable)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(takes_limit: bool, data: Data, point: Point, tol: Array, usable: Array) -> Point:
    return point


@partial(_attach.defjvp, symbolic_zeros=True)
def _attach_jvp(takes_limit: bool, primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    """The rule itself. It gets the point from `_attach` again, so that higher derivatives use it too."""
    (system, q, w, domain), _, tol, usable = primals
    answer = Answer(system, q, w, domain, _attach(takes_limit, *primals), tol, usable)
    moving, count = moving_leaves(tangents[0]), len(jax.tree.leaves(system))
    dq, dw, d_lower, d_upper = (moving.get(count + i) for i in range(4))
    d_image = _change_of_image(answer, {i: t for i, t in moving.items() if i < count}, dq)
    return answer.point, tangent(answer, Changes(d_image, dw, d_lower, d_upper), takes_limit)


@compiled
def _change_of_image(answer: Answer, d_system: dict[int, Array], dq: Array | None) -> Array | None:
    """Compute `dM x + dq`, or return `None` if both `M` and `q` are constant.

    `d_system` holds the tangents of the system's leaves, as `moving_leaves` gives them.
    """
    change = None if dq is None else jnp.where(answer.usable, dq, 0)
    if not d_system:
        return change
    # The derivative of a low-rank term `GG'` reads `G` itself, which must not bring in a NaN.
    x = jnp.where(answer.usable, answer.point.x, 0)
    finite = jax.tree.map(lambda v: finite_or_zero(v) if v.dtype == x.dtype else v, answer.system)
    by_system = partial_jvp(lambda system: product(system, answer.usable, x), finite, d_system)[1]
    return by_system if change is None else change + by_system


def tangent(answer: Answer, changes: Changes, takes_limit: bool) -> Point:
    """Compute the tangents `dx` and `ds` of one answer from the `changes` of its data.

    They can be differentiated again in everything that the `answer` holds.
    """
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
    du, apart = linear.differentiable_solve(
        equations, r if by_weight is None else r + _side_of_shift(equations, by_weight)
    )
    return _changes(equations, du, (by_weight, by_bounds, apart), None)


def zero_weights_at_kinks(answer: Answer) -> Array:
    """Return a mask of the pairs whose weight, `x[i]` and `s[i]` are all zero.

    If `M` is definite, these are the weights whose limit is infinite, and no other weight needs a limit.
    """
    answer = lax.stop_gradient(answer)
    active = cone_rule.active_pairs(answer) if answer.domain.is_curved else active_set.find(answer)
    return active.at_kink & (answer.w == 0)


@compiled
def _equations(answer: Answer, active: ActiveSet, changes: Changes) -> tuple:
    """Assemble the rule's linear system.

    Returns `a`, `b`, the right-hand side without the weights' part, the shift due to the weights, and the
    shift due to the bounds. A shift is `None` if its cause is constant.
    """
    domain, usable, (d_image, dw, d_lower, d_upper) = answer.domain, answer.usable, changes
    point, w = jax.tree.map(lambda v: jnp.where(usable, v, 0), (answer.point, answer.w))
    pair, (equations, over_larger) = domain.linearised(point, w), linearisation.linearise(answer, active)

    def shift(coefficient: Array | float, change: Array) -> Array:
        return over_larger * jnp.where(active.paired, coefficient, 0) * jnp.where(active.paired, change, 0)

    r, by_weight, by_bounds = jnp.zeros_like(w), None if dw is None else shift(pair.by_weight, dw), None
    if not domain.is_cone and (d_lower is not None or d_upper is not None):
        d_lower, d_upper = (r if d is None else d for d in (d_lower, d_upper))
        # A variable that is fixed, or at a kink, follows the bound that holds it.
        follows = usable & ~active.paired & ~active.x_moves
        by_bounds = shift(pair.by_lower, d_lower) + shift(pair.by_upper, d_upper)
        by_bounds += jnp.where(follows, domain.of_holding_bound(point, d_lower, d_upper), 0)
        r = linearisation.side_of_shift(equations, by_bounds)
    return equations.a, equations.b, r if d_image is None else r - d_image, by_weight, by_bounds


_side_of_shift, _changes = compiled(linearisation.side_of_shift), compiled(linearisation.changes)


def moving_leaves(tangents: PyTree) -> dict[int, Array]:
    """Return the tangents that are not symbolic zeros, keyed by their indices among the leaves."""
    return {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not undefined.is_zero(t)}


def jvp_of_moving(f: Callable[[PyTree], Tree], tree: PyTree, tangents: PyTree) -> tuple[Tree, Tree]:
    """Apply `jax.jvp` to `f` in only those leaves of `tree` whose tangents are not symbolic zeros."""
    return partial_jvp(f, tree, moving_leaves(tangents))


def partial_jvp(f: Callable[[PyTree], Tree], tree: PyTree, moving: dict[int, Array]) -> tuple[Tree, Tree]:
    """Apply `jax.jvp` to `f` in only the leaves that `moving` lists, with the tangents that it holds."""
    return jax.jvp(*of_leaves(f, tree, tuple(moving)), list(moving.values()))


def of_leaves(
    f: Callable[[PyTree], Tree], tree: PyTree, places: tuple[int, ...]
) -> tuple[Callable[..., Tree], list[Array]]:
    """Return `f` as a function of only the leaves of `tree` at these indices, and those leaves' values."""
    leaves, structure = jax.tree.flatten(tree)

    def restricted(*values: Array) -> Tree:
        moved = dict(zip(places, values, strict=True))
        return f(jax.tree.unflatten(structure, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return restricted, [leaves[i] for i in places]
