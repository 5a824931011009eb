"""The iteration counts of Darvay and Orbán's two tables, beside ours.

Their example of order 4 is in the paper. The larger matrices here are ours, of the same kind.
"""

import sys

import common
import numpy as np
from workloads import triangular_matrix

import wlcp_jax as wlcp

PARAMETERS = np.arange(1, 10) / 10
PUBLISHED = {
    wlcp.FullNewtonTheta: {
        4: [124, 59, 37, 26, 19, 15, 11, 9, 6],
        50: [128, 61, 38, 27, 20, 15, 12, 9, 7],
        100: [129, 61, 38, 27, 20, 15, 12, 9, 8],
        700: [129, 61, 38, 27, 20, 15, 12, 9, 8],
    },
    wlcp.FullNewtonSigma: {
        4: [8, 10, 13, 17, 21, 28, 40, 62, 131],
        50: [8, 11, 13, 17, 22, 29, 40, 64, 135],
        100: [9, 12, 14, 18, 23, 30, 41, 64, 135],
        700: [10, 12, 15, 18, 23, 30, 41, 65, 136],
    },
}
_L = np.array([[5.0, 0, 0, 0], [1, 3, 0, 0], [9, -4, 1, 0], [-2, 1, 7, 3]])
EXAMPLE = _L @ _L.T, 1 - (_L @ _L.T).sum(axis=1), np.array([0.5, 1, 15, 0.3])
SEEDS, PAPER_TOL, ALLOWED_DIFFERENCE = 9, 1e-5, 3


def triangular(n, seed):
    rng = np.random.default_rng(seed)
    M = triangular_matrix(rng, n)
    return M, 1 - M.sum(axis=1), rng.uniform(0, 15, n)


def counts(rule, n):
    problem = EXAMPLE if n == 4 else triangular(n, 0)
    return np.asarray(wlcp.solve(*problem, method=rule(PARAMETERS)).iterations)


def predictor_corrector_count(n):
    """The median number of factorisations, from x = s = 1, until the paper's test is passed."""
    M, q, w = map(np.stack, zip(*(triangular(n, seed) for seed in range(SEEDS)), strict=True))
    history = wlcp.trace(M, q, w, method=wlcp.PredictorCorrector(), start=(1, 1), max_iter=30).history
    passed = np.asarray(history.complementarity) <= PAPER_TOL * (1 + np.sqrt(n))
    passed &= np.asarray(history.feasibility) <= PAPER_TOL * (1 + np.linalg.norm(q, axis=1)[:, None])
    return np.median(np.where(passed.any(axis=1), passed.argmax(axis=1), np.inf))


def main():
    common.start()
    missed = False
    for rule, published in PUBLISHED.items():
        ours = {n: counts(rule, n) for n in published}
        common.table(rule.__name__, *(f"n = {n}: paper / ours" for n in published))
        for i, value in enumerate(PARAMETERS):
            common.row(value, *(f"{published[n][i]} / {ours[n][i]}" for n in published))
        print()
        missed |= any(np.abs(ours[n] - published[n]).max() > ALLOWED_DIFFERENCE * (n > 4) for n in ours)
    common.table("n", "the paper's best", "PredictorCorrector")
    for n, published in PUBLISHED[wlcp.FullNewtonTheta].items():
        count = predictor_corrector_count(n)
        common.row(n, published[-1], f"{count:.0f}")
        missed |= count > published[-1]
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
