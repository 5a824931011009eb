"""Batches of problems that have no solution, each with a ray along which it seems ever closer to one.

All the data is in whole numbers times powers of two, so both dtypes hold it exactly. A generator gives
the entry point, its arguments, a start, and the status that is true.
"""

import numpy as np
from hard_derivatives import times

import wlcp_jax as wlcp
from wlcp_jax import Status

UNITS = ("plain", "overall", "each")
"""None; from 1e-12 to 1e12 for the whole problem; from 1e-4 to 1e4 for each variable and row."""

LEAST_WEIGHT = 100
"""Epsilons of the data's square from which a weight is more than rounding."""


def _units(rng, units, count, n):
    """Of each `x[i]`, and of the products `x * s`."""
    x, s = 2.0 ** rng.integers(-40, 41, (2, count, 1)) if units == "overall" else np.ones((2, count, 1))
    return x * 2.0 ** (rng.integers(-13, 14, (count, n)) * (units == "each")), x * s


def _distance(rng, count, dtype):
    """Mostly where rounding begins to hide the data, and else anywhere."""
    bits, most = np.finfo(dtype).nmant, np.finfo(dtype).maxexp - 64
    return 2.0 ** rng.integers(np.where(rng.random((count, 1)) < 0.8, bits + 8, most))


def _weights(rng, size, dtype):
    least = LEAST_WEIGHT * np.finfo(dtype).eps
    return size**2 * least ** np.maximum(rng.uniform(-0.1, 1.3, size.shape), 0).clip(max=1)


def _whole(rng, *shape):
    """Small whole numbers, of which half of the problems have few."""
    sparse = rng.random(shape[:1] + (1,) * (len(shape) - 1)) < 0.5
    return rng.integers(-3, 4, shape) * (~sparse | (rng.random(shape) < 2 / shape[-1])).astype(float)


def _ray(rng, count, n):
    ray = rng.integers(1, 3, (count, n)) * (np.arange(n) < rng.integers(2, n + 1, (count, 1)))
    ray[:, 0] = 1
    return ray.astype(float)


def _across(ray, A):
    """`A` with its first column changed so that `A @ ray = 0`."""
    return A - times(A, ray)[..., None] * np.eye(ray.shape[1])[0]


def lcp(rng, n, kind, units, count, dtype, boxed=False):
    """`kind` is infeasible or no_interior. Added up along the ray, `Mx + q` does not depend on `x`."""
    ray, G, B = _ray(rng, count, n), _whole(rng, count, n, n), _whole(rng, count, n, n)
    G, B = _across(ray, G + 4 * np.eye(n)), _across(ray, _across(ray, B - B.mT).mT)
    M = G.mT @ G + B * (rng.random((count, 1, 1)) < 0.3)
    x, s = rng.integers(1, 4, (count, n)), rng.integers(1, 4, (count, n)) * (ray == 0)
    if kind == "infeasible":
        x *= rng.random((count, n)) < 1 / n
    q = s - times(M, x)
    sign, bound = (rng.choice([-1, 1], q.shape), rng.integers(-2, 3, q.shape)) if boxed else (1, 0 * x)
    root = np.sqrt(np.maximum(np.einsum("bii->bi", M), 1))
    size = np.abs(np.hstack([(q - times(M, bound)) / root, bound * root])).max(axis=1, keepdims=True)
    w = _weights(rng, np.maximum(size, 1), dtype) * np.ones(n)
    if kind == "infeasible":
        q, w = (
            q - np.ceil(np.abs(q).max(axis=1, keepdims=True) / 4 + 1) * ray,
            w * (rng.random((count, 1)) < 0.3),
        )
    x = x + _distance(rng, count, dtype) * ray
    s = np.where(ray > 0, w / np.maximum(x, 1), s)

    unit, product = _units(rng, units, count, n)
    width = np.where((ray == 0) & (rng.random(q.shape) < 0.5), 8, np.inf)
    lower, upper = np.sort([sign * unit * bound, sign * unit * (bound + width)], axis=0)
    column, row = sign * unit, sign * product / unit
    arguments = row[..., None] * M / column[:, None], row * (q - times(M, bound)), product * w
    start = column * (x + bound), row * s
    if boxed:
        return _solve_boxed, (*arguments, lower, upper), start, Status[kind.upper()]
    return wlcp.solve, arguments, start, Status[kind.upper()]


def _solve_boxed(M, q, w, lower, upper, start):
    return wlcp.solve(M, q, w, lower=lower, upper=upper, start=start)


def box(*options):
    return lcp(*options, boxed=True)


def qp(rng, n, kind, units, count, dtype):
    """`x` can move along the ray for ever. Unless it is unbounded, the last two rows meet or cross."""
    m, ray = 2 * n, _ray(rng, count, n)
    G, A = _across(ray, _whole(rng, count, n, n) + 4 * np.eye(n)), _whole(rng, count, m, n)
    P, level = G.mT @ G * (rng.random((count, 1, 1)) < 0.7), rng.random((count, m, 1)) < 0.5
    level[:, -2:] = True
    A[:, -2, 1] += 7
    A = np.where(level, _across(ray, A), A)
    A *= np.where(times(A, ray) < 0, -1, 1)[..., None]
    A[:, -1] = -A[:, -2]
    x, slack, y = rng.integers(-2, 3, (count, n)), rng.integers(1, 4, (count, m)), np.zeros((count, m))
    if kind != "unbounded":
        slack[:, -2:] = 0 if kind == "no_interior" else -1 - np.abs(times(A, x))[:, -2:] // 4
    lower, upper = times(A, x) - slack, np.where(level[..., 0], times(A, x) + 32, np.inf)
    c = -times(P, x)
    if kind == "unbounded":
        c -= np.ceil(np.abs(c).max(axis=1, keepdims=True) / 4 + 1) * ray
    w, t = np.zeros((count, m)), _distance(rng, count, dtype)
    if kind == "no_interior":  # it is the duals that run out, so x gets a minimum
        P += np.eye(n)
        w += _weights(rng, np.abs(np.hstack([c, lower])).max(axis=1, keepdims=True, initial=1), dtype)
    y[:, -2:] = -t * (kind == "no_interior") - t * (kind == "infeasible") * (rng.random((count, 1)) < 0.5)
    x = x + t * ray * (kind != "no_interior")

    (unit, product), row = _units(rng, units, count, n), _units(rng, units, count, m)[0]
    row = unit[:, :1] if units == "overall" else row
    P, A = product[..., None] * P / unit[..., None] / unit[:, None], row[..., None] * A / unit[:, None]
    arguments = P, product * c / unit, A, row * lower, row * upper, product * w
    return wlcp.solve_qp, arguments, (unit * x, product * y / row), Status[kind.upper()]


MODELS = {"solve": lcp, "box": box, "qp": qp}
