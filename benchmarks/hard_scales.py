"""Seeded families of problems whose data spans many orders of magnitude, or cancels.

Each generator takes the dtype, and gives a `Case` whose arguments that dtype holds exactly. The answer comes
from an oracle that shares no code with the package: a planted point, a closed formula, exact fractions, or
HiGHS on a well-scaled problem with the same answer. A verdict judges `x` and the objective.
"""

from fractions import Fraction
from math import factorial
from typing import NamedTuple

import hard_problems
import numpy as np
import scipy.optimize

import wlcp_jax as wlcp
from wlcp_jax import Status

WRONG = 1e-2
"""An objective or an `x` that is off by this share is wrong."""

HELD = 1e-3
"""The dtype holds a problem if rounding its data would move the answer by less than this share."""


class Case(NamedTuple):
    arguments: tuple
    """Of `solve_qp`, or if there are three, of `solve`."""
    objective: float | None = None
    x: np.ndarray | None = None
    """If it is unique."""
    x_size: np.ndarray | float = 1.0
    """What the error of each entry of `x` is measured against."""
    objective_floor: float = 0.0
    """The error of the objective that rounding the data would itself cause."""
    status: Status = Status.SOLVED
    condition: float = 1.0


def _decades(dtype):
    return -np.log10(np.finfo(dtype).eps)


def _rounded(v, dtype):
    return np.asarray(v, dtype).astype(float)


def transport(C, a, b, w=0.0):
    """The arguments of `solve_qp`, with the sums as equalities and the identity as the last rows."""
    (m, n), sums = np.shape(C), np.r_[a, b]
    A = np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n)), np.eye(m * n)])
    lower, upper = np.r_[sums, np.zeros(m * n)], np.r_[sums, np.full(m * n, np.inf)]
    return np.zeros((m * n, m * n)), np.ravel(C) * 1.0, A, lower, upper, w * (lower < upper)


def closed_routes(rng, dtype, n=4):
    """Transport in whole numbers. A huge cost closes some routes that one plan does without."""
    plan = rng.integers(1, 4, (n, n)) * (rng.random((n, n)) < 0.3) + np.eye(n)[rng.permutation(n)]
    C, closed = rng.integers(1, 10, (n, n)), (plan == 0) & (rng.random((n, n)) < rng.uniform(0.1, 0.9))
    _, c, A, sums, *_ = transport(C, plan.sum(axis=1), plan.sum(axis=0))
    bounds = [(0, 0 if shut else None) for shut in closed.ravel()]
    best = scipy.optimize.linprog(c, A_eq=A[: 2 * n], b_eq=sums[: 2 * n], bounds=bounds).fun
    huge = _rounded(10 ** rng.uniform(4, 1.3 * _decades(dtype)), dtype)
    return Case(transport(np.where(closed, huge, C), plan.sum(axis=1), plan.sum(axis=0)), best)


def big_m(rng, dtype, n=4):
    """Plants `z` in `[0, 1]` have a cost, and allow an output `x <= M z` that is sold up to a demand."""
    big = _rounded(10 ** rng.uniform(2, 1.3 * _decades(dtype), n), dtype)
    price, cost, demand = _rounded(rng.uniform(1, 9, (3, n)), dtype)
    demand = np.where(rng.random(n) < 0.5, demand, np.inf)
    eye, x = np.eye(n), np.minimum(demand, big)
    A = np.vstack([np.hstack([eye, -big * eye]), np.eye(2 * n)])
    lower, upper = np.repeat([-np.inf, 0, 0], n), np.r_[np.zeros(n), demand, np.ones(n)]
    c, answer = np.r_[-price, cost], np.r_[x, x / big]
    return Case((np.zeros((2 * n, 2 * n)), c, A, lower, upper, np.zeros(3 * n)), c @ answer, answer, answer)


