"""Small diagonals, corners of a set of answers, and unsolved neighbours."""

import itertools
from functools import partial

import jax
import numpy as np
import pytest
import stress
from problems import quietly

import wlcp_jax as wlcp

slow = pytest.mark.slow
f32, f64 = np.float32, np.float64


def slope(f, point, direction):
    return np.asarray(jax.jvp(f, (point,), (np.asarray(direction, point.dtype),))[1])


@pytest.mark.parametrize(
    ("dtype", "p", "w", "expected"),
    [
        pytest.param(f32, 1e-4, 1e-3, -0.0025, marks=slow),
        pytest.param(f32, 1e-6, 1e-3, -0.0025, marks=slow),
        (f64, 1e-8, 0.01, -0.0245),
    ],
)
def test_a_weighted_qp_that_is_nearly_linear(dtype, p, w, expected):
    def first(c):
        return wlcp.solve_qp(p, c, [[1, 2], [3, -1], [-1, 0], [0, -1]], None, 1, w).x[0]

    np.testing.assert_allclose(jax.grad(first)(np.array([-1, -0.7], dtype))[0], expected, rtol=0.02)


@pytest.mark.parametrize(("dtype", "p"), [pytest.param(f32, 1e-6, marks=slow), (f64, 1e-16)])
def test_a_nearly_skew_matrix(dtype, p):
    gradient = jax.grad(lambda q: wlcp.solve([[p, 1], [-1, p]], q).x[0])(np.array([-1, 1], dtype))
    np.testing.assert_allclose(gradient, [0, 1], atol=1e-5)


@slow
def test_a_variable_with_a_small_diagonal_stays_on_its_bound():
    def x(q):
        return wlcp.solve(np.diag([1, 1e-6]).astype(f32), q, lower=-1, upper=1).x

    np.testing.assert_allclose(slope(x, np.array([-0.5, -1], f32), [1, 1]), [-1, 0], atol=1e-5)


@pytest.mark.parametrize("method", [None, pytest.param(wlcp.PredictorCorrector(), marks=slow)])
def test_three_rows_that_meet_hold_x_whichever_bears_the_force(method):
    def x(c):
        return wlcp.solve_qp(1, c, [[0, 1], [1, 1], [-1, 1], [0, 0]], 0, method=method).x

    for direction in np.eye(2):
        np.testing.assert_allclose(slope(x, np.array([0.0, 1]), direction), 0, atol=1e-7)


def test_a_kink_has_the_derivative_of_the_side_on_which_x_stays_zero():
    M, q = np.array([[2.0, 1], [1, 2]]), np.array([-2.0, -1])
    np.testing.assert_allclose(slope(lambda q: wlcp.solve(M, q).x, q, [1, -1]), [-0.5, 0], atol=1e-9)


def assert_right_where_smooth(x, c, direction, least_share, step=1e-5):
    """Against one-sided differences, for each problem on which the two agree."""
    here = np.asarray(x(c))
    right, left = ((np.asarray(x(c + h * direction)) - here) / h for h in (step, -step))
    smooth = np.abs(right - left).max(axis=1) < 1e-4
    assert smooth.mean() >= least_share
    np.testing.assert_allclose(slope(x, c, direction)[smooth], right[smooth], atol=2e-4)


