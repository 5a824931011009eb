"""Seeded generators of hard problems: solvable ones with a planted answer, and infeasible ones."""

import numpy as np

MATRICES = ("definite", "low_rank", "skew", "non_symmetric", "ill_conditioned")
WEIGHTS = ("zero", "degenerate", "mixed", "tiny", "huge", "wide")
DIAGONALS = ("positive", "small", "some_zeros", "zero")
BOXED_WEIGHTS = ("zero", "degenerate", "loose", "mixed", "positive", "wide", "tiny")


def matrix(rng, kind, n):
    """A monotone matrix."""
    G = rng.standard_normal((n, n)) / np.sqrt(n)
    low = G[:, : rng.integers(1, max(2, n // 2 + 1))]
    if kind == "definite":
        return G @ G.T + 0.01 * np.eye(n)
    if kind == "low_rank":
        return low @ low.T
    if kind == "skew":
        return G - G.T
    if kind == "non_symmetric":
        K = rng.standard_normal((n, n)) / np.sqrt(n)
        return low @ low.T + (K - K.T) * 10 ** rng.uniform(-2, 1)
    Q = np.linalg.qr(G)[0]
    return (Q * np.logspace(0, -rng.uniform(4, 10), n)) @ Q.T


def low_rank(rng, kind, n, r):
    """`G` and `d`, for `GG' + diag(d)`."""
    scales = {"positive": 1, "small": 10 ** rng.uniform(-8, -2), "some_zeros": rng.random(n) < 0.7, "zero": 0}
    return rng.standard_normal((n, r)) / np.sqrt(r), rng.uniform(0.1, 1, n) * scales[kind]


def solvable(rng, M, weights):
    """`q` and `w` for which the problem has a solution."""
    n = len(M)
    x, s = rng.uniform(0.2, 4, (2, n))
    if weights == "huge":  # a strictly feasible point is enough for any weights
        return s - M @ x, rng.uniform(0.1, 1, n) * 10 ** rng.uniform(2, 8)
    if weights == "wide":
        return s - M @ x, 10 ** rng.uniform(-6, 6, n)
    if weights == "tiny":
        return s - M @ x, rng.uniform(0.1, 1, n) * 10 ** rng.uniform(-16, -8)
    # 0: x is zero, 1: s is zero, 2: both are, 3: neither is.
    role = rng.choice({"zero": [0, 1], "degenerate": [0, 1, 2], "mixed": [0, 1, 3]}[weights], n)
    x, s = x * np.isin(role, (1, 3)), s * np.isin(role, (0, 3))
    return s - M @ x, x * s


def boxed(rng, M, weights):
    """`q`, `w`, `lower` and `upper` for which the problem has a solution, with every kind of bound."""
    n = len(M)
    x, force = rng.uniform(-3, 3, n) * (rng.random(n) < 0.8), rng.uniform(0.2, 4, n)
    far = 10 ** rng.uniform(6, 19, (2, n)) if weights == "loose" else np.inf
    above, below = np.where(rng.random((2, n)) < 0.6, rng.uniform(0.1, 3, (2, n)), far)
    # 0: at the lower bound, 1: at the upper, 2: between, 3: fixed, 4: at a bound with no force, 5: weighted.
    roles = {"zero": [0, 1, 2, 3], "degenerate": [0, 1, 2, 4], "loose": [0, 1, 2], "mixed": [0, 1, 2, 5]}
    role = rng.choice(roles.get(weights, [5]), n)
    above, below = np.where(np.isin(role, (0, 3, 4)), 0, above), np.where(np.isin(role, (1, 3)), 0, below)
    w = (role == 5) * 10 ** rng.uniform(-2, 1, n)
    with np.errstate(invalid="ignore"):
        s = np.choose(role, [force, -force, 0, force * rng.choice([-1, 1], n), 0, w / above - w / below])
    if weights in ("wide", "tiny"):  # a strictly feasible point is enough for any weights
        w = 10 ** (rng.uniform(-6, 6, n) if weights == "wide" else rng.uniform(-14, -8, n))
    return s - M @ x, w, x - above, x + below


def infeasible(rng, kind, n):
    """`M`, `q` and `w` with a planted `y >= 0` for which `M'y <= 0` and `q'y` is clearly negative."""
    y = rng.uniform(0.2, 1, n) * (rng.random(n) < rng.uniform(0.1, 1))
    y[rng.integers(n)] = 1
    # With more digits, the entries that nearly cancel are still right to their own last digit.
    long = y.astype(np.longdouble)
    projector = np.eye(n) - np.outer(long, long) / (long @ long)
    y, M = y / np.linalg.norm(y), (projector @ matrix(rng, kind, n) @ projector).astype(float)
    M[np.abs(M) < 1e-14] = 0  # noise would be a real entry in other units
    if kind in ("skew", "non_symmetric"):
        v = rng.random(n) * (y == 0)
        M += np.outer(v, y) - np.outer(y, v)
    q = rng.standard_normal(n)
    q -= (q @ y + rng.uniform(0.1, 1)) * y
    return M, q, rng.uniform(0, 2, n) * (rng.random(n) < rng.choice([0, 0.5, 1]))


def p_matrix(rng, n):
    """A definite, a triangular or a dominant matrix, with its rows and columns scaled apart."""
    G, kind = rng.standard_normal((n, n)), rng.integers(3)
    if kind == 0:
        M = matrix(rng, "definite", n) + (G - G.T) / np.sqrt(n)
    elif kind == 1:
        M = np.triu(G, 1) * 2 / np.sqrt(n) + np.diag(rng.uniform(0.5, 2, n))
    else:
        np.fill_diagonal(G, 0)
        M = G + np.diag(1.01 * np.abs(G).sum(axis=1))
    left, right = 10 ** rng.uniform(-1, 1, (2, n))
    return left[:, None] * M * right, rng.standard_normal(n)


def positive(rng, n):
    return rng.uniform(0.01, 1, (n, n)), rng.standard_normal(n)


def csizmadia(rng, n):
    """Its inverse has entries of `2 ** n`, so the answer is planted."""
    M = 2 * np.eye(n) - np.tri(n)
    return M, solvable(rng, M, "zero")[0]


def friction(rng, n):
    """A time step of Stewart and Trinkle, for `n / 6` contacts with four directions of friction each."""
    contacts = n // 6
    freedom = 3 * rng.integers(1, contacts + 2)
    normal, tangent = rng.standard_normal((contacts, freedom)), rng.standard_normal((2 * contacts, freedom))
    J = np.vstack([normal, np.kron(tangent, [[1], [-1]])])
    E = np.kron(np.eye(contacts), np.ones((4, 1)))
    cone = np.hstack([np.diag(rng.uniform(0.1, 1, contacts)), -E.T, np.zeros((contacts, contacts))])
    M = np.block([[J / rng.uniform(0.5, 2, freedom) @ J.T, np.vstack([0 * E[:contacts], E])], [cone]])
    return M, np.r_[J @ rng.standard_normal(freedom), np.zeros(contacts)]


NOT_MONOTONE = {make.__name__: make for make in (p_matrix, positive, csizmadia, friction)}
"""The classes that Lemke's method is sure to solve. Each gives `M` and `q`."""
