"""Data that spans many orders of magnitude, or cancels. Each answer is known without the package."""

import hard_models
import hard_problems
import hard_scales
import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import stress
from hard_scales import transport
from problems import assert_close, quietly

import wlcp_jax as wlcp
from wlcp_jax import Status

slow = pytest.mark.slow
f32, f64, inf = np.float32, np.float64, np.inf
L = np.array([[1.0, -1], [-1, 1]])
USABLE = {Status.SOLVED, Status.INACCURATE}


def solve_qp(dtype, *arguments):
    return quietly(wlcp.solve_qp, *(np.asarray(v, dtype) for v in arguments))


def solve_batch(dtype, problems):
    return solve_qp(dtype, *map(np.stack, zip(*problems, strict=True)))


def statuses(result):
    return set(np.ravel(result.status).tolist())


def small_lp(dtype, c, A, lower, upper):
    """In two variables, padded to three rows so that it is compiled once."""
    more = 3 - len(A)
    A, lower, upper = np.pad(A, ((0, more), (0, 0))), [*lower, *[-inf] * more], [*upper, *[inf] * more]
    return solve_qp(dtype, np.zeros((2, 2)), c, A, lower, upper, np.zeros(3))


@pytest.mark.parametrize(
    ("dtype", "C", "a", "b", "cost"),
    [
        (f64, [[1e18, 9, 6], [6, 5, 1], [2, 7, 6]], [5, 4, 3], [1, 1, 10], 49),
        (f64, [[1, 2, 1e12], [2, 1, 1e12], [2, 2, 1]], [1, 1, 1], [1, 1, 1], 3),
        (f64, [[1, 2, 1e20], [2, 1, 1e20], [2, 2, 1]], [1, 1, 1], [1, 1, 1], 3),
        pytest.param(f32, [[1, 2, 1e8], [2, 1, 1e8], [1e8, 1e8, 1]], [1, 1, 1], [1, 1, 1], 3, marks=slow),
    ],
)
def test_a_route_that_a_huge_cost_closes(dtype, C, a, b, cost):
    result = solve_qp(dtype, *transport(C, a, b))
    assert result.converged
    np.testing.assert_allclose(result.objective, cost, rtol=1e-5)


def test_costs_that_nearly_cancel():
    costs, ordered = [1e8, -1e8 - 1], [[1, -1], [0, 1], [1, 0]]
    unbounded = small_lp(f64, costs, ordered, [0, 0, -inf], [inf] * 3)
    assert unbounded.status == Status.UNBOUNDED and unbounded.ray @ np.array(costs) < 0
    bounded = small_lp(f64, costs, ordered, [0, 0, -inf], [inf, inf, 10])
    assert bounded.converged
    np.testing.assert_allclose([*bounded.x, bounded.objective], [10, 10, -10], rtol=1e-6)


@pytest.mark.parametrize(("coefficient", "y"), [(1, (1e9, inf)), (1e9, (1, 1))])
def test_bounds_that_nearly_cancel(coefficient, y):
    rows = [[1, coefficient], [0, 1], [1, 0]]
    result = small_lp(f64, [-1, 0], rows, [-inf, y[0], 0], [1e9 + 5, y[1], inf])
    assert result.converged
    np.testing.assert_allclose(result.x[0], 5, rtol=1e-6)


@pytest.mark.parametrize(
    ("dtype", "size"), [(f64, 1e6), (f64, 1e9), (f64, 1e12), pytest.param(f32, 1e4, marks=slow)]
)
def test_a_small_contradiction_between_large_entries_of_q(dtype, size):
    result = quietly(wlcp.solve, dtype(L), dtype([size, -size - 1]))
    assert result.status == Status.INFEASIBLE
    np.testing.assert_allclose(result.certificate, 1, rtol=1e-6)


@pytest.mark.parametrize(("dtype", "w"), [(f64, 1e-15), (f64, 1e-30), pytest.param(f32, 1e-3, marks=slow)])
def test_a_weight_as_small_as_the_rounding_still_needs_an_interior(dtype, w):
    assert quietly(wlcp.solve, dtype(L), dtype([100, -100]), dtype(w)).status == Status.NO_INTERIOR


@slow
def test_noise_in_place_of_a_zero_bound_makes_no_qp_infeasible():
    """The first row holds two variables at zero. Unless it is linked to the second, it has its own scale."""
    A = np.array([np.vstack([[1, 1, 0], [0, link, 1], np.eye(3)]) for link in (1.0, 0)])
    lower, upper = [-2e-15, 5, 0, 0, 0], [-2e-15, np.inf, np.inf, np.inf, np.inf]
    result = quietly(wlcp.solve_qp, np.eye(3), np.ones(3), A, lower, upper)
    assert result.status.tolist() == [Status.SOLVED, Status.INFEASIBLE]
    np.testing.assert_allclose(result.x[0], [0, 0, 5], atol=1e-12)


