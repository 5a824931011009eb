"""The one derivative rule: implicit differentiation at the answer, for every method and model.

In scaled units, put `u = x - s`, `a = x / (x + s)` and `b = 1 - a`. Then `x * s = w` gives

    dx = dw_share + a du,        ds = dw_share - b du,        dw_share = dw / (x + s),

and `s = Mx + q` leaves

    (M diag(a) + diag(b)) du = dw_share - M dw_share - dM x - dq.

Unlike `s / x`, these terms are smooth at `w = 0`, so the rule can itself be differentiated. The pieces
around the linear solve are compiled apart, which leaves that solve concrete under a bare `jax.grad`.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from wlcp_jax._arrays import divide, epsilon
from wlcp_jax._derivative import linear
from wlcp_jax._derivative.linear import Equations, product
from wlcp_jax._problem.task import Outcome, Point, Task
from wlcp_jax._systems.base import System

_DEGENERATE = 8
"""`x[i]` and `s[i]` both count as zero within this many epsilons of the terms of their row."""


def attach(task: Task, outcome: Outcome) -> Outcome:
    """Give its derivative to an outcome that was computed from `stop_gradient` of the same task."""
    x, s = _attach((task.system, task.q, task.w), task.free, outcome._replace(history=None))
    return outcome._replace(x=x, s=s)


@jax.custom_jvp
def _attach(data: tuple[System, Array, Array], free: Array, outcome: Outcome) -> Point:
    return Point(outcome.x, outcome.s)


def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    (system, q, w), free, outcome = primals
    answer = _attach(*primals)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents[0])) if not _is_zero(t)}
    a, b, solved, dw_share, r = _equations(primals[0], moving, free, outcome._replace(x=answer.x, s=answer.s))
    equations = Equations(system, outcome.unit, a, b, q, w, solved, outcome.iterations)
    du = lax.custom_linear_solve(
        lambda u: _matrix(equations, u),
        r,
        lambda _, r: linear.solve(equations, r, transposed=False),
        lambda _, r: linear.solve(equations, r, transposed=True),
    )
    return answer, _changes(equations, dw_share, du)


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


@jax.jit
def _equations(
    data: tuple[System, Array, Array], moving: dict[int, Array], free: Array, outcome: Outcome
) -> tuple:
    (system, q, w), unit, solved = data, outcome.unit, outcome.status == 0
    free = jnp.zeros(q.shape, bool) if free is None else free
    x, s = outcome.x / unit, outcome.s * unit
    terms = system.entrywise(jnp.abs).apply(jnp.abs(outcome.x)) + jnp.abs(q)
    regular = solved & ~free & ((w > 0) | (x + s > _DEGENERATE * epsilon(x) * unit * terms))
    inverse = divide(1.0, jnp.where(regular, x + s, 0))
    a = jnp.where(free & solved, 1, x * inverse)
    b = jnp.where(regular, s * inverse, 1 - a)

    last = len(jax.tree.leaves(data)) - 1
    dw, dq = moving.get(last), moving.get(last - 1)
    d_system = {i: t for i, t in moving.items() if i < last - 1}
    dw_share = r = jnp.zeros_like(x)
    if dw is not None:
        dw_share = inverse * jnp.where(solved, dw, 0)
        r = dw_share - product(system, unit, solved, dw_share)
    if dq is not None:
        r -= unit * jnp.where(solved, dq, 0)
    if d_system:
        r -= _partial_jvp(lambda system: product(system, unit, solved, x), system, d_system)[1]
    return a, b, solved, dw_share, r


@jax.jit
def _matrix(equations: Equations, du: Array) -> Array:
    return product(equations.system, equations.unit, equations.solved, equations.a * du) + equations.b * du


@jax.jit
def _changes(equations: Equations, dw_share: Array, du: Array) -> Point:
    dx, ds = equations.unit * (dw_share + equations.a * du), (dw_share - equations.b * du) / equations.unit
    return Point(jnp.where(equations.solved, dx, 0), jnp.where(equations.solved, ds, 0))


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def jvp_of_moving(f: Callable[[Any], Any], tree: Any, tangents: Any) -> tuple[Any, Any]:
    """`jax.jvp` in only those leaves whose tangents are not symbolic zeros."""
    return _partial_jvp(f, tree, {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not _is_zero(t)})


def _partial_jvp(f: Callable[[Any], Any], tree: Any, moving: dict[int, Array]) -> tuple[Any, Any]:
    leaves, structure = jax.tree.flatten(tree)

    def of_moving(values: dict[int, Array]) -> Any:
        return f(jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
