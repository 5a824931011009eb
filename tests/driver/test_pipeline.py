"""The default path on batches: hard problems, units, bad neighbours, warm starts and float32."""

import chex
import hard_problems
import jax
import numpy as np
import pytest
import stress
from problems import BATCH, N, assert_close, planted, quietly, times

import wlcp_jax as wlcp

both_paths = pytest.mark.parametrize("shared", [False, True])


@both_paths
@pytest.mark.parametrize("kind", hard_problems.MATRICES)
def test_a_slice_of_the_stress_run(rng, kind, shared):
    for weights in hard_problems.WEIGHTS:
        batch = stress.solvable_batch(rng, kind, weights, N, shared, BATCH)
        assert set(stress.solvable_verdicts(*batch)) == {"ok"}, weights


@pytest.mark.parametrize("kind", hard_problems.MATRICES)
def test_infeasible_problems_end_early_with_a_certificate(rng, kind):
    batch = stress.infeasible_batch(rng, kind, N, BATCH)
    assert set(quietly(list, stress.infeasible_verdicts(*batch))) == {"ok"}
    assert np.median(quietly(wlcp.solve, *batch).iterations) <= 15


@both_paths
@pytest.mark.parametrize("kind", ["definite", "skew", "non_symmetric"])
def test_answers_follow_a_change_of_units(rng, kind, shared):
    (M, q, w), (x, s) = planted(rng, shared=shared, kind=kind, zeros=0.5 * (kind == "definite"))
    for x_unit, s_unit, spread in [(1e7, 1, 0), (1, 1e-7, 0), (1e-7, 1e7, 0), (1, 1, 7)]:
        each = 10 ** rng.uniform(-spread, spread, N)
        rows, columns = s_unit / each, x_unit * each
        result = wlcp.solve(rows[:, None] * M / columns, rows * q, w * x_unit * s_unit)
        assert_close(np.asarray(result.x) / columns, x, 1e-6)
        assert_close(np.asarray(result.s) / rows + 1, s + 1, 1e-6)


@both_paths
@pytest.mark.parametrize("zeros", [0, 1])
@pytest.mark.parametrize("factor", [1e-7, 1e7])
def test_the_two_sides_of_an_lp_may_have_any_sizes(rng, shared, zeros, factor):
    """These units leave `M` as it is, so only `q` shows them."""
    _, (x, s) = planted(rng, zeros=zeros)
    primal = np.arange(N) < N // 2
    A = rng.standard_normal((N, N) if shared else (BATCH, N, N)) * np.outer(primal, ~primal)
    M, unit = A - A.mT, np.where(primal, factor, 1 / factor)
    q = s - times(M, x)
    result = wlcp.solve(M, unit * q, x * s)
    x, s = np.asarray(result.x) * unit, np.asarray(result.s) / unit
    np.testing.assert_array_less(np.abs(times(M, x) + q - s), 1e-6 * (1 + s))


@pytest.mark.parametrize("kind", ["skew", "low_rank"])
@pytest.mark.parametrize("slack", [1e9, 1e18])
def test_a_huge_slack_does_not_loosen_the_test_of_other_rows(rng, kind, slack):
    (M, _, _), (x, s) = planted(rng, kind=kind, zeros=1)
    x[:, 0], s[:, 0] = 0, slack
    q = s - times(M, x)
    result = wlcp.solve(M, q, 0 * q)
    assert_close((np.asarray(result.s) - times(M, result.x))[:, 1:] + 1, q[:, 1:] + 1, 1e-5)


def test_a_huge_slack_does_not_hide_infeasibility(rng):
    M, q, w = stress.infeasible_batch(rng, "definite", N - 1, BATCH)
    M, q = np.pad(M, ((0, 0), (0, 1), (0, 1))), np.pad(q, ((0, 0), (0, 1)), constant_values=1e12)
    M[:, -1, -1] = 1
    result = quietly(wlcp.solve, M, q, np.pad(w, ((0, 0), (0, 1))))
    assert (result.status == wlcp.Status.INFEASIBLE).all()