def sudoku_rows():
    row, column, digit = np.indices((4, 4, 4)).reshape(3, -1)
    groups = (row, column), (row, digit), (column, digit), (row // 2 * 2 + column // 2, digit)
    return np.vstack([4 * a + b == np.arange(16)[:, None] for a, b in groups]).astype(float)


@slow
def test_the_sudoku_layer(rng):
    board = np.array([[0, 1, 2, 3], [2, 3, 0, 1], [1, 0, 3, 2], [3, 2, 1, 0]])
    digits = np.stack([np.eye(4)[rng.permutation(4)[board]] for _ in range(100)])
    c = -(digits * (rng.random((100, 4, 4, 1)) < 1 / 3)).reshape(100, 64)
    A, lower, upper = (
        np.vstack([sudoku_rows(), np.eye(64)]),
        np.repeat([1, 0], 64),
        np.repeat([1, np.inf], 64),
    )

    def x(c):
        return wlcp.solve_qp(0.1, c, A, lower, upper, tol=1e-12).x

    assert_right_where_smooth(x, c, rng.standard_normal(c.shape), least_share=0.8)


@slow
@pytest.mark.parametrize("method", [None, wlcp.PredictorCorrector()])
def test_degenerate_qps_in_small_whole_numbers(rng, method):
    A, c = rng.integers(-1, 2, (500, 9, 4)), rng.integers(-2, 3, (500, 4)).astype(float)
    upper = rng.integers(0, 2, (500, 9))

    def x(c):
        return wlcp.solve_qp(1, c, A, upper=upper, tol=1e-12, method=method).x

    assert_right_where_smooth(x, c, rng.standard_normal(c.shape), least_share=0.4)


def test_a_dense_qp_without_weights_in_all_its_data(rng):
    for kind in "plain", "vertex", "degenerate":
        case = stress.derivative_case(rng, "qp", (5, 12), kind, weighted=False, shared=False)
        assert set(stress.derivative_verdicts(rng, case)) == {"ok"}


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("model", "shape"), [("plain", (8,)), ("boxed", (8,)), ("qp", (5, 12)), ("market", (6, 4))]
)
def test_planted_derivatives(rng, model, shape, dtype):
    for kind, weighted in itertools.product(stress.DERIVATIVES[model][1], (False, True)):
        case = stress.derivative_case(rng, model, shape, kind, weighted, False, dtype)
        verdicts = list(stress.derivative_verdicts(rng, case, dtype))
        assert "false derivative" not in verdicts and verdicts.count("ok") >= 0.8 * len(verdicts)


def test_an_answer_that_overflows_leaves_the_gradient_of_its_matrix_alone():
    gradient = jax.grad(lambda M: wlcp.solve(M, [[1e-300], [1]], 1e20).x[1, 0])(np.zeros((1, 1)))
    np.testing.assert_allclose(gradient, -1e40)  # x = w / q - M w^2 / q^3 + ...


EYE, ONES = np.eye(2), np.ones(2)
SHARING = {  # an entry point, its arguments, and the outputs that have a derivative
    "box": (lambda M, q, w, b: wlcp.solve(M, q, w, upper=b), (EYE, -ONES, ONES, ONES), "x s"),
    "qp": (wlcp.solve_qp, (EYE, ONES, EYE, -ONES, ONES, ONES), "x y objective"),
    "general": (
        wlcp.solve_general,
        (np.eye(3, 2) / 8, -np.eye(3, 2) / 8, np.ones((3, 1)) / 8, np.ones(3), ONES),
        "x s y",
    ),
    "market": (wlcp.fisher_market, (EYE + 1, ONES, ONES), "prices allocation utilities"),
    "cones": (partial(wlcp.solve_cones, cones=(2,)), (EYE, np.array([-1.0, 2]), ONES[:1]), "x s"),
    "friction": (wlcp.solve_friction, (EYE, np.array([-1.0, 2]), ONES[:1] / 2, ONES[:1]), "x s"),
}
BAD = np.array([np.nan, np.inf, -np.inf, 1.7e308, -1.7e308, 1e200, -1e200, 1e-300, 0, -1])


@slow
@pytest.mark.parametrize("model", SHARING)
def test_unsolved_problems_reach_an_array_that_they_share_only_if_they_are_used(model):
    solve, arguments, outputs = SHARING[model]

    def total(chosen, *arguments):
        result = solve(*arguments)
        return sum(getattr(result, name)[chosen].sum() for name in outputs.split())

    everything = range(len(arguments))
    for own in 0, 1, len(arguments) - 2:
        clean = list(arguments)
        clean[own] = np.stack([arguments[own]] * (1 + len(BAD)))
        spoiled = list(clean)
        with np.errstate(all="ignore"):
            spoiled[own] = (clean[own].T * np.r_[1, BAD]).T
        unsolved = ~np.isin(quietly(solve, *spoiled).status, (wlcp.Status.SOLVED, wlcp.Status.INACCURATE))
        assert unsolved.any() and not unsolved[0]
        spoiled[own] = np.where(unsolved, spoiled[own].T, clean[own].T).T
        gradient = jax.grad(partial(total, 0), everything)
        for a, b in zip(gradient(*spoiled), gradient(*clean), strict=True):
            np.testing.assert_allclose(a, b, rtol=1e-5, atol=1e-7, equal_nan=False)
        used = partial(total, np.flatnonzero(unsolved))
        assert all(np.isnan(v).any() for v in jax.grad(used, everything)(*spoiled))
        assert np.isnan(jax.jvp(used, spoiled, [np.ones_like(v) for v in spoiled])[1])
