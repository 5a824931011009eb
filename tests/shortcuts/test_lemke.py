"""The classes of matrix that are not monotone, and that Lemke's method is sure to solve."""

from functools import partial

import hard_problems
import numpy as np
import pytest
import stress
from problems import BATCH, N

import wlcp_jax as wlcp


@pytest.mark.parametrize("n", [N, pytest.param(48, marks=pytest.mark.slow)])
@pytest.mark.parametrize("make", hard_problems.NOT_MONOTONE.values())
def test_every_problem_is_solved(rng, make, n):
    M, q = map(np.stack, zip(*(make(rng, n) for _ in range(BATCH)), strict=True))
    assert set(stress.solvable_verdicts(M, q, np.zeros_like(q))) == {"ok"}


@pytest.mark.slow
def test_degenerate_friction_problems_get_exact_zeros(rng):
    M, q = map(np.stack, zip(*(hard_problems.friction(rng, 6) for _ in range(200)), strict=True))
    verdicts = stress.solvable_verdicts(M, q, 0 * q, solve=partial(wlcp.solve, method=wlcp.Lemke()))
    assert set(verdicts) == {"ok"}
