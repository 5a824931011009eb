"""Zero weights at degenerate answers, stiff and tiny parts, and derivatives that do not exist."""

import derivative_checks
import hard_limits
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from hard_scales import transport
from problems import quietly

import wlcp_jax as wlcp

slow = pytest.mark.slow
f32, f64, inf = np.float32, np.float64, np.inf
MODES = jax.jacfwd, jax.jacrev
CORNER = 1.0, np.array([1.0, 2]), np.array([[1.0, 0], [0, 1], [1, 1]]), 0.0, None


@pytest.mark.parametrize("method", [None, pytest.param(wlcp.PredictorCorrector(), marks=slow)])
@pytest.mark.parametrize("jacobian", [pytest.param(jax.jacfwd, marks=slow), jax.jacrev])
def test_three_rows_that_hold_one_point_share_the_force_as_at_the_centre(jacobian, method):
    slope = jacobian(lambda w: wlcp.solve_qp(*CORNER, w, method=method).x)(0.0)
    np.testing.assert_allclose(slope, [3**0.5, (3 - 3**0.5) / 2], rtol=1e-6)


@slow
@pytest.mark.parametrize("jacobian", MODES)
def test_each_zero_weight_has_the_limit_of_its_derivative_at_small_ones(jacobian):
    def solve(w):
        result = wlcp.solve_qp(*CORNER, w, tol=1e-13)
        return result.x, result.y

    (dx, dy), (near, _) = (jacobian(solve)(np.full(3, w)) for w in (0.0, 1e-7))
    np.testing.assert_allclose(dx, near, atol=1e-5)
    assert np.isnan(dy).all()  # the duals jump to another centre


@slow
def test_the_duals_have_a_derivative_as_all_weights_grow_evenly():
    def y(w):
        return wlcp.solve_qp(*CORNER, w, tol=1e-13).y

    np.testing.assert_allclose(jax.jacfwd(y)(0.0), (y(2e-5) - y(1e-5)) / 1e-5, atol=2e-4)


@slow
@pytest.mark.parametrize(("kind", "least_share"), [("redundant", 0.6), ("homogeneous", 0.95)])
def test_a_limit_in_float32_is_that_of_float64_or_nan(kind, least_share):
    """The QPs are nearly flat beside redundant equalities, or have rows that nearly leave no interior."""
    rngs = [np.random.default_rng([0, seed]) for seed in range(12)]
    cases = [derivative_checks.derivative_case(r, "qp", (5, 12), kind, False, False, "float32") for r in rngs]
    data = [np.concatenate(v) for v in zip(*(case.arguments for case in cases), strict=True)]
    pull = np.random.default_rng(0).standard_normal(data[1].shape)

    def gradient(dtype):
        *problem, w = (v.astype(dtype) for v in data)
        return np.float64(jax.grad(lambda w: (wlcp.solve_qp(*problem, w).x * pull.astype(dtype)).sum())(w))

    known, found = gradient(f64), gradient(f32)
    errors = np.abs(found - known).max(axis=1) / np.maximum(np.abs(known).max(axis=1), 0.1)
    assert not (errors > 0.01).any() and np.isfinite(errors).mean() > least_share


@slow
def test_a_slack_that_is_only_rounding_adds_no_logarithm_to_the_objective(rng):
    """Three rows hold a point in the plane. The objective grows by the weight of each, as do their slacks."""
    A, x = np.array([[1.0, 0.3], [0.2, 1], [0.7, 0.9]]), rng.uniform(1, 2, (20, 2))
    gradient = jax.grad(lambda w: wlcp.solve_qp(0, A.sum(axis=0), A, x @ A.T, None, w).objective.sum())
    np.testing.assert_allclose(gradient(np.zeros((20, 3))), 1, rtol=1e-5)


