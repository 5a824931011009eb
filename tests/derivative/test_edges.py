"""Derivatives on the edge of feasibility, where the active rows are dependent and one side has no answer."""

import hard_edges
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wlcp_jax as wlcp

slow = pytest.mark.slow
METHODS = [None, pytest.param(wlcp.PredictorCorrector(), marks=slow)]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jacobian", [pytest.param(jax.jacfwd, marks=slow), jax.jacrev])
def test_the_first_of_a_budget_goes_where_it_gains_most(jacobian, method):
    A = np.array([[1.0, 0], [0, 1], [-1, -1]])

    def spend(budget):
        return wlcp.solve_qp(1.0, [-3.0, -4], A, jnp.array([0, 0, -budget]), None, method=method).x

    np.testing.assert_allclose(jacobian(spend)(0.0), [0, 1], atol=1e-9)


@slow
def test_an_equality_with_bounds_on_the_variables_has_its_feasible_side_at_second_order_too():
    def loss(budget):
        return (wlcp.solve_qp(1.0, [-3.0, -4], [[1.0, 2]], budget, budget, bounds=(0.0, None)).x[0] + 1) ** 2

    np.testing.assert_allclose([jax.grad(loss)(0.0), jax.hessian(loss)(0.0)], [2, 2])


@slow
@pytest.mark.parametrize("family", hard_edges.FAMILIES)
@pytest.mark.parametrize(("dtype", "is_robust"), [("float64", False), ("float64", True), ("float32", False)])
def test_both_modes_have_the_derivative_of_the_planted_least_forces(rng, family, dtype, is_robust):
    assert set(hard_edges.verdicts(rng, family, is_robust, dtype, 50)) == {"ok"}
