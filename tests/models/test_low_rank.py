"""`LowRank`, against the dense matrix that it stands for."""

import hard_derivatives
import hard_problems
import jax
import numpy as np
import pytest
import stress
from problems import assert_close, quietly

import wlcp_jax as wlcp

slow = pytest.mark.slow
N, R, BATCH = 30, 2, 50


def dense(M):
    return M.factor @ M.factor.mT + hard_derivatives.diag(M.diagonal)


def problem(rng, *batch):
    M = wlcp.LowRank(rng.standard_normal((*batch, N, R)), rng.uniform(0.1, 1, (*batch, N)))
    q, w = rng.standard_normal((BATCH, N)), rng.random((BATCH, N))
    return M, q, w * (w > 0.5)


@slow
@pytest.mark.parametrize("kind", hard_problems.DIAGONALS)
@pytest.mark.parametrize("form", ["many M", "boxed"])
def test_a_slice_of_the_stress_run(rng, kind, form):
    for weights in hard_problems.BOXED_WEIGHTS if form == "boxed" else hard_problems.WEIGHTS:
        assert set(stress.low_rank_verdicts(rng, N, R, kind, form, weights)) == {"ok"}, weights


@slow
@pytest.mark.parametrize("kind", hard_problems.DIAGONALS)
def test_certificates_also_where_the_rays_span_many_dimensions(rng, kind):
    for weights in "zero", "mixed":
        assert set(quietly(list, stress.low_rank_verdicts(rng, N, R, kind, "infeasible", weights))) == {"ok"}


@slow
@pytest.mark.parametrize("kind", hard_derivatives.LOW_RANK_KINDS)
def test_derivatives_in_every_array(rng, kind):
    for weighted in False, True:
        case = stress.derivative_case(rng, "low_rank_plain", (8,), kind, weighted, False)
        assert set(stress.derivative_verdicts(rng, case)) == {"ok"}


def test_a_few_steps_solve_it_and_a_warm_start_takes_fewer(rng):
    M, q, w = problem(rng, BATCH)
    cold = wlcp.solve(M, q, w)
    warm = wlcp.solve(M, q + 1e-6, w, start=cold)
    assert_close(np.einsum("bij,bj->bi", dense(M), cold.x) + q, cold.s, 1e-8)
    assert warm.iterations.max() <= 2 < np.median(cold.iterations) <= 6


@slow
def test_free_variables_a_shared_matrix_and_a_trace(rng):
    (M, q, w), free = problem(rng), np.arange(N) < 3
    known = wlcp.solve(dense(M), q, w, free=free).x
    assert_close(wlcp.solve(M, q, w, free=free).x, known, 1e-7)
    assert_close(wlcp.trace(M, q[0], w[0], free=free).history.x[-1], known[0], 1e-6)


@slow
def test_a_nan_in_one_factor_reaches_no_gradient_once_it_is_masked(rng):
    M, q, w = problem(rng, BATCH)
    M.factor[1, 2, 0] = np.nan
    status = quietly(wlcp.solve, M, q, w).status
    gradient = jax.grad(lambda M: wlcp.solve(M, q, w).x.sum(where=status[:, None] == 0))(M)
    assert np.flatnonzero(status).tolist() == [1] and isinstance(gradient, wlcp.LowRank)
    assert not gradient.factor[1].any() and np.isfinite(gradient.factor).all() and gradient.diagonal[0].any()


@slow
def test_a_negative_diagonal_is_solved_if_the_factor_makes_up_for_it(rng):
    M, q, w = problem(rng, BATCH)
    M.factor[:, 0], M.diagonal[:, 0] = (10, 0), -0.01
    M.factor[0], M.diagonal[0], q[0] = 0.01, -1, -1
    result = quietly(wlcp.solve, M, q, w)
    assert np.linalg.eigvalsh(dense(M)[1:]).min() > 0 and result.converged[1:].all()
    assert result.status[0] in (wlcp.Status.NOT_MONOTONE, wlcp.Status.INFEASIBLE)


@slow
def test_a_factor_without_columns():
    np.testing.assert_allclose(wlcp.solve(wlcp.LowRank(np.zeros((2, 0)), 2.0), [-1.0, 1]).x, [0.5, 0])


@slow
def test_no_array_has_the_order_twice():
    n, f = 100_003, jax.jit(jax.grad(lambda M, q, w: wlcp.solve(M, q, w, upper=1.0).x.sum()))
    G, v = jax.ShapeDtypeStruct((n, 5), float), jax.ShapeDtypeStruct((n,), float)
    text = f.lower(wlcp.LowRank(G, v), v, v).as_text()
    assert f"5x{n}x" in text and f"{n}x{n}" not in text


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        (((4,), (4,), (4,)), r"M.factor must have shape \(..., n, r\)"),
        (((4, 2), (3,), (4,)), r"M.diagonal must be a scalar or have shape \(..., 4\)"),
        (((4, 2), (4,), (2,)), r"q must have shape \(..., 4\)"),
        (((5, 4, 2), (3, 4), (4,)), r"M.factor has \(5,\), M.diagonal has \(3,\)"),
    ],
)
def test_a_wrong_shape_is_named(shapes, message):
    G, d, q = map(np.ones, shapes)
    with pytest.raises(ValueError, match=message):
        wlcp.solve(wlcp.LowRank(G, d), q)