@slow
def test_dropping_noise_leaves_an_independent_tiny_block_alone():
    """The last row has the only variable that is linked to no real bound."""
    A = np.array([[[1, 1, 0], [1, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1.0]]] * 2)
    lower, upper = [-2e-15, 0, 0, -5, 3e-14], [-2e-15, np.inf, np.inf, np.inf, np.inf]
    result = wlcp.solve_qp(np.eye(3), np.array([1.0, 1, 0]), A, lower, upper)
    np.testing.assert_allclose(result.x, [[0, 0, 3e-14]] * 2, atol=1e-18)


@slow
def test_a_tiny_block_is_solved_as_it_is_alone(rng):
    blocks = np.stack([hard_problems.matrix(rng, "definite", 4) + np.eye(4) for _ in range(100)])
    M = np.block([[blocks[:50], 0 * blocks[:50]], [0 * blocks[50:], blocks[50:]]])
    (x, s), positive = rng.uniform(0.2, 4, (2, 50, 8)), rng.random((50, 8)) < 0.5
    size = np.repeat([1, 1e-16], 4)
    result = wlcp.solve(M, size * (s * ~positive - (M @ (x * positive)[..., None])[..., 0]))
    np.testing.assert_allclose(np.asarray(result.x) / size, x * positive, atol=1e-7)


@slow
@pytest.mark.parametrize("is_sparse", [False, True])
def test_a_tiny_skew_block_does_not_drift_along_its_ray(rng, is_sparse):
    """Beside the other block it looks homogeneous, and a homogeneous skew problem has rays."""
    G, (x, s) = rng.standard_normal((2, 50, 4, 4)), rng.uniform(0.2, 2, (2, 50, 8))
    M = np.block([[G[0] @ G[0].mT + np.eye(4), 0 * G[0]], [0 * G[1], G[1] - G[1].mT]])
    positive, size = np.arange(8) % 2 == 0, np.repeat([1, 1e-16], 4)
    q = size * (s * ~positive - (M @ (x * positive)[..., None])[..., 0])
    if is_sparse:  # four copies of the batch as one problem, since a small matrix would be made dense
        M, q, x = sp.block_diag(np.tile(M, (4, 1, 1))), np.tile(q.ravel(), 4), np.tile(x, (4, 1))
    np.testing.assert_allclose(np.asarray(wlcp.solve(M, q).x).reshape(-1, 8) / size, x * positive, atol=1e-7)


@slow
def test_a_definite_matrix_is_never_infeasible():
    M = wlcp.LowRank(np.array([[0], [0], [0.77], [-0.77]]), 1e-15)
    result = quietly(wlcp.solve, M, np.array([-2.63, -2.63, 7.9, -13.2]))
    assert statuses(result) <= USABLE | {Status.STALLED}
    np.testing.assert_allclose(result.x[:2], 2.63e15, rtol=1e-6)


@slow
@pytest.mark.parametrize(("dtype", "largest_logit"), [(f32, 20), (f64, 50)])
def test_transport_between_softmax_outputs_and_its_gradient(rng, dtype, largest_logit):
    a, b = np.asarray(jax.nn.softmax(dtype(rng.uniform(0, largest_logit, (2, 100, 5)))))
    P, c, A, lower, upper, _ = map(dtype, transport(abs(np.subtract.outer(range(5), range(5))), a[0], b[0]))

    def solve(a):
        sums = jax.numpy.hstack([a, b])
        bounds = (jax.numpy.hstack([sums, np.tile(v[10:], (100, 1))]) for v in (lower, upper))
        return wlcp.solve_qp(P, c, A, *bounds)

    by_logits = rng.uniform(-1, 1, a.shape)
    da = dtype(a * (by_logits - (a * by_logits).sum(axis=1, keepdims=True)))
    result, change = jax.jvp(solve, (a,), (da,))
    surplus, flow = (np.cumsum(v, axis=1)[:, :-1] for v in (f64(a) - f64(b), f64(da)))
    assert statuses(result) <= USABLE
    np.testing.assert_allclose(
        result.objective, abs(surplus).sum(axis=1), rtol=1e-4, atol=20 * np.finfo(dtype).eps
    )
    slope = (np.sign(surplus) * flow).sum(axis=1)
    np.testing.assert_allclose(change.objective, slope, rtol=1e-2, atol=10 * stress.TOL[np.dtype(dtype).name])


@slow
def test_transport_of_a_mass_that_is_only_rounding():
    result = solve_qp(f32, *transport([[0, 1], [1, 0]], [1, 1e-9], [1e-9, 1]))
    assert statuses(result) <= USABLE
    np.testing.assert_allclose(result.objective, 1, rtol=1e-5)


