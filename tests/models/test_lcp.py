"""Small inputs with known answers, and the public surface."""

import chex
import jax
import numpy as np
import pytest
from problems import PAPER, PAPER_X, quietly

import wlcp_jax as wlcp


def solve(M, q, w=0.0, free=False):
    """Always the same arguments, so that each order is compiled once."""
    return quietly(wlcp.solve, M, q, w * np.ones(len(q)), free=np.full(len(q), free))


@pytest.mark.parametrize(
    ("problem", "x"),
    [
        (PAPER, PAPER_X),
        (
            ([[0, 0, -1, -1], [0, 0, 1, -2], [1, -1, 2, -2], [1, 2, -2, 4]], [2, 2, -2, -6]),
            [2.8, 0, 0.8, 1.2],
        ),
        (([[1]], [-9.8]), [9.8]),
        (([[2]], [-1], 0, True), [0.5]),
        (([[2]], [1], 5, True), [-0.5]),
        (([[0]], [2], 1), [0.5]),
        (([[0]], [2e-9], 1e9), [5e17]),
        (([[0]], [0]), [0]),
        (([[1, 0], [0, 1]], [1e12, -1]), [0, 1]),
        (([[1, 0], [0, 1]], [1e200, 0], [0, 1]), [0, 1]),
    ],
)
def test_known_answers(problem, x):
    result = solve(*problem)
    assert result.status == wlcp.Status.SOLVED
    np.testing.assert_allclose(result.x, x, rtol=1e-5, atol=1e-12)


def test_skew_problem_and_its_derivative_in_a_scalar_weight():
    M, q = np.array([[0.0, 1], [-1, 0]]), np.array([-1.0, 2])
    x, slope = jax.jvp(lambda w: solve(M, q, w).x[0], (1.0,), (1.0,))
    np.testing.assert_allclose([x, slope], [1.414214, -0.292893], atol=1e-6)


def test_singular_problem_has_exact_derivatives_of_what_is_unique():
    M, q = np.ones((2, 2)), -np.ones(2)
    result, consistent = jax.jvp(lambda q: solve(M, q), (q,), (np.ones(2),))
    assert result.converged
    np.testing.assert_allclose([result.x.sum(), consistent.x.sum()], [1, -1], rtol=1e-7)
    np.testing.assert_allclose(consistent.s, 0, atol=1e-7)
    # The interior-point method ends inside the set of answers, where the equations are singular.
    kink = jax.jvp(lambda q: wlcp.solve(M, q, method=wlcp.PredictorCorrector()), (q,), (np.array([1.0, 0]),))[
        1
    ]
    np.testing.assert_allclose(kink.x, -np.linalg.pinv(M)[:, 0], atol=1e-6)


def test_a_large_row_does_not_make_a_small_one_degenerate():
    slope = jax.jvp(lambda q: solve(np.eye(2), q).x, (np.array([-1e17, -1.0]),), (np.ones(2),))[1]
    np.testing.assert_allclose(slope, -1)


@pytest.mark.parametrize("problem", [(np.eye(2), [1e200, 0], [1e-200, 1]), ([[1e-300]], [-1e100], 0)])
def test_what_the_dtype_cannot_hold_is_not_solved(problem):
    result = solve(*problem)
    assert not result.converged
    chex.assert_tree_all_finite(result)


def test_infeasible_problem_has_a_certificate():
    result = solve([[0]], [-1])
    assert result.status == wlcp.Status.INFEASIBLE
    assert result.certificate[0] == 1


@pytest.mark.parametrize(
    ("M", "q", "w"),
    [
        ([[0]], [0], 1),
        ([[1, -1], [-1, 1]], [1, -1], 1),
        ([[1, -1], [-1, 1]], [1, -1], 1e-6),
        ([[0, 1], [-1, 0]], [0, 0], 1),
    ],
)
def test_positive_weights_need_a_strictly_feasible_point(M, q, w):
    result = solve(M, q, w)
    assert result.status == wlcp.Status.NO_INTERIOR
    with pytest.raises(wlcp.SolveError, match="strictly feasible"):
        result.raise_for_status()


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("w", [1.0, 1e-3])
@pytest.mark.parametrize("rows", [5, 24])
def test_running_out_along_a_ray_is_not_taken_for_a_solution(rows, w, warm):
    """The first `rows` entries of `Mx + q` sum to zero for every `x`. Integers keep that exact."""
    rng = np.random.default_rng(0)
    G = rng.integers(-3, 4, (16, 24, 24)).astype(float)
    G[:, 0] = -G[:, 1:rows].sum(axis=1)
    M, ray = G @ G.mT, np.arange(24) < rows
    q = rng.integers(1, 4, (16, 24)) * ~ray - (M @ rng.integers(0, 4, (16, 24, 1)))[..., 0]
    nearby = wlcp.solve(M, q + 1e-5, w)
    assert nearby.converged.all()

    result = quietly(wlcp.solve, M, q, w, start=nearby if warm else None)
    assert (result.status == wlcp.Status.NO_INTERIOR).all()
    np.testing.assert_allclose(result.certificate, np.broadcast_to(ray, q.shape), atol=1e-6)


def test_a_non_monotone_matrix_is_named():
    result = solve([[-1, 0], [0, 1]], [1, 1], 1)
    chex.assert_tree_all_finite(result)
    with pytest.raises(wlcp.SolveError, match="not monotone"):
        result.raise_for_status()


@pytest.mark.parametrize("shape", [(0,), (3, 0), (0, 2)])
def test_empty_problems_give_empty_results(shape):
    M = np.eye(shape[-1])
    result = wlcp.solve(M, np.ones(shape))
    assert result.x.shape == shape and result.status.shape == shape[:-1]
    assert result.converged.all()
    assert jax.grad(lambda q: wlcp.solve(M, q).x.sum())(np.ones(shape)).shape == shape


def test_nothing_is_public_by_accident():
    assert {name for name in vars(wlcp) if not name.startswith("_")} - {"plot", "mjx", "cvxpy"} == set(
        wlcp.__all__
    )
