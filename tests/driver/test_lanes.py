"""Large batches of small problems, which run with the batch as the last axis."""

import jax
import numpy as np
import pytest
import stress
from problems import assert_close, planted, tangent

import wlcp_jax as wlcp
from wlcp_jax._driver.lanes import _LaneLayout

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("n", [3, 8], ids=["other axes are shorter", "every axis has the batch's length"])
def test_the_layout_changes_no_result(rng, n):
    def f(M, shared, x):
        def step(x, scale):
            x = jax.numpy.einsum("bij,bj->bi", M, x) @ shared * scale
            return x / abs(x).max(axis=1, keepdims=True), x[:, :2]

        x, rows = jax.lax.scan(step, x, np.arange(1.0, n + 1))
        return jax.lax.cond(x.sum() > 0, lambda: x + M[:, 0], lambda: x - M[..., 0]), rows

    arguments = [rng.standard_normal(shape) for shape in ((8, n, n), (n, n), (8, n))]
    found = jax.jit(lambda *v: _LaneLayout(8).run(jax.make_jaxpr(f)(*v), v))(*arguments)
    for actual, expected in zip(found, jax.jit(f)(*arguments), strict=True):
        np.testing.assert_allclose(actual, expected, rtol=1e-9)


@pytest.mark.parametrize(("method", "zeros"), [(wlcp.CentralPath(), 0), (wlcp.Lemke(), 1)])
def test_a_method_alone_solves_a_ragged_batch_with_its_derivative(rng, method, zeros):
    (M, q, w), (x, s) = planted(rng, 4, 300, zeros=zeros)
    M[7], others, dq = np.nan, np.arange(300) != 7, rng.standard_normal(q.shape)
    result, change = jax.jit(lambda q: jax.jvp(lambda q: wlcp.solve(M, q, w, method=method), (q,), (dq,)))(q)
    np.testing.assert_array_equal(result.converged, others)
    assert_close(result.x[others], x[others], 1e-6)
    np.testing.assert_allclose(change.x[others], tangent(M, x, s, 0 * M, dq, 0 * w)[others], atol=1e-5)


@pytest.mark.parametrize(
    ("model", "shape", "kind"), [("boxed", (4,), "definite"), ("qp", (3, 6), "plain")], ids=["box", "qp"]
)
def test_bounds_and_qps_have_their_answers_and_derivatives(rng, model, shape, kind):
    for weighted in False, True:
        case = stress.derivative_case(rng, model, shape, kind, weighted, False, count=256)
        assert set(stress.derivative_verdicts(rng, case)) == {"ok"}