@slow
def test_assignments_with_small_weights(rng):
    costs = rng.random((32, 8, 8))
    result = solve_batch(f32, [transport(C, np.ones(8), np.ones(8), 1e-6) for C in costs])
    assert statuses(result) <= USABLE
    best = [C[scipy.optimize.linear_sum_assignment(C)].sum() for C in costs]
    np.testing.assert_allclose((costs.reshape(32, -1) * f64(result.x)).sum(axis=1), best, rtol=1e-3)


@slow
def test_least_snap_in_a_short_time():
    P, c, A, b = hard_scales.least_snap(0.1)
    result = solve_qp(f32, P, c, A, b, b)
    assert statuses(result) <= USABLE
    np.testing.assert_allclose(result.objective, 100800 / 0.1**7, rtol=1e-2)


@pytest.mark.parametrize(("dtype", "angle"), [(f64, 1e-10), pytest.param(f32, 1e-4, marks=slow)])
def test_equalities_that_are_nearly_parallel(dtype, angle):
    rows, sides = [[1, 0], [1, angle], [0, 0]], [0, 1, 0]
    result = solve_qp(dtype, 2 * np.eye(2), [0, 0], rows, sides, sides, np.zeros(3))
    assert statuses(result) <= USABLE
    assert_close(result.x, [0, 1 / angle], 1e-4)


@slow
def test_a_big_m_row():
    result = small_lp(f32, [-1, 1], [[1, -1e6], [0, 1]], [-inf, -inf], [0, 1])
    assert statuses(result) <= USABLE
    np.testing.assert_allclose(result.x, [1e6, 1], rtol=1e-4)


@slow
def test_weighted_centres_of_a_metabolic_network(rng):
    """A sparse `S` of deficient rank balances a known flux, and a few reactions are shut."""
    n, shut = 95, np.arange(95) < 4
    flux = np.where(shut, 0, rng.integers(1, 20, n))
    S = rng.integers(-2, 3, (65, n)) * (rng.random((65, n)) < 0.04) * (np.arange(n) < 30) + 0.0
    S[:, 4:30] += np.roll(np.eye(65, 26), 3, axis=0)
    S[:, 30:], flux[30:] = -np.diag(np.where(S @ flux < 0, -1, 1)), abs(S @ flux)
    S = np.vstack([S, S[:5] - S[5:10]])
    lower = np.where(shut, 0, np.where((rng.random(n) < 0.5) | (flux == 0), -1000, 0))
    A, lower, upper = np.vstack([S, np.eye(n)]), np.r_[np.zeros(70), lower], np.r_[np.zeros(70), 1000 * ~shut]
    w = np.pad(10 ** rng.uniform(-1, 1, (32, n)), ((0, 0), (70, 0)))
    single, double = (solve_qp(dtype, 0, np.zeros(n), A, lower, upper, w) for dtype in (f32, f64))
    assert double.converged.all() and statuses(single) <= USABLE
    assert_close(single.x, double.x, 1e-2)

    # At the centre, the gradient of the barrier is a combination of the equalities.
    x = np.asarray(double.x)[:, ~shut]
    gradient = w[:, 70:][:, ~shut] * (1 / (x - lower[70:][~shut]) - 1 / (1000 - x))
    assert_close(gradient @ np.linalg.pinv(S[:, ~shut]) @ S[:, ~shut], gradient, 1e-6)


@slow
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("family", ["blocks", "cancelling", "parallel_rows", "polynomials", "big_m"])
def test_a_slice_of_the_stress_run(rng, family, dtype):
    verdicts = quietly(stress.family_verdicts, rng, family, dtype)
    assert not [verdict for verdict in verdicts if verdict.startswith("false")]
    assert verdicts.count("ok") >= 0.9 * (len(verdicts) - verdicts.count("beyond the dtype"))


@slow
@pytest.mark.parametrize(
    ("family", "batch"), [("closed_routes", 8), ("closed_routes", 16), ("cancelling", 11), ("cancelling", 51)]
)
def test_rounding_that_drowns_the_costs_does_not_excuse_the_gap(family, batch):
    verdicts = quietly(stress.family_verdicts, np.random.default_rng([0, batch]), family)
    assert not [verdict for verdict in verdicts if verdict.startswith("false")]


@slow
def test_an_answer_that_drifts_along_its_face_still_meets_its_rows():
    rng, options = np.random.default_rng([0, 20, 36, 24]), (20, 36, "nearly_crossing", "noisy")
    verdicts = quietly(stress.model_verdicts, wlcp.solve_qp, hard_models.qp, rng, options, "float32")
    assert not [verdict for verdict in verdicts if verdict.startswith("false")]
