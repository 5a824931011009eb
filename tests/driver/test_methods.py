"""Each named method alone solves its class and explains the rest, and a tuple hands problems on."""

import pickle

import hard_models
import jax
import numpy as np
import pytest
import scipy.sparse
import stress
from problems import BATCH, N, assert_close, planted, quietly, tangent

import wlcp_jax as wlcp
from wlcp_jax import CentralPath, Lemke, PredictorCorrector, Splitting, Status

slow = pytest.mark.slow


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (CentralPath(), dict(kind="non_symmetric", zeros=0.5)),
        pytest.param(CentralPath(), dict(zeros=1), marks=slow),
        pytest.param(CentralPath(), dict(kind="skew"), marks=slow),
        (Lemke(), dict(kind="non_symmetric", zeros=1)),
        (Splitting(), dict(shared=True)),
        pytest.param(Splitting(), dict(shared=True, zeros=1), marks=slow),
        pytest.param(Splitting(), dict(shared=True, batch=1), marks=slow),
    ],
)
def test_a_method_alone_finds_the_planted_answer(rng, method, options):
    problem, (x, _) = planted(rng, **options)
    assert_close(1 + wlcp.solve(*problem, method=method).x, 1 + x, 1e-5)


@slow
@pytest.mark.parametrize(("method", "weights"), [(CentralPath(), "positive"), (Lemke(), "zero")])
def test_bounds(rng, method, weights):
    M, q, w, lower, upper = stress.boxed_batch(rng, "definite", weights, N, BATCH)
    found, expected = (wlcp.solve(M, q, w, lower=lower, upper=upper, method=m) for m in (method, None))
    np.testing.assert_allclose(found.x, expected.x, atol=1e-5)


@pytest.mark.parametrize(
    ("method", "kind"), [(Lemke(), "definite"), pytest.param(CentralPath(), "definite", marks=slow)]
)
def test_qps(rng, method, kind):
    problems, verdicts = zip(
        *(hard_models.qp(rng, 4, 9, kind, "plain", 1e-8) for _ in range(50)), strict=True
    )
    results = wlcp.solve_qp(*map(np.stack, zip(*problems, strict=True)), method=method)
    assert {verdict(r) for verdict, r in zip(verdicts, stress.each(results), strict=True)} == {"ok"}


@pytest.mark.parametrize("rank", [0, 2])
def test_the_dual_active_set_takes_a_singular_p(rng, rank):
    """A planted vertex, or a point that two rows and the curvature hold together."""
    A, G, x = (
        rng.standard_normal((50, 9, 4)),
        rng.standard_normal((50, 4, rank)),
        rng.standard_normal((50, 4)),
    )
    y, slack = rng.uniform(0.5, 2, (2, 50, 9)) * [[np.arange(9) < 4 - rank], [np.arange(9) >= 4 - rank]]
    P, upper = G @ G.mT, np.matvec(A, x) + slack
    c, lower, w = -np.matvec(P, x) - np.vecmat(y, A), np.full((50, 9), -np.inf), np.zeros((50, 9))
    result = wlcp.solve_qp(P, c, A, lower, upper, w, method=Lemke())
    np.testing.assert_allclose(result.x, x, atol=1e-6)
    np.testing.assert_allclose(result.y, y, atol=1e-6)


@slow
@pytest.mark.parametrize("method", [Lemke(), CentralPath()])
def test_qps_that_share_their_matrices_or_have_no_rows(rng, method):
    c = rng.standard_normal((BATCH, N))
    boxed = wlcp.solve_qp(2, c, np.eye(N), -0.25, 0.25, method=method)
    np.testing.assert_allclose(boxed.x, np.clip(-c / 2, -0.25, 0.25), atol=1e-7)
    np.testing.assert_allclose(wlcp.solve_qp(2, c, method=method).x, -c / 2, atol=1e-7)


def test_the_central_path_of_a_market(rng):
    utilities = rng.random((20, 5, 4))
    market = wlcp.fisher_market(utilities, method=CentralPath())
    np.testing.assert_allclose(market.allocation.sum(axis=1), 1, rtol=1e-7)
    best = (utilities / np.asarray(market.prices)[:, None]).max(axis=2)  # all that a budget of 1 can buy
    np.testing.assert_allclose(market.utilities, best, rtol=1e-6)


@slow
def test_the_central_path_of_a_sparse_matrix(rng):
    M = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(3000, 3000))
    x, s = rng.uniform(0.2, 4, (2, 3000))
    assert_close(wlcp.solve(M, s - M @ x, x * s, method=CentralPath()).x, x, 1e-6)


