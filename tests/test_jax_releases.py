"""The brief check that CI runs under the last release of each minor version of JAX. Warnings are errors.

CI runs it with `XLA_FLAGS=""`, so that XLA compiles as it does for a user.
"""

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pytest
from problems import N, assert_close, planted, tangent

import wlcp_jax as wlcp
from wlcp_jax._kernel import MARKED_RELEASES, fused_loop


@pytest.mark.parametrize("zeros", [0, 1], ids=["w > 0", "w = 0"])
def test_a_float32_batch(rng, zeros):
    problem, (x, _) = planted(rng, zeros=zeros)
    with jax.enable_x64(False):
        solution = wlcp.solve(*(v.astype(np.float32) for v in problem))
    assert solution.converged.all()
    assert_close(np.asarray(solution.x) + 1, x + 1, 1e-3)


def test_a_qp():
    """The projection of a point onto a box."""
    solution = wlcp.solve_qp(np.eye(3), np.array([-2, -0.5, 1]), np.eye(3), 0.0, 1.0)
    assert solution.converged
    np.testing.assert_allclose(solution.x, [1, 0.5, 0], atol=1e-7)


def test_a_gradient(rng):
    (M, q, w), (x, s) = planted(rng)
    gradient = jax.grad(lambda w: wlcp.solve(M, q, w).x.sum())(w)
    expected = [tangent(M, x, s, 0 * M, 0, dw).sum(axis=1) for dw in np.eye(N)]
    assert_close(gradient, np.transpose(expected), 1e-6)


def test_a_float64_layer_with_traced_bounds_gives_no_warning_in_a_float32_program():
    @jax.jit
    def layer(bounds):
        with jax.enable_x64():
            lower, upper = jnp.float64(bounds)
            return jnp.float32(wlcp.solve(np.eye(3), -np.ones(3), 0.5, lower=lower, upper=upper).x.sum())

    with jax.enable_x64(False):
        assert jax.eval_shape(jax.grad(layer), np.ones((2, 3), np.float32)).dtype == np.float32


@pytest.mark.parametrize("release", [*sorted(MARKED_RELEASES), "0.11.2", "99.0.0"])
def test_loops_are_marked_only_under_the_releases_that_were_tested(release, monkeypatch):
    monkeypatch.setattr(jaxlib, "__version__", release)
    loop = jax.jit(lambda count, v: fused_loop(count, lambda _, v, total: total + v, v, v))
    text = loop.lower(np.int32(3), np.ones(2)).as_text()
    assert ("xla_cpu_small_call" in text) == (release in MARKED_RELEASES)
