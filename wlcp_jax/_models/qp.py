"""Convex quadratic programs, with weighted centring."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, finite_or_zero, first_code, matmul, norm, totals
from wlcp_jax._entry.arrays import refuse_if_too_large
from wlcp_jax._entry.call import call
from wlcp_jax._entry.inputs import Argument, Inputs
from wlcp_jax._entry.options import Options, read_options
from wlcp_jax._methods.base import Method
from wlcp_jax._models.common import (
    Bounds,
    constant_unless,
    first_fault,
    not_finite,
    row_errors,
    without_noise,
)
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Outcome, Point, Task
from wlcp_jax._problem.termination import CANCELLATION, ROUNDING, Judge, share
from wlcp_jax._results import Result, record
from wlcp_jax._status import FAULT_KINDS, Fault, Status
from wlcp_jax._systems.dense import is_semidefinite
from wlcp_jax._systems.qp import QuadraticProgram, kept_rows

_BOUND_NOISE = 8
"""The bound of an all-zero row counts as 0 within this many epsilons of the largest bound, or of 1
if that is less, since a huge bound often stands for none."""


@record
class QPSolution(Result):
    """The result of `solve_qp`, with `status`, `converged`, `iterations` and `residual`.

    Attributes:
        x: `(..., n)`.
        y: `(..., m)`, duals with `Px + c + A'y = 0`: positive at an upper bound, negative at a lower.
        objective: `(...)`, the minimised function, with its logarithms if `w > 0`.
        certificate: `(..., m)`. If `INFEASIBLE`, a `y` with `A'y = 0` and
            `upper'max(y, 0) + lower'min(y, 0) < 0`, unless a row's own bounds cross; otherwise zero.
        ray: `(..., n)`. If `UNBOUNDED`, a feasible direction of endless descent; otherwise zero.
    """

    x: Array
    y: Array
    objective: Array
    certificate: Array
    ray: Array

    _advice: ClassVar = {
        Status.INFEASIBLE: "no x meets lower <= Ax <= upper. Check that lower <= upper, and then the "
        "rows where `certificate` is not zero",
        Status.UNBOUNDED: "the objective falls without limit along `ray`. Add bounds, or curvature to P",
        Status.NOT_MONOTONE: "P is not convex (it has a negative eigenvalue). Check its signs, or add "
        "a multiple of the identity",
        Status.NO_INTERIOR: "positive weights need a strictly feasible point, and the constraints "
        "force a weighted slack to 0. Set that weight to 0, or state the row as an equality",
    }


def solve_qp(
    P: Any,
    c: Any,
    A: Any = None,
    lower: Any = None,
    upper: Any = None,
    w: Any = 0.0,
    *,
    method: Method | None = None,
    start: Any = None,
    tol: Any = None,
    max_iter: Any = None,
) -> QPSolution:
    """Minimise `x'Px/2 + c'x - sum(w * log(slacks))` for `lower <= A x <= upper`.

    Leading axes are a batch, and the result is differentiable in all six arrays.

    Args:
        P: `(..., n, n)`, convex; only its symmetric part counts. A scalar is that multiple of the
            identity, so `0` or `None` gives an LP.
        c: `(..., n)`.
        A: `(..., m, n)`, or `None` for no constraints.
        lower, upper: scalars or `(..., m)`; infinite or `None` where there is no bound, and equal
            for an equality.
        w: a scalar or `(..., m)`, the weight on the log of each finite slack of an inequality row.
        start: an earlier `QPSolution`, or `(x0, y0)`.
        method, tol, max_iter: as for `solve`.
    """
    if A is None and (lower is not None or upper is not None):
        raise ValueError("lower and upper bound A @ x, but A is None; to bound x, pass the identity")
    inputs = Inputs(P=0.0 if P is None else P, c=c, A=0.0 if A is None else A, lower=lower, upper=upper, w=w)
    P = inputs.read("P", "n", "n", scalar=True)
    c, n = inputs.read("c", "n"), inputs.lengths["n"]
    A = Argument(np.zeros((0, n), inputs.dtype), "A", 2) if A is None else inputs.read("A", "m", "n")
    refuse_if_too_large("this QP", n + kept_rows(n, inputs.lengths.setdefault("m", 0)))
    model = _QP(
        P=P,
        c=c,
        A=A,
        lower=inputs.read("lower", "m", scalar=True),
        upper=inputs.read("upper", "m", scalar=True),
        w=inputs.read("w", "m", scalar=True),
        start=inputs.start(start, QPSolution, {"x": ("n",), "y": ("m",)}),
        options=read_options(method, tol, max_iter, inputs.dtype),
    )
    return call(model, flat=isinstance(P.value, np.ndarray) and n > 0 and not P.value.any())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _QP:
    """Posed as its optimality conditions, in `x` and a dual for each side of each row."""

    P: Array
    c: Array
    A: Array
    lower: Array
    upper: Array
    w: Array
    start: tuple[Array, Array] | None
    options: Options

    def matrices(self) -> Any:
        return self.P, self.A

    def pose(self) -> Task:
        m, n = self.A.shape
        P = self.P if self.P.ndim else self.P * jnp.eye(n, dtype=self.P.dtype)
        P, c, A = finite_or_zero(P / 2 + P.T / 2), finite_or_zero(self.c), finite_or_zero(self.A)
        bounds = Bounds.read(m, self.lower, self.upper, self.w, self.options.tol)
        noise = _BOUND_NOISE * epsilon(A) * jnp.minimum(jnp.max(jnp.abs(bounds.offsets), initial=0), 1)
        bounds = bounds._replace(
            offsets=without_noise(bounds.offsets, jnp.where(A.any(axis=1), 0, noise)[None])
        )
        fault = first_fault(
            not_finite(self.P, self.c, self.A),
            *bounds.faults,
            (~_is_convex(lax.stop_gradient(P)), Fault.NOT_CONVEX),
        )
        system = QuadraticProgram(P, A, *bounds.present.astype(A.dtype))
        q, w, free = bounds.beside(c)
        start = None if self.start is None else _start(system, q, w, free, *self.start)
        return Task(
            system=system,
            judge=_Judge(),
            q=q,
            w=w,
            free=free,
            start=start,
            fault=fault,
            **self.options.of_task(),
        )

    def read(self, task: Task, out: Outcome) -> QPSolution:
        system: Any = task.system
        x, c, ray = (system.unpack(v)[0] for v in (out.x, task.q, out.certificate))
        barrier = jnp.sum(task.w * jnp.log(jnp.where(out.s > 0, out.s, 1)))
        objective = finite_or_zero(matmul(x, matmul(system.P, x) / 2 + c) - barrier)
        status = first_code(
            (out.fault == Fault.NOT_CONVEX, Status.NOT_MONOTONE),
            (out.fault % FAULT_KINDS == Fault.CROSSED_BOUNDS, Status.INFEASIBLE),
            otherwise=out.status,
        )
        return QPSolution(
            **out._replace(status=status).common(),
            x=x,
            y=system.duals(out.x),
            objective=constant_unless(status == Status.SOLVED, objective),
            certificate=system.duals(out.certificate),
            ray=ray,
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Judge(Judge):
    """Rows, stationarity and the duality gap, each against its own terms, from `x` and `y` alone."""

    def error(self, problem: Problem, answer: Point) -> Array:
        task = problem.task
        return task.matrix.map(_error, answer.x, task.q, task.w, task.free, task.tol)

    def objective(self, task: Task) -> Array:
        return jnp.arange(task.q.shape[1])[None] < task.system.A.shape[-1]  # type: ignore[attr-defined]

    def rays(self, problem: Problem, direction: Array) -> list[Array]:
        """The duals alone may show that no point will do, and `x` alone may be a ray of descent."""
        system: Any = problem.task.system
        x, lower, upper = system.unpack(problem.unit * direction)
        lower, upper = system.has_lower * lower, system.has_upper * upper
        # Both sides of one row cancel, and the user sees only their difference.
        both = jnp.maximum(jnp.minimum(lower, upper), 0)
        duals = jnp.concatenate([0 * x, lower - both, upper - both], axis=1) / problem.unit
        return [duals, jnp.where(self.objective(problem.task), direction, 0)]


def _error(qp: QuadraticProgram, v: Array, q: Array, w: Array, free: Array, tol: Array) -> Array:
    x, y, c = qp.unpack(v)[0], qp.duals(v), qp.unpack(q)[0]
    Px, Ax, eps = matmul(qp.P, x), matmul(qp.A, x), epsilon(x)
    row = Bounds.nearest(Ax, -y, *qp.limits(q, free), jnp.maximum(*qp.unpack(w)[1:]))
    P_terms, row_terms = matmul(jnp.abs(qp.P), jnp.abs(x)), matmul(jnp.abs(qp.A), jnp.abs(x)) + row.size
    gradient, gradient_terms = (
        Px + c + matmul(y, qp.A),
        P_terms + jnp.abs(c) + matmul(jnp.abs(y), jnp.abs(qp.A)),
    )
    rows, columns = row_errors(Ax - row.value, row_terms), row_errors(gradient, gradient_terms)

    # The duals times the misses, against the objective's own terms: diverging cannot shrink this share.
    primal, primal_terms, rounding = totals(
        x * (Px + c), jnp.abs(x) * (jnp.abs(Px) + jnp.abs(c)), jnp.abs(x) * P_terms
    )
    dual, dual_terms = totals(y * row.value, jnp.abs(y) * row.size)
    size = primal_terms + dual_terms
    gap = share(jnp.abs(primal + dual), jnp.clip(ROUNDING * eps / tol * rounding, size, CANCELLATION * size))
    return norm(jnp.concatenate([rows, columns, gap]))


def _is_convex(P: Array) -> Array:
    # Rows that are only rounding noise must not be scaled up to look indefinite.
    size = jnp.maximum(jnp.diagonal(P), epsilon(P) ** 0.5 * jnp.max(jnp.abs(P), initial=0))
    unit = lax.rsqrt(jnp.where(size > 0, size, 1))
    return is_semidefinite(unit[:, None] * P * unit[None])


def _start(system: QuadraticProgram, q: Array, w: Array, free: Array, x: Array, y: Array) -> Point:
    v = jnp.concatenate([x, -system.has_lower * y, system.has_upper * y])
    s = jnp.where(free, 0, jnp.maximum(system.apply(v) + q, 0))
    v = jnp.where(free, v, jnp.where((w > 0) & (s > 0), divide(w, s), jnp.maximum(v, 0)))
    return Point(v, jnp.where(v.any(), s, 0))
