"""Batches that share a large matrix."""

import common
import jax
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
