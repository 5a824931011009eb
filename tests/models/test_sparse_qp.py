"""`solve_qp` with a sparse `P` or `A`, against planted answers."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from problems import assert_close, quietly

import wlcp_jax as wlcp
from wlcp_jax._arrays import while_loop

slow = pytest.mark.slow
ORDER = 1500


def banded(rng, n, weight=0.0):
    """A chain with bounds on its differences. Gives the arguments, and the answer."""
    P = sp.diags_array([-1.0, 2.5, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr()
    A = sp.diags_array([1.0, -0.5], offsets=[0, 1], shape=(n - 1, n)).tocsr()
    x, (above, below, force) = rng.standard_normal(n), rng.uniform(0.2, 2, (3, n - 1))
    role = np.full(n - 1, 3) if weight else rng.integers(4, size=n - 1)  # lower, upper, equality, slack
    y = np.choose(role, [-force, force, force - 1, weight / below - weight / above])
    lower, upper = A @ x - above * (role % 2), A @ x + below * np.isin(role, (0, 3))
    return (P, -P @ x - A.T @ y, A, lower, upper, np.full(n - 1, weight)), (x, y)


@slow
@pytest.mark.parametrize(("n", "weight"), [(ORDER, 0.0), (ORDER, 0.1), (150_000, 0.0)])
def test_planted_answers(rng, n, weight):
    problem, (x, y) = banded(rng, n, weight)
    result = wlcp.solve_qp(*problem)
    assert_close(result.x, x, 1e-6)
    assert_close(result.y, y, 1e-6)


@slow
def test_noise_along_a_horizon_does_not_make_the_search_for_drift_walk_it(monkeypatch):
    """Only the first state has real data, and each other one is tied to the last by a bound of 1e-17."""
    steps, n = [], 1234

    def counted(is_running, step, *rest):
        return while_loop(
            is_running, lambda v: (jax.debug.callback(lambda: steps.append(1)), step(v))[1], *rest
        )

    monkeypatch.setattr("wlcp_jax._problem.problem.while_loop", counted)
    A, b = sp.diags_array([1.0, -1], offsets=[0, -1], shape=(n, n)), np.r_[5, np.full(n - 1, 1e-17)]
    result = wlcp.solve_qp(sp.eye_array(n), np.zeros(n), A, b, b, method=wlcp.PredictorCorrector())
    assert_close(result.x, np.full(n, 5.0), 1e-8)
    assert 0 < len(steps) < 10


@slow
def test_statuses_and_certificates(rng):
    (P, c, A, lower, upper, w), _ = banded(rng, ORDER)

    def changed(M, row, values):
        M = M.copy()
        M.data[M.indptr[row] : M.indptr[row + 1]] = values
        return M

    crossing = changed(changed(A, 7, [0, 1]), 8, [1, 0])
    lower[7:9], upper[7:9] = [1, -np.inf], [np.inf, 0]
    result = quietly(wlcp.solve_qp, P, c, crossing, lower, upper, w)
    assert result.status == wlcp.Status.INFEASIBLE
    np.testing.assert_allclose(
        result.certificate, 1.0 * (np.arange(ORDER - 1) == 8) - (np.arange(ORDER - 1) == 7), atol=1e-9
    )

    saddle = changed(P, 700, [-1, 0.9, -1])
    assert quietly(wlcp.solve_qp, saddle, c, A, lower, upper, w).status == wlcp.Status.NOT_MONOTONE
    assert (
        quietly(wlcp.solve_qp, P, c, changed(A, 3, np.nan), lower, upper, w).status
        == wlcp.Status.INVALID_INPUT
    )

    level = changed(changed(P, 0, [1, -1]), ORDER - 1, [-1, 1])
    level.data[level.data == 2.5] = 2
    result = quietly(wlcp.solve_qp, level, -np.ones(ORDER), A, 0 * w, np.inf + w, w)
    assert result.status == wlcp.Status.UNBOUNDED
    np.testing.assert_allclose(result.ray, 1, atol=1e-6)


@slow
def test_derivatives_in_the_entries_agree_with_finite_differences(rng):
    (P, c, A, *rest), _ = banded(rng, ORDER, 0.1)
    P, A = BCOO.from_scipy_sparse(P), BCOO.from_scipy_sparse(A)

    def loss(p, a, c):
        result = wlcp.solve_qp(
            BCOO((p, P.indices), shape=P.shape), c, BCOO((a, A.indices), shape=A.shape), *rest
        )
        return (result.x**2).sum() + result.objective

    point = P.data, A.data, c
    for i, gradient in enumerate(jax.grad(loss, (0, 1, 2))(*point)):
        change = 1e-5 * rng.standard_normal(gradient.shape)
        above, below = (loss(*point[:i], point[i] + step, *point[i + 1 :]) for step in (change, -change))
        np.testing.assert_allclose(gradient @ change, (above - below) / 2, rtol=1e-4)


@pytest.mark.parametrize("P", [0, 2.0, "sparse"])
def test_nothing_large_is_made_dense(P):
    n = 50_000
    A = sp.eye_array(n) if P != "sparse" else np.ones((2, n))
    P = sp.eye_array(n) if P == "sparse" else P
    jaxpr = jax.make_jaxpr(jax.grad(lambda c: wlcp.solve_qp(P, c, A, -1, 1).objective))(np.ones(n))
    assert f"{n},{n}" not in str(jaxpr)


@slow
def test_a_large_traced_pattern_is_solved_by_iteration(rng):
    (P, c, A, *rest), (x, _) = banded(rng, 6000, 0.1)
    result = jax.jit(wlcp.solve_qp)(BCOO.from_scipy_sparse(P), c, BCOO.from_scipy_sparse(A), *rest)
    assert result.converged
    assert_close(result.x, x, 1e-6)
