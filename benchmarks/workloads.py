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


def conditioned_matrix(rng, n, condition, *batch):
    Q = np.linalg.qr(rng.standard_normal((*batch, n, n)))[0]
    M = (Q * np.geomspace(1, 1 / condition, n)) @ Q.mT
    return (M + M.mT) / 2


def conditioned(rng, n, batch, condition, weight, shared):
    M = conditioned_matrix(rng, n, condition, *([] if shared else [batch]))
    return M, rng.standard_normal((batch, n)), np.full((batch, n), weight)


def low_rank(rng, n, batch, weight, shared):
    G = rng.standard_normal((n, n // 2) if shared else (batch, n, n // 2))
    M = G @ G.mT / n
    q = (M @ rng.standard_normal((batch, n, 1)))[..., 0] + rng.uniform(0.01, 0.1, (batch, n))
    return M, q, np.full((batch, n), weight)


def contact(rng, M, q, batch, weighted):
    """Disturbances of one contact problem that keep it solvable."""
    M, shape = (M + M.T) / 2, (batch, len(q))
    q_size, M_size = np.abs(q).max(), np.abs(M).max()
    q = q + q_size * (0.1 * rng.standard_normal(shape) @ M / M_size + rng.uniform(0, 0.01, shape))
    return M, q, np.full(shape, weighted * 1e-4 * q_size**2 / M_size)


def layer(rng, n, rows, equalities, batch):
    """`(P, c, A, lower, upper)` for QPs that share `P` and `A`, as in a layer of a network."""
    A, equal = rng.standard_normal((rows, n)), np.arange(rows) < equalities
    upper = rng.standard_normal((batch, n)) @ A.T + rng.uniform(0, 1, (batch, rows)) * ~equal
    return wishart_matrix(rng, n), rng.standard_normal((batch, n)), A, np.where(equal, upper, -np.inf), upper
