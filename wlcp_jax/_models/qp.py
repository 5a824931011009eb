"""Convex quadratic programs, with weighted centring."""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import ClassVar, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import PyTree, epsilon, finite_or_zero, first_code, matmul
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._driver.solving import Model
from wlcp_jax._entry import limits, sparse
from wlcp_jax._entry.arrays import Argument, ArrayLike
from wlcp_jax._entry.call import call
from wlcp_jax._entry.inputs import Inputs
from wlcp_jax._entry.options import Methods, Options, read_options
from wlcp_jax._models.common import (
    Bounds,
    Check,
    constant_unless,
    first_fault,
    not_finite,
    start_of_rows,
    without_noise,
)
from wlcp_jax._problem.certificates import exactness
from wlcp_jax._problem.task import ALL_KINDS, POSITIVE_DIAGONAL, Formulation, Objective, Outcome, Task
from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._results import Result, record
from wlcp_jax._status import FAULT_KINDS, Fault, Status, is_usable
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.kkt import KKT
from wlcp_jax._systems.ordering import MAX_ENTRIES
from wlcp_jax._systems.plan import Plan
from wlcp_jax._systems.qp import DenseProgram, SparseProgram, joint_pattern, kept_rows
from wlcp_jax._systems.sparse import Sparse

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


@undisturbed()
def solve_qp(
    P: ArrayLike | None,
    c: ArrayLike,
    A: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    w: ArrayLike = 0.0,
    *,
    method: Methods = None,
    start: QPSolution | Sequence[ArrayLike] | None = None,
    tol: ArrayLike | None = None,
    max_iter: SupportsIndex | None = None,
) -> QPSolution:
    """Minimise `x'Px/2 + c'x - sum(w * log(slacks))` for `lower <= A x <= upper`.

    Leading axes are a batch, and the result is differentiable in all six arrays.

    Args:
        P: `(..., n, n)`, convex; only its symmetric part counts. A scalar is that multiple of the
            identity, so `0` or `None` gives an LP.
        c: `(..., n)`.
        A: `(..., m, n)`, or `None` for no constraints. It and `P` may each be one sparse matrix.
        lower, upper: scalars or `(..., m)`; infinite or `None` where there is no bound, and equal
            for an equality.
        w: a scalar or `(..., m)`, the weight on the log of each finite slack of an inequality row.
        start: an earlier `QPSolution`, or `(x0, y0)`.
        method, tol, max_iter: as for `solve`.
    """
    if A is None and (lower is not None or upper is not None):
        raise ValueError("lower and upper bound A @ x, but A is None; to bound x, pass the identity")
    given = dict(P=0.0 if P is None else P, c=c, A=0.0 if A is None else A, lower=lower, upper=upper, w=w)
    inputs = Inputs(sparse=("P", "A"), **given)
    hessian = inputs.read("P", "n", "n", scalar=True)
    costs, n = inputs.read("c", "n"), inputs.lengths["n"]
    rows = Argument(np.zeros((0, n), inputs.dtype), "A", 2) if A is None else inputs.read("A", "m", "n")
    model = _QP(
        **_matrices(hessian, rows, n, inputs.lengths.setdefault("m", 0)),
        c=costs,
        lower=inputs.read("lower", "m", scalar=True),
        upper=inputs.read("upper", "m", scalar=True),
        w=inputs.read("w", "m", scalar=True),
        start=inputs.start(start, QPSolution, {"x": ("n",), "y": ("m",)}),
        options=read_options(method, tol, max_iter, inputs.dtype),
    )
    entries = jax.tree.leaves(hessian)[0].given
    linear = isinstance(entries, np.ndarray) and n > 0 and not entries.any()
    return call(model, ALL_KINDS - POSITIVE_DIAGONAL if linear else ALL_KINDS)


def _matrices(P: PyTree, A: PyTree, n: int, m: int) -> dict[str, PyTree]:
    """If either is sparse both become so, unless a dense factorisation fits and serves better."""
    order = n + kept_rows(n, m)
    if isinstance(P, Sparse) or isinstance(A, Sparse):
        fits = max(2 * order**2, m * n) <= MAX_ENTRIES
        sparse_P, sparse_A = sparse.symmetric_part(sparse.as_sparse(P, (n, n))), sparse.as_sparse(A, (m, n))
        pattern = joint_pattern(sparse_P.indices.value, sparse_A.indices.value, n)
        plan = sparse.planned("A", pattern, n + m, order if fits else None)
        if not plan and not fits:
            sparse.require_diagonal(sparse_P, pattern, n + m)
        if plan or not fits:
            return dict(P=sparse.with_plan(sparse_P), A=sparse_A, plan=plan, stays_sparse=True)
    limits.check_dense_order("this QP", order)
    return dict(P=P, A=A, plan=None, stays_sparse=False)


