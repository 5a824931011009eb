"""`lower` and `upper` in `solve`."""

import hard_problems
import jax
import jax.test_util
import numpy as np
import pytest
import scipy.optimize
import stress
from problems import BATCH, N, assert_close, quietly

import wlcp_jax as wlcp

slow = pytest.mark.slow
inf = np.inf


def solve(M, q, w, lower, upper, **options):
    return quietly(wlcp.solve, M, q, w, lower=lower, upper=upper, **options)


@pytest.mark.parametrize("kind", hard_problems.MATRICES)
def test_every_kind_of_bound_and_weight(rng, kind):
    for weights in hard_problems.BOXED_WEIGHTS:
        assert set(stress.boxed_verdicts(stress.boxed_batch(rng, kind, weights, N, BATCH))) == {"ok"}
    batch = stress.infeasible_boxed_batch(rng, kind, N, BATCH)
    assert set(quietly(list, stress.boxed_verdicts(batch, feasible=False))) == {"ok"}


@slow
def test_a_singular_matrix_with_loose_bounds_and_an_ill_conditioned_infeasible_one(rng):
    assert set(stress.boxed_verdicts(stress.boxed_batch(rng, "low_rank", "loose", 30, 1000))) == {"ok"}
    batch = stress.infeasible_boxed_batch(rng, "ill_conditioned", 30, 1000)
    assert set(quietly(list, stress.boxed_verdicts(batch, feasible=False))) == {"ok"}


def test_bounded_least_squares_agrees_with_scipy_and_lies_exactly_on_its_bounds(rng):
    G, b = rng.standard_normal((BATCH, 9, N)), rng.standard_normal((BATCH, 9, 1))
    lower, upper = np.sort(rng.uniform(-0.5, 0.5, (2, BATCH, N)), axis=0)
    result = solve(G.mT @ G, -(G.mT @ b)[..., 0], 0 * lower, lower, upper)
    peer = [scipy.optimize.lsq_linear(G[i], b[i, :, 0], (lower[i], upper[i]), "bvls").x for i in range(BATCH)]
    assert_close(result.x, peer, 1e-9)
    x, s = np.asarray(result.x), np.asarray(result.s)
    assert (x == lower)[s > 0].all() and (x == upper)[s < 0].all()


def test_an_answer_in_the_null_space_that_only_a_bound_sizes(rng):
    G = rng.standard_normal((BATCH, N, 1))
    G[:, 2:] = 0
    M, first = G @ G.mT + np.diag([0, 0, *[1.0] * (N - 2)]), np.tile(np.eye(N)[0], (BATCH, 1))
    result = solve(M, first, 1e-12 * first, np.where(first, -1.3, -inf), np.full_like(first, inf))
    assert result.converged.all()
    assert_close(result.x[:, 1:2], 1.3 * G[:, 0] / G[:, 1], 1e-6)


@slow
def test_float32_with_large_weights_between_close_bounds(rng):
    assert set(stress.boxed_verdicts(stress.boxed_batch(rng, "definite", "wide", N, BATCH), "float32")) == {
        "ok"
    }


def test_bad_bounds_are_the_status_of_their_own_problem(rng):
    M, q, w, lower, upper = stress.boxed_batch(rng, "definite", "mixed", N, BATCH)
    lower[0, 2], upper[0, 2], upper[1, 3], lower[2, 0] = 1, 0, np.nan, inf
    result = solve(M, q, w, lower, upper)
    assert (result.status[:3] == wlcp.Status.INVALID_INPUT).all() and result.converged[3:].all()
    assert not result.x[:3].any()
    with pytest.raises(wlcp.SolveError, match="lower bound at index 2 is above"):
        result.raise_for_status()


def test_a_fixed_variable_ignores_its_weight_and_its_bounds_share_its_derivative(rng):
    M = np.stack([hard_problems.matrix(rng, "non_symmetric", N) + np.eye(N) for _ in range(BATCH)])
    q, first = rng.standard_normal((BATCH, N)), np.tile(np.eye(N)[0], (BATCH, 1))
    lower, upper = np.where(first, 0.3, -1e20), np.where(first, 0.3, 1e20)

    def x(M, q, w, lower, upper):
        return wlcp.solve(M, q, w, lower=lower, upper=upper).x

    # The other variables have no bounds, so they follow the fixed one through their own equations.
    def following(rest):
        return -np.linalg.solve(M[:, 1:, 1:], rest[..., None])[..., 0]

    for moves in (first, 0 * first), (0 * first, first):
        found, change = jax.jvp(x, (M, q, 5 * first, lower, upper), (0 * M, 0 * q, first, *moves))
        assert (found[:, 0] == 0.3).all() and (change[:, 0] == 0.5).all()
        assert_close(found[:, 1:], following(q[:, 1:] + 0.3 * M[:, 1:, 0]), 1e-7)
        assert_close(change[:, 1:], following(0.5 * M[:, 1:, 0]), 1e-7)