@slow
@pytest.mark.parametrize(("dtype", "tol"), [(f64, 1e-6), (f32, 1e-2)])
def test_the_cost_of_an_assignment_grows_by_the_weight_for_each_zero(rng, dtype, tol):
    problems = [transport(rng.random((8, 8)), np.ones(8), np.ones(8))[:5] for _ in range(8)]
    data = [np.stack(v).astype(dtype) for v in zip(*problems, strict=True)]
    gradient = jax.grad(lambda w: wlcp.solve_qp(*data, w).objective.sum())(np.zeros((8, 1), dtype))
    np.testing.assert_allclose(gradient, 56, rtol=tol)


@slow
def test_rows_that_leave_no_interior_count_as_an_equality():
    def x(A, lower, upper, w):
        return wlcp.solve_qp(1.0, [1.0, 2, 3], A, lower, upper, w).x

    A = np.array([[1.0, 0, 0], [0, 1, 0], [1, 1, 0], [0, 1, 1], [0, -1, -1]])
    stated = jax.jacrev(x, 3)(A, 0.0, np.array([inf, inf, inf, 0, 0]), 1e-9)
    np.testing.assert_allclose(jax.jacrev(x, 3)(A, np.zeros(5), np.full(5, inf), 0.0), stated, atol=1e-5)


@pytest.mark.parametrize("jacobian", [jax.jacfwd, pytest.param(jax.jacrev, marks=slow)])
def test_a_square_root_has_no_derivative_at_zero_and_harms_no_other(jacobian):
    in_q, in_w = jacobian(lambda q, w: wlcp.solve(np.eye(2), q, w).x, (0, 1))(
        np.array([0.0, -2]), np.zeros(2)
    )
    np.testing.assert_allclose(in_q, [[0, 0], [0, -1]])
    np.testing.assert_allclose(in_w, [[np.nan, 0], [0, 0.5]], atol=1e-7)


@slow
@pytest.mark.parametrize("jacobian", MODES)
def test_idle_contacts_leave_the_others_alone(jacobian):
    """The second is a root of its weight, and the third leaves no interior."""
    M, q = np.diag([2.0, 3, 0]), np.array([-1.0, 0, 0])
    found = jacobian(lambda w: wlcp.solve(M, q, w).x)(np.zeros(3))
    np.testing.assert_allclose(found, np.diag([1, np.nan, 0]))


@slow
def test_a_limit_has_no_second_derivative_that_is_wrong():
    def first(w):
        return wlcp.solve_qp(*CORNER, w).x[0]

    assert np.isnan(jax.hessian(first)(0.0)) and np.isnan(jax.jacfwd(jax.jacfwd(first))(0.0))


@slow
@pytest.mark.parametrize("jacobian", MODES)
@pytest.mark.parametrize(
    ("utilities", "budgets"),
    [
        ([[4, 2, 1], [1, 3, 2]], [1, 0]),
        ([[1, 0, 0], [0, 1, 2], [3, 1, 0]], [3, 3, 0]),
        ([[1, 0, 0], [2, 1, 0], [1, 1, 0]], [1, 2, 0]),
    ],
    ids=["one best good", "a tie between groups", "a tie within one"],
)
def test_a_budget_of_zero(jacobian, utilities, budgets):
    def solve(budgets):
        result = wlcp.fisher_market(utilities, budgets, [1, 2, 1], tol=1e-12)
        return jnp.concatenate([result.prices, result.utilities])

    budgets, step = f64(budgets), 1e-6 * np.eye(len(budgets))[-1]
    slope = jacobian(solve)(budgets)[:, -1]
    np.testing.assert_allclose(slope, (solve(budgets + step) - solve(budgets)) / 1e-6, atol=1e-4)
    np.testing.assert_allclose(slope[:3] @ np.array([1.0, 2, 1]), 1)


@slow
def test_a_newcomer_who_alone_wants_a_good_gets_all_of_it_at_once():
    prices = jax.jacrev(lambda b: wlcp.fisher_market([[1, 0], [1, 1]], b).prices)(np.array([1.0, 0]))
    allocation = jax.jacrev(lambda b: wlcp.fisher_market([[1, 0], [1, 1]], b).allocation)(np.array([1.0, 0]))
    np.testing.assert_allclose(prices, np.eye(2), atol=1e-7)
    assert np.argwhere(np.isnan(allocation)).tolist() == [[1, 1, 1]]


