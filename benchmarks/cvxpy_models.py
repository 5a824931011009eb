"""Small CVXPY models of the usual kinds. Each gives a `Model`, whose first variable has one optimum."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Model(NamedTuple):
    problem: cp.Problem
    draws: dict
    """For each parameter, a function from a generator and a shape to its random values."""
    variables: list

    def sample(self, rng, *batch):
        return [draw(rng, (*batch, *parameter.shape)) for parameter, draw in self.draws.items()]

    def by_clarabel(self, *values):
        for parameter, value in zip(self.draws, values, strict=True):
            parameter.value = value
        # With cones, Clarabel ends a little short of this tolerance, and says so.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            self.problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        return self.variables[0].value, self.problem.value


def normal(rng, shape):
    return rng.standard_normal(shape)


def positive(rng, shape):
    return rng.uniform(0.5, 1.5, shape)


def _model(objective, constraints, draws, *variables):
    return Model(cp.Problem(objective, constraints), draws, list(variables))


def _fixed(*shape):
    return np.random.default_rng(shape).standard_normal(shape)


def lasso():
    x, y, weight = cp.Variable(10), cp.Parameter(30), cp.Parameter(nonneg=True)
    return _model(
        cp.Minimize(cp.sum_squares(_fixed(30, 10) @ x - y) + 5 * weight * cp.norm1(x)),
        [],
        {y: normal, weight: positive},
        x,
    )


def huber_regression():
    x, y = cp.Variable(5), cp.Parameter(20)
    return _model(cp.Minimize(cp.sum(cp.huber(_fixed(20, 5) @ x - 2 * y))), [], {y: normal}, x)


def svm():
    slope, bias, points, labels = (
        cp.Variable(4),
        cp.Variable(),
        cp.Parameter((24, 4)),
        np.resize([1.0, -1], 24),
    )
    margins = cp.multiply(labels, points @ slope + bias)
    return _model(
        cp.Minimize(cp.sum_squares(slope) + cp.sum(cp.pos(1 - margins))), [], {points: normal}, slope, bias
    )


def total_variation():
    x, signal, weight = cp.Variable(30), cp.Parameter(30), cp.Parameter(nonneg=True)
    return _model(
        cp.Minimize(cp.sum_squares(x - signal) + weight * cp.tv(x)), [], {signal: normal, weight: positive}, x
    )


def transport():
    plan, cost = cp.Variable((4, 5), nonneg=True), cp.Parameter((4, 5))
    margins = [cp.sum(plan, axis=1) == np.arange(1, 5) / 10, cp.sum(plan, axis=0) == np.arange(1, 6) / 15]
    return _model(
        cp.Minimize(cp.sum(cp.multiply(cost, plan)) + 2 * cp.sum_squares(plan)),
        margins,
        {cost: positive},
        plan,
    )


def portfolio():
    x, returns, risk = cp.Variable(12, nonneg=True), cp.Parameter(12), cp.Parameter(nonneg=True)
    root = np.vstack([_fixed(3, 12) / 3, np.eye(12) / 2])
    return _model(
        cp.Maximize(returns @ x),
        [cp.sum(x) == 1, cp.norm(root @ x) <= 0.15 + risk / 5],
        {returns: normal, risk: positive},
        x,
    )


def control_policy():
    u, state, root = cp.Variable(3), cp.Parameter(6), cp.Parameter((6, 6))
    following = cp.Variable(6)
    dynamics = [following == _fixed(6, 6) @ state / 3 + _fixed(6, 3) @ u, cp.norm(u) <= 0.5]
    return _model(
        cp.Minimize(cp.sum_squares(root @ following) + cp.sum_squares(u)),
        dynamics,
        {state: normal, root: normal},
        u,
    )


def simplex_projection():
    x, point = cp.Variable(20, nonneg=True), cp.Parameter(20)
    return _model(cp.Minimize(cp.sum_squares(x - point)), [cp.sum(x) == 1], {point: normal}, x)


def ball_projection():
    x, point = cp.Variable(8), cp.Parameter(8)
    return _model(cp.Minimize(cp.sum_squares(x - point)), [cp.norm(x) <= 2.5], {point: normal}, x)


def symmetric_projection():
    X, target = cp.Variable((4, 4), symmetric=True), cp.Parameter((4, 4))
    return _model(cp.Minimize(cp.sum_squares(X - target)), [cp.diag(X) == 1, X >= -0.3], {target: normal}, X)


def bounded_least_squares():
    x, A, b = cp.Variable(6, bounds=[-0.2, 0.3]), cp.Parameter((15, 6)), cp.Parameter(15)
    return _model(cp.Minimize(cp.sum_squares(A @ x - b)), [], {A: normal, b: normal}, x)


def production():
    x, profit, stock = cp.Variable(8, nonneg=True), cp.Parameter(8), cp.Parameter(5)
    return _model(
        cp.Maximize(profit @ x), [np.abs(_fixed(5, 8)) @ x <= stock], {profit: positive, stock: positive}, x
    )


MODELS: dict[str, Callable[[], Model]] = {
    make.__name__: make
    for make in (
        *(lasso, huber_regression, svm, total_variation, transport, portfolio, control_policy),
        *(simplex_projection, ball_projection, symmetric_projection, bounded_least_squares, production),
    )
}
