"""Convex quadratic programs, with weighted centring."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax import _entry, _inputs
from wlcp_jax._arrays import divide, epsilon, finite_or_zero, matmul
from wlcp_jax._entry import Argument, Options, Posed
from wlcp_jax._methods.base import Method, first_status
from wlcp_jax._models import qp_attempts
from wlcp_jax._models.common import constant_unless, first_fault, not_finite, without_noise
from wlcp_jax._problem import Point
from wlcp_jax._results import Result, record
from wlcp_jax._status import Fault, Status
from wlcp_jax._systems.dense import is_semidefinite
from wlcp_jax._systems.qp import QuadraticProgram, kept_rows
from wlcp_jax._task import Outcome, Task

_INFINITE = 1e20
"""A bound this large means no bound, as in most problem files."""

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
    if len(shape := getattr(P, "shape", ())) >= 2:
        _inputs.refuse_if_too_large("P", min(shape[-2:]))
    P, c, rows, lower, upper, w = _inputs.as_floats(
        P=0.0 if P is None else P,
        c=c,
        A=0.0 if A is None else A,
        lower=-np.inf if lower is None else lower,
        upper=np.inf if upper is None else upper,
        w=w,
    )
    if P.ndim == 0 and c.ndim > 0:
        n = c.shape[-1]
    else:
        _inputs.check_matrix("P", P.shape, "n", "n")
        n = P.shape[-1]
    A = np.zeros((0, n), c.dtype) if A is None else rows
    _inputs.check_matrix("A", A.shape, "m", n)
    m = A.shape[-2]
    _inputs.refuse_if_too_large("this QP", n + kept_rows(n, m))
    if isinstance(start, QPSolution):
        start = start.x, start.y
    if start is not None:
        x, y = _entry.start_pair(start, "QPSolution", "(x0, y0)", c.dtype)
        start = _entry.vector("start[0]", x, n), _entry.vector("start[1]", y, m)
    return _entry.call(
        _pose,
        Argument(P, "P", min(P.ndim, 2)),
        _entry.vector("c", c, n),
        Argument(A, "A", 2),
        *(_entry.vector(k, v, m, scalar=True) for k, v in {"lower": lower, "upper": upper, "w": w}.items()),
        start,
        _entry.options(method, tol, max_iter, c.dtype),
    )


def _pose(
    P: Array,
    c: Array,
    A: Array,
    lower: Array,
    upper: Array,
    w: Array,
    start: tuple[Array, Array] | None,
    options: Options,
) -> Posed:
    m, n = A.shape
    P = P if P.ndim else P * jnp.eye(n, dtype=P.dtype)
    lower, upper, w = (jnp.broadcast_to(v, (m,)) for v in (lower, upper, w))
    w = jnp.where(lower == upper, 0, w)
    finite = not_finite(P, c, A, w)
    P, c, A = finite_or_zero(P / 2 + P.T / 2), finite_or_zero(c), finite_or_zero(A)
    fault = first_fault(
        finite,
        (~(lower < jnp.inf) | ~(upper > -jnp.inf), Fault.BAD_BOUND),
        (w < 0, Fault.NEGATIVE_WEIGHT),
        (~_is_convex(lax.stop_gradient(P)), Fault.NOT_CONVEX),
    )
    system, q, w, free = _conditions(P, c, A, lower, upper, finite_or_zero(w))
    point = None if start is None else _start(system, q, w, free, *start)

    def read(out: Outcome) -> QPSolution:
        x, ray = out.x[:n], out.certificate[:n]
        barrier = jnp.sum(w * jnp.log(jnp.where(out.s > 0, out.s, 1)))
        objective = finite_or_zero(matmul(x, matmul(P, x) / 2 + c) - barrier)
        status = first_status((out.fault == Fault.NOT_CONVEX, Status.NOT_MONOTONE), otherwise=out.status)
        return QPSolution(
            *out._replace(status=status).common(),
            x,
            system.duals(out.x),
            constant_unless(status == Status.SOLVED, objective),
            jnp.where(status == Status.UNBOUNDED, 0, system.duals(out.certificate)),
            jnp.where(status == Status.UNBOUNDED, ray, 0),
        )

    return Posed(system, Task(q, w, free, point, *options, fault), read, qp_attempts.solve)


def _is_convex(P: Array) -> Array:
    # Rows that are only rounding noise must not be scaled up to look indefinite.
    size = jnp.maximum(jnp.diagonal(P), epsilon(P) ** 0.5 * jnp.max(jnp.abs(P), initial=0))
    unit = lax.rsqrt(jnp.where(size > 0, size, 1))
    return is_semidefinite(unit[:, None] * P * unit[None])


def _conditions(
    P: Array, c: Array, A: Array, lower: Array, upper: Array, w: Array
) -> tuple[QuadraticProgram, Array, Array, Array]:
    """The system, `q`, `w` and `free` of the WLCP. An equality is a lower side with a free dual."""
    has_lower = jnp.abs(lower) < _INFINITE
    equality = has_lower & (lower == upper)
    has_upper = (jnp.abs(upper) < _INFINITE) & ~equality
    # Moving either bound of an equality then moves it half as far, and moving both moves it fully.
    lower = jnp.where(equality, (lower + upper) / 2, lower)
    present = jnp.stack([has_lower, has_upper])
    offsets = jnp.where(present, jnp.stack([-lower, upper]), 0)
    noise = _BOUND_NOISE * epsilon(A) * jnp.minimum(jnp.max(jnp.abs(offsets), initial=0), 1)
    offsets = without_noise(offsets, jnp.where(A.any(axis=1), 0, noise)[None])
    # A missing side gets a slack of 1, which holds its dual at zero.
    q = jnp.concatenate([c, jnp.where(present, offsets, 1).ravel()])
    w = jnp.concatenate([jnp.zeros_like(c), jnp.where(present, w[None], 0).ravel()])
    free = jnp.concatenate([jnp.ones_like(c, bool), equality, jnp.zeros_like(equality)])
    return QuadraticProgram(P, A, has_lower.astype(A.dtype), has_upper.astype(A.dtype)), q, w, free


def _start(system: QuadraticProgram, q: Array, w: Array, free: Array, x: Array, y: Array) -> Point:
    v = jnp.concatenate([x, -system.has_lower * y, system.has_upper * y])
    s = jnp.where(free, 0, jnp.maximum(system.apply(v) + q, 0))
    v = jnp.where(free, v, jnp.where((w > 0) & (s > 0), divide(w, s), jnp.maximum(v, 0)))
    return Point(v, jnp.where(v.any(), s, 0))