def blocks(rng, dtype, n=4):
    """Two independent, well-conditioned LCPs, of which one is far smaller."""
    M, size = np.zeros((2 * n, 2 * n)), np.repeat([1, 10 ** -rng.uniform(0, 1.3 * _decades(dtype))], n)
    for part in slice(n), slice(n, None):
        M[part, part] = hard_problems.matrix(rng, "definite", n) + np.eye(n) / 2
        M[part, part] += hard_problems.matrix(rng, "skew", n) * rng.integers(2)
    (x, s), role = size * rng.uniform(0.2, 4, (2, 2 * n)), rng.integers(2 + rng.integers(2), size=2 * n)
    M, x, s = _rounded(M, dtype), x * (role != 0), s * (role != 1)
    return Case((M, s - M @ x, x * s), x=x, x_size=size)


def cancelling(rng, dtype):
    """An LP in two variables whose answer is a small difference of large whole numbers."""
    big, gap = np.round(10 ** rng.uniform(2, _decades(dtype) - 2)), rng.integers(1, 10)
    kind, inf = rng.integers(5), np.inf

    def case(c, A, lower, upper, x=None, status=Status.SOLVED):
        arguments = np.zeros((2, 2)), *(np.array(v, float) for v in (c, A, lower, upper)), np.zeros(3)
        if x is None:
            return Case(arguments, status=status, condition=big)
        floor = 2 * np.finfo(dtype).eps * np.abs(c) @ x
        return Case(arguments, np.dot(c, x), np.array(x), np.array(x), floor, condition=big)

    costs, ordered = [big, -big - gap], [[1, -1], [0, 1], [1, 0]]
    if kind == 0:
        return case(costs, ordered, [0, 0, -inf], [inf, inf, 10], [10, 10])
    if kind == 1:
        return case(costs, ordered, [0, 0, -inf], [inf] * 3, status=Status.UNBOUNDED)
    if kind == 2:
        return case([-1, 0], [[1, 1], [0, 1], [1, 0]], [-inf, big, 0], [big + gap, inf, inf], [gap, big])
    if kind == 3:
        return case([-1, 0], [[1, big], [0, 1], [1, 0]], [-inf, 1, 0], [big + gap, 1, inf], [gap, 1])
    return case(
        [-1, 0], [[1, 1], [0, 1], [1, 0]], [-inf, big, 0], [big - gap, inf, inf], None, Status.INFEASIBLE
    )


def masses(rng, dtype, n=5):
    """Transport on a line between two softmax outputs, whose sums differ by rounding."""
    a, b = np.exp(rng.uniform(0, rng.uniform(0.5, 1.4) * 2.3 * _decades(dtype), (2, n))).astype(dtype)
    a, b = (np.float64(v / v.sum()) for v in (a, b))
    cost = np.abs(np.cumsum(a - b)[:-1]).sum()
    distance = np.abs(np.subtract.outer(range(n), range(n)))
    return Case(transport(distance, a, b), cost, objective_floor=4 * n * np.finfo(dtype).eps)


def _solve_exactly(K, r):
    """By Gauss-Jordan elimination in fractions."""
    rows = [[Fraction(v) for v in (*row, side)] for row, side in zip(K, r, strict=True)]
    for k in range(len(rows)):
        pivot = rows.pop(next(i for i in range(k, len(rows)) if rows[i][k]))
        pivot = [v / pivot[k] for v in pivot]
        rows = [[v - row[k] * p for v, p in zip(row, pivot, strict=True)] if row[k] else row for row in rows]
        rows.insert(k, pivot)
    return np.array([row[-1] for row in rows])


def _equality_qp(P, c, A, b, dtype):
    """Solved exactly for the rounded data. The condition is that of Skeel, for `x`."""
    P, c, A, b = (_rounded(v, dtype) for v in (P, c, A, b))
    K, r, n = np.block([[P, A.T], [A, np.zeros((len(A), len(A)))]]), np.r_[-c, b], len(c)
    exact = _solve_exactly(K, r)
    objective = float(np.dot([Fraction(v) for v in np.r_[c, -b]], exact) / 2)
    z = exact.astype(float)
    x, terms = z[:n], np.abs(K) @ np.abs(z) + np.abs(r)
    floor = np.finfo(dtype).eps * np.abs(z) @ terms
    return Case((P, c, A, b, b, np.zeros(len(b))), objective, x, np.abs(x).max(), 0, condition=floor)


