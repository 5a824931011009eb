"""What the releases offered, and what users stored with them."""

import inspect
import pickle
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

import wlcp_jax as wlcp
from wlcp_jax import plot

OPTIONS = "method=None, start=None, tol=None, max_iter=None"
SIGNATURES = {
    wlcp.solve: f"M, q, w=0.0, *, free=None, {OPTIONS}",
    wlcp.trace: f"M, q, w=0.0, *, free=None, {OPTIONS}",
    wlcp.solve_qp: f"P, c, A=None, lower=None, upper=None, w=0.0, *, {OPTIONS}",
    wlcp.solve_general: f"P, Q, R, a, w=0.0, *, {OPTIONS}",
    wlcp.fisher_market: f"utilities, budgets=1.0, supply=1.0, *, {OPTIONS}",
    wlcp.FullNewtonTheta: "theta, rho=0.95",
    wlcp.FullNewtonSigma: "sigma, rho=0.95",
    plot.convergence: "trace, ax=None",
    plot.central_path: "trace, ax=None",
}
COMMON = "status iterations residual _fault"
STORED = {
    "solution": (wlcp.Solution, f"{COMMON} x s certificate"),
    "trace": (wlcp.Trace, f"{COMMON} x s certificate history"),
    "qp": (wlcp.QPSolution, f"{COMMON} x y objective certificate ray"),
    "market": (wlcp.MarketSolution, f"{COMMON} prices allocation utilities"),
    "general": (wlcp.GeneralSolution, f"{COMMON} x s y"),
    "theta": (wlcp.FullNewtonTheta, "theta rho"),
    "sigma": (wlcp.FullNewtonSigma, "sigma rho"),
    "predictor_corrector": (wlcp.PredictorCorrector, ""),
}


@pytest.fixture(scope="module")
def stored():
    """Pickled by the first release, with NumPy arrays as leaves."""
    return pickle.loads((Path(__file__).parent / "stored" / "version_1.pickle").read_bytes())


@pytest.mark.parametrize("f", SIGNATURES, ids=lambda f: f.__name__)
def test_released_arguments_keep_their_places_and_defaults(f):
    positional, _, keywords = SIGNATURES[f].partition(", *, ")
    now = {
        p.name if p.default is p.empty else f"{p.name}={p.default}": p
        for p in inspect.signature(f).parameters.values()
    }
    released = positional.split(", ")
    assert [text for text, p in now.items() if p.kind is p.POSITIONAL_OR_KEYWORD][: len(released)] == released
    assert set(keywords.split(", ")) - {""} <= set(now)
    assert all("=" in text for text in set(now) - set(released))


def test_released_names_and_status_codes():
    classes = {cls.__name__ for cls, _ in STORED.values()} | {"SolveError", "SolveWarning", "Status"}
    assert classes | {"solve", "trace", "solve_qp", "solve_general", "fisher_market"} <= set(wlcp.__all__)
    names = (
        "SOLVED INFEASIBLE MAX_ITERATIONS INVALID_INPUT STALLED NOT_MONOTONE NO_INTERIOR UNBOUNDED "
        "LINEAR_SOLVE_FAILED INACCURATE"
    )
    assert [wlcp.Status[name] for name in names.split()] == list(range(10))


@pytest.mark.parametrize("key", STORED)
def test_a_stored_object_opens_with_every_field_in_order(stored, key):
    cls, names = STORED[key]
    assert type(stored[key]) is cls
    assert [field.name for field in fields(cls)] == list(vars(stored[key])) == names.split()
    assert cls.__name__ in repr(stored[key])


def test_stored_values_keep_their_meaning(stored):
    np.testing.assert_allclose(stored["solution"].x[0] * stored["solution"].s[0], 0.25, rtol=1e-5)
    np.testing.assert_allclose(stored["trace"].history.x[-1], stored["trace"].x, rtol=1e-3)
    assert stored["qp"].converged and stored["qp"].objective == -0.375
    assert stored["theta"] == wlcp.FullNewtonTheta(0.3, 0.9) and stored["status"] is wlcp.Status.NO_INTERIOR
    assert (type(stored["error"]), type(stored["warning"])) == (wlcp.SolveError, wlcp.SolveWarning)
    with pytest.raises(wlcp.SolveError, match="index 1: the data has a NaN"):
        stored["solution"].raise_for_status()
    with pytest.raises(wlcp.SolveError, match="buyer 1 has a negative budget"):
        stored["market"].raise_for_status()


def test_what_the_second_release_added_opens():
    stored = pickle.loads((Path(__file__).parent / "stored" / "version_2.pickle").read_bytes())
    assert stored["methods"] == (
        wlcp.CentralPath(),
        wlcp.Lemke(),
        wlcp.Splitting(),
        wlcp.PredictorCorrector(),
    )
    assert type(stored["low_rank"]) is wlcp.LowRank and stored["status"] is wlcp.Status.INACCURATE
    np.testing.assert_array_equal(stored["low_rank"].factor, [[1, 0], [2, 1], [0, 3]])
    np.testing.assert_array_equal(stored["low_rank"].diagonal, [0.5, 0, 1])
    with pytest.raises(wlcp.SolveError, match="INACCURATE at index 1"):
        stored["solution"].raise_for_status()
