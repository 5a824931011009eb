"""Convex quadratic programs, with weighted centring."""

import math
from collections.abc import Sequence
from dataclasses import field, replace
from typing import ClassVar, SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import PyTree, epsilon, finite_or_zero, first_code, matmul
from wlcp_jax._cones.points import Point
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._driver.solving import Model
from wlcp_jax._entry import limits, sparse_input
from wlcp_jax._entry.call import call
from wlcp_jax._entry.conversion import Argument, ArrayLike
from wlcp_jax._entry.inputs import INFINITE, Inputs
from wlcp_jax._entry.options import Methods, Options, read_options
from wlcp_jax._low_rank import LowRank
from wlcp_jax._models import rows
from wlcp_jax._models.common import (
    Bounds,
    Check,
    constant_unless,
    first_fault,
    not_finite,
    refuse_the_papers_methods,
    without_noise,
)
from wlcp_jax._models.matrices import arrays_of, as_system, read_low_rank
from wlcp_jax._problem.certificates import exactness
from wlcp_jax._problem.program import Program
from wlcp_jax._problem.task import ALL_KINDS, POSITIVE_DIAGONAL, Outcome, Task
from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._results import Result, record
from wlcp_jax._status import FAULT_KINDS, Fault, Status, is_usable
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.kkt import KKT
from wlcp_jax._systems.low_rank_qp import LowRankProgram
from wlcp_jax._systems.low_rank_system import DiagonalPlusLowRank
from wlcp_jax._systems.ordering import MAX_ENTRIES
from wlcp_jax._systems.plan import Plan
from wlcp_jax._systems.qp_system import DenseProgram, SparseProgram, joint_pattern, kept_rows
from wlcp_jax._systems.sparse import Sparse

_BOUND_NOISE = 8
"""The bound of an all-zero row counts as 0 if it is within this many epsilons of the largest bound.

The largest bound is capped at 1 for this, since a huge bound often stands for none.
"""