def least_snap(duration, degree=7, order=4, goal=1.0):
    """`P`, `c`, `A` and `b` for the coefficients of a polynomial that goes from rest to rest."""
    powers = np.arange(degree + 1)

    def derivative(k):
        return np.array([factorial(p) / factorial(p - k) if p >= k else 0 for p in powers])

    exponents = np.maximum(np.add.outer(powers, powers) - 2 * order + 1, 1)
    P = 2 * np.outer(derivative(order), derivative(order)) * duration**exponents / exponents
    A = [derivative(k) * t ** np.maximum(powers - k, 0.0) for t in (0, duration) for k in range(order)]
    return P, np.zeros(degree + 1), np.array(A), goal * np.eye(2 * order)[order]


def polynomials(rng, dtype):
    duration = 10 ** rng.uniform(-1, 1) if dtype == "float32" else 10 ** rng.uniform(-3, 3)
    case = _equality_qp(*least_snap(duration, goal=rng.uniform(0.5, 2)), dtype)
    unit = duration ** -np.arange(8.0)
    condition = case.condition / case.objective / np.finfo(dtype).eps
    return case._replace(x_size=unit * np.abs(case.x / unit).max(), condition=condition)


def parallel_rows(rng, dtype, n=4):
    """The point of least norm on two equalities that are nearly parallel."""
    angle, A = 10 ** -rng.uniform(1, 0.7 * _decades(dtype)), np.zeros((2, n))
    aligned = rng.random() < 0.5  # then no entry is a small difference, and rounding costs nothing
    A[:] = np.eye(n)[0] if aligned else rng.standard_normal(n)
    A[1, 1:] += angle * rng.standard_normal(n - 1)
    case = _equality_qp(2 * np.eye(n), np.zeros(n), A, [rng.integers(2) * 0.5, rng.uniform(1, 2)], dtype)
    return case._replace(condition=case.condition / case.objective / np.finfo(dtype).eps)


def tiny_weights(rng, dtype, n=4):
    """An assignment problem, whose vertices are degenerate, with weights near the rounding of its costs."""
    C = _rounded(rng.uniform(0.1, 1, (n, n)), dtype)
    w = _rounded(10 ** -rng.uniform(5, 1.3 * _decades(dtype)), dtype)
    best = C[scipy.optimize.linear_sum_assignment(C)].sum()
    # The barrier adds about w log(1 / w) for each entry that vanishes.
    return Case(transport(C, np.ones(n), np.ones(n), w), best, objective_floor=-n * n * w * np.log(w))


FAMILIES = {
    family.__name__: family
    for family in (closed_routes, big_m, blocks, cancelling, masses, polynomials, parallel_rows, tiny_weights)
}


def _is_right(case, result):
    x = np.asarray(result.x, float)
    right = case.x is None or (np.abs(x - case.x) <= WRONG * case.x_size).all()
    if case.objective is None:
        return right
    _, _, A, lower, upper, _ = case.arguments
    size = np.abs(A).sum(axis=1) * np.abs(x).max()
    right &= (np.maximum(lower - A @ x, A @ x - upper) <= WRONG * size).all()
    return (
        right and abs(result.objective - case.objective) <= WRONG * abs(case.objective) + case.objective_floor
    )


def verdict(case, result, dtype):
    """ "ok", a complaint that begins with "false", or what became of a problem that is not decided.

    One that the dtype cannot hold may end undecided, which is "beyond the dtype".
    """
    status = Status(result.status)
    if status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.NO_INTERIOR):
        return "ok" if status == case.status else f"false {status.name}"
    right = case.status == Status.SOLVED and _is_right(case, result)
    if status == Status.SOLVED:
        return "ok" if right else "false SOLVED"
    if status == Status.INACCURATE and right:
        return "ok"
    return status.name if case.condition * np.finfo(dtype).eps <= HELD else "beyond the dtype"


def solve(cases, dtype):
    arguments = [np.stack(v).astype(dtype) for v in zip(*(case.arguments for case in cases), strict=True)]
    return (wlcp.solve if len(arguments) == 3 else wlcp.solve_qp)(*arguments)
