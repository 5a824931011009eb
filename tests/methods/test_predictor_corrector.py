import numpy as np
import paper_tables
import pytest
from problems import assert_close, planted

import wlcp_jax as wlcp


@pytest.mark.parametrize("n", [4, pytest.param(50, marks=pytest.mark.slow)])
def test_it_needs_no_more_factorisations_than_the_papers_best(n):
    assert paper_tables.predictor_corrector_count(n) <= paper_tables.PUBLISHED[wlcp.FullNewtonTheta][n][-1]


@pytest.mark.slow
@pytest.mark.parametrize("zeros", [0, 0.5, 1])
def test_cold_and_warm_starts(rng, zeros):
    (M, q, w), (x, s) = planted(rng, n=20, batch=30, zeros=zeros)
    method, nothing = wlcp.PredictorCorrector(), np.zeros_like(x)
    cold = wlcp.solve(M, q, w, method=method, start=(nothing, nothing))
    assert_close(cold.x, x, 1e-7)
    warm = wlcp.solve(M, q * (1 + 0.01 * rng.uniform(-1, 1, q.shape)), w, method=method, start=(x, s))
    assert np.median(warm.iterations) <= np.median(cold.iterations) / 2
