from functools import partial

import hard_cones
import hard_problems
import jax
import numpy as np
import pytest
import scipy.sparse
from problems import quietly

import wlcp_jax as wlcp

slow = pytest.mark.slow
solve = partial(quietly, wlcp.solve_friction)


def test_a_unit_mass_on_a_floor():
    """It is pressed down by 2 and pushed along by 5, and sticks from `mu = 2.5` on."""
    q = np.array([[-2.0, 3, 4]] * 5 + [[1.0, 3, 4]])
    result = solve(np.eye(3), q, np.array([0, 0.5, 3, -1, np.nan, 0.5])[:, None])
    assert result.converged.tolist() == [True, True, True, False, False, True]
    np.testing.assert_allclose(result.x[:3], [[2, 0, 0], [2, -0.6, -0.8], [2, -3, -4]], atol=1e-12)
    np.testing.assert_allclose(result.s[:3], [[0, 3, 4], [0, 2.4, 3.2], [0, 0, 0]], atol=1e-12)
    assert not result.x[3:].any()
    with pytest.raises(wlcp.SolveError, match="friction of contact 0 is negative or not finite"):
        result.raise_for_status()


@slow
@pytest.mark.parametrize(("dimension", "convex", "dtype"), [(3, False, "float32"), (2, True, "float64")])
def test_planted_contacts(rng, dimension, convex, dtype):
    assert set(hard_cones.friction_verdicts(rng, 4, dimension, "definite", convex, dtype, solve=solve)) == {
        "ok"
    }


@slow
def test_a_certificate_holds_under_coulombs_law_itself():
    """A ball between a floor and a ceiling that close in. With a gap that opens it only slides, and the
    convex law, which needs room for that, must not be taken for a proof."""
    J = np.array([[1.0, 0], [0, 1], [-1, 0], [0, 1]])
    result = solve(J @ J.T, [[-1.0, 0, -1, 0], [0.1, 5, 0.1, -5]], np.ones(2))
    assert [wlcp.Status(code).name for code in result.status] == ["INFEASIBLE", "SOLVED"]
    np.testing.assert_allclose(result.certificate[0], [1, 0, 1, 0], atol=1e-9)


@slow
@pytest.mark.parametrize(("convex", "form"), [(False, "low_rank"), (True, "dense"), (False, "sparse")])
def test_derivatives_against_differences_even_without_friction(rng, convex, form):
    contacts = 60 if form == "sparse" else 8
    G, d = hard_problems.low_rank(rng, "positive", 3 * contacts, 4)
    band = scipy.sparse.diags_array([0.3, 1.0, 0.3], offsets=[-2, 0, 2], shape=(3 * contacts,) * 2)
    dense = band.toarray() if form == "sparse" else G @ G.T / 4 + np.diag(d)
    M = {"dense": dense, "low_rank": wlcp.LowRank(G / 2, d), "sparse": band}[form]
    q, mu = hard_cones.plant_friction(rng, dense, 3, convex)
    mu[:3] = 0

    def outputs(*data):
        result = wlcp.solve_friction(M, *data, convex=convex, tol=1e-12)
        return result.x, result.s

    # Where `mu` and `w` are both 0 the force depends on their ratio, so only each by itself has a derivative.
    for weight, moves_mu, moves_w in (0.0, 1, mu > 0), (0.0, mu > 0, 1), (0.01, 1, 1):
        w = np.full(contacts, weight)
        changes = rng.standard_normal(q.shape), moves_mu * rng.random(mu.shape), moves_w * rng.random(w.shape)
        here, slope = jax.jvp(outputs, (q, mu, w), changes)
        there = outputs(*(v + 1e-8 * dv for v, dv in zip((q, mu, w), changes, strict=True)))
        np.testing.assert_allclose(slope, (np.array(there) - here) / 1e-8, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("mu", "message"),
    [
        (0.5, "an entry for each contact"),
        (np.ones(4), "4 contacts"),
        (np.ones(6), "twice"),
        ([0.5], "three times"),
    ],
)
def test_refusals(mu, message):
    with pytest.raises(ValueError, match=message):
        wlcp.solve_friction(np.eye(6), np.ones(6), mu)


@slow
def test_a_start_at_the_answer_saves_iterations(rng):
    G, q, mu = rng.standard_normal((12, 12)), rng.standard_normal((20, 12)), np.full(4, 0.5)
    cold = solve(G @ G.T + np.eye(12), q, mu)
    warm = solve(G @ G.T + np.eye(12), q, mu, start=cold)
    np.testing.assert_allclose(warm.x, cold.x, atol=1e-7)
    assert warm.converged.all() and 2 * warm.iterations.sum() < cold.iterations.sum()
