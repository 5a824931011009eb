"""The classes of matrix that are not monotone, and that Lemke's method is sure to solve."""

import hard_problems
import numpy as np
import pytest
import stress
from problems import BATCH, N


@pytest.mark.parametrize("n", [N, pytest.param(48, marks=pytest.mark.slow)])
@pytest.mark.parametrize("make", hard_problems.NOT_MONOTONE.values())
def test_every_problem_is_solved(rng, make, n):
    M, q = map(np.stack, zip(*(make(rng, n) for _ in range(BATCH)), strict=True))
    assert set(stress.solvable_verdicts(M, q, np.zeros_like(q))) == {"ok"}
