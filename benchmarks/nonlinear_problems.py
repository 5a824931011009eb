"""Published nonlinear complementarity problems, for `x >= 0`. Each `F` takes NumPy's or JAX's arrays."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Published(NamedTuple):
    F: Callable
    answers: list
    digits: float = 1e-6
    """How closely the answers are given."""
    prices: slice = slice(0)
    """These entries are known only up to a common factor, so they are compared as multiples of the last."""

    def error(self, x):
        """The distance of each `x` from the nearest answer, beside that answer's largest entry."""
        x, answers = np.array(x, float), np.array(self.answers, float)
        with np.errstate(all="ignore"):
            x[..., self.prices] /= x[..., -1:]
        misses = np.abs(x[..., None, :] - answers).max(axis=-1) / np.abs(answers).max(axis=-1)
        return np.nan_to_num(misses, nan=np.inf).min(axis=-1)


def _stack(x, *entries):
    return x.__array_namespace__().stack(entries)


def _constant(x, *values):
    return np.array(values, x.dtype)


def kojima_shindo(x):
    a, b, c, d = x
    return _stack(
        x,
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    )


def josephy(x):
    _, _, c, d = x
    return kojima_shindo(x) + _stack(x, 0 * c, -7 * c, 8 - 6 * d, 0 * c)


def oligopoly(x, cost, beta, elasticity):
    """Each firm's marginal cost, less its marginal revenue."""
    total = x.sum()
    price = (5000 / total) ** (1 / elasticity)
    return cost + (x / 5) ** (1 / beta) - price + x * price / (elasticity * total)


def cournot(x):
    """The five firms of Murphy, Sherali and Soyster."""
    return oligopoly(x, _constant(x, 10, 8, 6, 4, 2), _constant(x, 1.2, 1.1, 1, 0.9, 0.8), 1.1)


def billups(x):
    return (x - 1) ** 2 - 1.01


def scarf(p):
    """An exchange economy whose price adjustment circles. Each trader owns a good, and wants as much of the
    next."""
    bought = p / (p + p[np.array([1, 2, 0])])
    return 1 - bought - bought[np.array([2, 0, 1])]


def mathiesen(x):
    """An economy with one activity, whose level comes before three prices."""
    y, *p = x
    income = p[1] + p[2] / 2
    return _stack(x, p[1] + p[2] - p[0], y - 0.75 * income / p[0], 1 - y - 0.25 * income / p[1], 0.5 - y)


def sheffi(x):
    """Ten units of traffic choose among three links with quartic costs. The last entry is the travel time."""
    flows, time = x[:3], x[3]
    costs = _constant(x, 10, 20, 25) * (1 + 0.15 * (flows / _constant(x, 2, 4, 3)) ** 4)
    return _stack(x, *(costs - time), flows.sum() - 10)


def river_basin(x):
    """The game of Krawczyk and Uryasev: three firms share two limits on pollution, whose prices come last."""
    output, prices = x[:3], x[3:]
    pollution = _constant(x, [6.5, 5, 5.5], [4.583, 6.25, 3.75]) * _constant(x, [0.5, 0.25, 0.75])
    cost = _constant(x, 0.1, 0.12, 0.15) + 2 * _constant(x, 0.01, 0.05, 0.01) * output
    return _stack(
        x, *(cost - 3 + 0.01 * (output.sum() + output) + prices @ pollution), *(100 - pollution @ output)
    )


def switching(x):
    """The game of Kesselman, Leonardi and Bonifaci: five users share a buffer of size 1, whose price comes
    last."""
    rates, price, total = x[:-1], x[-1], x[:-1].sum()
    return _stack(x, *(1 - (total - rates) / total**2 + price), 1 - total)


PUBLISHED = {
    problem.F.__name__: problem
    for problem in (
        Published(kojima_shindo, [(6**0.5 / 2, 0, 0, 0.5), (1, 0, 3, 0)]),
        Published(cournot, [(36.932511, 41.818142, 43.706579, 42.659240, 39.178953)]),
        Published(billups, [(2.00498756,)]),
        Published(josephy, [(6**0.5 / 2, 0, 0, 0.5)]),
        Published(scarf, [(1, 1, 1)], prices=slice(None)),
        Published(mathiesen, [(0.5, 1.5, 0.5, 1)], prices=slice(1, None)),
        Published(sheffi, [(3.58, 4.65, 1.77, 25.46)], digits=1e-3),
        Published(river_basin, [(21.145, 16.028, 2.726, 0.574, 0)], digits=1e-4),
        Published(switching, [(0.16,) * 5 + (0,)]),
    )
}


def starts(rng, problem, count=100):
    """Log-uniform from 0.1 to 100."""
    return 10 ** rng.uniform(-1, 2, (count, len(problem.answers[0])))
