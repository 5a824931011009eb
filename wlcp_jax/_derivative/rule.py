"""The one derivative rule: implicit differentiation at the answer, for every method and model.

`x * s = w` gives `s dx + x ds = dw`. Where `x[i]` is the larger of its pair, put `du = dx`, `a = 1` and
`b = s / x`; elsewhere put `du = -ds`, `a = x / s` and `b = 1`. With `dx0` and `ds0` for the change that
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

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from wlcp_jax._arrays import PyTree, Tree, divide, finite_or_zero
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._derivative import active_set, linear
from wlcp_jax._derivative.active_set import ActiveSet, Answer
from wlcp_jax._derivative.linear import Linearisation, product
from wlcp_jax._problem.task import Outcome, Task
from wlcp_jax._status import is_usable
from wlcp_jax._systems.base import System

Data = tuple[System, Array, Array, Interval]
"""`M`, `q`, `w` and the bounds."""


def attach(task: Task, outcome: Outcome) -> Outcome:
    """Give its derivative to an outcome that was computed from `stop_gradient` of the same task."""
    data = task.system, task.q, task.w, task.domain
    point, usable = Point(outcome.x, outcome.s), is_usable(outcome.status)
    fixed = lax.stop_gradient(Answer(*data, point, task.tol, usable))
    x, s = _attach(data, point, active_set.find(fixed), task.tol, usable)
    return outcome._replace(x=x, s=s)


@jax.custom_jvp
def _attach(data: Data, point: Point, active: ActiveSet, tol: Array, usable: Array) -> Point:
    return point


def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    (system, q, w, _), _, active, tol, usable = primals
    answer = _attach(*primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if not _is_zero(t)}
    a, b, by_weight, r = _equations(primals[0], moving, answer, active, usable)
    equations = Linearisation(system, a, b, active.x_moves, active.terms, q, w, answer.x, tol, usable)
    du = lax.custom_linear_solve(
        lambda u: _matrix(equations, u),
        r,
        lambda _, r: linear.solve(equations, r, transposed=False),
        lambda _, r: linear.solve(equations, r, transposed=True),
    )
    return answer, _changes(equations, by_weight, du)


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


@jax.jit
def _equations(
    data: Data, moving: dict[int, Array], answer: Point, active: ActiveSet, usable: Array
) -> tuple:
    (system, _, w, domain), x_moves = data, active.x_moves
    x, s = (jnp.where(usable, v, 0) for v in answer)
    pair = domain.linearised(Point(x, s), jnp.where(usable, w, 0))
    over_larger = divide(1.0, jnp.where(active.paired, jnp.where(x_moves, pair.slack, pair.stiffness), 0))
    a, b = (jnp.where(active.paired, v, 0) * over_larger for v in pair[:2])
    a, b = jnp.where(x_moves, 1, a), jnp.where(x_moves, b, 1)

    count = len(jax.tree.leaves(system))
    dq, dw, d_lower, d_upper = (moving.get(count + i) for i in range(4))
    d_system = {i: t for i, t in moving.items() if i < count}
    r = jnp.zeros_like(x)
    by_weight = Point(r, r)
    if dw is not None or d_lower is not None or d_upper is not None:
        dw, d_lower, d_upper = (r if d is None else d for d in (dw, d_lower, d_upper))
        causes = zip(pair[2:], (dw, d_lower, d_upper), strict=True)
        shifts = [jnp.where(active.paired, by, 0) * jnp.where(active.paired, d, 0) for by, d in causes]
        shift = over_larger * shifts[0]
        if not domain.is_cone:
            shift += over_larger * (shifts[1] + shifts[2])
            # A variable that is fixed, or at a kink, follows its bound.
            d_nearer = jnp.where(domain.nearer_bound(x).sign > 0, d_lower, d_upper)
            shift += jnp.where(usable & ~active.paired & ~x_moves, d_nearer, 0)
        by_weight = Point(jnp.where(x_moves, 0, shift), jnp.where(x_moves, shift, 0))
        r = by_weight.s - product(system, usable, by_weight.x)
    if dq is not None:
        r -= jnp.where(usable, dq, 0)
    if d_system:  # the derivative of `GG'` reads `G`, which must not bring a NaN
        finite = jax.tree.map(lambda v: finite_or_zero(v) if v.dtype == x.dtype else v, system)
        r -= _partial_jvp(lambda system: product(system, usable, x), finite, d_system)[1]
    return a, b, by_weight, r


@jax.jit
def _matrix(equations: Linearisation, du: Array) -> Array:
    return product(equations.system, equations.usable, equations.a * du) + equations.b * du


@jax.jit
def _changes(equations: Linearisation, by_weight: Point, du: Array) -> Point:
    dx, ds = by_weight.x + equations.a * du, by_weight.s - equations.b * du
    return Point(jnp.where(equations.usable, dx, 0), jnp.where(equations.usable, ds, 0))


def _is_zero(tangent: Array | SymbolicZero) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def jvp_of_moving(f: Callable[[PyTree], Tree], tree: PyTree, tangents: PyTree) -> tuple[Tree, Tree]:
    """`jax.jvp` in only those leaves whose tangents are not symbolic zeros."""
    return _partial_jvp(f, tree, {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not _is_zero(t)})


def _partial_jvp(f: Callable[[PyTree], Tree], tree: PyTree, moving: dict[int, Array]) -> tuple[Tree, Tree]:
    leaves, structure = jax.tree.flatten(tree)

    def of_moving(values: dict[int, Array]) -> Tree:
        return f(jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
