import jax
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
import stress
from jax.experimental.sparse import BCOO, BCSR
from problems import PAPER, PAPER_X, assert_close, quietly, stopping_problem

import wlcp_jax as wlcp

ORDER = 3000


@pytest.fixture
def problem(rng):
    K = sp.random_array((ORDER, ORDER), density=3 / ORDER, rng=rng)
    M = (sp.diags_array(0.03 + rng.random(ORDER)) + K - K.T).tocsr()
    x, s = rng.uniform(0.2, 4, (2, 2, ORDER))
    x[:, ::3], s[:, 1::3] = 0, 0
    return M, s - (M @ x.T).T, x, s


@pytest.mark.slow
def test_a_large_non_symmetric_batch_and_its_gradient(problem):
    M, q, x, s = problem
    bcoo = BCOO.from_scipy_sparse(M)

    def first_total(entries, w):
        result = wlcp.solve(BCOO((entries, bcoo.indices), shape=M.shape), q, w)
        return result.x[0].sum(), result

    (by_entry, by_w), result = jax.grad(first_total, (0, 1), has_aux=True)(bcoo.data, x * s)
    assert result.converged.all()
    assert_close(result.x, x, 1e-6)
    K = sp.diags_array(s[0]) + sp.diags_array(x[0]) @ M
    expected = scipy.sparse.linalg.spsolve(K.T.tocsc(), np.ones(ORDER))
    rows, columns = np.asarray(bcoo.indices).T
    assert_close(by_w[0], expected, 1e-6)
    assert_close(by_entry, -(expected * x[0])[rows] * x[0][columns], 1e-6)


def test_a_large_matrix_is_never_made_dense(problem):
    M, q, _, _ = problem
    assert f"{ORDER}x{ORDER}" not in jax.jit(lambda q: wlcp.solve(M, q)).lower(q[0]).as_text()


@pytest.mark.slow
def test_a_failed_krylov_solve_is_a_status_and_has_no_gradient(monkeypatch):
    monkeypatch.setattr("wlcp_jax._systems.sparse._MAX_STEPS", 300)  # the same failure, minutes sooner
    second_difference = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(ORDER, ORDER))
    M = second_difference @ second_difference @ second_difference
    q = np.sin(np.arange(ORDER) / 300.0)
    traced = jax.jit(lambda M: jax.jvp(lambda q: quietly(wlcp.solve, M, q, free=True), (q,), (q,)))
    result, slope = traced(BCOO.from_scipy_sparse(M))
    assert result.status == wlcp.Status.LINEAR_SOLVE_FAILED
    assert np.isnan(slope.x).all()


@pytest.mark.slow
def test_a_small_matrix_with_padding():
    M, q, w = PAPER
    np.testing.assert_allclose(wlcp.solve(BCOO.fromdense(M, nse=20), q, w).x, PAPER_X, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_a_negative_index_counts_from_the_end(traced):
    n, i = 2049, np.arange(2049)
    indices = np.stack([np.tile(i, 3), np.r_[i - 1, i, (i + 1) % n]], axis=1)
    M, q = BCOO((np.repeat([-1, 2.5, -1], n), indices), shape=(n, n)), -2 - np.cos(i)
    result = (jax.jit(wlcp.solve) if traced else wlcp.solve)(M, q)
    np.testing.assert_allclose(M @ result.x, -q, rtol=1e-7)


@pytest.mark.parametrize("library", ["scipy", "jax"])
@pytest.mark.parametrize("n", [3, pytest.param(2049, marks=pytest.mark.slow)])
@pytest.mark.parametrize("entries", [np.float32([1024, -1024, 0.5]), np.array([True, True, False])])
def test_duplicates_mean_what_their_library_says(library, n, entries):
    data, places = np.repeat(entries, n), np.tile(np.arange(n), 3)
    M = sp.coo_array((data, (places, places)))
    diagonal = M.toarray().diagonal()
    M = M if library == "scipy" else BCOO((data, np.stack([places, places], axis=1)), shape=(n, n))
    q = -np.linspace(1, 2, n, dtype=np.float32)
    np.testing.assert_allclose(diagonal * np.asarray(wlcp.solve(M, q).x), -q, rtol=2e-5)


def test_an_optimal_stopping_problem():
    result = wlcp.solve(*stopping_problem(np.linspace(0.01, 1, 2049), volatility=0.01, drift=-0.01))
    np.testing.assert_allclose(result.x[-1], 7.740377, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("points", [5000, 100_000])
def test_finer_stopping_problems(points):
    M, q = stopping_problem(np.linspace(0.01, 1, points), volatility=0.01, drift=-0.01)
    result = wlcp.solve(M, q)
    active = np.asarray(result.x) > 0
    np.testing.assert_allclose(
        result.x[active], sp.linalg.spsolve(M.tocsc()[active][:, active], -q[active]), atol=1e-6
    )
    assert (M @ result.x + q)[~active].min() > -1e-7


@pytest.mark.slow
def test_a_batch_of_entries_with_one_pattern_compiles_once(rng, caplog):
    n = 600
    pattern = BCSR.from_scipy_sparse(
        sp.diags_array([-1.0, 3, -0.5], offsets=[-1, 0, 7], shape=(n, n)).tocsr()
    )

    def matrix(entries):
        return BCSR((entries, pattern.indices, pattern.indptr), shape=(n, n))

    def check():
        entries, (x, s) = (
            pattern.data[None] * rng.uniform(0.8, 1.2, (3, pattern.nse)),
            rng.uniform(0.2, 4, (2, 3, n)),
        )
        q = s - np.stack([matrix(e) @ v for e, v in zip(entries, x, strict=True)])
        assert_close(jax.vmap(lambda e, q, w: wlcp.solve(matrix(e), q, w).x)(entries, q, x * s), x, 1e-7)

    check()
    with jax.log_compiles():
        check()
    assert not [text for text in caplog.messages if text.startswith("Compiling")]


@pytest.mark.slow
def test_a_solution_that_decays_until_it_underflows():
    M, q = sp.diags_array([-1.0, 3, -1], offsets=[-1, 0, 1], shape=(2049, 2049)), -np.eye(1, 2049)[0]
    np.testing.assert_allclose(wlcp.solve(M, q).x, ((3 - 5**0.5) / 2) ** np.arange(1, 2050), atol=1e-12)


@pytest.mark.slow
def test_a_nearly_skew_matrix_whose_raised_pivots_slow_the_refinement():
    rng = np.random.default_rng([0, 300, 0, 4])
    case = stress.derivative_case(rng, "sparse", (300,), "nearly_skew", False, False, "float32")
    assert set(stress.derivative_verdicts(rng, case, "float32")) == {"ok"}
