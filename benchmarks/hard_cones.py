"""Seeded batches over second-order cones and friction cones, with planted answers and independent
verdicts."""

from functools import partial

import hard_problems
import jax
import numpy as np
import scipy.linalg
import scipy.sparse
from common import BATCH, each
from hard_derivatives import CONDITION, LIMIT, solve_equations, times
from hard_models import verdict

import wlcp_jax as wlcp

PASS = {"float64": 1e-6, "float32": 1e-3}
LAYOUTS = (3, 3, 3, 3), (1, 2, 1, 7, 3, 1, 4), (50, 1, 1, 19)
WEIGHTS = ("zero", "degenerate", "mixed", "positive", "tiny", "wide", "infeasible")
FRICTIONS = ("definite", "low_rank", "ill_conditioned")
ROLES = {"zero": [0, 1, 2], "degenerate": [0, 1, 2, 3, 4, 5], "mixed": [0, 1, 2, 6]}


def split(v, sizes):
    return np.split(v, np.cumsum(sizes)[:-1], axis=-1)


def project(z, w, sizes):
    """The smoothed projection on the cones, from each cone's eigenvalues."""
    parts = []
    for cone, weight in zip(split(z, sizes), np.broadcast_to(w, len(sizes)), strict=True):
        radius = np.linalg.norm(cone[1:])
        larger, smaller = (
            (v + np.sqrt(v * v + 4 * weight)) / 2 for v in (cone[0] + radius, cone[0] - radius)
        )
        parts.append(np.r_[larger + smaller, (larger - smaller) * cone[1:] / (radius or 1)] / 2)
    return np.concatenate(parts)


def cone_error(M, q, w, x, sizes):
    """As `common.wlcp_error`."""
    s = M @ x + q
    s_size = max(np.abs(q).max(), np.abs(s).max()) or 1.0
    x_size = max(np.abs(x).max(), s_size / (np.abs(M).max() or 1.0))
    return np.abs(x / x_size - project(x / x_size - s / s_size, w / x_size / s_size, sizes)).max()


def friction_error(M, q, mu, x, convex):
    """The natural residual of the forces, beside `q`, in units that give each contact a mass of 1."""
    force, velocity, q, diagonal = (v.reshape(len(mu), -1) for v in (x, M @ x + q, q, M.diagonal()))
    root, speed = np.sqrt(diagonal.max(axis=1, keepdims=True)), np.linalg.norm(velocity[:, 1:], axis=1)
    trial = root * force - (velocity + np.outer(mu * speed * (not convex), np.eye(q.shape[1])[0])) / root
    normal, radius = trial[:, 0], np.linalg.norm(trial[:, 1:], axis=1)
    normal = np.maximum(normal + mu * np.maximum(radius - mu * normal, 0) / (1 + mu**2), 0)
    tail = trial[:, 1:] * np.minimum(mu * normal / np.maximum(radius, 1e-300), 1)[:, None]
    return np.linalg.norm(root * force - np.c_[normal, tail]) / (np.linalg.norm(q / root) or 1.0)


def plant(rng, sizes, weights):
    """`x`, `s` and `w`. Unless the weights are in `ROLES`, both are inside every cone."""
    parts = []
    for size in sizes:
        # 0: x is inside, 1: s is, 2: both are on the surface, 3: only x is, 4: only s is, 5: both are at the
        # tip, 6: both are inside.
        role = rng.choice(ROLES.get(weights, [6]))
        x = rng.uniform([1, 0.2], [4, 0.9]) * [role in (0, 2, 3, 6), role in (0, 6)]
        s = rng.uniform([0.2, 1], [0.9, 4]) * [role == 1, role in (1, 2, 4)]
        w = (role == 6) * 10 ** rng.uniform(-2, 1)
        s, t = s if role != 6 else w / x, rng.standard_normal(size - 1)
        x, s = (
            np.r_[v.mean(), (v[0] - v[1]) / 2 * t / np.linalg.norm(t)] if size > 1 else v[:1] for v in (x, s)
        )
        parts.append((x, s, [w]))
    return map(np.concatenate, zip(*parts, strict=True))