def test_the_papers_methods_refuse_bounds():
    with pytest.raises(ValueError, match="FullNewtonTheta cannot take lower or upper"):
        wlcp.solve(np.eye(2), np.ones(2), upper=1, method=wlcp.FullNewtonTheta(0.5))


def test_the_default_bounds_cost_nothing():
    def traced(**bounds):
        return str(jax.make_jaxpr(lambda q: wlcp.solve(np.eye(2), q, **bounds))(np.ones(2)))

    assert traced() == traced(lower=0, upper=None) != traced(upper=1)


@slow
def test_only_matrices_of_order_n_are_factored():
    lowered = jax.jit(lambda M, q: wlcp.solve(M, q, q, lower=-q, upper=q)).lower(np.eye(37), np.ones(37))
    assert "37x37x" in lowered.as_text() and not any(
        f"{k * 37}x{k * 37}x" in lowered.as_text() for k in (2, 3)
    )


@pytest.mark.parametrize("weight", [0, 0.3])
def test_derivatives_in_all_the_data(rng, weight):
    M = np.stack([hard_problems.matrix(rng, "non_symmetric", N) + np.eye(N) for _ in range(BATCH)])
    q, (lower, upper) = rng.standard_normal((BATCH, N)), np.sort(rng.uniform(-1, 1, (2, BATCH, N)), axis=0)
    lower[:, 0], upper[:, 1] = -1e30, 1e30

    def f(M, q, root, lower, upper):
        result = wlcp.solve(M, q, weight * root**2, lower=lower, upper=upper + 0.1)
        return result.x, result.s

    point = M, q, np.ones_like(q), lower, upper
    jax.test_util.check_grads(f, point, order=1, eps=1e-6, rtol=1e-3, atol=1e-2)


@slow
def test_warm_starts_free_variables_and_a_trace(rng):
    M = hard_problems.matrix(rng, "non_symmetric", N) + np.eye(N)
    q, free, bounds = (
        3 * rng.standard_normal(N),
        np.arange(N) == 0,
        dict(lower=-0.5, upper=[0, 1, None, 1, 1, -0.5]),
    )
    cold = wlcp.trace(M, q, 0.1, free=free, max_iter=30, **bounds)
    x, upper = np.asarray(cold.x), np.array([inf, 1, inf, 1, 1, -0.5])
    np.testing.assert_allclose(
        (M @ x + q)[:-1], np.r_[0, 0.1 / (x + 0.5)[1:-1] - 0.1 / (upper - x)[1:-1]], atol=1e-7
    )
    assert x[-1] == -0.5 and cold.history.x.shape == cold.history.target.shape == (31, N)
    np.testing.assert_allclose(cold.history.x[-1], x, atol=1e-2)
    warm = wlcp.solve(M, 1.001 * q, 0.1, free=free, start=cold, **bounds)
    assert warm.converged and warm.iterations <= 2


@pytest.mark.slow
@pytest.mark.parametrize("periods", [40, 100, 200])
def test_a_floor_on_an_interest_rate(periods):
    """Output, inflation and the rate in a New Keynesian model. The matrix is not monotone."""
    eye, ahead = np.eye(periods), np.eye(periods, k=1)
    M = np.block(
        [
            [eye - ahead, -ahead, eye],
            [-0.1 * eye, eye - 0.99 * ahead, 0 * eye],
            [-0.125 * eye, -1.5 * eye, eye],
        ]
    )
    q = np.pad(np.outer([0.011, 0.02, 0.03], 0.8 ** np.arange(periods)), ((0, 0), (0, 2 * periods)))
    x = np.asarray(wlcp.solve(M, q, lower=np.repeat([-np.inf, -0.01], [2 * periods, periods])).x)
    s, rate = x @ M.T + q, x[:, 2 * periods :]
    np.testing.assert_allclose(s[:, : 2 * periods], 0, atol=1e-9)
    np.testing.assert_allclose(np.minimum(rate + 0.01, s[:, 2 * periods :]), 0, atol=1e-9)
    assert (rate[:, 0] == -0.01).all()
