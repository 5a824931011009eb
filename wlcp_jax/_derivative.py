"""The one derivative rule: implicit differentiation at the answer, for every method and model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from wlcp_jax import _sensitivity
from wlcp_jax._arrays import divide, epsilon
from wlcp_jax._problem import ratio
from wlcp_jax._status import Status
from wlcp_jax._systems.base import System
from wlcp_jax._task import Outcome, Task

_DEGENERATE = 8
"""`x[i]` and `s[i]` both count as zero within this many epsilons of the terms of their row."""


class _Answer(NamedTuple):
    x: Array
    s: Array
    unit: Array
    free: Array
    solved: Array


def attach(system: System, task: Task, outcome: Outcome) -> Outcome:
    """Give its derivative to an outcome that was computed from `stop_gradient` of the same data."""
    answer = _Answer(outcome.x, outcome.s, outcome.unit, task.free, outcome.status == Status.SOLVED)
    x, s = _attach(system, task.q, task.w, answer)
    return outcome._replace(x=x, s=s)


@jax.custom_jvp
def _attach(system: System, q: Array, w: Array, answer: _Answer) -> tuple[Array, Array]:
    return answer.x, answer.s


def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """In scaled units, put `u = x - s`, `a = x / (x + s)` and `b = 1 - a`. Then `x * s = w` gives

        dx = lift + a du,    ds = lift - b du,    lift = dw / (x + s),

    and `s = Mx + q` leaves `(M diag(a) + diag(b)) du = lift - M lift - dM x - dq`. Unlike `s / x`,
    these terms are smooth at `w = 0`, so the rule can itself be differentiated.
    """
    system, q, w, (_, _, unit, free, solved) = primals
    d_system, dq, dw, _ = tangents
    x, s = _attach(*primals)

    def keep(v: Array) -> Array:
        """Masks both ends of a product with `M`, so a NaN in it gets out in neither mode."""
        return jnp.where(solved, v, 0)

    def apply(system: System, v: Array) -> Array:
        return keep(unit * system.apply(unit * keep(v)))

    scaled_x, scaled_s = x / unit, s * unit
    terms = system.entrywise(jnp.abs).apply(jnp.abs(x)) + jnp.abs(q)
    noise = _DEGENERATE * epsilon(x) * unit * terms
    regular = solved & ~free & ((w > 0) | (scaled_x + scaled_s > noise))
    inverse = divide(1.0, jnp.where(regular, scaled_x + scaled_s, 0))
    a = jnp.where(free & solved, 1, scaled_x * inverse)
    b = jnp.where(regular, scaled_s * inverse, 1 - a)

    lift = r = jnp.zeros_like(x)
    if not _is_zero(dw):
        lift = inverse * keep(dw)
        r = lift - apply(system, lift)
    if not _is_zero(dq):
        r -= unit * keep(dq)
    if not all(_is_zero(leaf) for leaf in jax.tree.leaves(d_system)):
        r -= _tangent_product(lambda system: apply(system, scaled_x), system, d_system)

    # With z = a du the matrix is M + diag(b / a). Each du[i] is read from the larger of a and b.
    d, by_a = ratio(a, b, free & solved), a >= b
    over_a, over_b = divide(1.0, jnp.where(by_a, a, 0)), divide(1.0, jnp.where(by_a, 0, b))

    def forward(_: Any, r: Array) -> Array:
        z = _sensitivity.solve(system, unit, d, solved, r, transposed=False)
        return over_a * z + over_b * (r - apply(system, z))

    def backward(_: Any, g: Array) -> Array:
        r = over_a * g - apply(system.transposed(), over_b * g)
        return _sensitivity.solve(system, unit, d, solved, r, transposed=True) + over_b * g

    du = lax.custom_linear_solve(lambda u: apply(system, a * u) + b * u, r, forward, backward)
    return (x, s), (keep(unit * (lift + a * du)), keep((lift - b * du) / unit))


_attach.defjvp(_attach_jvp, symbolic_zeros=True)


def _is_zero(tangent: Any) -> bool:
    return isinstance(tangent, SymbolicZero) or tangent.dtype == jax.dtypes.float0


def _tangent_product(f: Any, system: System, d_system: System) -> Array:
    """The derivative of `f(system)` in only those leaves that are perturbed."""
    leaves, structure = jax.tree.flatten(system)
    moving = {i: t for i, t in enumerate(jax.tree.leaves(d_system)) if not _is_zero(t)}

    def of_moving(values: dict[int, Array]) -> Array:
        return f(jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))[1]
