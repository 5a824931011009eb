"""Batches that share a matrix."""

import common
import jax
import numpy as np
import pytest
import workloads

import wlcp_jax as wlcp


@pytest.mark.slow
@pytest.mark.parametrize("solve", [wlcp.solve, jax.jit(wlcp.solve)], ids=["concrete", "traced"])
def test_a_near_miss_is_finished_and_not_started_again(rng, solve):
    # Rounding keeps the splitting just short of the test on some of these. A cold start takes seven steps.
    M, q, w = workloads.triangular(rng, 700, 64)
    solution = solve(M, q, w)
    assert solution.converged.all()
    assert common.worst_error(M, q, w, solution.x) < 1e-8
    assert solution.iterations.max() <= 2


@pytest.mark.slow
def test_a_stiff_matrix_of_small_order_is_inverted_well_enough(rng):
    M, q, w = workloads.triangular(rng, 100, 64)
    solution = wlcp.solve(M, q, w)
    assert np.median(solution.iterations) == 0 and np.median(solution.residual) < 1e-10
