"""Soft rows, bounds on the variables and factor models. Most tests share three variables and six rows."""

from functools import partial

import hard_soft
import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import pytest
import scipy.optimize
import stress
import workloads
from problems import quietly

import wlcp_jax as wlcp

inf = np.inf
N, M = 3, 6
slow = pytest.mark.slow


def solve(c, A, lower, upper, penalty, bounds=(-inf, inf), w=0.0, P=1.0, **options):
    """One problem, padded with rows that have no bounds."""
    m, full = len(A), partial(np.full, dtype=float)
    A, penalty = np.pad(np.array(A, float), ((0, M - m), (0, 0))), np.r_[full(m, penalty), [inf] * (M - m)]
    lower, upper = np.r_[full(m, lower), [-inf] * (M - m)], np.r_[full(m, upper), [inf] * (M - m)]
    options |= dict(penalty=penalty, bounds=[full(N, bound) for bound in bounds])
    return quietly(wlcp.solve_qp, P * np.eye(N), full(N, c), A, lower, upper, full(M + N, w), **options)


def test_conflicting_rows_pay_their_penalties():
    """The first entry is between `x >= 1` at a price of 3 and `x <= 0` at 2.5. The second meets its row."""
    result = solve([0, 0, -4], np.eye(3)[[0, 0, 1]], [1, -inf, 1], [inf, 0, 1], [3, 2.5, 7], bounds=(-9, 2))
    assert result.converged
    np.testing.assert_allclose(result.x, [0.5, 1, 2])
    np.testing.assert_allclose(result.y, [-3, 2.5, -1, 0, 0, 0, 0, 0, 2])
    np.testing.assert_allclose(result.objective, (0.25 + 1 + 4) / 2 - 8 + 3 * 0.5 + 2.5 * 0.5)


def test_a_penalty_of_zero_frees_its_row():
    np.testing.assert_allclose(solve([1, 2, 3], [[1, 1, 1]], 5, 5, 0).x, [-1, -2, -3])


def test_soft_lps_against_highs_with_slack_variables(rng):
    for _ in range(20):
        A, c, upper, penalty = rng.normal(size=(M, N)), rng.normal(size=N), rng.normal(size=M), rng.random(M)
        bounds = [(-1, 2)] * N + [(0, None)] * M
        peer = scipy.optimize.linprog(np.r_[c, penalty], np.hstack([A, -np.eye(M)]), upper, bounds=bounds)
        result = solve(c, A, -inf, upper, penalty, (-1, 2), P=0)
        assert result.converged
        np.testing.assert_allclose(result.objective, peer.fun, rtol=1e-8)
        np.testing.assert_allclose(result.y[:M], -peer.ineqlin.marginals, atol=1e-8)


@slow
def test_weights_are_those_of_the_model_with_slack_variables(rng):
    A, c, upper = rng.normal(size=(M, N)), rng.normal(size=N), rng.normal(size=M)
    rows = np.block([[A, -np.eye(M)], [np.eye(N + M)]])
    sides = np.r_[[-inf] * M, [-1] * N, [0] * M], np.r_[upper, [2] * N, [inf] * M]
    known = wlcp.solve_qp(np.diag(1.0 * (np.arange(N + M) < N)), np.r_[c, [3] * M], rows, *sides, 0.1)
    result = solve(c, A, -inf, upper, 3, (-1, 2), w=0.1)
    np.testing.assert_allclose(result.x, known.x[:N], atol=1e-7)
    np.testing.assert_allclose(result.y, known.y[: M + N], atol=1e-7)
    np.testing.assert_allclose(result.objective, known.objective, rtol=1e-7)


@pytest.mark.parametrize(
    ("changes", "status", "message"),
    [
        (dict(penalty=-1), "INVALID_INPUT", "penalty of row 0 is negative or NaN"),
        (dict(penalty=[1, np.nan]), "INVALID_INPUT", "penalty of row 1 is negative or NaN"),
        (dict(c=np.nan), "INVALID_INPUT", "check `c`"),
        (dict(P=-1), "NOT_MONOTONE", "not convex"),
        (dict(penalty=inf), "INFEASIBLE", "no x meets the hard constraints"),
        (dict(max_iter=0), "MAX_ITERATIONS", "limit"),
    ],
)
def test_x_is_within_its_bounds_whatever_the_status(changes, status, message):
    result = solve(**dict(c=0, A=np.eye(2, 3), lower=5, upper=inf, penalty=1, bounds=(1, 2)) | changes)
    assert result.status == wlcp.Status[status]
    assert ((result.x >= 1) & (result.x <= 2)).all()
    with pytest.raises(wlcp.SolveError, match=message):
        result.raise_for_status()