@struct
class _QP(Model):
    """Posed as its optimality conditions, in `x` and a dual for each side of each row."""

    P: PyTree
    c: Array
    A: PyTree
    lower: Array
    upper: Array
    w: Array
    start: tuple[Array, Array] | None
    options: Options
    plan: Plan | None
    stays_sparse: bool = field(metadata=STATIC)

    def matrices(self) -> object:
        return self.P, self.A

    def _systems(self) -> tuple[PyTree, PyTree]:
        """The symmetric part of `P`, and `A`, without values that are not finite."""
        if self.stays_sparse:
            return tuple(replace(v, entries=finite_or_zero(v.entries)) for v in (self.P, self.A))
        P, A = (v.dense() if isinstance(v, Sparse) else v for v in (self.P, self.A))
        P = P if P.ndim else P * jnp.eye(len(self.c), dtype=P.dtype)
        return Dense(finite_or_zero(P / 2 + P.T / 2)), Dense(finite_or_zero(A))

    def pose(self) -> Task:
        (m, _), (P, A), c = self.A.shape, self._systems(), finite_or_zero(self.c)
        bounds = Bounds.read(m, self.lower, self.upper, self.w, self.options.tol)
        noise = _BOUND_NOISE * epsilon(c) * jnp.minimum(jnp.max(jnp.abs(bounds.offsets), initial=0), 1)
        filled = A.entrywise(jnp.sign).apply(jnp.ones_like(c)) > 0
        bounds = bounds._replace(offsets=without_noise(bounds.offsets, jnp.where(filled, 0, noise)[None]))
        fault = first_fault(
            *not_finite(P=_entries(self.P), c=self.c, A=_entries(self.A)),
            *bounds.faults,
            Check(~_is_convex(lax.stop_gradient(P)), Fault.NOT_CONVEX),
        )
        has_lower, has_upper = bounds.present.astype(c.dtype)
        parts = P, A, has_lower, has_upper
        system = SparseProgram(*parts, plan=self.plan) if self.stays_sparse else DenseProgram(*parts)
        q, w, domain = bounds.beside(c)
        start = None if self.start is None else start_of_rows(system, q, w, domain, *self.start)
        return Task(
            system=system,
            formulation=_Program(),
            q=q,
            w=w,
            domain=domain,
            start=start,
            fault=fault,
            tol=self.options.tol,
            max_iter=self.options.max_iter,
        )

    def read(self, task: Task, out: Outcome) -> QPSolution:
        system = task.system_as(KKT)
        x, c, ray = (system.unpack(v)[0] for v in (out.x, task.q, out.certificate))
        barrier = jnp.sum(task.w * jnp.log(jnp.where(out.s > 0, out.s, 1)))
        objective = finite_or_zero(matmul(x, system.P.apply(x) / 2 + c) - barrier)
        status = first_code(
            (out.fault == Fault.NOT_CONVEX, Status.NOT_MONOTONE),
            (out.fault % FAULT_KINDS == Fault.CROSSED_BOUNDS, Status.INFEASIBLE),
            otherwise=out.status,
        )
        return QPSolution(
            **out._replace(status=status).common(),
            x=x,
            y=system.duals(out.x),
            objective=constant_unless(is_usable(status), objective),
            certificate=system.duals(out.certificate),
            ray=ray,
        )


@struct
class _Program(Formulation):
    names = None, None

    def primal_variables(self, task: Task) -> Array:
        index = jnp.arange(task.q.shape[1])[None]
        return index < task.system_as(KKT).unpack(index)[0].size

    def objective(self, task: Task, x: Array) -> Objective:
        system = task.system_as(KKT)
        Px = system.P.stack().apply(system.unpack(x)[0])
        return Objective(self.primal_variables(task), jnp.pad(Px, ((0, 0), (0, x.shape[1] - Px.shape[1]))))

    def parts_of_ray(self, task: Task, ray: Array) -> list[Array]:
        """The duals alone may show that no point will do, and `x` alone may be a ray of descent."""
        system = task.system_as(KKT)
        x, lower, upper = system.unpack(ray)
        lower, upper = system.has_lower * lower, system.has_upper * upper
        # Both sides of one row cancel, and the user sees only their difference, which may be noise.
        both = jnp.maximum(jnp.minimum(lower, upper), 0)
        lower, upper = (without_noise(side - both, exactness(x) * both) for side in (lower, upper))
        duals = jnp.concatenate([0 * x, lower, upper], axis=1)
        return [duals, jnp.where(self.primal_variables(task), ray, 0)]


def _is_convex(P: Dense | Sparse) -> Array:
    # Rows that are only rounding noise must not be scaled up to look indefinite.
    size = jnp.maximum(P.diagonal(), epsilon(_entries(P)) ** 0.5 * jnp.max(jnp.abs(_entries(P)), initial=0))
    return P.is_monotone(lax.rsqrt(jnp.where(size > 0, size, 1)))


def _entries(matrix: Array | Dense | Sparse) -> Array:
    return jax.tree.leaves(matrix)[0]
