"""Seeded families of derivatives on the edge of feasibility, where only one side of a change has an answer.

The active rows are dependent, and their forces can all grow without limit. The least forces are planted, and
the expected change is that of the rows which bear them. `hard_limits` checks it.
"""

from functools import partial

import hard_limits
import numpy as np
from hard_limits import Case, definite, only, side_by_side, size_of, whole

import wlcp_jax as wlcp


def _independent(rng, count, n):
    while np.linalg.cond(B := whole(rng, count, n)) > 10 or not B.any():
        pass
    return B


def _jammed_rows(rng, count, n):
    """`count + 1` rows with a positive combination that is zero, and forces on all but one of them."""
    B = _independent(rng, count, n)
    forces = rng.integers(1, 4, count + 1) * (np.arange(count + 1) != rng.integers(count + 1))
    return np.vstack([B, -rng.integers(1, 3, count) @ B]), forces.astype(float)


def _held_by(P, rows, dc, d_rows):
    K = np.block([[P, -rows.T], [rows, np.zeros((len(rows),) * 2)]])
    return np.linalg.solve(K, np.r_[-dc, d_rows])[: len(P)]


def budget(rng, dtype, n=4):
    """A QP or an LP with a budget of zero, or two opposite rows. Its bounds give way as its costs move."""
    count = rng.integers(1, n + 1)
    (rows, y), x = _jammed_rows(rng, count, n), whole(rng, n) * rng.integers(2)
    P = definite(rng, n) / 16 * (count < n or rng.random() < 0.5)
    A, idle = np.vstack([rows, whole(rng, 2 * n - len(y), n)]), np.arange(2 * n) >= len(y)
    arguments = P, rows.T @ y - P @ x, A, A @ x - idle, np.full(2 * n, np.inf), np.zeros(2 * n)
    dc, d_lower = rng.standard_normal(n), -rng.random(2 * n)
    dx = _held_by(P, rows[y > 0], dc, d_lower[: len(y)][y > 0])
    return Case(arguments, only(arguments, {1: dc, 3: d_lower}), dx, size_of(dx))


def budget_blocks(rng, dtype):
    """Two independent ones, in other units. The robust method's forces in the second are far from the least.

    They are as large as those of the first, and must still hold the least ones in their last digits.
    """
    x, c = 2.0 ** -rng.integers(np.finfo(dtype).nmant // 4, size=2)
    return side_by_side(budget(rng, dtype, 2), budget(rng, dtype, 2), (c / x, c, 1, x, x, x * c), (x,))


def jammed(rng, dtype, n=8, rank=3):
    """Contacts that hold a body from all sides, and whose gaps open. Only `s` is unique."""
    rows, x = _jammed_rows(rng, rng.integers(1, rank + 1), rank)
    G, s = np.vstack([rows, whole(rng, n - len(x), rank)]), 1.0 * (np.arange(n) >= len(x))
    arguments, dq = (G @ G.T, s - G @ rows.T @ x, np.zeros(n)), rng.random(n)
    ds = G @ _held_by(np.eye(rank), rows[x > 0], np.zeros(rank), -dq[: len(x)][x > 0]) + dq
    return Case(
        arguments, only(arguments, {1: dq}), np.r_[0 * ds, ds], np.r_[np.full(n, np.inf), size_of(ds)]
    )


def radius(rng, dtype, n=4, size=3):
    """A QP with `norm(B (x - centre)) <= 0`, whose radius grows. An equality may cut through that ball.

    The variables are `x`, the equality's dual, and the cone's.
    """
    P, B, centre = definite(rng, n) / 16, _independent(rng, size, n), whole(rng, n) * rng.integers(2)
    while not np.cross(*(pair := whole(rng, 2, size))).any():
        pass
    y, cut = np.cross(*pair) / 4, pair[0] @ B * rng.integers(2)
    A, head = np.vstack([cut, np.zeros(n), B]), np.arange(n + size + 2) == n + 1
    M = np.block([[P, -A.T], [A, np.zeros((len(A),) * 2)]])
    q = np.r_[B.T @ y + whole(rng) * cut - P @ centre, -A @ centre]
    dx = _held_by(P, B, np.zeros(n), -y / np.linalg.norm(y))
    return Case((M, q), (0 * M, 1.0 * head), dx, size_of(dx))


def _solve_cones(M, q, n=4, **options):
    cones = [1] * (n + 1) + [q.shape[-1] - n - 1]
    result = wlcp.solve_cones(M, q, cones=cones, free=np.equal(cones, 1), **options)
    return result.x[:, :n], result.status


FAMILIES = {family.__name__: family for family in (budget, budget_blocks, jammed, radius)}


def verdicts(rng, family, is_robust, dtype, count):
    """The default method often returns the least forces, and the robust one never does.

    Its forces may be a thousand times the least, which float32 cannot resolve. It is named only in float64.
    """
    solve = _solve_cones if family == "radius" else hard_limits.solve
    solve = partial(solve, method=wlcp.PredictorCorrector() if is_robust and dtype == "float64" else None)
    return hard_limits.check(rng, [FAMILIES[family](rng, dtype) for _ in range(count)], dtype, solve)
