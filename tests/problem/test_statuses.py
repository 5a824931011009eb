"""`SOLVED` and the certificates are true: by the manual's own NumPy, and by planted answers."""

import hard_models
import numpy as np
import pytest
import scipy.optimize
import stress
from problems import BATCH, N, planted, quietly, snippets, stopping_problem

import wlcp_jax as wlcp

slow = pytest.mark.slow
dtypes = pytest.mark.parametrize("dtype", ["float64", pytest.param("float32", marks=slow)])
inf = np.inf


@pytest.fixture(scope="module")
def manual():
    functions = {}
    for snippet in snippets("statuses.md"):
        exec(snippet, functions)
    return functions


def solved_by_the_manual(solve, batch, dtype, error):
    """Check that the solved pass `error`, and that the others do not. Gives the results.

    The solver adds the rounding of its own arithmetic as `guard`. Here a verdict must not rest on NumPy's.
    """
    batch, tol, eps = [v.astype(dtype) for v in batch], stress.TOL[dtype], float(np.finfo(dtype).eps)
    results = list(stress.each(quietly(solve, *batch)))
    for result, *problem in zip(results, *(v.astype(float) for v in batch), strict=True):
        found = error(problem, result, tol, eps)
        if result.converged:
            assert found <= tol + eps
        elif result.status in (wlcp.Status.INFEASIBLE, wlcp.Status.UNBOUNDED):
            assert not found <= tol
    return results


def assert_share(results, status, dtype):
    assert np.mean([result.status == status for result in results]) >= (1 if dtype == "float64" else 0.9)


def assert_true(results, verdicts, dtype, share=1.0):
    found = [verdict(result) for verdict, result in zip(verdicts, results, strict=True)]
    assert not [verdict for verdict in found if verdict.startswith("false")]
    assert found.count("ok") >= (share if dtype == "float64" else 0.9) * len(found)


def generated(generate, rng, variations, dtype):
    problems, verdicts = zip(*(generate(rng, *v, stress.TOL[dtype]) for v in variations), strict=True)
    return list(map(np.stack, zip(*problems, strict=True))), verdicts


@dtypes
def test_wlcps(rng, manual, dtype):
    def results(batch):
        return solved_by_the_manual(
            wlcp.solve, batch, dtype, lambda p, r, *more: manual["residual"](*p, r.x, r.s, *more, guard=0)
        )

    assert_share(results(stress.infeasible_batch(rng, "low_rank", N, BATCH)), wlcp.Status.INFEASIBLE, dtype)
    for w in "degenerate", "mixed", "wide":
        batch = stress.solvable_batch(rng, "non_symmetric", w, N, False, BATCH)
        assert_share(results(batch), wlcp.Status.SOLVED, dtype)


def test_the_manual_gives_the_residual_of_any_start(rng, manual):
    """With no iterations, a start is tested as it is."""
    (M, q, w), (x, s) = planted(rng, kind="non_symmetric", zeros=0.5)
    x *= 1 + 10 ** rng.uniform(-10, -2, (BATCH, 1)) * rng.standard_normal(x.shape)
    results = list(stress.each(quietly(wlcp.solve, M, q, w, start=(x, s), max_iter=0)))
    found = [manual["residual"](*p, r.x, r.s, 1e-8, 2.0**-52) for r, *p in zip(results, M, q, w, strict=True)]
    np.testing.assert_allclose([result.residual for result in results], found, rtol=1e-4, atol=1e-14)
    assert [result.converged for result in results] == [error <= 1e-8 for error in found]
    assert 0 < sum(result.converged for result in results) < BATCH / 2


def test_a_weighted_answer_shows_its_own_interior(rng, manual):
    (M, q, w), eps = stress.solvable_batch(rng, "non_symmetric", "mixed", N, False, BATCH), 2.0**-52
    result = wlcp.solve(M, q, w)
    assert all(map(manual["shows_interior"], M, q, w, np.array(result.x), np.array(result.s), [eps] * BATCH))
    M, q, x = np.array([[1, -1], [-1, 1]]), np.array([1, -1]), np.array([1e9, 1e9 + 1])
    assert not manual["shows_interior"](M, q, np.ones(2), x, 1 / x, eps)


@dtypes
def test_boxed_wlcps(rng, manual, dtype):
    def solve(M, q, w, lower, upper):
        return wlcp.solve(M, q, w, lower=lower, upper=upper)

    def results(batch):
        return solved_by_the_manual(solve, batch, dtype, error)

    def error(problem, result, tol, eps):
        (M, q, w, lower, upper), x, s = problem, result.x, result.s
        w = w * (lower < upper) * np.isfinite(np.minimum(abs(lower), abs(upper)))
        force = abs(s) + 2 * w / np.maximum(x - lower, upper - x).clip(1e-300)
        inside = ((lower <= x) & (x <= upper)).all()
        return manual["residual"](M, q, w, x, s, tol, eps, force, guard=0) if inside else inf

    infeasible = stress.infeasible_boxed_batch(rng, "low_rank", N, BATCH)
    assert_share(results(infeasible), wlcp.Status.INFEASIBLE, dtype)
    for w in "degenerate", "loose", "mixed":
        assert_share(
            results(stress.boxed_batch(rng, "non_symmetric", w, N, BATCH)), wlcp.Status.SOLVED, dtype
        )


