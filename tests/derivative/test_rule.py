import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from problems import BATCH, N, assert_close, planted, tangent

import wlcp_jax as wlcp

slow = pytest.mark.slow


def x_of(M, q, w):
    return wlcp.solve(M, q, w).x


@pytest.mark.parametrize(
    "method",
    [
        None,
        pytest.param(wlcp.PredictorCorrector(), marks=slow),
        pytest.param(wlcp.FullNewtonTheta(0.5), marks=slow),
        pytest.param(wlcp.FullNewtonSigma(0.2), marks=slow),
    ],
)
def test_second_order_in_both_modes_against_finite_differences(rng, method):
    (M, q, w), _ = planted(rng, n=4, batch=1, kind="non_symmetric")

    def f(M, q, w):
        result = wlcp.solve(M, q, w, method=method, free=np.arange(4) == 2, tol=1e-13)
        return result.x, result.s

    check_grads(f, (M[0], q[0], w[0]), order=2, modes=("fwd", "rev"), eps=1e-5)


@pytest.mark.parametrize("shared", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-6), pytest.param(np.float32, 1e-3, marks=slow)])
def test_first_derivatives_against_a_dense_reference(rng, shared, dtype, tol):
    for zeros, x_unit, s_unit in [(0, 1, 1), (0.5, 1, 1), (0, 1e6, 1), (0.5, 1, 1e6)]:
        problem, (x, s) = planted(rng, shared=shared, zeros=zeros)
        changes = [rng.random(v.shape) for v in problem]
        expected = tangent(problem[0], x, s, *changes)
        units = s_unit / x_unit, s_unit, x_unit * s_unit
        primals, tangents = (
            [(v * u).astype(dtype) for v, u in zip(vs, units, strict=True)] for vs in (problem, changes)
        )
        assert_close(jax.jvp(x_of, primals, tangents)[1] / x_unit, expected, tol)


def test_masked_problems_add_nothing_to_the_gradient_of_a_shared_matrix(rng):
    (M, q, w), (x, s) = planted(rng, shared=True, kind="skew")
    M[0], M[:, 0] = 0, 0
    q = s - x @ M.T
    q[0, 0], q[1, 1], w[2, 2] = -1, np.nan, -1

    def total(*problem):
        result = wlcp.solve(*problem)
        return jnp.where(result.converged[:, None], result.x, 0).sum()

    gradients = jax.grad(total, (0, 1, 2))(M, q, w)
    chex.assert_tree_all_finite(gradients)
    assert not gradients[1][:3].any() and not gradients[2][:3].any()
    changes = rng.random((N, N)), rng.random((BATCH, N)), rng.random((BATCH, N))
    expected = tangent(M, x, s, *changes)[3:].sum()
    np.testing.assert_allclose(
        sum(np.vdot(*pair) for pair in zip(gradients, changes, strict=True)), expected, rtol=1e-6
    )


def test_a_nan_matrix_leaves_the_derivatives_of_degenerate_neighbours_finite(rng):
    (M, q, w), _ = planted(rng, kind="low_rank", zeros=1)
    M[0, 0, 0], q[1] = np.nan, 0
    dx = jax.jvp(x_of, [M, q, w], [rng.random(M.shape), rng.random(q.shape), 0 * w])[1]
    assert np.isfinite(dx[1:]).all() and np.isnan(dx[0]).all()


@slow
def test_jacobians_and_hessians_agree_in_every_order_of_modes(rng):
    (M, q, w), (x, s) = planted(rng, batch=1, kind="non_symmetric", zeros=0.3)
    M, q, w, x, s = M[0], q[0], w[0], x[0], s[0]
    expected = np.linalg.inv(np.diag(s) + x[:, None] * M)
    for jacobian in jax.jacfwd, jax.jacrev:
        np.testing.assert_allclose(jacobian(x_of, 2)(M, q, w), expected, atol=1e-7)
    hessian = jax.hessian(x_of, 2)(M, q, w)
    for outer, inner in (jax.jacrev, jax.jacfwd), (jax.jacrev, jax.jacrev), (jax.jacfwd, jax.jacfwd):
        np.testing.assert_allclose(outer(inner(x_of, 2), 2)(M, q, w), hessian, atol=1e-7)
    step = 1e-7 * np.eye(N)[np.argmin(w)]  # one-sided, at a zero weight
    difference = (jax.jacfwd(lambda w: wlcp.solve(M, q, w, tol=1e-14).x)(w + step) - expected) / 1e-7
    np.testing.assert_allclose(hessian[..., np.argmin(w)], difference, rtol=1e-3, atol=1e-4)


def test_a_jacobian_factors_no_more_than_one_derivative():
    def factorisations(f):
        text = jax.jit(f).lower(jnp.ones(N)).as_text()
        return sorted(line.split(" : ")[-1] for line in text.splitlines() if "trf" in line)

    def f(w):
        return wlcp.solve(np.eye(N), np.ones(N), w, method=wlcp.FullNewtonTheta(0.5)).x

    for_one, for_none = factorisations(lambda w: jax.jvp(f, (w,), (w,))), factorisations(f)
    assert factorisations(jax.jacfwd(f)) == for_one and len(for_one) > len(for_none) > 0


def test_a_gradient_stores_no_iterates():
    def stored(max_iter):
        def pullback(w):
            return jax.vjp(lambda w: wlcp.solve(np.eye(N), np.ones(N), w, max_iter=max_iter).x, w)[1]

        return sum(leaf.size for leaf in jax.tree.leaves(jax.eval_shape(pullback, np.ones(N))))

    assert stored(10) == stored(10_000) < 30 * N


@slow
def test_warm_starts_inside_scan_and_checkpoint(rng):
    (M, q, w), _ = planted(rng, batch=3, shared=True)

    @jax.jit
    def rollout(w):
        @jax.checkpoint
        def step(last, _):
            result = wlcp.solve(M, q + 0.1 * last[0], w, start=last, tol=1e-12)
            return (result.x, result.s), None

        return jax.lax.scan(step, (jnp.zeros_like(w),) * 2, length=4)[0][0]

    check_grads(rollout, (w,), order=1, modes=("rev",))


@slow
def test_a_start_a_certificate_and_a_history_have_no_derivative():
    M, q, w = np.array([[1.0, -1], [-1, 1]]), np.array([[-1.0, 2], [-1, -1]]), np.ones(2)
    assert not jax.grad(lambda x: wlcp.solve(M, q[0], w, start=(x, w)).x.sum())(w).any()
    result, change = jax.jvp(lambda q: wlcp.trace(M, q, w, max_iter=30), (q,), (q,))
    assert result.certificate[1].all() and change.x[0].all()
    assert not change.certificate.any() and not change.history.x.any()
