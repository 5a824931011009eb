import jax.test_util
import numpy as np
import pytest
import scipy.optimize
from problems import quietly

import wlcp_jax as wlcp

inf = np.inf
B = np.array([[1.0, 2, 0], [-8, 3, 2], [0, 1, 1]])
LEAST_SQUARES = B.T @ B, B.T @ [3, 2, 3]


def solve(P, c, A=(), lower=(), upper=(), w=0.0):
    """Padded to three variables and four rows, so that it is compiled once."""
    n, m = len(c), len(A)
    P = np.pad(P, (0, 3 - n)) + np.diag(np.arange(3) >= n)
    A = np.pad(np.reshape(A, (m, n)), ((0, 4 - m), (0, 3 - n)))
    lower, upper = np.r_[lower, [-inf] * (4 - m)], np.r_[upper, [inf] * (4 - m)]
    return quietly(
        wlcp.solve_qp, P, np.pad(c, (0, 3 - n)), A, lower, upper, np.pad(w * np.ones(m), (0, 4 - m))
    )


@pytest.mark.parametrize(
    ("problem", "x"),
    [
        (
            (
                [[8, 2], [2, 10]],
                [1.5, -2],
                [[-1, 2], [2, 1], [1, 0], [0, 1]],
                [-inf, 2, 0, 0],
                [6, inf, 20, inf],
            ),
            [0.7625, 0.475],
        ),
        ((*LEAST_SQUARES, [[1, 1, 1]], [1], [1]), [0.280269, -1.551570, 2.271300]),
        ((*LEAST_SQUARES, [[1, 1, 1]] * 2, [1, 1], [1, 1]), [0.280269, -1.551570, 2.271300]),
        (([[2, 2], [0, 2]], [-3, 0]), [2, -1]),  # only the symmetric part of P counts
        (([[1]], [1], [[0]], [0], [0]), [-1]),
        (([[1]], [1], [[0], [1]], [-inf, -2], [-1e-17, 1e30]), [-1]),
        (([[0]], [0], [[1], [1]], [0, -inf], [inf, 4], [3, 1]), [3]),  # a weighted analytic centre
        (([[0]], [0], [[1]], [0], [4], 1), [2]),
    ],
)
def test_known_answers(problem, x):
    result = solve(*problem)
    assert result.converged
    np.testing.assert_allclose(result.x[: len(x)], x, atol=1e-6)


@pytest.mark.slow
def test_a_batch_of_several_chunks_counts_each_problem_once():
    c = np.tile([3.0, -1], (3001, 1))
    result = wlcp.solve_qp(np.eye(2), c, np.eye(2), lower=0)
    np.testing.assert_allclose(result.x, np.maximum(-c, 0), atol=1e-7)
    assert len(set(result.iterations.tolist())) == 1


@pytest.mark.slow
def test_no_constraints():
    np.testing.assert_allclose(wlcp.solve_qp(*LEAST_SQUARES).x, [-0.647059, -1.176471, -1.823529], atol=1e-6)


@pytest.mark.slow
def test_a_scalar_p_and_an_equality_under_the_papers_method():
    result = wlcp.solve_qp(2.0, [1.0, 0], [[1.0, 1]], 1, 1, method=wlcp.FullNewtonTheta(0.5))
    np.testing.assert_allclose(result.x, [0.25, 0.75], atol=1e-4)


@pytest.mark.parametrize("far", [1e7, 1e19])
def test_far_bounds_cost_no_accuracy_and_still_bind(far):
    A, lower = np.vstack([np.eye(3), [1, 1, 1]]), [0, 0, 0, 1]
    idle = solve(np.zeros((3, 3)), [3, 2, 4], A, lower, [far] * 4)
    binding = solve(np.zeros((3, 3)), [3, -2, 4], A, lower, [far] * 4)
    assert idle.converged and binding.converged
    np.testing.assert_allclose([idle.x, binding.x / far], [[0, 1, 0]] * 2, atol=1e-7)


def test_least_squares_with_rows_that_have_no_bounds():
    np.testing.assert_allclose(solve(*LEAST_SQUARES).x, [-0.647059, -1.176471, -1.823529], atol=1e-6)


@pytest.mark.parametrize(
    ("problem", "status", "message"),
    [
        (([[1, 2, 0], [2, 3, 4], [0, 4, 1]], [0, 0, 0]), "NOT_MONOTONE", "P is not convex"),
        (([[1]], [0], [[1], [1]], [1, -inf], [inf, 0]), "INFEASIBLE", "no x meets"),
        (([[1]], [0], [[0], [1]], [1, -inf], [inf, 1e19]), "INFEASIBLE", "no x meets"),
        (([[1]], [0], [[1]], [1], [0]), "INFEASIBLE", "bounds that cross"),
        (([[0]], [-1], [[1]], [0], [inf]), "UNBOUNDED", "without limit"),
        (([[0]], [0], [[1]], [0], [inf], 1), "UNBOUNDED", "without limit"),
        ((np.zeros((2, 2)), [-1e3, 0], [[0, 1], [0, 1]], [1e-3, -inf], [inf, 0]), "INFEASIBLE", "no x meets"),
        (([[1]], [0], [[1], [1]], [0, -inf], [inf, 0], 1), "NO_INTERIOR", "strictly feasible"),
        (([[1]], [0], [[1], [1]], [0, np.nan], [1, 1]), "INVALID_INPUT", "row 1 has a NaN bound"),
    ],
)
def test_statuses(problem, status, message):
    result = solve(*problem)
    assert result.status == wlcp.Status[status]
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(result))
    with pytest.raises(wlcp.SolveError, match=message):
        result.raise_for_status()


def test_random_lps_against_highs(rng):
    seen = set()
    for _ in range(100):
        A, c, upper = rng.standard_normal((4, 3)), rng.standard_normal(3), rng.standard_normal(4)
        result = solve(np.zeros((3, 3)), c, A, [-inf] * 4, upper)
        peer = scipy.optimize.linprog(c, A, upper, bounds=(None, None), options={"presolve": False})
        assert result.status == wlcp.Status[{0: "SOLVED", 2: "INFEASIBLE", 3: "UNBOUNDED"}[peer.status]]
        seen.add(peer.status)
        y, ray = np.asarray(result.certificate), np.asarray(result.ray)
        if peer.status == 0:
            np.testing.assert_allclose(result.objective, peer.fun, rtol=1e-6)
            np.testing.assert_allclose(result.y, -peer.ineqlin.marginals, rtol=1e-5, atol=1e-7)
        elif peer.status == 2:
            assert upper @ y < 0 and np.abs(y @ A).max() < 1e-8
        else:
            assert c @ ray < 0 and (A @ ray).max() < 1e-8
    assert seen == {0, 2, 3}


@pytest.mark.slow
def test_a_batch_its_derivatives_in_all_data_and_a_warm_start(rng):
    A, c = rng.standard_normal((9, 3)), rng.standard_normal((5, 3))
    problem = B.T @ B, 20 * c, A, -rng.random(9) - 0.1, rng.random(9) + 0.1, rng.random(9)

    def f(*problem):
        result = wlcp.solve_qp(*problem, tol=1e-12)
        return result.x, result.y, result.objective

    jax.test_util.check_grads(f, problem, order=1, eps=1e-6)
    cold = wlcp.solve_qp(*problem[:-1])
    warm = wlcp.solve_qp(problem[0], 20.2 * c, *problem[2:-1], start=cold)
    assert np.median(warm.iterations) <= np.median(cold.iterations) / 2
