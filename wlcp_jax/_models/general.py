"""Potra's general form, `P x + Q s + R y = a` with `x * s = w`.

With `u = x - s` and `v = x + s`, the equations say `u = C v + c`. The form is monotone exactly when
`C` expands nothing, and then `C` exists whatever the ranks of `P` and `Q`. A free copy `z` of `s`
turns that into a monotone WLCP of order 2n.
"""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax import _entry, _inputs
from wlcp_jax._arrays import divide, epsilon, finite_or_zero, matmul
from wlcp_jax._entry import Argument, Options, Posed
from wlcp_jax._methods.base import Method
from wlcp_jax._models.common import constant_unless, first_fault, not_finite, without_noise
from wlcp_jax._problem import Point
from wlcp_jax._results import Result, record
from wlcp_jax._scaling import SWEEPS
from wlcp_jax._status import Fault, Status
from wlcp_jax._systems.dense import Dense
from wlcp_jax._task import Outcome, Task

_ROUNDING = 16
"""Epsilons that an elimination loses, beside the largest entry."""

_SLACK = 50
"""The user's equations are combinations of the solved ones, and may miss by this many times `tol`."""


@record
class GeneralSolution(Result):
    """The result of `solve_general`, with `status`, `converged`, `iterations` and `residual`.

    Attributes:
        x, s: `(..., n)`.
        y: `(..., m)`.
    """

    x: Array
    s: Array
    y: Array

    _advice: ClassVar = {
        Status.INFEASIBLE: "no x, s >= 0 and y meet Px + Qs + Ry = a",
        Status.NOT_MONOTONE: "the form is not monotone: some Px + Qs + Ry = 0 has x's < 0. Check the "
        "signs of P and Q",
        Status.NO_INTERIOR: "positive weights need a strictly feasible point, and the equations force "
        "a weighted x[i] or s[i] to 0. Set that weight to 0",
    }


def solve_general(
    P: Any,
    Q: Any,
    R: Any,
    a: Any,
    w: Any = 0.0,
    *,
    method: Method | None = None,
    start: Any = None,
    tol: Any = None,
    max_iter: Any = None,
) -> GeneralSolution:
    """Find `x, s >= 0` and a free `y` with `P x + Q s + R y = a` and `x * s = w`.

    The form must be monotone: `P x + Q s + R y = 0` implies `x's >= 0`. Leading axes are a batch,
    and the result is differentiable in all five arrays.

    Args:
        P, Q: `(..., n + m, n)`, of any rank.
        R: `(..., n + m, m)`, with independent columns; or `None` if there is no `y`.
        a: `(..., n + m)`.
        w: a scalar or `(..., n)`, at least 0.
        start: an earlier `GeneralSolution`, or `(x0, s0)`.
        method, tol, max_iter: as for `solve`.
    """
    shape: Any = getattr(P, "shape", ())
    if len(shape) >= 2:
        _inputs.refuse_if_too_large("this form", max(shape[-2], 2 * shape[-1]))
    P, Q, columns, a, w = _inputs.as_floats(P=P, Q=Q, R=0.0 if R is None else R, a=a, w=w)
    _inputs.check_matrix("P", P.shape, "n + m", "n")
    rows, n = P.shape[-2:]
    if rows < n:
        raise ValueError(f"P must have shape (..., n + m, n), but has shape {P.shape}")
    R = np.zeros((rows, 0), P.dtype) if R is None else columns
    _inputs.check_matrix("Q", Q.shape, rows, n)
    _inputs.check_matrix("R", R.shape, rows, rows - n)
    if isinstance(start, GeneralSolution):
        start = start.x, start.s
    if start is not None:
        pair = _entry.start_pair(start, "GeneralSolution", "(x0, s0)", P.dtype)
        start = [_entry.vector(f"start[{i}]", v, n) for i, v in enumerate(pair)]
    return _entry.call(
        _pose,
        *(Argument(v, name, 2) for name, v in {"P": P, "Q": Q, "R": R}.items()),
        _entry.vector("a", a, rows),
        _entry.vector("w", w, n, scalar=True),
        start,
        _entry.options(method, tol, max_iter, P.dtype),
    )


