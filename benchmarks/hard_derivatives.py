"""Batches with planted answers, whose derivatives follow from each model's own equations in NumPy.

A generator gives a `Case`. Each problem of a batch moves one of its arguments, and a matrix that the
batch shares moves for all of them. Where the answer is one of many, only changes that keep its active
rows consistent are made, and only what is unique is compared.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import hard_problems
import numpy as np
from jax.experimental.sparse import BCOO

import wlcp_jax as wlcp

LIMIT, CONDITION = {"float64": 1e-5, "float32": 1e-2}, 1e3
"""The error allowed up to this condition. Beyond it, the two may grow together."""

ZERO = 1e-2
"""A derivative may be zero, so its error is taken against at least this share of the whole change."""

LCP_KINDS = ("definite", "skew", "non_symmetric", "nearly_skew", "small_diagonal", "singular", "units")
LOW_RANK_KINDS = ("definite", "small_diagonal", "some_zeros", "singular", "units")
QP_KINDS = ("plain", "vertex", "degenerate", "redundant", "homogeneous", "units")
MARKET_KINDS = ("forest", "ties")


class Case(NamedTuple):
    solve: Callable
    """From the arguments to the outputs that are compared, and the status."""
    arguments: tuple
    changes: tuple
    expected: tuple
    size: np.ndarray
    """Of the change in all the unknowns."""
    condition: np.ndarray
    units: tuple
    """Of each output."""
    place_of_w: int = -1
    """Among the arguments."""


def times(M, v):
    return (M @ v[..., None])[..., 0]


def diag(v):
    return v[..., None] * np.eye(v.shape[-1])


def solve_equations(K, r):
    """A solution of consistent equations, its size, and their condition once equilibrated (Ruiz)."""
    columns = np.ones_like(r)
    for _ in range(30):
        by_row, by_column = (np.sqrt(np.abs(K).max(axis)) for axis in (-1, -2))
        by_row, by_column = (np.where(v > 0, v, 1) for v in (by_row, by_column))
        K, r, columns = K / by_row[..., None] / by_column[:, None], r / by_row, columns / by_column
    U, values, Vt = np.linalg.svd(K)
    kept = values > 1e-14 * values[:, :1]
    z = columns * times(Vt.mT, np.where(kept, times(U.mT, r), 0) / np.where(kept, values, 1))
    return z, np.abs(z).max(axis=1), values[:, 0] / np.where(kept, values, np.inf).min(axis=1)


def one_each(rng, changes, count):
    """Keep one change for each problem. Those that the batch shares are kept in half of the batches."""
    chosen, keep_shared = rng.integers(len(changes), size=count), rng.random() < 0.5
    return [
        v * ((chosen == i).reshape(-1, *[1] * (v.ndim - 1)) if len(v) == count else keep_shared)
        for i, v in enumerate(changes)
    ]


class Rows(NamedTuple):
    """Values between two bounds, and their forces `s`."""

    above: np.ndarray
    below: np.ndarray
    w: np.ndarray
    s: np.ndarray

    @staticmethod
    def plant(rng, active, weight, two_sided):
        """`active` rows are at a bound, or with a weight near one."""
        shape = active.shape
        force, gap = rng.uniform(0.2, 2, (2, *shape))
        w = weight * rng.uniform(0.5, 2, shape)
        near = np.where(active, w / force, gap)
        far = np.where(two_sided & (rng.random(shape) < 0.5), rng.uniform(2, 4, shape), np.inf)
        s = np.where(active, force, w / gap) - w / far
        low = ~np.asarray(two_sided) | (rng.random(shape) < 0.5)
        return Rows(np.where(low, near, far), np.where(low, far, near), w, np.where(low, s, -s))

    def linearised(self, dw, d_lower, d_upper):
        """`(a, b, c)` with `a dv + b ds = c`, from `s = w / above - w / below`."""
        held = np.minimum(self.above, self.below) == 0
        up, down = (1 / np.where(gap > 0, gap, np.inf) for gap in (self.above, self.below))
        moved = np.where(self.above == 0, d_lower, d_upper) + dw / np.where(held, self.s, 1)
        soft = dw * (up - down) + self.w * (up**2 * d_lower + down**2 * d_upper)
        return np.where(held, 1, self.w * (up**2 + down**2)), 1.0 * ~held, np.where(held, moved, soft)


def _weight(rng, weighted, count):
    return weighted * 10 ** rng.uniform(-3, 0, (count, 1))


def _units(rng, kind, length):
    return 2.0 ** rng.integers(-12, 13, length) if kind == "units" else np.ones(length)


def _matrix(rng, kind, n, tiny):
    if kind == "nearly_skew":
        return hard_problems.matrix(rng, "skew", n) + tiny ** rng.random() * np.eye(n)
    if kind == "small_diagonal":
        root = tiny ** (rng.random(n) * (rng.random(n) < 0.3) / 4)
        return root[:, None] * hard_problems.matrix(rng, "definite", n) * root
    if kind == "singular":
        G = rng.integers(-2, 3, (n, n // 2)) + 3 * np.eye(n, n // 2)
        return G @ G.T / 8
    return hard_problems.matrix(rng, "non_symmetric" if kind == "units" else kind, n)


def _factor_and_diagonal(rng, kind, n, r, tiny):
    """Side by side, in whole eighths, so that a singular matrix is singular in both dtypes."""
    G, d = (rng.integers(-2, 3, (n, r)) + 3 * np.eye(n, r)) / 8, rng.uniform(0.02, 0.2, n)
    scales = {"small_diagonal": tiny ** (rng.random() / 2), "some_zeros": np.arange(n) > 0, "singular": 0}
    G[0, 0] = 1
    return np.column_stack([G, d * scales.get(kind, 1)])


def _low_rank(solve, parts, *rest):
    return solve(wlcp.LowRank(parts[..., :-1], parts[..., -1]), *rest)


def lcp(rng, n, kind, weighted, shared, count, eps, form, rank=None):
    """`form` is plain, free, boxed or sparse. With a `rank`, the matrix is a `LowRank`."""
    matrices = range(1 if shared or form == "sparse" else count)
    if rank:
        parts = np.stack([_factor_and_diagonal(rng, kind, n, rank, eps) for _ in matrices])
        M = parts[..., :-1] @ parts[..., :-1].mT + diag(parts[..., -1])
    else:
        M = parts = np.stack([_matrix(rng, kind, n, eps) for _ in matrices])
    pattern = np.ones((n, n), bool)
    if form == "sparse":
        pattern = np.abs(np.subtract.outer(range(n), range(n))) <= 2
        K = np.triu(rng.standard_normal((n, n)), 1) * pattern
        M = (K - K.T + np.diag(rng.uniform(0.5, 1, n)) * (eps**0.5 if kind == "nearly_skew" else 1))[None]
    free = (np.arange(n) >= n - 2) & (form == "free")
    active = (rng.random((count, n)) < 0.4) & ~free
    if kind in ("skew", "nearly_skew"):  # a skew matrix of odd order is singular
        active[:, 0] = (n - 1 - active[:, 1:].sum(axis=1)) % 2 == 0
    rows = Rows.plant(rng, active, _weight(rng, weighted, count) * ~free, form == "boxed")
    x = rng.uniform(-2, 2, (count, n)) if form == "boxed" else rows.above - 1.0 * free
    bounds = [x - rows.above, x + rows.below] * (form == "boxed")
    arguments = [parts if rank else M, rows.s - times(M, x), rows.w, *bounds]

    changes = [rng.standard_normal(v.shape) for v in arguments]
    changes[0] *= 1 if rank else pattern
    changes[2] = np.abs(changes[2]) * ~free * (rows.w if weighted else 1)
    many = kind == "singular" and form != "sparse" and (form == "free" or not weighted)
    if many:
        changes[:3] = 0 * changes[0], times(M, changes[1]) + active * changes[1], 0 * rows.w
    dM, dq, dw, *d_bounds = changes = one_each(rng, changes, count)
    if rank:
        dM = dM[..., :-1] @ parts[..., :-1].mT + parts[..., :-1] @ dM[..., :-1].mT + diag(dM[..., -1])
    a, b, c = rows.linearised(dw, *(d_bounds or (0, 0)))
    pushed = times(dM, x) + dq
    dx, size, condition = solve_equations(diag(a) + b[..., None] * M, c - b * pushed)
    ds = times(M, dx) + pushed

    unit = _units(rng, kind, n)
    by_matrix = np.column_stack([unit] * rank + [unit**2]) if rank else unit[:, None] * unit
    units = [by_matrix, unit, 1, 1 / unit, 1 / unit]
    arguments, changes = ([v * u for v, u in zip(vs, units, strict=False)] for vs in (arguments, changes))
    if form == "sparse":
        arguments[0], changes[0] = arguments[0][:, pattern], changes[0][:, pattern]
    if len(M) == 1:
        arguments[0], changes[0] = arguments[0][0], changes[0][0]
    return Case(
        (LOW_RANK_SOLVERS if rank else LCP_SOLVERS)[form],
        tuple(arguments),
        tuple(changes),
        (None if many else dx, ds),
        np.maximum(size, np.abs(pushed).max(axis=1)),
        condition,
        (1 / unit, unit),
        place_of_w=2,
    )


def _x_and_s(result):
    return (result.x, result.s), result.status


def _banded(entries, q, w):
    n = q.shape[1]
    indices = np.argwhere(np.abs(np.subtract.outer(range(n), range(n))) <= 2)
    matrix = BCOO((entries, indices), shape=(n, n))
    matrix.indices = indices  # so that the pattern stays known under jit
    return _x_and_s(wlcp.solve(matrix, q, w))


LCP_SOLVERS = {
    "plain": lambda M, q, w: _x_and_s(wlcp.solve(M, q, w)),
    "free": lambda M, q, w: _x_and_s(wlcp.solve(M, q, w, free=np.arange(q.shape[1])[::-1] < 2)),
    "boxed": lambda M, q, w, lower, upper: _x_and_s(wlcp.solve(M, q, w, lower=lower, upper=upper)),
    "sparse": _banded,
}
LOW_RANK_SOLVERS = {form: partial(_low_rank, solve) for form, solve in LCP_SOLVERS.items()}


def _solve_qp(*arguments):
    result = wlcp.solve_qp(*arguments)
    return (result.x, result.y), result.status


def qp(rng, n, m, kind, weighted, shared, count, eps):
    """The curvature goes from 1 down to `eps` where the rows fix `x`, and to its root where they do not."""
    matrices = 1 if shared else count
    exact = kind in ("degenerate", "redundant", "homogeneous")
    A = rng.integers(-3, 4, (matrices, m, n)) / 2 if exact else rng.standard_normal((matrices, m, n))
    A[:, 3:][:, :n] += 4 * np.eye(n) * exact
    least = eps if kind == "vertex" or weighted else eps**0.4
    curvature = least ** rng.random((matrices, 1, 1))
    P = curvature * np.stack([hard_problems.matrix(rng, "definite", n) + np.eye(n) / 4 for _ in A])
    equal = (np.arange(m) < 3) & (kind == "redundant")
    if kind == "redundant":
        A[:, 2] = A[:, 0] - A[:, 1]
    held = {"vertex": n, "degenerate": n + 2, "homogeneous": n + 1}.get(kind, rng.integers(n - 1, size=count))
    active = rng.permuted(np.tile(np.arange(m), (count, 1)), axis=1) < np.reshape(held, (-1, 1))
    rows = Rows.plant(rng, active, _weight(rng, weighted, count) * ~equal, True)
    rows = Rows(*(np.where(equal, value, v) for value, v in zip((0, 0, 0, 1), rows, strict=True)))
    x = rng.integers(-8, 9, (count, n)) / 4 * (kind != "homogeneous")
    Ax = times(A, x)
    arguments = [P, times(A.mT, rows.s) - times(P, x), A, Ax - rows.above, Ax + rows.below, rows.w]

    dP, dc, dA, d_lower, d_upper, dw = (rng.standard_normal(v.shape) for v in arguments)
    dP, dw = curvature * (dP + dP.mT), np.abs(dw) * ~equal * (rows.w if weighted else 1)
    many = exact and (kind == "redundant" or not weighted)
    if many:
        dA, dw, d_lower = A @ rng.standard_normal(P.shape), dw * weighted, times(A, dc)
    dP, dc, dA, d_lower, d_upper, dw = one_each(rng, [dP, dc, dA, d_lower, d_upper, dw], count)
    d_upper = d_lower if many else d_upper
    a, b, c = rows.linearised(dw, d_lower, d_upper)
    P_each, A_each = (np.broadcast_to(v, (count, *v.shape[1:])) for v in (P, A))
    K = np.block([[P_each, -A_each.mT], [a[..., None] * A, diag(b)]])
    r = np.hstack([times(dA.mT, rows.s) - times(dP, x) - dc, c - a * times(dA, x)])
    z, size, condition = solve_equations(K, r)

    unit, row = _units(rng, kind, n), _units(rng, kind, m)
    units = [unit[:, None] * unit, unit, row[:, None] * unit, row, row, 1]
    arguments, changes = (
        tuple((v * u)[0] if len(v) == 1 else v * u for v, u in zip(vs, units, strict=True))
        for vs in (arguments, (dP, dc, dA, d_lower, d_upper, dw))
    )
    expected = z[:, :n], None if many else -z[:, n:]
    return Case(_solve_qp, arguments, changes, expected, size, condition, (1 / unit, 1 / row))


def _solve_general(*arguments):
    result = wlcp.solve_general(*arguments)
    return (result.x, result.s, result.y), result.status


def general(rng, n, m, kind, weighted, shared, count, eps):
    """An LP's or a QP's primal and dual, in mixed rows."""
    matrices = 1 if shared else count
    A = rng.standard_normal((matrices, m, n))
    H = np.stack([hard_problems.matrix(rng, "definite", n) * (kind == "qp") for _ in A])
    zero, eye = np.zeros((matrices, m, n + m)), np.tile(np.eye(n), (matrices, 1, 1))
    mix = np.linalg.qr(rng.standard_normal((matrices, n + m, n + m)))[0]
    data = mix @ np.block([[A, zero], [-H, eye, A.mT]])
    active = rng.permuted(np.tile(np.arange(n), (count, 1)), axis=1) >= m
    x, _, w, s = Rows.plant(rng, active, _weight(rng, weighted, count), False)
    v = np.hstack([x, s, rng.standard_normal((count, m))])
    arguments = [*np.split(data, [n, 2 * n], axis=2), times(data, v), w]
    changes = [rng.standard_normal(v.shape) for v in arguments]
    changes[-1] = np.abs(changes[-1]) * (w if weighted else 1)
    changes = one_each(rng, changes, count)
    K = np.block([[data * np.ones((count, 1, 1))], [diag(s), diag(x), np.zeros((count, n, m))]])
    r = np.hstack([changes[3] - times(np.concatenate(changes[:3], axis=2), v), changes[4]])
    z, size, condition = solve_equations(K, r)
    arguments, changes = (tuple(v[0] if len(v) == 1 else v for v in vs) for vs in (arguments, changes))
    expected = tuple(np.split(z, [n, 2 * n], axis=1))
    return Case(_solve_general, arguments, changes, expected, size, condition, (1, 1, 1))


def _solve_market(*arguments):
    result = wlcp.fisher_market(*arguments)
    return (result.prices, result.allocation), result.status


def market(rng, buyers, goods, kind, weighted, shared, count, eps):
    """Purchases form a tree, or with ties have cycles. Powers of two keep the ties exact."""
    matrices = 1 if shared else count
    bought = np.zeros((matrices, buyers, goods), bool)
    for links in bought:
        links[range(buyers), np.r_[range(goods), rng.integers(goods, size=buyers - goods)]] = True
        links[range(1, goods), rng.integers(range(1, goods))] = True
    bought |= (kind == "ties") & (rng.random(bought.shape) < 0.3)
    p, beta = rng.integers(2, 9, (matrices, 1, goods)) / 4, 2.0 ** rng.integers(-2, 3, (matrices, buyers, 1))
    U = p / beta * np.where(bought, 1, rng.uniform(0.1, 0.9, bought.shape))
    X = bought * rng.uniform(0.2, 1, (count, buyers, goods))
    arguments = [U, (p * X).sum(axis=2), X.sum(axis=1)]
    changes = [rng.standard_normal(v.shape) * v for v in arguments]
    changes[0] *= kind != "ties"
    dU, d_budgets, d_supply = changes = one_each(rng, changes, count)

    def linearised(z):
        dX, d_beta, dp = np.split(z, [buyers * goods, buyers * goods + buyers])
        dX = dX.reshape(buyers, goods) + 0 * X
        pairs = np.where(bought, dp - d_beta[:, None] * U, dX).reshape(count, -1)
        return np.hstack([pairs, (p * dX + dp * X).sum(axis=2), dX.sum(axis=1)])

    K = np.stack(list(map(linearised, np.eye(buyers * goods + buyers + goods))), axis=2)
    r = np.hstack([(bought * beta * dU + 0 * X).reshape(count, -1), d_budgets, d_supply])
    z, size, condition = solve_equations(K, r)
    expected = z[:, -goods:], None if kind == "ties" else z[:, : buyers * goods].reshape(X.shape)
    arguments, changes = (tuple(v[0] if len(v) == 1 else v for v in vs) for vs in (arguments, changes))
    return Case(_solve_market, arguments, changes, expected, size, condition, (1, 1), place_of_w=1)
