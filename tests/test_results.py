import jax
import numpy as np
import pytest
from problems import PAPER, planted

import wlcp_jax as wlcp


def test_a_result_prints_as_a_short_summary(rng):
    one = wlcp.solve(*PAPER, free=np.zeros(4, bool))
    assert repr(one).startswith("Solution: SOLVED") and "0.100836" in repr(one)
    batch = repr(wlcp.solve(*planted(rng)[0]))
    assert "200 SOLVED" in batch and len(batch) < 300
    assert "x=float64[4]" in repr(jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape, v.dtype), one))


def test_statuses_compare_inside_jit_but_do_not_raise_there(rng):
    result = wlcp.solve(*planted(rng)[0])
    assert jax.jit(lambda result: result.status == wlcp.Status.SOLVED)(result).all()
    assert result.raise_for_status() is None
    with pytest.raises(TypeError, match="traced"):
        jax.jit(lambda result: result.raise_for_status())(result)


def test_a_summary_leaves_out_what_means_nothing():
    with pytest.warns(wlcp.SolveWarning):
        invalid = wlcp.solve(PAPER[0], PAPER[1], -PAPER[2])
    assert "INVALID_INPUT" in repr(invalid) and "residual" not in repr(invalid)

    common = {name: np.zeros((), np.int32) for name in ("status", "iterations", "_fault")}
    market = wlcp.MarketSolution(
        **common, residual=np.zeros(()), prices=np.ones(2), allocation=np.eye(2), utilities=np.ones(2)
    )
    assert "allocation: [[1. 0.]\n               [0. 1.]]" in repr(market)
