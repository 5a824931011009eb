"""Seeded families of derivatives at degenerate answers, with stiff parts, or in blocks of very different
size.

The data is in small whole numbers and powers of two, so both dtypes hold the degeneracy exactly. The expected
change comes from a formula in NumPy. Where zero weights move, the analytic centre is planted: it is the point
at which the inverses of the forces are the slopes of their rows along one direction.
"""

import itertools
from typing import NamedTuple

import hard_scales
import jax
import numpy as np
from scipy.linalg import block_diag

import wlcp_jax as wlcp

WRONG = 1e-2
"""A finite derivative that is off by this share is wrong."""

_LEAST_SIZE = 0.1
"""A derivative may be zero, so its error is taken against at least this, in its block's units."""

_STIFFNESS_BITS = {"float64": 33, "float32": 11}
"""About 1e10 in float64. In each dtype, rounding then leaves three or four digits."""


class Case(NamedTuple):
    arguments: tuple
    """Of `solve_qp`, whose output is `x`; or if there are three, of `solve`, whose output is `x` and `s`."""
    changes: tuple
    expected: np.ndarray
    size: np.ndarray
    """What the error of each output is measured against. It is infinite for one that is not unique."""
    readout: np.ndarray | None = None
    """If given, the matrix that takes the output to what is compared."""


def size_of(expected):
    return np.full(len(expected), max(np.abs(expected).max(), _LEAST_SIZE))


def only(arguments, changes):
    return tuple(changes.get(i, np.zeros_like(v)) for i, v in enumerate(arguments))


def whole(rng, *shape):
    return rng.integers(-3, 4, shape).astype(float)


def definite(rng, n):
    G = whole(rng, n, n)
    return G @ G.T + 4 * np.eye(n)


def _dependent_rows(rng, count, n):
    """More rows than columns, the forces on them at the centre, and their `dw` to least squares."""
    while True:
        A = whole(rng, count, n)
        slopes = A @ rng.standard_normal(n)
        if np.abs(slopes).min() > 0.2 and np.linalg.cond(A / slopes[:, None]) < 30:
            A, dw = A * np.sign(slopes)[:, None], rng.random(count)
            return A, 1 / np.abs(slopes), dw, np.linalg.lstsq(A / np.abs(slopes)[:, None], dw)[0]


def vertex(rng, dtype, n=4):
    """An LP or a QP whose answer is held by more rows than it has variables, moved by its zero weights."""
    active = rng.integers(n + 1, 2 * n + 1)
    rows, y, dw, dx = _dependent_rows(rng, active, n)
    A, x, P = np.vstack([rows, whole(rng, 2 * n - active, n)]), whole(rng, n), definite(rng, n) / 16
    P, x, lower = P * rng.integers(2), x * (rng.random() < 0.8), -1.0 * (np.arange(2 * n) >= active)
    arguments = P, rows.T @ y - P @ x, A, A @ x + lower, np.full(2 * n, np.inf), np.zeros(2 * n)
    return Case(arguments, only(arguments, {5: np.r_[dw, rng.random(2 * n - active)]}), dx, size_of(dx))


def assignment(rng, dtype, n=4):
    """With many ties. The cost grows by the weight for each pair that no best matching uses."""
    C, matchings = rng.integers(0, rng.choice([3, 10, 100]), (n, n)), np.eye(n)[list(_orders(n))]
    costs, dw = (matchings * C).sum(axis=(1, 2)), np.ones(2 * n + n * n)
    unused = ~matchings[costs == costs.min()].any(axis=0).ravel()
    arguments, growth = hard_scales.transport(C, np.ones(n), np.ones(n)), dw[None, 2 * n :] @ unused
    return Case(arguments, only(arguments, {5: dw}), growth, np.maximum(growth, 1), arguments[1][None])


def _orders(n):
    return map(list, itertools.permutations(range(n)))


def face(rng, dtype, n=8, rank=3):
    """Redundant contacts: the forces are not unique, and `s` is."""
    active = rng.integers(rank + 1, n + 1)
    rows, x, dw, du = _dependent_rows(rng, active, rank)
    G, s = np.vstack([rows, whole(rng, n - active, rank)]), 1.0 * (np.arange(n) >= active)
    sums = np.round(rows.T @ x * 2**12) / 2**12  # so that `q` is exact, and the centre hardly moves
    arguments, ds = (G @ G.T, s - G @ sums, np.zeros(n)), G @ du
    changes = only(arguments, {2: np.r_[dw, rng.random(n - active)]})
    return Case(arguments, changes, np.r_[0 * ds, ds], np.r_[np.full(n, np.inf), size_of(ds)])


def _lcp(rng, M, x, s, diagonal=0):
    """Moved by `q` or by `w`. A pair of zeros has this `diagonal` in the Newton matrix, and stands still."""
    n, kink = len(x), (x == 0) & (s == 0)
    by_weight = kink.any() or rng.random() < 0.5
    dq, dw = rng.standard_normal(n) * (not by_weight), rng.random(n) * by_weight * ~kink
    arguments, (x, s) = (M, s - M @ x, x * s), (x + kink, s + diagonal * kink)
    dx = np.linalg.solve(np.diag(s) + x[:, None] * M, dw - x * dq)
    ds = M @ dx + dq
    return Case(arguments, (0 * M, dq, dw), np.r_[dx, ds], np.r_[size_of(dx), size_of(ds)])


def _pairs(rng, n, roles=2):
    role = rng.integers(roles, size=n)
    return rng.integers(1, 4, (2, n)) * np.array([role != 0, role != 1], float)


