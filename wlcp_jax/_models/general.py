"""Potra's general form, `P x + Q s + R y = a` with `x * s = w`.

Whatever the ranks of `P` and `Q`, a monotone form can be solved for `y` and one of `x[i]` and `s[i]`
for each `i`. With the other as the unknown, that is a monotone WLCP of order n with the same weights.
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
"""A pivot within this many epsilons of the largest entry is zero."""

_NOISE = 4
"""Epsilons of Skeel's bound within which an eliminated entry is zero. More would harm float32."""

_PREFER_S = 0.25
"""Solving for `s` often needs no elimination at all, so `x` must offer a pivot four times as large."""

_SLACK, _FLOOR = 50, 1e-3
"""The user's equations are combinations of the solved ones, and may miss by 50 times `tol` of their
terms; one whose terms all vanish is measured against a thousandth of the largest."""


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
        Status.STALLED: "no answer met Px + Qs + Ry = a closely enough. The equations may be nearly "
        "dependent; use float64 or loosen tol",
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
        _inputs.refuse_if_too_large("this form", shape[-2])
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
    n, m = P.shape[1], R.shape[1]
    finite = not_finite(P, Q, R, a)
    data = finite_or_zero(jnp.hstack([P, Q, R]))
    rows, columns = _balance(lax.stop_gradient(data))
    data, a = rows[:, None] * data, rows * finite_or_zero(a)
    swapped, singular = _choose_basis(lax.stop_gradient(data) * columns[None], n)

    def swap(first: Array, second: Array) -> tuple[Array, Array]:
        where = jnp.broadcast_to(swapped, first.shape)
        return jnp.where(where, second, first), jnp.where(where, first, second)

    P, Q, R = jnp.split(data, [n, 2 * n], axis=1)
    unknown, known = swap(P, Q)
    basis = jnp.where(singular, jnp.eye(n + m, dtype=a.dtype), jnp.hstack([known, R]))
    slope, offset = _eliminate(basis, -unknown), _eliminate(basis, a)
    point = None if start is None else Point(*swap(*start))
    fault = first_fault(finite, (singular, Fault.DEPENDENT_EQUATIONS))
    task = Task(offset[:n], jnp.broadcast_to(w, (n,)), jnp.zeros(n, bool), point, *options, fault)

    def read(out: Outcome) -> GeneralSolution:
        y = jnp.where(out.fault == 0, matmul(slope[n:], out.x) + offset[n:], 0)
        values = *swap(out.x, out.s), y
        answer = jnp.concatenate(values)
        terms = matmul(jnp.abs(data), jnp.abs(answer)) + jnp.abs(a)
        allowed = _SLACK * options.tol * (terms + _FLOOR * jnp.max(terms, initial=0))
        holds = jnp.all(jnp.abs(matmul(data, answer) - a) <= allowed)
        status = jnp.where((out.status == Status.SOLVED) & ~holds, int(Status.STALLED), out.status)
        return GeneralSolution(
            *out._replace(status=status).common(), *constant_unless(status == Status.SOLVED, values)
        )

    return Posed(Dense(slope[:n]), task, read)


def _balance(data: Array) -> tuple[Array, Array]:
    """Factors that bring the largest entry of each row and column near 1, by Ruiz's method.

    It stays close to the given units, so an entry that is only noise does not become a pivot.
    """

    def sweep(_: int, units: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = units
        scaled = rows[:, None] * jnp.abs(data) * columns[None]
        by_row, by_column = (jnp.sqrt(jnp.max(scaled, axis=axis, initial=0)) for axis in (1, 0))
        return divide(rows, by_row, 1.0), divide(columns, by_column, 1.0)

    ones = tuple(jnp.ones_like(data, shape=(length,)) for length in data.shape)
    rows, columns = lax.fori_loop(0, SWEEPS, sweep, ones)
    return jnp.ldexp(ones[0], jnp.frexp(rows)[1] - 1), columns  # powers of two round nothing


def _choose_basis(data: Array, n: int) -> tuple[Array, Array]:
    """Where to solve for `x[i]` in place of `s[i]`, and whether the equations are dependent.

    This is Gaussian elimination of `R` and then of the better column of each pair. What is left of
    a monotone form is monotone, so the choice never has to be undone.
    """
    P, Q, R = jnp.split(data, [n, 2 * n], axis=1)
    pairs = jnp.stack([jnp.hstack([R, Q]), jnp.hstack([R, _PREFER_S * P])])

    def eliminate(pairs: Array, k: Array) -> tuple[Array, tuple[Array, Array]]:
        side, row = jnp.divmod(jnp.argmax(jnp.abs(pairs[:, :, k])), len(data))
        column = pairs[side, :, k]
        update = divide(column, column[row])[None, :, None] * pairs[:, row][:, None, :]
        return pairs - update, (side == 1, jnp.abs(column[row]))

    if not len(data):
        return jnp.zeros(0, bool), jnp.asarray(False)
    swapped, pivots = lax.scan(eliminate, pairs, jnp.arange(len(data)))[1]
    return swapped[R.shape[1] :], ~jnp.all(pivots > _ROUNDING * epsilon(data))


def _eliminate(basis: Array, columns: Array) -> Array:
    """Solve, and clear what is within Skeel's bound on the rounding."""
    solved = jnp.linalg.solve(basis, columns)
    bound = matmul(jnp.abs(jnp.linalg.inv(basis)), matmul(jnp.abs(basis), jnp.abs(solved)))
    return without_noise(solved, _NOISE * epsilon(basis) * bound)