@dtypes
def test_qps(rng, manual, dtype):
    variations = [(4, 9, kind, twist) for kind in hard_models.QP_KINDS for twist in hard_models.TWISTS] * 4
    batch, verdicts = generated(hard_models.qp, rng, variations, dtype)
    results = solved_by_the_manual(
        wlcp.solve_qp, batch, dtype, lambda p, r, *more: manual["qp_residual"](*p, r.x, r.y, *more, guard=0)
    )
    assert_true(results, verdicts, dtype, share=0.98)


@dtypes
def test_general_forms(rng, manual, dtype):
    twists = ("plain", "units", "sparse", "noisy")
    variations = [(5, 2, kind, twist) for kind in hard_models.GENERAL_KINDS for twist in twists] * 5
    batch, verdicts = generated(hard_models.general, rng, variations, dtype)
    results = solved_by_the_manual(
        wlcp.solve_general, batch, dtype, lambda p, r, *_: manual["general_error"](*p[:4], r.x, r.s, r.y)
    )
    assert_true(results, verdicts, dtype, share=0.98)


@dtypes
def test_markets(rng, manual, dtype):
    batch, verdicts = generated(
        hard_models.market, rng, [(20, 3, kind) for kind in hard_models.MARKET_KINDS] * 10, dtype
    )
    results = solved_by_the_manual(
        wlcp.fisher_market, batch, dtype, lambda p, r, *_: manual["market_error"](*p, r.prices, r.allocation)
    )
    assert_true(results, verdicts, dtype)


@pytest.mark.parametrize(("dtype", "gap"), [(np.float32, 8e-4), pytest.param(np.float64, 8e-7, marks=slow)])
def test_rows_that_barely_cross_are_infeasible(dtype, gap):
    result = quietly(wlcp.solve_qp, 0, np.ones(1, dtype), [[1], [1]], [-inf, 1 + gap], [1, inf])
    assert result.status == wlcp.Status.INFEASIBLE
    np.testing.assert_allclose(result.certificate, [1, -1], rtol=1e-5)


def pipe(segments=6):
    """Flows `a` in and `b` out of each segment, pressures `p`, then the supply and the delivery."""
    eye = np.eye(3 * segments + 3)
    a, b, p, (supply, delivery) = np.split(eye, [segments, 2 * segments, 3 * segments + 1])
    equations = [
        ((b - a) / 1000 + 3.7e-10 * (p[:-1] + p[1:]), 0.0066),
        (p[1:] - p[:-1], -5000),
        (a[1:] - b[:-1], 0),
        (np.stack([supply - a[0], delivery - b[-1]]), 0),
        (p[:1], 9e6),
    ]
    sides = np.concatenate([np.full(len(rows), side) for rows, side in equations])
    lower = np.r_[sides, [-inf] * 2 * segments, [1e4] * len(p), 0, 0]
    upper = np.r_[sides, [inf] * (len(eye) - 1), 85]
    return -delivery, np.vstack([*(rows for rows, _ in equations), eye]), lower, upper


@slow
def test_a_small_coefficient_of_a_large_variable_is_not_rounding():
    c, A, lower, upper = pipe()
    peer = scipy.optimize.milp(c, constraints=(A, lower, upper), bounds=(-inf, inf))
    result = wlcp.solve_qp(0, *(v.astype(np.float32) for v in (c, A, lower, upper)))
    np.testing.assert_allclose([result.x[-1], peer.x[-1]], 85, rtol=1e-4)


@slow
def test_a_non_monotone_problem_that_came_close_blames_the_precision():
    M, q = stopping_problem(np.linspace(0.1, 1, 1000), volatility=0.02, drift=0.01)
    result = quietly(wlcp.solve, M.toarray().astype(np.float32), q.astype(np.float32))
    np.testing.assert_allclose(result.x[-1], 9.821355, rtol=2e-3)
    assert result.converged or "precision of float32" in result._failures()


@slow
@pytest.mark.parametrize("factor", [1e-14, 1e14])
def test_a_lopsided_lp_with_huge_slack_bounds_is_not_wrongly_solved(rng, factor):
    A, upper = np.vstack([rng.random((4, 3)), np.eye(3)]), np.r_[rng.uniform(1, 2, 4), [1e19] * 3]
    c, lower = -rng.random((20, 3)), np.r_[[-inf] * 4, 0, 0, 0]
    result = quietly(wlcp.solve_qp, 0, *(v.astype(np.float32) for v in (factor * c, A, lower, upper)))
    peer = np.stack([scipy.optimize.linprog(cost, A[:4], upper[:4]).x for cost in c])
    solved = np.asarray(result.converged)
    np.testing.assert_allclose(result.x[solved], peer[solved], atol=1e-3)
    assert set(result.status.tolist()) <= {
        wlcp.Status.SOLVED,
        wlcp.Status.STALLED,
        wlcp.Status.MAX_ITERATIONS,
    }