@both_paths
def test_weights_over_twelve_decades_are_each_met(rng, shared):
    (M, _, _), _ = planted(rng, shared=shared)
    x, s = 10 ** rng.uniform(-3, 3, (2, BATCH, N))
    q = s - times(M, x)
    result = wlcp.solve(M, q, x * s)
    np.testing.assert_allclose(result.x * result.s, x * s, rtol=1e-14)
    np.testing.assert_allclose(result.x * (times(M, result.x) + q), x * s, rtol=2e-6)


def spoil(M, q, w):
    M, q, w = M.copy(), q.copy(), w.copy()
    M[1], q[1] = 0, -1
    M[2, 0, 1], q[3, 2], w[4, 0], w[5, 1] = np.nan, np.inf, -1e-3, np.nan
    return M, q, w


def test_bad_problems_get_a_status_and_leave_the_others_alone(rng):
    problem, (x, _) = planted(rng)
    with pytest.warns(wlcp.SolveWarning, match="5 of 200 problems") as caught:
        result = wlcp.solve(*spoil(*problem))
    assert len(caught) == 1 and caught[0].filename == __file__
    assert list(result.status[1:6]) == [wlcp.Status.INFEASIBLE] + [wlcp.Status.INVALID_INPUT] * 4
    chex.assert_tree_all_finite(result)
    assert_close(np.delete(result.x, range(1, 6), 0), np.delete(x, range(1, 6), 0), 1e-7)
    with pytest.raises(wlcp.SolveError, match="index 4: a weight is negative") as raised:
        result.raise_for_status()
    assert str(raised.value) == str(caught[0].message)


def test_the_iteration_limit_returns_the_best_iterate(rng):
    problem, _ = planted(rng, kind="skew")
    results = [quietly(wlcp.solve, *problem, max_iter=limit) for limit in range(4)]
    assert (results[1].status == wlcp.Status.MAX_ITERATIONS).all()
    assert all((result.iterations <= limit).all() for limit, result in enumerate(results))
    assert (np.diff([result.residual for result in results], axis=0) <= 0).all()


@pytest.mark.parametrize("kind", ["definite", "non_symmetric", "skew"])
@pytest.mark.parametrize("zeros", [0, 0.5, 1])
def test_a_warm_start_halves_the_iterations(rng, kind, zeros):
    (M, q, w), _ = planted(rng, kind=kind, zeros=zeros * (kind != "skew"))
    start = wlcp.solve(M, q, w)
    q, w = (v * (1 + 0.01 * rng.uniform(-1, 1, v.shape)) for v in (q, w))
    cold, warm = quietly(wlcp.solve, M, q, w), quietly(wlcp.solve, M, q, w, start=start)
    assert (warm.converged >= cold.converged).all()
    assert np.median(warm.iterations) <= np.median(cold.iterations) / 2


@pytest.mark.parametrize("size", [0, 1e-12, 1, 1e12, -1])
def test_any_start_still_solves(rng, size):
    problem, (x, _) = planted(rng, zeros=0.5)
    assert_close(wlcp.solve(*problem, start=tuple(size * rng.random((2, BATCH, N)))).x + 1, x + 1, 1e-6)


@both_paths
def test_float32(rng, shared):
    problem, (x, _) = planted(rng, shared=shared, zeros=0.3)
    with jax.enable_x64(shared):
        result = wlcp.solve(*(v.astype(np.float32) for v in problem))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(result)} == {"float32", "int32"}
    assert_close(result.x, x, 1e-3)


@pytest.mark.parametrize("size", [1e-22, 1e22])
def test_float32_data_whose_square_is_out_of_range(rng, size):
    (M, q, w), (x, _) = planted(rng, zeros=1)
    with jax.enable_x64(False):
        result = wlcp.solve(*(v.astype(np.float32) for v in (M, size * q, w)))
    assert_close(np.asarray(result.x) / size + 1, x + 1, 1e-3)
