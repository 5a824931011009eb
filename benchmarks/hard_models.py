"""Seeded generators of hard QPs, general forms and markets, each with an independent verdict.

A generator gives the arguments of one problem, and a function from the result and `tol` to "ok", the
name of a status that leaves it undecided, or a complaint that begins with "false".
"""

import common
import numpy as np

from wlcp_jax import Status

SLACK = 100
"""An answer is false if it misses the planted one by this many times `tol`."""

DECADES = 4
"""Units lie this far to either side of 1."""

NOISE = 1e-17
"""What rounding leaves in place of zeros."""

QP_KINDS = ("lp", "definite", "low_rank", "weighted", "crossing", "nearly_crossing", "unbounded")
TWISTS = ("plain", "units", "loose", "sparse", "noisy")
GENERAL_KINDS = ("lp", "degenerate", "mixed_rows", "weighted", "infeasible")
MARKET_KINDS = ("uniform", "ties", "wide_budgets", "units")


def units(rng, count, twist):
    return 10 ** rng.uniform(-DECADES, DECADES, count) if twist == "units" else np.ones(count)


def _rows(rng, m, n, sparse):
    A = rng.standard_normal((m, n))
    if sparse:  # with bounds on variables among the rows
        A *= rng.random((m, n)) < 2 / n
        A[: min(n, m // 2)] = np.eye(n)[: min(n, m // 2)]
    return A


def verdict(result, right, proofs=()):
    """`proofs` maps each status that is true of the problem to whether its certificate holds."""
    status = Status(result.status)
    if status == Status.SOLVED:
        return "ok" if right() else "false SOLVED"
    if status == Status.INACCURATE and proofs:
        return "false INACCURATE"
    if status in (Status.INFEASIBLE, Status.UNBOUNDED, Status.NO_INTERIOR):
        return "ok" if status in proofs and proofs[status]() else f"false {status.name}"
    return status.name


def qp(rng, n, m, kind, twist, tol):
    A, x = _rows(rng, m, n, twist in ("sparse", "noisy")), rng.standard_normal(n) * (rng.random(n) < 0.7)
    if twist == "noisy":
        A += NOISE * rng.standard_normal(A.shape)
    G = rng.standard_normal((n, {"definite": 2 * n, "low_rank": n // 2}.get(kind, 0)))
    P, w = G @ G.T / n, np.zeros(m)
    # 0: at the lower bound, 1: at the upper, 2: an equality, 3: at a bound with no dual, 4: slack.
    role = rng.choice(5, m, p=[0.25, 0.25, 0.1, 0.1, 0.3])
    if kind in ("crossing", "nearly_crossing"):
        A[-2:], role[-2:] = rng.standard_normal(n), 4
        x[0] = 1
    ray = rng.standard_normal(n)
    if kind == "unbounded":
        role = np.where(A @ ray > 0, 0, 1)
    Ax, room = A @ x, np.where(rng.random((2, m)) < 0.5, rng.uniform(0.1, 3, (2, m)), np.inf)
    if kind == "unbounded":
        room[:] = np.inf
    lower, upper = (
        Ax - np.where(np.isin(role, (0, 2, 3)), 0, room[0]),
        Ax + np.where(np.isin(role, (1, 2)), 0, room[1]),
    )
    y = rng.uniform(0.2, 2, m) * np.choose(role, [-1, 1, rng.choice([-1, 1], m), 0, 0])
    if kind == "weighted":
        lower, upper, w = Ax - rng.uniform(0.1, 3, m), Ax + room[1], 10 ** rng.uniform(-3, 1, m)
        y = w / (upper - Ax) - w / (Ax - lower)
    c = -ray if kind == "unbounded" else -P @ x - A.T @ y
    if kind in ("crossing", "nearly_crossing"):
        gap = 10 ** rng.uniform(np.log10(5), 3) * tol * (np.abs(A[-1]) @ np.abs(x) + np.abs(Ax[-1]))
        lower[-2:], upper[-2:] = [Ax[-1] + (gap if kind == "crossing" else -gap), -np.inf], [np.inf, Ax[-1]]
    if twist == "loose" and kind not in ("weighted", "unbounded"):
        far = 10 ** rng.uniform(6, 19, (2, m))
        lower, upper = np.where(lower == -np.inf, -far[0], lower), np.where(upper == np.inf, far[1], upper)
    unit, row = units(rng, n, twist), units(rng, m, twist)

    def is_optimal(result):
        found = result.x * unit
        rows, size = A @ found, 1 + np.abs(x).max()
        feasible = np.maximum(lower - rows, rows - upper).max() <= SLACK * tol * np.abs(A).max() * n * size
        if kind == "weighted":
            return np.abs(rows - Ax).max() <= SLACK**2 * tol * size
        miss = found @ P @ found / 2 + c @ found - x @ P @ x / 2 - c @ x
        return feasible and abs(miss) <= SLACK * tol * size * (1 + np.abs(c).sum() + np.abs(y).sum())

    def is_infeasible(result):
        z = result.certificate * row
        bound = np.where(z > 0, upper, np.where(z < 0, lower, 0)) @ z
        return bound < 0 and (np.abs(z @ A) <= tol * (np.abs(z) @ np.abs(A))).all()

    def is_unbounded(result):
        z = result.ray * unit
        rows, allowed = A @ z, tol * (np.abs(A) @ np.abs(z))
        return (
            c @ z < 0
            and ((rows >= -allowed) | (lower == -np.inf)).all()
            and ((rows <= allowed) | (upper == np.inf)).all()
        )

    def judge(result):
        if kind == "crossing":
            return verdict(result, lambda: False, {Status.INFEASIBLE: lambda: is_infeasible(result)})
        if kind == "unbounded":
            return verdict(result, lambda: False, {Status.UNBOUNDED: lambda: is_unbounded(result)})
        return verdict(result, lambda: is_optimal(result))

    return (unit[:, None] * P * unit, unit * c, row[:, None] * A * unit, row * lower, row * upper, w), judge


def general(rng, n, m, kind, twist, tol):
    """An LP's primal and dual, `Ax = b` and `s + A'y = c`."""
    A, y = rng.standard_normal((m, n)), rng.standard_normal(m)
    if twist in ("sparse", "noisy"):
        A = (A * (rng.random((m, n)) < 2 / n) + 3 * np.eye(m, n))[:, rng.permutation(n)]
    x, s = rng.uniform(0.2, 4, (2, n))
    if kind != "weighted":  # 0: x is zero, 1: s is, 2: both are
        role = rng.choice(3, n, p=[0.5, 0.3, 0.2]) if kind == "degenerate" else rng.permutation(n) < m
        x, s = x * (role == 1), s * (role == 0)
    if twist == "loose":
        s = np.where(
            (x == 0) & (s > 0) & (rng.random(n) < 0.3) & (kind != "mixed_rows"),
            10 ** rng.uniform(6, 12, n),
            s,
        )
    if kind == "infeasible":
        A[0] = np.abs(A[0])
    data = np.block([[A, np.zeros((m, n + m))], [np.zeros((n, n)), np.eye(n), A.T]])
    if twist == "noisy":
        data += NOISE * rng.standard_normal(data.shape)
    planted = np.r_[x, s, y]
    a = data @ planted
    if kind == "infeasible":
        a[0] = -rng.uniform(0.1, 1)
    mix = np.linalg.qr(rng.standard_normal((n + m, n + m)))[0] if kind == "mixed_rows" else np.eye(n + m)
    unit, row = units(rng, n, twist), units(rng, n + m, twist)
    unit = np.r_[unit, 1 / unit, units(rng, m, twist)]

    def meets_the_equations(result):
        found = np.r_[result.x, result.s, result.y] * unit
        # Another vertex of the optimal face may be as far away as the data reaches, but no farther.
        sizes = np.maximum(np.abs(planted), np.minimum(np.abs(found), SLACK * np.abs(a).max()))
        allowed = SLACK * tol * (np.abs(data) @ (sizes + 1))
        signs = min(result.x.min(), result.s.min()) >= 0
        return (
            signs
            and (np.abs(data @ found - a) <= allowed).all()
            and np.allclose(result.x * result.s, x * s, tol, 0)
        )

    def judge(result):
        if kind == "infeasible":
            return verdict(result, lambda: False, {Status.INFEASIBLE: lambda: True})
        return verdict(result, lambda: meets_the_equations(result))

    return (*np.split(row[:, None] * (mix @ data) * unit, [n, 2 * n], axis=1), row * (mix @ a), x * s), judge


def market(rng, buyers, goods, kind, tol):
    U = (
        rng.random((buyers, goods))
        if kind == "uniform"
        else rng.integers(0, 4, (buyers, goods)).astype(float)
    )
    U[np.arange(buyers), rng.integers(goods, size=buyers)] += 1
    budgets = 10 ** rng.uniform(-3, 3, buyers) if kind == "wide_budgets" else np.ones(buyers)
    supply = units(rng, goods, kind)
    U = units(rng, buyers, kind)[:, None] * U / supply

    def judge(result):
        return verdict(
            result,
            lambda: common.market_error(U, budgets, supply, result.prices, result.allocation) <= SLACK * tol,
        )

    return (U, budgets, supply), judge
