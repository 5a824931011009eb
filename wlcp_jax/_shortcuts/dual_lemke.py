"""Lemke's method on the duals of a QP with a definite `P`.

With `z = -y`, stationarity gives `x = P^-1 (A'z - c)`. So the rows are

    Ax = (A P^-1 A') z - A P^-1 c,

which is the problem that `tableau` solves. A batch that shares `P` and `A` forms that matrix once.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from wlcp_jax._arrays import diagonal_of, matmul, some
from wlcp_jax._cones.points import Point
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Task
from wlcp_jax._shortcuts import tableau
from wlcp_jax._shortcuts.base import Proposal
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.inverse import Inverted
from wlcp_jax._systems.qp import DenseProgram


class Dual(NamedTuple):
    """Each has a leading axis, of length 1 if it is shared. `unit` gives `M` a unit diagonal."""

    P_inverse: Array
    unit: Array
    M: Array


def prepare(task: Task, without_lapack: bool = False) -> Dual:
    """A stage in lanes is one kernel, which cannot call LAPACK."""
    system = task.system_as(DenseProgram)
    P, A = system.P.M, system.A.M
    if without_lapack:
        P_inverse = Inverted(P).decompose(P)
        M = matmul(matmul(A, P_inverse), A.mT)
    else:
        L = lax.linalg.cholesky(P, symmetrize_input=False)
        root = solve_triangular(L, jnp.broadcast_to(jnp.eye(P.shape[-1], dtype=P.dtype), P.shape), lower=True)
        B = matmul(A, root.mT)
        P_inverse, M = matmul(root.mT, root), matmul(B, B.mT)
    unit = lax.rsqrt(jnp.where(diagonal_of(M) > 0, diagonal_of(M), 1))
    return Dual(P_inverse, unit, unit[:, :, None] * M * unit[:, None])


def propose(problem: Problem, budget: Array, dual: Dual, in_place: bool) -> Proposal:
    task, system = problem.task, problem.task.system_as(DenseProgram)
    P, A, P_inverse = (v.stack() for v in (system.P, system.A, Dense(dual.P_inverse)))
    unit, c = dual.unit, system.unpack(task.q)[0]
    equality = ~system.unpack(jnp.asarray(task.domain.is_bounded))[1]
    lower, upper = (unit * bound for bound in system.limits(task.q, equality))

    def improve(x: Array, z: Array | None = None) -> Array:
        """Restore stationarity, with duals or without. Starting from `x` spares it the rounding of `P^-1`."""
        force = -c if z is None else A.apply_transposed(unit * z) - c
        return x + P_inverse.apply(force - P.apply(x))

    def pivot(x: Array) -> tuple[Array, ...]:
        path = tableau.follow(dual.M, rows, lower, upper, budget - factoring, in_place)

        def refine(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            x, z = carry
            z += path.correction(unit * A.apply(x) - path.v(lower, upper))
            return improve(x, z), z

        x, z = lax.fori_loop(0, 2, refine, (improve(x, path.z()), path.z()))
        return path.unless_cut_short(x), z, path.iterations()

    def stay(x: Array) -> tuple[Array, ...]:
        return improve(x), jnp.zeros_like(rows), jnp.zeros_like(budget)

    x, factoring = -P_inverse.apply(c), jnp.minimum(budget, 1)  # that of P counts as one iteration
    rows = unit * A.apply(x)
    x, z, spent = lax.cond(some((rows < lower) | (rows > upper)), pivot, stay, x)
    z = unit * z
    v = jnp.concatenate(
        [x, jnp.where(equality, z, jnp.maximum(z, 0)), jnp.where(equality, 0, jnp.maximum(-z, 0))], axis=1
    )
    return Proposal(problem.to_scaled(Point(v, jnp.zeros_like(v))), factoring + spent)
