"""Seeded QPs with soft rows and bounds on the variables, in the manner of `hard_models`."""

import hard_models
import numpy as np
from hard_models import SLACK, verdict

import wlcp_jax as wlcp
from wlcp_jax import Status

KINDS = ("lp", "definite", "low_rank", "weighted", "infeasible", "unbounded", "no_interior")
TWISTS = ("plain", "units", "loose", "steep")


def solve(G, d, c, A, lower, upper, w, penalty, *bounds, factored=False, **options):
    P = wlcp.LowRank(G, d) if factored else G @ G.mT + d[..., None] * np.eye(d.shape[-1], dtype=d.dtype)
    return wlcp.solve_qp(P, c, A, lower, upper, w, penalty=penalty, bounds=bounds, **options)


def _plant(rng, values, penalty, far):
    """Bounds around these values, and duals that go with them."""
    count, is_soft = len(values), penalty < np.inf
    # 0: slack, 1: at a bound, 2: an equality, 3: at a bound with no dual; and only if it is soft,
    # 4: violated, 5: a violated equality, 6: at a bound with its whole penalty.
    role = np.where(is_soft, rng.choice(7, count), rng.choice(4, count, p=[0.5, 0.3, 0.1, 0.1]))
    sign, gap = rng.choice([-1.0, 1], count), rng.uniform(0.1, 3, count)
    near = values + sign * np.choose(role, [gap, 0, 0, 0, -gap, -gap, 0])
    width = np.where(rng.random(count) < 0.5, gap + rng.uniform(0.1, 3, count), far)
    other = np.where(np.isin(role, (2, 5)), near, near - sign * width)
    force = np.minimum(rng.uniform(0.2, 2, count), penalty * rng.uniform(0.1, 0.9, count))
    y = sign * np.choose(role, [0, force, force, 0, penalty, penalty, penalty])
    return np.minimum(near, other), np.maximum(near, other), y


def _plant_weighted(rng, values, penalty):
    """Each row has one side. A soft one may be violated."""
    count, is_soft = len(values), penalty < np.inf
    w, sign = 10 ** rng.uniform(-3, 0, count), rng.choice([-1.0, 1], count)
    force = np.where(is_soft, penalty * rng.uniform(0.05, 0.95, count), rng.uniform(0.2, 2, count))
    near = values + sign * (w / force - w / (penalty - force))
    return np.where(sign < 0, near, -np.inf), np.where(sign > 0, near, np.inf), sign * force, w


def qp(rng, n, m, kind, twist, tol):
    """The bounds are planted as `n` more rows, and `P` is `GG' + diag(d)`."""
    C, x = np.vstack([rng.standard_normal((m, n)), np.eye(n)]), rng.standard_normal(n) * (rng.random(n) < 0.7)
    G = rng.standard_normal((n, max(n // 3, 1))) * (kind not in ("lp", "unbounded"))
    d = rng.uniform(0.1, 1, n) * (kind in ("definite", "infeasible"))
    penalty = 10 ** (rng.uniform(1, 4, m) if twist == "steep" else rng.uniform(-1, 1, m))
    penalty = np.r_[np.where(rng.random(m) < 0.7, penalty, np.inf), np.full(n, np.inf)]
    far = 10 ** rng.uniform(6, 19, m + n) if twist == "loose" else np.inf
    lower, upper, y, w = *_plant(rng, C @ x, penalty, far), np.zeros(m + n)
    if kind in ("weighted", "no_interior"):
        lower, upper, y, w = _plant_weighted(rng, C @ x, penalty)
    c, ray = -G @ (G.T @ x) - d * x - C.T @ y, rng.standard_normal(n)
    if kind in (
        "infeasible",
        "no_interior",
    ):  # the first row asks for more than the box has, or for all of it
        C[0], penalty[0], w[0], upper[0] = rng.integers(1, 5, n) * rng.choice([-1, 1], n), np.inf, 0, np.inf
        lower[m:], upper[m:] = rng.integers(-8, 0, n) / 4, rng.integers(1, 9, n) / 4
        most = np.maximum(C[0] * lower[m:], C[0] * upper[m:]).sum()
        lower[0], penalty[1:m] = most * (1 + (kind == "infeasible") * 10 ** rng.uniform(-3, 0)), 1.0
    if kind == "unbounded":  # the cost falls faster than the penalties rise
        is_free = penalty == np.inf
        lower, upper = (
            np.where(is_free & (C @ ray < 0), -np.inf, lower),
            np.where(is_free & (C @ ray > 0), np.inf, upper),
        )
        c = -ray * (1 + 2 * np.where(is_free, 0, penalty) @ np.abs(C @ ray)) / (ray @ ray)
    unit, row = hard_models.units(rng, n, twist), hard_models.units(rng, m, twist)
    if kind == "no_interior":  # rounding would decide it
        unit, row = (2 ** np.round(np.log2(v)) for v in (unit, row))
    scale = np.r_[row, 1 / unit]

    def violation(x):
        return np.maximum(np.maximum(lower - C @ x, C @ x - upper), 0)

    def objective(x):
        return (
            (G.T @ x) @ (G.T @ x) / 2 + d @ x**2 / 2 + c @ x + np.nan_to_num(penalty, posinf=0) @ violation(x)
        )

    def is_optimal(result):
        found, size = result.x * unit, 1 + np.abs(x).max()
        if kind == "weighted":
            return np.abs(found - x).max() <= SLACK**2 * tol * size * max(1, np.abs(y).max())
        allowed = SLACK * tol * size * (1 + np.abs(c).sum() + np.abs(y).sum())
        feasible = violation(found)[penalty == np.inf].max() <= SLACK * tol * np.abs(C).max() * n * size
        return (
            feasible and max(abs(v - objective(x)) for v in (objective(found), result.objective)) <= allowed
        )

    def is_infeasible(result):
        z = result.certificate * scale
        bound = np.where(z > 0, upper, np.where(z < 0, lower, 0)) @ z
        return (
            bound < 0
            and not z[penalty < np.inf].any()
            and (np.abs(z @ C) <= tol * (np.abs(z) @ np.abs(C))).all()
        )

    def is_unbounded(result):
        z = result.ray * unit
        rows = np.where(np.abs(C @ z) > tol * (np.abs(C) @ np.abs(z)), C @ z, 0)
        crosses = np.where(rows > 0, upper < np.inf, (rows < 0) & (lower > -np.inf))
        return c @ z + penalty[crosses] @ np.abs(rows[crosses]) < 0

    def judge(result):
        rounding = tol * np.abs(result.x * unit)
        if not ((lower[m:] - rounding <= result.x * unit) & (result.x * unit <= upper[m:] + rounding)).all():
            return "false x, outside its bounds"
        proofs = {
            "infeasible": {Status.INFEASIBLE: lambda: is_infeasible(result)},
            "unbounded": {Status.UNBOUNDED: lambda: is_unbounded(result)},
            "no_interior": {Status.NO_INTERIOR: lambda: True},
        }.get(kind, ())
        return verdict(result, lambda: not proofs and is_optimal(result), proofs)

    low, high = scale * lower, scale * upper
    A = row[:, None] * C[:m] * unit
    return (
        unit[:, None] * G,
        unit**2 * d,
        unit * c,
        A,
        low[:m],
        high[:m],
        w,
        penalty[:m] / row,
        low[m:],
        high[m:],
    ), judge