@slow
def test_the_splitting_takes_groups_that_each_share_a_matrix(rng):
    (M, q, w), (x, _) = jax.tree.map(
        lambda *v: np.stack(v), *(planted(rng, batch=3, shared=True) for _ in "ab")
    )
    assert_close(jax.vmap(lambda *v: wlcp.solve(*v, method=Splitting()).x)(M, q, w), x, 1e-5)


def test_a_shape_outside_the_class_raises(rng):
    (M, q, w), _ = planted(rng)
    calls = {
        "Splitting needs one dense M": lambda: wlcp.solve(M, q, w, method=Splitting()),
        "Lemke needs a dense": lambda: wlcp.fisher_market(np.eye(2), method=Lemke()),
        "CentralPath keeps no iterates": lambda: wlcp.trace(M, q, w, method=CentralPath()),
    }
    for message, call in calls.items():
        with pytest.raises(ValueError, match=message):
            call()
    for method in (), (Lemke(), None), (Lemke,):
        with pytest.raises(TypeError, match="method must be"):
            wlcp.solve(M, q, method=method)


def mixed_batch(rng):
    """Without weights, but for one problem. Another is infeasible."""
    (M, q, w), (x, _) = planted(rng, kind="non_symmetric", zeros=1)
    w[0], M[1], q[1] = 1, 0, -1
    return (M, q, w), x


def test_a_method_alone_has_no_fallback_and_says_why(rng):
    problem, _ = mixed_batch(rng)
    with pytest.warns(wlcp.SolveWarning, match=r"(?s)index 0: .*needs w = 0.*index 1: .*no safeguards"):
        result = wlcp.solve(*problem, method=Lemke())
    assert result.status.tolist() == [Status.INVALID_INPUT, Status.STALLED] + [Status.SOLVED] * (BATCH - 2)
    assert quietly(wlcp.solve, *problem, method=Lemke(), max_iter=0).status[1] == Status.MAX_ITERATIONS


@pytest.mark.parametrize(
    "transform", [lambda f: f, pytest.param(jax.jit, marks=slow)], ids=["concrete", "jit"]
)
def test_each_method_of_a_tuple_takes_what_the_earlier_ones_leave(rng, transform):
    problem, x = mixed_batch(rng)
    both = quietly(transform(wlcp.solve), *problem, method=(Lemke(), PredictorCorrector()))
    assert both.status.tolist() == [Status.SOLVED, Status.INFEASIBLE] + [Status.SOLVED] * (BATCH - 2)
    assert_close(1 + both.x[2:], 1 + x[2:], 1e-6)
    alone = quietly(wlcp.solve, *problem, method=Lemke())
    np.testing.assert_array_equal(both.iterations[2:], alone.iterations[2:])


@slow
def test_a_method_with_safeguards_hands_on_its_failures():
    M, q = np.array([[0.0, 1.0], [1.0, 0.0]]), np.array([1.0, 1.0])
    stalls = dict(method=wlcp.FullNewtonTheta(0.5), start=([1e200, 1e200], [1e200, 1e200]))
    assert quietly(wlcp.solve, M, q, **stalls).status == Status.NOT_MONOTONE
    result = wlcp.solve(M, q, **stalls | dict(method=(stalls["method"], Lemke())))
    np.testing.assert_array_equal(result.x, 0)


@slow
@pytest.mark.parametrize("method", [CentralPath(), Splitting(), (Splitting(), PredictorCorrector())])
def test_a_named_method_has_the_derivative(rng, method):
    (M, q, w), (x, s) = planted(rng, shared=True)
    dx = jax.jit(lambda w: jax.jvp(lambda w: wlcp.solve(M, q, w, method=method).x, (w,), (w,))[1])(w)
    assert_close(dx, tangent(M, x, s, 0 * M, 0, w), 1e-5)


def test_methods_are_values():
    methods = CentralPath(), Lemke(), Splitting()
    assert pickle.loads(pickle.dumps(methods)) == methods and len(set(methods)) == 3
    assert repr(methods) == "(CentralPath(), Lemke(), Splitting())"


@slow
def test_a_tuple_has_the_least_tol_and_the_largest_max_iter_of_its_members():
    problem, paper = (np.eye(2), np.ones(2), np.array([0.5, 3])), wlcp.FullNewtonTheta(0.5)
    both = wlcp.trace(*problem, method=(paper, PredictorCorrector()))
    assert len(both.history.mu) == 1001
    assert both.residual <= 1e-8 < wlcp.solve(*problem, method=paper).residual
