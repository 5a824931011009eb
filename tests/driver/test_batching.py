import jax
import numpy as np
import pytest
from problems import N, assert_close, planted, times

import wlcp_jax as wlcp


def test_vmap_reaches_the_shared_matrix_path(rng):
    problem, (x, _) = planted(rng, shared=True, kind="non_symmetric")
    result = jax.vmap(wlcp.solve, (None, 0, 0))(*problem)
    assert_close(result.x, x, 1e-6)
    assert np.median(result.iterations) == 0  # no problem needed a factorisation of its own


@pytest.mark.slow
@pytest.mark.parametrize("inner", [5, 40])
def test_leading_axes_broadcast(rng, inner):
    (M, _, _), _ = planted(rng, n=12, batch=29)
    x, s = rng.uniform(0.2, 4, (2, inner, 1, 12))
    result = wlcp.solve(M, s - times(M, x), x * s)
    assert result.x.shape == (inner, 29, 12)
    assert_close(result.x, x, 1e-6)


@pytest.mark.slow
def test_a_shared_matrix_is_not_copied_for_each_problem():
    n, batch = 128, 20_000  # at a smaller order, the vectors of an accelerator's chunk would hide a copy
    M, q = jax.ShapeDtypeStruct((n, n), float), jax.ShapeDtypeStruct((batch, n), float)
    gradient = jax.jit(jax.grad(lambda *problem: wlcp.solve(*problem).x.sum(), (0, 1, 2)))
    memory = gradient.lower(M, q, q).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * batch * n * n / 3


@pytest.mark.slow
def test_temporaries_stay_within_the_manuals_bound():
    n, batch = 32, 1_000_000
    M, q = jax.ShapeDtypeStruct((batch, n, n), np.float32), jax.ShapeDtypeStruct((batch, n), np.float32)
    memory = jax.jit(wlcp.solve).lower(M, q, q).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 2e9 + 3 * (memory.argument_size_in_bytes + memory.output_size_in_bytes)


def test_the_shapes_of_nested_vmaps():
    solve = jax.vmap(jax.vmap(wlcp.solve, (None, 1, None)), (0, None, 0))
    result = jax.eval_shape(solve, np.ones((2, N, N)), np.ones((N, 3)), np.ones(2))
    assert result.x.shape == (2, 3, N)
