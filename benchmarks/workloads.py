"""The benchmark families. Each gives float64 `(M, q, w)` for a batch of problems of order n."""

import numpy as np


def wishart_matrix(rng, n, *batch):
    G = rng.standard_normal((*batch, n, n))
    return G @ G.swapaxes(-1, -2) / n + 0.01 * np.eye(n)


def triangular_matrix(rng, n):
    L = np.tril(rng.integers(-9, 10, (n, n)), -1) + np.diag(rng.integers(1, 10, n))
    return (L @ L.T).astype(float)


def wishart(rng, n, batch):
    M = wishart_matrix(rng, n)
    return M, 1 - M.sum(axis=1), rng.uniform(0.1, 15, (batch, n))


def triangular(rng, n, batch):
    M = triangular_matrix(rng, n)
    return M, 1 - M.sum(axis=1), rng.uniform(0.1, 15, (batch, n))


def planted(rng, n, batch):
    M = wishart_matrix(rng, n, batch)
    x, s = rng.uniform(0.2, 4, (2, batch, n))
    return M, s - np.einsum("bij,bj->bi", M, x), x * s


def unweighted(rng, n, batch):
    return wishart_matrix(rng, n, batch), rng.standard_normal((batch, n)), np.zeros((batch, n))


FAMILIES = {family.__name__: family for family in (wishart, triangular, planted, unweighted)}
