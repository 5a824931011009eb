import jax
import numpy as np
import paper_tables
import pytest
from problems import PAPER, PAPER_X, quietly

import wlcp_jax as wlcp

M, q, w = PAPER
rules = pytest.mark.parametrize("rule", [wlcp.FullNewtonTheta, wlcp.FullNewtonSigma])


@rules
def test_the_papers_counts_for_its_example_are_exact(rule):
    counts = jax.vmap(lambda value: wlcp.solve(M, q, w, method=rule(value)).iterations)(np.arange(1, 10) / 10)
    assert counts.tolist() == paper_tables.PUBLISHED[rule][4]


@rules
@pytest.mark.parametrize("n", [50, pytest.param(100, marks=pytest.mark.slow)])
def test_the_papers_larger_counts_on_our_matrices(rule, n):
    assert np.abs(paper_tables.counts(rule, n) - np.array(paper_tables.PUBLISHED[rule][n])).max() <= 3


def test_the_history_is_the_papers_iteration():
    w = np.array([0.5, 1, 2, 0.7])  # close enough to the start for no step to be blocked
    history = wlcp.trace(M, q, w, method=wlcp.FullNewtonTheta(0.3, rho=1), max_iter=40).history
    x, s, mu = np.ones(4), np.ones(4), 1.0
    for k in range(1, 20):
        mu *= 0.7
        target = (1 - mu) * w + mu
        dx = np.linalg.solve(np.diag(s) + x[:, None] * M, target - x * s)
        x, s = x + dx, s + M @ dx
        np.testing.assert_allclose([history.mu[k], history.step[k]], [mu, 1])
        np.testing.assert_allclose(history.x[k], x)
        np.testing.assert_allclose(history.delta[k], np.linalg.norm(target - x * s) / mu, rtol=1e-5)
        np.testing.assert_allclose(history.complementarity[k], np.linalg.norm(x * s - w))
    assert history.x.shape == (41, 4) and history.feasibility.max() < 1e-10
    np.testing.assert_allclose(history.x[-1] * history.s[-1], w, atol=1e-4)


def test_an_undamped_step_that_is_blocked_stays_inside():
    result = wlcp.trace(M, q, w, method=wlcp.FullNewtonTheta(0.95, rho=1), max_iter=40)
    assert result.converged and result.history.step[1] < 1
    np.testing.assert_allclose(result.x, PAPER_X, atol=1e-4)


@pytest.mark.parametrize("w", [[0.5, 1.5, 1, 1], [0.5, 1.5, 1.7, 0.301], [1, 1, 1, 1]])
def test_the_sigma_rule_moves_its_default_start(w):
    result = wlcp.solve(M, q, w, method=wlcp.FullNewtonSigma(0.5))
    np.testing.assert_allclose(result.x * (M @ np.asarray(result.x) + q), w, atol=1e-2)


def test_the_sigma_rule_reports_a_given_start_and_takes_a_warm_one():
    method, w = wlcp.FullNewtonSigma(0.5), np.array([0.5, 1.5, 1, 1])
    with pytest.raises(wlcp.SolveError, match="sigma rule divides"):
        quietly(wlcp.solve, M, q, w, method=method, start=(np.ones(4), np.ones(4))).raise_for_status()
    start = wlcp.solve(M, q, w, method=method)
    assert wlcp.solve(M, q, 1.01 * w, method=method, start=start).iterations < start.iterations


def test_parameters_out_of_range():
    with pytest.raises(ValueError, match=r"theta must be in \(0, 1\)"):
        wlcp.FullNewtonTheta(1.0)
    with pytest.raises(ValueError, match="rho must be in"):
        wlcp.FullNewtonSigma(0.5, rho=0)
    thetas = np.linspace(0.2, 1, 9)
    status = jax.vmap(lambda theta: wlcp.solve(M, q, w, method=wlcp.FullNewtonTheta(theta)).status)(thetas)
    assert status.tolist() == [wlcp.Status.SOLVED] * 8 + [wlcp.Status.INVALID_INPUT]