def _pose(
    P: Array, Q: Array, R: Array, a: Array, w: Array, start: list[Array] | None, options: Options
) -> Posed:
    n, eps = P.shape[1], epsilon(P)
    finite = not_finite(P, Q, R, a)
    P, Q, R, a = (finite_or_zero(v) for v in (P, Q, R, a))
    rows, unit, y_unit = _balance(*lax.stop_gradient((P, Q, R)))
    P, Q, R, a = (
        rows[:, None] * P * unit[None],
        rows[:, None] * Q / unit[None],
        rows[:, None] * R * y_unit[None],
        rows * a,
    )

    basis = jnp.hstack([(P - Q) / 2, R])
    pivots = jnp.abs(jnp.diagonal(lax.linalg.lu(lax.stop_gradient(basis))[0]))
    singular = ~jnp.all(pivots > _ROUNDING * eps * jnp.max(pivots, initial=0))
    basis = jnp.where(singular, jnp.eye(len(a), dtype=a.dtype), basis)
    solved = jnp.linalg.solve(basis, jnp.column_stack([-(P + Q) / 2, a]))
    slope, offset = solved[:, :n], solved[:, n]  # (u, y) = slope v + offset

    eye, c = (
        jnp.eye(n, dtype=a.dtype),
        without_noise(offset[:n], eps * jnp.max(jnp.abs(offset[:n]), initial=0)),
    )
    minus, plus = (without_noise((eye + sign * slope[:n]) / 2, _ROUNDING * eps) for sign in (-1, 1))
    system = Dense(jnp.block([[minus, minus], [-minus, plus]]))
    point = None
    if start is not None:
        x, s = start[0] / unit, start[1] * unit
        point = Point(jnp.concatenate([x, s]), jnp.pad(s, (0, n)))
    fault = first_fault(finite, (singular, Fault.DEPENDENT_EQUATIONS))
    w = jnp.pad(jnp.broadcast_to(w, (n,)), (0, n))
    task = Task(jnp.concatenate([-c, c]) / 2, w, jnp.arange(2 * n) >= n, point, *options, fault)

    def read(out: Outcome) -> GeneralSolution:
        x, s = out.x[:n], out.s[:n]
        y = jnp.where(out.fault == 0, matmul(slope[n:], x + s) + offset[n:], 0)
        data, answer = jnp.hstack([P, Q, R]), jnp.concatenate([x, s, y])
        size = jnp.max(matmul(jnp.abs(data), jnp.abs(answer)) + jnp.abs(a), initial=0)
        holds = jnp.all(jnp.abs(matmul(data, answer) - a) <= _SLACK * options.tol * size)
        status = jnp.where((out.status == Status.SOLVED) & ~holds, int(Status.STALLED), out.status)
        values = constant_unless(status == Status.SOLVED, (x * unit, s / unit, y * y_unit))
        return GeneralSolution(*out._replace(status=status).common(), *values)

    return Posed(system, task, read)


def _balance(P: Array, Q: Array, R: Array) -> tuple[Array, Array, Array]:
    """Units for the rows, for `x` (and inversely `s`) and for `y` that bring the mean entry to 1.

    Without them `x - s` would mix units. `a` is left out, so a batch of `a` shares one matrix.
    """
    P, Q, R = jnp.abs(P), jnp.abs(Q), jnp.abs(R)
    surplus = jnp.sign(P).sum(axis=0) - jnp.sign(Q).sum(axis=0)
    in_row = jnp.sign(jnp.hstack([P, Q, R])).sum(axis=1)

    def y_unit(rows: Array) -> Array:
        return divide(jnp.sign(R).sum(axis=0), matmul(rows, R), 1.0)

    def sweep(_: int, units: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, unit = units
        rows = divide(in_row, matmul(P, unit) + matmul(Q, 1 / unit) + matmul(R, y_unit(rows)), 1.0)
        # The new unit solves p * unit - q / unit = surplus.
        p, q = matmul(rows, P), matmul(rows, Q)
        root = jnp.abs(surplus) + jnp.sqrt(surplus**2 + 4 * p * q)
        return rows, jnp.where(surplus >= 0, divide(root, 2 * p, 1.0), divide(2 * q, root, 1.0))

    rows, unit = lax.fori_loop(0, SWEEPS, sweep, (jnp.ones_like(in_row), jnp.ones_like(surplus)))
    return rows, unit, y_unit(rows)