def solvable(rng, M, sizes, weights):
    x, s, w = plant(rng, sizes, weights)
    if weights in ("wide", "tiny"):  # a strictly feasible point is enough for any weights
        w = 10 ** (rng.uniform(-6, 6, len(w)) if weights == "wide" else rng.uniform(-14, -8, len(w)))
    return M, s - M @ x, w


def infeasible(rng, M, sizes, is_skew):
    """A planted `y` in the cones has `-M'y` in them, and `q'y` clearly negative."""
    y, v, _ = plant(rng, sizes, "zero")
    while not y.any():
        y, v, _ = plant(rng, sizes, "zero")
    y /= np.linalg.norm(y)
    projector, q = np.eye(len(y)) - np.outer(y, y), rng.standard_normal(len(y))
    M = projector @ M @ projector + is_skew * (np.outer(v, y) - np.outer(y, v))
    M[np.abs(M) < 1e-14] = 0
    return M, q - (q @ y + rng.uniform(0.1, 1)) * y, rng.uniform(0, 2, len(sizes)) * (rng.random() < 0.3)


def matrices(rng, form, kind, n, count):
    """A stack of them, and a function from a dtype to the argument that stands for it."""
    if form == "low_rank":
        diagonal = {"definite": "positive", "low_rank": "zero", "ill_conditioned": "small"}.get(
            kind, "some_zeros"
        )
        G, d = map(
            np.stack, zip(*(hard_problems.low_rank(rng, diagonal, n, 5) for _ in range(count)), strict=True)
        )
        return G @ G.mT + d[..., None] * np.eye(n), lambda dtype: wlcp.LowRank(
            G.astype(dtype), d.astype(dtype)
        )
    if form == "sparse":
        B = rng.standard_normal((n, n)) * (np.abs(np.subtract.outer(range(n), range(n))) <= 1)
        G = B * ((np.arange(n) % 3 > 0) | (kind == "definite")) * (kind != "skew")
        M = G @ G.T + (B - B.T) * (kind in ("skew", "non_symmetric")) + (kind == "definite") * np.eye(n) / 10
        pattern = np.nonzero(np.abs(np.subtract.outer(range(n), range(n))) <= 2)
        return np.broadcast_to(M, (count, n, n)), scipy.sparse.coo_array((M[pattern], pattern)).astype
    M = np.stack([hard_problems.matrix(rng, kind, n) for _ in range(count)])
    return M, M.astype


def verdicts(rng, sizes, form, kind, weights, dtype, count=BATCH, solve=wlcp.solve_cones):
    Ms, given = matrices(rng, form, kind, sum(sizes), count)
    if weights == "infeasible" and form == "dense":
        problems = [infeasible(rng, M, sizes, kind in ("skew", "non_symmetric")) for M in Ms]
        given, proofs = np.stack([problem[0] for problem in problems]).astype, [wlcp.Status.INFEASIBLE]
    else:
        problems, proofs = [solvable(rng, M, sizes, weights) for M in Ms], []
    vectors = (np.stack(v).astype(dtype) for v in list(zip(*problems, strict=True))[1:])
    results = solve(given(dtype), *vectors, cones=sizes)

    def is_right(M, q, w, result):
        return not proofs and cone_error(M, q, w, result.x, sizes) <= PASS[dtype]

    def is_proof(M, q, y):
        outside = max(np.abs(project(v, 0, sizes)).max() for v in (-y, y @ M))
        return q @ y < 0 and outside <= PASS[dtype] * -(q @ y)

    for (M, q, w), result in zip(problems, each(results), strict=True):
        proved = dict.fromkeys(proofs, partial(is_proof, M, q, result.certificate))
        yield verdict(result, partial(is_right, M, q, w, result), proved)


