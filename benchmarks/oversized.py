"""Calls that are past a limit, made of views that take no memory, each with what its refusal must say."""

import numpy as np
import scipy.sparse

import wlcp_jax as wlcp

EYE = np.eye(4)


def view(*shape):
    """Of a narrow dtype, so that a conversion would copy it."""
    return np.broadcast_to(np.int8(1), shape)


def sparse_lp(n=30_000):
    """A random pattern fills in whatever the order of elimination."""
    A = scipy.sparse.random_array((n, n), density=8 / n, rng=np.random.default_rng(0))
    rows = scipy.sparse.vstack([A, scipy.sparse.eye_array(n)])
    return wlcp.solve_qp(None, np.ones(n), rows, 0.0, 1.0)


def sparse_skew(n=60_000):
    A = scipy.sparse.random_array((n, n), density=8 / n, rng=np.random.default_rng(0))
    return wlcp.solve(A - A.T, np.ones(n))


PROBLEMS = r"has 1,000,000,000 problems, and the limit is 100,000,000"
FACTOR = r"order \d+,000 is past the limit of 134,217,728 numbers"
CALLS = {
    "a batch": (lambda: wlcp.solve(EYE, view(10**9, 4)), PROBLEMS),
    "a batch of bounds": (lambda: wlcp.solve(EYE, EYE[0], upper=view(10**9, 4)), PROBLEMS),
    "a batch of masks": (lambda: wlcp.solve(EYE, EYE[0], free=view(10**9, 4)), PROBLEMS),
    "a batch of starts": (lambda: wlcp.solve(EYE, EYE[0], start=[view(10**9, 4)] * 2), PROBLEMS),
    "a batch of tolerances": (lambda: wlcp.solve(EYE, EYE[0], tol=view(10**9)), PROBLEMS),
    "a batch of markets": (lambda: wlcp.fisher_market(EYE, view(10**9, 4)), PROBLEMS),
    "two axes that broadcast": (lambda: wlcp.solve(EYE, view(10**8, 1, 4), view(10, 4)), PROBLEMS),
    "many matrices": (
        lambda: wlcp.solve(view(10**7, 100, 100), view(100)),
        r"M would hold 100,000,000,000 numbers, and the limit is 17,179,869,184",
    ),
    "many answers": (
        lambda: wlcp.solve(np.eye(500), view(10**4, 1, 500), view(10**4, 500)),
        r"the answer would hold 50,000,000,000 numbers",
    ),
    "a dense A": (
        lambda: wlcp.solve_qp(None, view(15_000), view(60_000, 15_000), upper=1),
        r"order 45,000, and the limit is 20,000",
    ),
    "a general form": (
        lambda: wlcp.solve_general(*[view(30_000, 30_000)] * 2, None, view(30_000)),
        r"order 30,000, and the limit is 20,000",
    ),
    "a sparse order": (
        lambda: wlcp.solve(scipy.sparse.coo_array((10**9, 10**9)), view(10**9)),
        r"M has an axis of length 1,000,000,000, and the limit is 100,000,000",
    ),
    "a low-rank order": (
        lambda: wlcp.solve(wlcp.LowRank(view(10**9, 2), 1.0), view(10**9)),
        r"M.factor has an axis of length 1,000,000,000",
    ),
    "a large cone": (
        lambda: wlcp.solve_cones(wlcp.LowRank(view(12_000, 1), 1.0), view(12_000), cones=[12_000]),
        r"144,000,000 numbers",
    ),
    "a sparse LP": (sparse_lp, FACTOR),
    "a sparse skew M": (sparse_skew, FACTOR),
}