@record
class QPSolution(Result):
    """The result of `solve_qp`, with `status`, `converged`, `iterations` and `residual`.

    Attributes:
        x: `(..., n)`.
        y: `(..., m)`, duals with `Px + c + A'y = 0`: positive at an upper bound, negative at a lower.
            With `bounds`, it and `certificate` have `n` more entries.
        objective: `(...)`, the minimised function, with its penalties, and its logarithms if `w > 0`.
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
        Status.INFEASIBLE: "no x meets the hard constraints. Look for bounds that cross, and then at "
        "the rows where `certificate` is not zero",
        Status.UNBOUNDED: "the objective falls without limit along `ray`. Add bounds, or curvature to P",
        Status.NOT_MONOTONE: "P is not convex (it has a negative eigenvalue). Check its signs, or add "
        "a multiple of the identity",
        Status.NO_INTERIOR: "positive weights need a strictly feasible point, and the constraints "
        "force a weighted slack to 0. Set that weight to 0, or state the row as an equality",
    }


@undisturbed()
def solve_qp(
    P: ArrayLike | LowRank | None,
    c: ArrayLike,
    A: ArrayLike | None = None,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    w: ArrayLike = 0.0,
    *,
    penalty: ArrayLike | None = math.inf,
    bounds: Sequence[ArrayLike | None] | None = None,
    method: Methods = None,
    start: QPSolution | Sequence[ArrayLike] | None = None,
    tol: ArrayLike | None = None,
    max_iter: SupportsIndex | None = None,
) -> QPSolution:
    """Minimise `x'Px/2 + c'x - sum(w * log(slacks))` for `lower <= A x <= upper`.

    Leading axes are a batch, and the result is differentiable in all the data.

    Args:
        P: `(..., n, n)`, convex; only its symmetric part counts. Or a `LowRank`. A scalar is that multiple
            of the identity, so `0` or `None` gives an LP.
        c: `(..., n)`.
        A: `(..., m, n)`, or `None` for no rows. It and `P` may each be one sparse matrix.
        lower, upper: scalars or `(..., m)`; infinite or `None` where there is no bound, and equal
            for an equality.
        w: a scalar or `(..., m)`, the weight on the log of each finite slack. A hard equality has none.
        penalty: a scalar or `(..., m)`, at least 0. Where it is finite the row is soft: the objective gains
            `penalty` times the distance of `A x` from its interval, and `y` is within `+-penalty`.
        bounds: `(lower_x, upper_x)`, each a scalar, `(..., n)` or `None`. They mean `n` hard rows of the
            identity after those of `A`, so `y` and a vector `w` have `m + n` entries. `x` is within them
            whatever the status.
        start: an earlier `QPSolution`, or `(x0, y0)`.
        method, tol, max_iter: as for `solve`.
    """
    if A is None and (lower is not None or upper is not None):
        raise ValueError("lower and upper bound A @ x, but A is None; to bound x, pass bounds=(lower, upper)")
    if bounds is not None and not (isinstance(bounds, tuple | list) and len(bounds) == 2):
        given = f"has {len(bounds)} entries" if isinstance(bounds, tuple | list) else "is not a tuple"
        raise TypeError(f"bounds must be a pair (lower_x, upper_x), but {given}")
    if isinstance(bounds, list) and all(isinstance(side, tuple) for side in bounds):
        raise TypeError(
            "bounds must be a pair (lower_x, upper_x), but looks like SciPy's list of a pair for each "
            "variable; for that, pass tuple(zip(*bounds))"
        )
    of_x = {f"bounds[{i}]": side for i, side in enumerate(bounds or ())}
    data = dict(c=c, A=0.0 if A is None else A, lower=lower, upper=upper, w=w, penalty=penalty)
    is_low_rank = isinstance(P, LowRank)
    inputs = Inputs(
        () if is_low_rank else ("P", "A"), **arrays_of("P", 0.0 if P is None else P), **data, **of_x
    )
    hessian = read_low_rank(inputs, "P") if is_low_rank else inputs.read("P", "n", "n", scalar=True)
    costs, n = inputs.read("c", "n"), inputs.lengths["n"]
    matrix = Argument(np.zeros((0, n), inputs.dtype), "A", 2) if A is None else inputs.read("A", "m", "n")
    m = inputs.lengths.setdefault("m", 0)
    duals, inputs.lengths["m + n"] = "m + n" if of_x else "m", m + n
    prices = inputs.read("penalty", "m", scalar=True)
    is_hard = prices.given.ndim == 0 and isinstance(prices.value, np.ndarray) and prices.value >= INFINITE
    model = _QP(
        **_matrices(hessian, matrix, n, m),
        c=costs,
        lower=inputs.read("lower", "m", scalar=True),
        upper=inputs.read("upper", "m", scalar=True),
        w=inputs.read("w", duals, scalar=True),
        penalty=None if is_hard else prices,
        bounds=tuple(inputs.read(name, "n", scalar=True) for name in of_x) or None,
        start=inputs.start(start, QPSolution, {"x": ("n",), "y": (duals,)}),
        options=read_options(method, tol, max_iter, inputs.dtype),
    )
    if of_x or not is_hard:
        refuse_the_papers_methods(model.options, "bounds or a penalty")
    entries = (v.given for v in _entries(hessian))
    linear = n > 0 and all(isinstance(v, np.ndarray) and not v.any() for v in entries)
    return call(model, ALL_KINDS - POSITIVE_DIAGONAL if linear else ALL_KINDS)


def _matrices(P: PyTree, A: PyTree, n: int, m: int) -> dict[str, PyTree]:
    """Choose between a sparse and a dense KKT system, and return the fields of `_QP` that depend on it.

    If either of `P` and `A` is sparse then both become so, unless a dense factorisation fits and serves
    better.
    """
    order = _entries(P)[0].given.shape[-2] + m if isinstance(P, DiagonalPlusLowRank) else n + kept_rows(n, m)
    if isinstance(P, Sparse) or isinstance(A, Sparse):
        fits = max(2 * order**2, m * n) <= MAX_ENTRIES
        sparse_P, sparse_A = (
            sparse_input.symmetric_part(sparse_input.as_sparse(P, (n, n))),
            sparse_input.as_sparse(A, (m, n)),
        )
        pattern = joint_pattern(sparse_P.indices.value, sparse_A.indices.value, n)
        plan = sparse_input.planned("A", pattern, n + m, order if fits else None)
        if not plan and not fits:
            sparse_input.require_diagonal(sparse_P, pattern, n + m)
        if plan or not fits:
            return dict(P=sparse_input.with_plan(sparse_P), A=sparse_A, plan=plan, stays_sparse=True)
    limits.check_dense_order("this QP", order)
    return dict(P=P, A=A, plan=None, stays_sparse=False)


@struct
class _QP(Model):
    """A QP, posed as its optimality conditions in `x` and a dual for each side of each row; see `rows`."""

    P: PyTree
    c: Array
    A: PyTree
    lower: Array
    upper: Array
    w: Array
    penalty: Array | None
    """`None` if every row is known to be hard."""
    bounds: tuple[Array, Array] | None
    start: tuple[Array, Array] | None
    options: Options
    plan: Plan | None
    """The plan for a sparse factorisation of the KKT system, if it has one."""
    stays_sparse: bool = field(metadata=STATIC)
    """Whether the KKT system is sparse. If not, a sparse `P` or `A` is made dense when the task is posed."""

    def matrices(self) -> object:
        return self.P, self.A

    def _systems(self) -> tuple[PyTree, PyTree]:
        """Return the symmetric part of `P`, and `A`, as systems with zeros for values that are not finite."""
        if self.stays_sparse:
            return tuple(replace(v, entries=finite_or_zero(v.entries)) for v in (self.P, self.A))
        if isinstance(self.P, DiagonalPlusLowRank):
            return jax.tree.map(finite_or_zero, (as_system(self.P, len(self.c)), Dense(self.A)))
        P, A = (v.dense() if isinstance(v, Sparse) else v for v in (self.P, self.A))
        P = P if P.ndim else P * jnp.eye(len(self.c), dtype=P.dtype)
        return Dense(finite_or_zero(P / 2 + P.T / 2)), Dense(finite_or_zero(A))

    def _constraints(self, A: PyTree) -> rows.Constraints:
        """Gather the bounds, penalties and weights of the rows and of `x`.

        The bound of an all-zero row becomes 0 if it is only rounding, which could otherwise make the QP
        infeasible.
        """
        (m, n), tol = self.A.shape, self.options.tol
        w, w_of_x = jnp.split(jnp.broadcast_to(self.w, (m if self.bounds is None else m + n,)), [m])
        sides = Bounds.read(m, self.lower, self.upper, w, tol)
        noise = (
            _BOUND_NOISE
            * epsilon(w)
            * jnp.minimum(jnp.max(jnp.maximum(*map(jnp.abs, sides.offsets)), initial=0), 1)
        )
        filled = A.entrywise(jnp.sign).apply(jnp.ones_like(self.c)) > 0
        lower, upper = (without_noise(v, jnp.where(filled, 0, noise)) for v in sides.offsets)
        return rows.Constraints(
            rows=sides._replace(offsets=(lower, upper)),
            penalty=None if self.penalty is None else jnp.broadcast_to(self.penalty, (m,)),
            w=w,
            bounds=None if self.bounds is None else Bounds.read(n, *self.bounds, w_of_x, tol),
        )

    def pose(self) -> Task:
        (P, A), c = self._systems(), finite_or_zero(self.c)
        constraints = self._constraints(A)
        has_lower, has_upper = (present.astype(c.dtype) for present in constraints.rows.present)
        parts = P, A, has_lower, has_upper
        if self.stays_sparse:
            system: KKT = SparseProgram(*parts, plan=self.plan)
        else:
            system = (LowRankProgram if isinstance(P, DiagonalPlusLowRank) else DenseProgram)(*parts)
        fault = first_fault(
            *(check for entries in _entries(self.P) for check in not_finite(P=entries)),
            *not_finite(c=self.c, A=_entries(self.A)[0]),
            *constraints.faults(),
            Check(~_is_convex(lax.stop_gradient(P)), Fault.NOT_CONVEX),
        )
        program = Program(has_bounds=self.bounds is not None, has_soft_rows=self.penalty is not None)
        task = Task(
            system, program, *constraints.pose(c), None, self.options.tol, self.options.max_iter, fault
        )
        return task if self.start is None else task._replace(start=rows.start(task, *self.start))

    def read(self, task: Task, out: Outcome) -> QPSolution:
        """Merge the duals of each row's two sides into `y`, and compute the objective.

        The duals of the bounds on `x` are `-s`, and follow those of the rows. An `x` that is no answer is
        clipped to those bounds.
        """
        system = task.system_as(KKT)
        status, is_x = status_of(out), jnp.arange(len(out.x)) < len(self.c)
        x, c, ray, s = (system.unpack(v)[0] for v in (out.x, task.q, out.certificate, out.s))
        y, certificate = system.duals(out.x), system.duals(out.certificate)
        if self.bounds is not None:
            lower, upper = (system.unpack(jnp.asarray(bound))[0] for bound in task.domain.bounds)
            x = jnp.where(is_usable(status), x, lax.stop_gradient(jnp.clip(x, lower, upper)))
            y = jnp.concatenate([y, -s])
            certificate = jnp.concatenate(
                [certificate, _certificate_of_bounds(system, certificate, lower, upper)]
            )
        objective = matmul(x, system.P.apply(x) / 2 + c) + rows.cost_of_constraints(
            task, Point(out.x, out.s), is_x
        )
        return QPSolution(
            **out._replace(status=status).common(),
            x=x,
            y=y,
            objective=constant_unless(is_usable(status), finite_or_zero(objective)),
            certificate=certificate,
            ray=ray,
        )


def status_of(out: Outcome) -> Array:
    """Return the status of a QP, in which two faults of the data are not `INVALID_INPUT`.

    A `P` that is not convex is `NOT_MONOTONE`, and crossed bounds are `INFEASIBLE`.
    """
    return first_code(
        (out.fault == Fault.NOT_CONVEX, Status.NOT_MONOTONE),
        (out.fault % FAULT_KINDS == Fault.CROSSED_BOUNDS, Status.INFEASIBLE),
        otherwise=out.status,
    )


def _certificate_of_bounds(system: KKT, of_rows: Array, lower: Array, upper: Array) -> Array:
    """Extend a certificate of infeasibility from the rows to the bounds on `x`.

    The whole certificate must have `A'y = 0`, so the entries for the bounds are `-A' of_rows`. An entry is 0
    where it is only rounding, or where the bound that it needs is absent.
    """
    A = lax.stop_gradient(system.A)
    y, magnitude = -A.apply_transposed(of_rows), A.entrywise(jnp.abs).apply_transposed(jnp.abs(of_rows))
    return jnp.where(
        jnp.isfinite(jnp.where(y > 0, upper, lower)) & (jnp.abs(y) > exactness(y) * magnitude), y, 0
    )


def _is_convex(P: Dense | Sparse | DiagonalPlusLowRank) -> Array:
    """Return whether `P`, scaled to a unit diagonal, is positive semidefinite to within rounding.

    For a sparse `P` without a plan the test is only partial; see `Sparse.is_monotone`.
    """
    # Rows that are only rounding noise must not be scaled up to look indefinite.
    entries = P.diagonal() if isinstance(P, DiagonalPlusLowRank) else _entries(P)[0]
    size = jnp.maximum(P.diagonal(), epsilon(entries) ** 0.5 * jnp.max(jnp.abs(entries), initial=0))
    return P.is_monotone(lax.rsqrt(jnp.where(size > 0, size, 1)))


def _entries(matrix: PyTree) -> list:
    """Return the arrays that hold a matrix's numbers, without the indices or plan of a sparse one."""
    return [matrix.entries] if isinstance(matrix, Sparse) else jax.tree.leaves(matrix)
