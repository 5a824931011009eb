"""Problems with known answers, in the few shapes that the tests share."""

import re
import warnings
from pathlib import Path

import hard_problems
import numpy as np
import paper_tables
import scipy.sparse

import wlcp_jax as wlcp

N, BATCH = 6, 200

PAPER = paper_tables.EXAMPLE
PAPER_X = [0.100836, 1.571735, 1.515071, 0.959924]


def quietly(f, *args, **options):
    """Call an entry point on problems that are meant to fail."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", wlcp.SolveWarning)
        return f(*args, **options)


def planted(rng, n=N, batch=BATCH, shared=False, kind="definite", zeros=0.0):
    """`(M, q, w)` and the answer `(x, s)`. A share `zeros` of the weights is zero."""
    matrices = [hard_problems.matrix(rng, kind, n) for _ in range(1 if shared else batch)]
    M = matrices[0] if shared else np.stack(matrices)
    x, s = rng.uniform(0.2, 4, (2, batch, n))
    unweighted, in_x = rng.random((batch, n)) < zeros, rng.random((batch, n)) < 0.5
    x, s = x * ~(unweighted & in_x), s * ~(unweighted & ~in_x)
    return (M, s - times(M, x), x * s), (x, s)


def times(M, x):
    return (M @ np.asarray(x)[..., None])[..., 0]


def tangent(M, x, s, dM, dq, dw):
    """`dx` from the textbook equation `(S + XM) dx = dw - X (dM x + dq)`."""
    K = s[..., None] * np.eye(x.shape[-1]) + x[..., None] * M
    return np.linalg.solve(K, (dw - x * (times(dM, x) + dq))[..., None])[..., 0]


def assert_close(actual, expected, tol):
    """Each problem's largest error is within `tol` of its largest entry."""
    actual, expected = np.broadcast_arrays(np.asarray(actual), np.asarray(expected))
    error = np.abs(actual - expected).max(axis=-1)
    np.testing.assert_array_less(error, tol * np.abs(expected).max(axis=-1) + 1e-300)


def stopping_problem(grid, volatility, drift):
    """When to stop a diffusion on a grid: a sparse tridiagonal `M`, and `q`."""
    h = grid[1] - grid[0]
    spread = (volatility * grid / h) ** 2 / 2
    up, down = spread + max(drift, 0) / h, spread + max(-drift, 0) / h
    down[0] = up[-1] = 0
    return scipy.sparse.diags_array(
        [-down[1:], 0.05 + down + up, -up[:-1]], offsets=[-1, 0, 1]
    ), 0.5 - np.sqrt(grid)


def snippets(page):
    """The Python blocks of a page, given by its path or by its name in the manual."""
    text = (Path(__file__).parents[1] / "docs" / page).read_text(encoding="utf-8")
    return re.findall(r"```python\n(.*?)```", text, re.DOTALL)
