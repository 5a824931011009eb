"""Derivatives at concrete data, outside `jit`."""

import jax
import numpy as np
import pytest
from problems import planted, tangent

import wlcp_jax as wlcp
from wlcp_jax._derivative import rule
from wlcp_jax._entry import differentiable


def solve(*problem):
    return wlcp.solve(*problem).x


def test_a_second_gradient_traces_nothing(rng, monkeypatch):
    problem, _ = planted(rng)
    gradient = jax.grad(lambda *problem: solve(*problem).sum(), 2)
    first = gradient(*problem)
    monkeypatch.delattr(rule, "attach")
    np.testing.assert_array_equal(gradient(*problem), first)


@pytest.mark.slow
@pytest.mark.parametrize("place", [np.asarray, jax.device_put])
def test_a_huge_batch_goes_backwards_in_parts(rng, monkeypatch, place):
    monkeypatch.setattr(differentiable, "MEMORY_ENTRIES", 3000)
    (M, q, w), (x, s) = planted(rng, batch=199, shared=True)
    weights, changes = rng.standard_normal(x.shape), [rng.standard_normal(v.shape) for v in (M, q, w)]
    gradients = jax.vjp(solve, *map(place, (M, q, w)))[1](place(weights))
    expected = (weights * tangent(M, x, s, *changes)).sum()
    np.testing.assert_allclose(sum(map(np.vdot, gradients, changes)), expected, rtol=1e-6)


@pytest.mark.slow
def test_the_linear_map_can_be_transformed_in_turn(rng):
    (M, q, w), (x, s) = planted(rng)
    dq, weights = rng.standard_normal((2, *q.shape))
    expected = tangent(M, x, s, 0 * M, dq, 0)
    linear = jax.linearize(lambda q: solve(M, q, w), q)[1]
    pull_back = jax.vjp(lambda q: solve(M, q, w), q)[1]
    for found in (
        linear(dq),
        jax.jit(linear)(dq),
        jax.jvp(linear, (q,), (dq,))[1],
        jax.vmap(linear)(dq[None])[0],
        jax.grad(lambda v: (pull_back(v)[0] * dq).sum())(weights),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-5, atol=1e-7)
