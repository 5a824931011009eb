"""The benchmark families. Each gives float64 `(M, q, w)` for a batch of problems of order n."""

import itertools
from functools import partial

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


def friction(rng, contacts, batch):
    """`(M, q, mu)` in three dimensions, with contacts that open, stick and slide."""
    M, q = wishart_matrix(rng, 3 * contacts, batch), rng.standard_normal((batch, 3 * contacts))
    return M, q - np.tile([0.5, 0, 0], contacts), rng.uniform(0.2, 1, (batch, contacts))


def safety_filters(rng, controls, barriers, batch):
    """`(nominal, A, upper)`: controls to stay near, and barriers `A u <= upper`, of which some conflict."""
    A = rng.standard_normal((batch, barriers, controls)) / np.sqrt(controls)
    return rng.standard_normal((batch, controls)), A, rng.normal(0.7, 0.5, (batch, barriers))


def portfolios(rng, assets, factors, batch):
    """`(G, d, returns, cap)`: one model of risk, many forecasts, and a cap of 30 times an even holding."""
    G = 0.05 * rng.standard_normal((assets, factors)) + 0.15 * (np.arange(factors) == 0)
    return G, rng.uniform(0.01, 0.09, assets), 0.01 * rng.standard_normal((batch, assets)), 30 / assets


CONDITIONS = {"1e4": 1e4, "1e8": 1e8}
HARD_BATCH, HARD_WEIGHT, LAYER_BATCH = 256, 1e-3, 1024


def hard(corpus):
    """Each hard or real batch of WLCPs, as `(family, label, make)`. Those of the corpus need its folder."""
    for weight, n, shared in itertools.product((0.0, HARD_WEIGHT), (12, 24, 50), (False, True)):
        label, options = (
            "one M" if shared else "many M",
            {"n": n, "batch": HARD_BATCH, "weight": weight, "shared": shared},
        )
        for name, condition in CONDITIONS.items():
            yield "conditioned", f"{name}, {label}", partial(conditioned, condition=condition, **options)
        yield "low_rank", label, partial(low_rank, **options)
    for path in sorted(corpus.glob("contact/*.npz")) if corpus else ():
        data = np.load(path)
        for weighted in (False, True) if 20 <= len(data["q"]) <= 110 else ():
            yield (
                "contact",
                path.stem[:20],
                partial(contact, M=data["M"], q=data["q"], batch=HARD_BATCH, weighted=weighted),
            )
    for path in sorted(corpus.glob("robot/*.npz")) if corpus else ():
        data = np.load(path)
        yield "robot", path.stem, lambda _, data=data: (data["M"], data["q"], np.zeros_like(data["q"]))


def qps(corpus):
    """The same for batches of QPs."""
    for n, rows, equalities in (10, 20, 2), (24, 40, 4), (50, 80, 10):
        yield (
            "layer",
            f"{rows} rows",
            partial(layer, n=n, rows=rows, equalities=equalities, batch=LAYER_BATCH),
        )
    for name in ("LIPMWALK", "WHLIPBAL") if corpus else ():
        yield (
            "mpc",
            name,
            lambda _, name=name: mpc([np.load(path) for path in sorted(corpus.glob(f"mpc/{name}*.npz"))]),
        )


def mpc(problems):
    """Control problems that share `P` and `A`, without their rows that have no bound."""
    rows = np.isfinite(problems[0]["lower"]) | np.isfinite(problems[0]["upper"])
    c, lower, upper = (np.stack([problem[key] for problem in problems]) for key in ("c", "lower", "upper"))
    return problems[0]["P"], c, problems[0]["A"][rows], lower[:, rows], upper[:, rows]
