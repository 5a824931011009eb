import jax.test_util
import numpy as np
import pytest
from problems import assert_close, quietly

import wlcp_jax as wlcp

n, m = 5, 2


def linear_program(rng):
    """`Ax = b` and `s + A'y = c`, where neither `P` nor `Q` has full rank, and a planted answer."""
    A, (x, s), y = rng.standard_normal((m, n)), rng.uniform(0.2, 4, (2, n)), rng.standard_normal(m)
    P, Q, R = (
        np.pad(A, ((0, n), (0, 0))),
        np.pad(np.eye(n), ((m, 0), (0, 0))),
        np.pad(A.T, ((m, 0), (0, 0))),
    )
    return P, Q, R, x, s, y


@pytest.mark.parametrize("decades", [0, 5])
@pytest.mark.parametrize("weighted", [True, False])
def test_planted_answers_in_mixed_rows_and_any_units(rng, decades, weighted):
    for mix in np.eye(n + m), rng.standard_normal((n + m, n + m)):
        P, Q, R, x, s, y = linear_program(rng)
        if not weighted:
            x[m:], s[:m] = 0, 0
        rows, unit = (10 ** rng.uniform(-decades, decades, k) for k in (n + m, n))
        mix = rows[:, None] * mix
        result = wlcp.solve_general(
            mix @ P * unit, mix @ Q / unit, mix @ R, mix @ (P @ x + Q @ s + R @ y), x * s
        )
        assert_close(np.r_[result.x * unit, result.s / unit, result.y], np.r_[x, s, y], 1e-6)


@pytest.mark.parametrize("noise", [1e-17, 1e-7])
def test_tiny_entries_cost_no_accuracy(rng, noise):
    *matrices, x, s, y = linear_program(rng)
    P, Q, R = (v + noise * rng.standard_normal(v.shape) for v in matrices)
    result = wlcp.solve_general(P, Q, R, P @ x + Q @ s + R @ y, x * s)
    assert_close(np.r_[result.x, result.s, result.y], np.r_[x, s, y], 1e-6)


def test_statuses(rng):
    P, Q, R, x, s, _ = linear_program(rng)
    P[0] = R[m:, 0] = 1  # so sum(x) = a[0]
    a = P @ x + Q @ s
    for problem, message in [
        ((P, Q, R, -np.abs(a), x * s), "INFEASIBLE: no x, s >= 0"),
        ((P, Q, 0 * R, a, x * s), "columns of R are dependent"),
        ((P, Q, R, a * np.nan, x * s), "NaN"),
    ]:
        with pytest.raises(wlcp.SolveError, match=message):
            quietly(wlcp.solve_general, *problem).raise_for_status()
    with pytest.raises(ValueError, match=r"R must have shape \(..., 7, 2\)"):
        wlcp.solve_general(P, Q, R[:, :1], a)


@pytest.mark.slow
def test_derivatives_in_all_data_and_a_warm_start(rng):
    P, Q, R, x, s, y = linear_program(rng)
    problem = P, Q, R, P @ x + Q @ s + R @ y, x * s

    def f(*problem):
        result = wlcp.solve_general(*problem, tol=1e-12)
        return result.x, result.s, result.y

    jax.test_util.check_grads(f, problem, order=1, eps=1e-6)
    cold = wlcp.solve_general(*problem)
    assert wlcp.solve_general(*problem[:-1], 1.01 * x * s, start=cold).iterations <= cold.iterations // 2
