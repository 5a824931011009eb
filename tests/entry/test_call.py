import jax
import numpy as np
import pytest
from problems import PAPER, planted

import wlcp_jax as wlcp


def test_new_values_compile_nothing(rng, caplog):
    wlcp.solve(*planted(rng)[0])
    with jax.log_compiles():
        result = wlcp.solve(*planted(rng)[0], tol=1e-6, max_iter=50)
    assert result.converged.all()
    assert not caplog.records


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"method": "newton"}, TypeError, "method must be"),
        ({"method": wlcp.PredictorCorrector}, TypeError, "method must be .* PredictorCorrector; call it"),
        ({"tol": 0}, ValueError, "tol must be positive"),
        ({"tol": 1e-17}, ValueError, "out of reach in float64"),
        ({"max_iter": -1}, ValueError, "max_iter must be 0 or more"),
        ({"max_iter": 2.5}, TypeError, "max_iter must be an integer"),
        ({"max_iter": np.array([3, 4])}, TypeError, "max_iter must be an integer"),
        ({"start": np.ones(4)}, TypeError, "start must be a Solution or a pair .* is one array"),
        ({"start": (np.ones(3), np.ones(4))}, ValueError, r"start\[0\] must"),
        ({"free": [0, 2, 1, 3]}, TypeError, "mask of booleans"),
    ],
)
def test_bad_options_raise_at_once(options, error, message):
    with pytest.raises(error, match=message):
        wlcp.solve(*PAPER, **options)


def test_an_unreachable_tol_says_how_to_get_float64():
    with pytest.raises(ValueError, match="jax_enable_x64"):
        wlcp.solve(*(v.astype(np.float32) for v in PAPER), tol=1e-8)


def test_batch_axes_that_do_not_broadcast_are_named():
    with pytest.raises(ValueError, match=r"q has \(3,\), w has \(5,\)"):
        wlcp.solve(np.eye(2), np.ones((3, 2)), np.ones((5, 2)))


@pytest.mark.parametrize(
    "call",
    [
        lambda: wlcp.fisher_market(np.zeros((0, 0))).prices,
        lambda: wlcp.solve_qp(np.zeros((0, 0)), np.zeros(0)).x,
        lambda: wlcp.solve_general(np.zeros((0, 0)), np.zeros((0, 0)), None, np.zeros(0)).x,
    ],
)
def test_empty_models_give_empty_results(call):
    assert call().shape == (0,)