def test_bad_bounds():
    assert solve(0, np.eye(3), 0, 1, 1, bounds=([0, 3, 0], 2)).status == wlcp.Status.INFEASIBLE
    with pytest.raises(wlcp.SolveError, match=r"row 1 has a NaN bound.*`bounds`"):
        solve(0, np.eye(3), 0, 1, 1, bounds=([0, np.nan, 0], 2)).raise_for_status()
    with pytest.raises(TypeError, match="pair"):
        wlcp.solve_qp(1.0, np.ones(3), bounds=[(0, 1)] * 3)
    with pytest.raises(TypeError, match="SciPy"):
        wlcp.solve_qp(1.0, np.ones(2), bounds=[(0, None)] * 2)
    with pytest.raises(ValueError, match=r"w must be a scalar or have shape \(..., 5\)"):
        wlcp.solve_qp(1.0, np.ones(3), np.ones((2, 3)), 0, 1, np.ones(2), bounds=(0, 1))
    with pytest.raises(ValueError, match="cannot take bounds or a penalty"):
        wlcp.solve_qp(1.0, np.ones(3), bounds=(0, None), method=wlcp.FullNewtonTheta(0.5))


@slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_planted_problems(rng, dtype):
    for kind in hard_soft.KINDS:
        for twist in "units", "steep":
            verdicts = stress.model_verdicts(
                partial(quietly, hard_soft.solve), hard_soft.qp, rng, (N, M, kind, twist), dtype
            )
            assert set(verdicts) == {"ok"}, (kind, twist)


@slow
def test_planted_factor_models(rng):
    solve = partial(quietly, hard_soft.solve, factored=True)
    for kind in hard_soft.KINDS:
        assert set(stress.model_verdicts(solve, hard_soft.qp, rng, (24, 2, kind, "units"), "float64")) == {
            "ok"
        }


@slow
def test_a_portfolio_too_large_to_form_has_the_derivative_of_its_risk():
    G, d, returns, cap = workloads.portfolios(np.random.default_rng(0), 30_000, 3, 1)

    def objective(d):
        P, budget = wlcp.LowRank(G, d), np.ones((1, len(d)))
        result = wlcp.solve_qp(P, -returns[0], budget, 1, 1, bounds=(0, cap), method=wlcp.CentralPath())
        return result.objective, result.x

    gradient, x = jax.grad(objective, has_aux=True)(d)
    np.testing.assert_allclose(x.sum(), 1)
    np.testing.assert_allclose(gradient, x**2 / 2, atol=1e-12)  # the envelope theorem


@slow
def test_derivatives_in_all_the_data_and_at_a_penalty_of_zero(rng):
    A, c, upper = rng.normal(size=(M, N)), 2 * rng.normal(size=(8, N)), rng.normal(size=M)

    @jax.jit
    def outputs(c, A, upper, penalty, bound, w):
        lower = upper - np.arange(M) * 1.0  # the first row is an equality
        result = wlcp.solve_qp(1.0, c, A, lower, upper, w, penalty=penalty, bounds=(-bound, 0.7), tol=1e-12)
        return result.x, result.y, result.objective

    data = c, A, upper, rng.uniform(0.5, 2, M), rng.random(N)
    jax.test_util.check_grads(outputs, (*data, 0.1), order=1, modes=["fwd"], eps=1e-6)
    for penalty, w in (data[3], 0.0), (0 * data[3], 0.0), (0 * data[3], 0.1):
        point, change = (*data[:3], penalty, data[4], w), (*(rng.random(v.shape) for v in data), 0.0)
        here, slope = jax.jvp(outputs, point, change)
        there, _ = jax.jvp(outputs, jax.tree.map(lambda v, dv: v + 1e-7 * dv, point, change), change)
        for i in range(2 if w else 3):  # the logarithms of a row with no penalty are infinite
            np.testing.assert_allclose(slope[i], (there[i] - here[i]) / 1e-7, rtol=1e-3, atol=1e-3)


@slow
def test_a_filter_in_a_loop_starts_from_its_last_step(rng):
    nominal, A, upper = workloads.safety_filters(rng, 7, 15, 20)

    def step(last, t):
        options = dict(penalty=100.0, bounds=(-1, 1), start=last, method=wlcp.Lemke())
        result = wlcp.solve_qp(1.0, -nominal * (1 + t), A, upper=upper, **options)
        return (result.x, result.y), result

    results = jax.lax.scan(step, (jnp.zeros((20, 7)), jnp.zeros((20, 22))), jnp.array([0, 0, 1e-3]))[1]
    assert results.converged.all()
    np.testing.assert_allclose(results.x[1], results.x[0], atol=1e-9)
    assert results.iterations[2].mean() < 0.8 * results.iterations[0].mean()


@slow
def test_a_large_cost_does_not_hide_that_a_row_forces_weighted_variables_to_their_bounds():
    for batch in (55, 83, 111):
        rng, options = np.random.default_rng([0, N, M, batch]), (N, M, "no_interior", "steep")
        assert set(
            quietly(stress.model_verdicts, hard_soft.solve, hard_soft.qp, rng, options, "float32")
        ) == {"ok"}