def plant_friction(rng, M, dimension, convex):
    """`q` and `mu` for contacts that are open, that stick and that slide. A sixth have no friction."""
    count = len(M) // dimension
    mu, role = rng.uniform(0.05, 1.5, count) * (rng.random(count) < 5 / 6), rng.integers(3, size=count)
    t, (force, speed) = rng.standard_normal((count, dimension - 1)), rng.uniform(0.2, 3, (2, count))
    t /= np.linalg.norm(t, axis=1, keepdims=True)
    x = np.c_[force, (mu * force * np.where(role == 1, rng.uniform(0, 0.9, count), 1))[:, None] * t]
    normal = mu * speed * convex * (role != 1) + (role == 0) * rng.uniform(0.2, 3, count)
    s = np.c_[normal, -(speed * ((role != 1) | (mu == 0)))[:, None] * t]
    return s.ravel() - M @ (x * (role > 0)[:, None]).ravel(), mu


def friction_verdicts(rng, contacts, dimension, kind, convex, dtype, count=BATCH, solve=wlcp.solve_friction):
    M = np.stack([hard_problems.matrix(rng, kind, contacts * dimension) for _ in range(count)])
    q, mu = map(np.stack, zip(*(plant_friction(rng, one, dimension, convex) for one in M), strict=True))
    for i, result in enumerate(each(solve(*(v.astype(dtype) for v in (M, q, mu)), convex=convex))):
        error = friction_error(M[i], q[i], mu[i], result.x, convex)
        yield verdict(result, lambda error=error: error <= PASS[dtype])


def _arrow(v, sizes):
    """The matrix of Jordan's product with `v`."""
    blocks = [cone[0] * np.eye(len(cone)) for cone in split(v, sizes)]
    for block, cone in zip(blocks, split(v, sizes), strict=True):
        block[0] = block[:, 0] = cone
    return scipy.linalg.block_diag(*blocks)


def derivative_verdicts(rng, sizes, form, kind, weights, dtype, count=BATCH):
    """The change of `s` as `q` and `w` move, in both modes. Among many answers, `q` moves within `M`'s
    range."""
    M, given = matrices(rng, form, kind, sum(sizes), count)
    x, s, w = map(np.stack, zip(*(plant(rng, sizes, weights) for _ in M), strict=True))
    dq, dw, pull = rng.standard_normal(x.shape), rng.random(w.shape), rng.standard_normal(x.shape)
    X, S = (np.stack([_arrow(v, sizes) for v in vs]) for vs in (x, s))
    values = np.linalg.svd(S + X @ M, compute_uv=False)
    is_many = (values[:, -1] < 1e-12 * values[:, 0])[:, None]
    dq, dw, heads = (
        np.where(is_many, times(M, dq), dq),
        dw * (~is_many | (w > 0)),
        np.cumsum((0, *sizes[:-1])),
    )
    dx, size, condition = solve_equations(S + X @ M, dw @ np.eye(x.shape[1])[heads] - times(X, dq))
    ds, matrix = times(M, dx) + dq, given(dtype)

    def solve(q, w):
        result = wlcp.solve_cones(matrix, q, w, cones=sizes)
        return result.s, result.status

    data = [v.astype(dtype) for v in (s - times(M, x), w)]
    _, forward, status = jax.linearize(solve, *data, has_aux=True)
    by_q, by_w = map(np.float64, jax.linear_transpose(forward, *data)(pull.astype(dtype)))
    slope = (by_q * dq).sum(axis=1) + np.where(dw == 0, 0, by_w * dw).sum(axis=1)
    misses = (
        np.abs(forward(dq.astype(dtype), dw.astype(dtype)) - ds).max(axis=1),
        np.abs(slope - (pull * ds).sum(axis=1)) / np.abs(pull).sum(axis=1),
    )
    allowed = LIMIT[dtype] * np.maximum(condition / CONDITION, 1) * np.maximum(size, np.abs(dq).max(axis=1))
    for code, miss, limit in zip(status.tolist(), np.max(misses, axis=0), allowed, strict=True):
        yield (
            wlcp.Status(code).name
            if code
            else "NaN"
            if np.isnan(miss)
            else "ok"
            if miss <= limit
            else "false derivative"
        )