def kink(rng, dtype, n=8):
    """The other weights move. On the path, the kink's `s / x` is its Schur complement."""
    M, (x, s) = definite(rng, n), _pairs(rng, n)
    x[0] = s[0] = 0
    moves = np.r_[0, np.flatnonzero(x)]
    return _lcp(rng, M, x, s, diagonal=1 / np.linalg.inv(M[np.ix_(moves, moves)])[0, 0])


def large_entries(rng, dtype, n=8):
    """Some entries of the answer are far larger than the others in their rows."""
    large = 2.0 ** (rng.integers(_STIFFNESS_BITS[dtype] - 2) * (rng.random(n) < 0.3))
    return _lcp(rng, definite(rng, n), *(large * _pairs(rng, n)))


def springs(rng, dtype, n=4):
    """Bodies that stiff springs join, some of them against a stop, moved by their loads or by the stops."""
    links = np.diff(np.eye(n), axis=0)
    stiffness = 2.0 ** (rng.integers(_STIFFNESS_BITS[dtype] + 1) * (rng.random(n - 1) < 0.6))
    P, x = np.eye(n) + links.T * stiffness @ links, np.cumsum(np.r_[1, whole(rng, n - 1) * (stiffness == 1)])
    active = np.arange(2 * n) == rng.integers(2 * n)
    A, y = np.vstack([np.eye(n), -np.eye(n)]), rng.integers(1, 4)
    arguments = P, y * A[active][0] - P @ x, A, A @ x - ~active, np.full(2 * n, np.inf), np.zeros(2 * n)
    dc, d_lower = rng.standard_normal(n), rng.standard_normal(2 * n) * rng.integers(2)
    K = np.block([[P, -A[active].T], [A[active], 0]])
    dx = np.linalg.solve(K, np.r_[-dc, d_lower[active]])[:n]
    return Case(arguments, only(arguments, {1: dc, 3: d_lower}), dx, size_of(dx))


def units(rng, dtype):
    """Of `x` and of `s`, for a block that may be tiny in either."""
    return 2.0 ** -(rng.integers(np.finfo(dtype).nmant, size=2) * (rng.random(2) < 0.8))


def side_by_side(first, second, data_units, output_units):
    def joined(a, b, unit):
        return block_diag(a, b * unit) if a.ndim == 2 else np.r_[a, b * unit]

    def outputs(a, b):
        parts = zip(*(np.split(v, len(output_units)) for v in (a, b)), output_units, strict=True)
        return np.concatenate(list(itertools.starmap(joined, parts)))

    data = (tuple(map(joined, first[i], second[i], data_units)) for i in (0, 1))
    return Case(*data, outputs(first.expected, second.expected), outputs(first.size, second.size))


def blocks(rng, dtype, n=4):
    """Two independent LCPs, each definite or skew, with or without weights."""

    def block():
        while True:
            B, (x, s) = whole(rng, n, n), _pairs(rng, n, rng.integers(2, 4))
            M = definite(rng, n) if rng.random() < 0.5 else B - B.T
            if np.linalg.cond(np.diag(s) + x[:, None] * M) < 100:
                return _lcp(rng, M, x, s)

    x, s = units(rng, dtype)
    return side_by_side(block(), block(), (s / x, s, x * s), (x, s))


def vertex_blocks(rng, dtype):
    """Two independent degenerate vertices."""
    x, c = units(rng, dtype)
    return side_by_side(vertex(rng, dtype, 2), vertex(rng, dtype, 2), (c / x, c, 1, x, x, x * c), (x,))


FAMILIES = {
    family.__name__: family
    for family in (vertex, assignment, face, kink, large_entries, springs, blocks, vertex_blocks)
}


def solve(*arguments, **options):
    if len(arguments) > 3:
        result = wlcp.solve_qp(*arguments, **options)
        return result.x, result.status
    result = wlcp.solve(*arguments, **options)
    return jax.numpy.concatenate([result.x, result.s], axis=1), result.status


def verdicts(rng, family, dtype, count):
    return check(rng, [FAMILIES[family](rng, dtype) for _ in range(count)], dtype, solve)


def check(rng, cases, dtype, solve):
    """In both modes. An argument that stands still may have no derivative, and counts for nothing."""
    arguments, changes = (
        [np.stack(v).astype(dtype) for v in zip(*(case[i] for case in cases), strict=True)] for i in (0, 1)
    )
    expected, size = (np.stack([case[i] for case in cases]) for i in (2, 3))
    readout = np.stack([np.eye(len(case.size)) if case.readout is None else case.readout for case in cases])
    weights = rng.standard_normal(size.shape) * (size < np.inf)

    _, forward, status = jax.linearize(solve, *arguments, has_aux=True)
    found = np.float64(forward(*changes))[:, None]
    pulled = np.einsum("bi,bij->bj", weights / size, readout).astype(dtype)
    gradients = jax.linear_transpose(forward, *arguments)(pulled)
    with np.errstate(invalid="ignore"):
        found = np.where(readout != 0, readout * found, 0).sum(axis=2)
        parts = (np.where(v != 0, np.float64(g) * v, 0) for g, v in zip(gradients, changes, strict=True))
        slope = sum(part.reshape(len(cases), -1).sum(axis=1) for part in parts)
        errors = np.column_stack([
            np.where(size < np.inf, np.abs(found - expected) / size, 0),
            np.abs(slope - (weights * expected / size).sum(axis=1)) / np.abs(weights).sum(axis=1),
        ])  # fmt: skip
    for code, error in zip(status.tolist(), errors, strict=True):
        if code not in (wlcp.Status.SOLVED, wlcp.Status.INACCURATE):
            yield wlcp.Status(code).name
        else:
            yield "false derivative" if (error > WRONG).any() else "NaN" if np.isnan(error).any() else "ok"