@slow
def test_a_stiff_spring_is_no_kink():
    def first(upper):
        return wlcp.solve_qp([[1e9 + 1, -1e9], [-1e9, 1e9]], [-2, 0], [[1, 0]], None, upper).x[0]

    np.testing.assert_allclose(jax.grad(first)(1.0), 1, rtol=1e-6)


def test_a_large_entry_elsewhere_is_no_kink():
    slope = jax.jacfwd(lambda q: wlcp.solve([[1, -1], [-1, 2]], q).x)(np.array([1e9 - 1, 1 - 2e9]))
    np.testing.assert_allclose(slope[0], [-2, -1], rtol=1e-6)


@slow
@pytest.mark.parametrize(("of_M", "of_q"), [(1, 1e-12), (1e-12, 1e-12), (1e-12, 1)])
def test_an_independent_tiny_block_has_the_derivative_that_it_has_alone(rng, of_M, of_q):
    G, (x, s) = rng.standard_normal((2, 40, 4, 4)), rng.uniform(0.2, 2, (2, 40, 8))
    M = np.stack([scipy.linalg.block_diag(A @ A.T + np.eye(4), B - B.T) for A, B in zip(*G, strict=True)])
    moves = np.tile([True, False, True, True], 2) & (np.arange(8) != 7)
    q, dq = s * ~moves - np.einsum("bij,bj->bi", M, x * moves), rng.standard_normal((40, 8))
    expected = np.linalg.solve(np.where(moves[:, None], M, np.eye(8)), -(moves * dq)[..., None])[..., 0]
    of_M, of_q = (np.repeat([1, size], 4) for size in (of_M, of_q))
    dx = jax.jvp(lambda q: wlcp.solve(M * of_M, q).x, (q * of_q,), (dq * of_q,))[1]
    np.testing.assert_allclose(np.asarray(dx) * of_M / of_q, expected, rtol=1e-5, atol=1e-7)


@slow
@pytest.mark.parametrize("family", ["vertex", "face", "kink", "large_entries", "springs", "blocks"])
def test_the_families_of_the_stress_run(rng, family):
    verdicts = list(hard_limits.verdicts(rng, family, "float64", count=40))
    assert "false derivative" not in verdicts and verdicts.count("ok") >= 0.9 * len(verdicts)


# The second problem is infeasible, and the third invalid.
M, Q = np.array([[1.0, -1], [-1, 1]]), np.array([[-1.0, 2], [-1, -1], [np.nan, 1]])


def loss(q, masked):
    result = wlcp.solve(M, q)
    x = jnp.where(result.converged[:, None], result.x, 0) if masked else result.x
    return jnp.sum(x + x**3)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=slow)], ids=["eager", "jit"])
@pytest.mark.parametrize("jacobian", MODES)
def test_a_problem_without_an_answer_has_nan_unless_it_is_masked(jacobian, wrap):
    for masked, unsolved in (True, 0), (False, np.nan):
        gradient = wrap(jacobian(lambda q, masked=masked: loss(q, masked)))(Q)
        np.testing.assert_allclose(gradient, [[-4, 0], [unsolved] * 2, [unsolved] * 2], atol=1e-7)
    assert np.isfinite(quietly(loss, Q, masked=False))


@slow
@pytest.mark.parametrize("outer", MODES)
@pytest.mark.parametrize("inner", MODES)
def test_the_same_holds_at_second_order(outer, inner):
    expected = np.zeros((3, 2, 3, 2))
    expected[0, 0, 0, 0] = 6
    np.testing.assert_allclose(outer(inner(lambda q: loss(q, masked=True)))(Q), expected, atol=1e-7)
    hessian = outer(inner(lambda q: wlcp.solve(M, q).x.sum()))(Q)
    assert np.isnan(hessian[1, :, 1]).all() and np.abs(hessian[0, :, 0]).max() < 1e-7
