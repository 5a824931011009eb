from functools import partial

import chex
import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import pytest
from nonlinear_problems import PUBLISHED, oligopoly, starts
from problems import planted, quietly

import wlcp_jax as wlcp

slow = pytest.mark.slow
solve = partial(quietly, wlcp.solve_nonlinear)
FIRMS = np.array([10.0, 8, 6, 4, 90]), np.linspace(0.8, 1.2, 5)


@pytest.mark.parametrize(
    "name", ["cournot", *(pytest.param(name, marks=slow) for name in ("kojima_shindo", "billups", "scarf"))]
)
def test_published_problems_from_far_starts(rng, name):
    problem = PUBLISHED[name]
    result = solve(problem.F, starts(rng, problem))
    assert result.converged.sum() >= 95
    assert (problem.error(result.x)[np.asarray(result.converged)] <= problem.digits).all()


@slow
def test_a_linear_function_has_the_answer_and_the_derivatives_of_solve(rng):
    (M, q, w), _ = planted(rng, batch=4, shared=True, kind="non_symmetric", zeros=0.5)

    def gradients(solve):
        def loss(*data):
            result = solve(*data)
            return jnp.sum(jnp.sin(result.x) + jnp.cos(result.s)), result.x

        return jax.grad(loss, (0, 1, 2, 3), has_aux=True)(M, q, w, np.full(6, 3.0))

    def one(M, q, w, upper):
        return wlcp.solve_nonlinear(lambda x, data: M @ x + data["q"], np.ones(6), {"q": q}, w, upper=upper)

    known = gradients(lambda M, q, w, upper: wlcp.solve(M, q, w, upper=upper))
    chex.assert_trees_all_close(gradients(jax.vmap(one, (None, 0, 0, None))), known, rtol=1e-6, atol=1e-8)


@slow
def test_derivatives_of_two_orders_with_a_firm_that_stays_out():
    def outputs(cost, elasticity):
        result = wlcp.solve_nonlinear(
            lambda x, cost: oligopoly(x, cost, FIRMS[1], elasticity), np.ones(5), cost, tol=1e-12
        )
        return result.x, result.s

    assert outputs(FIRMS[0], jnp.array(1.1))[0][-1] == 0
    jax.test_util.check_grads(
        outputs, (FIRMS[0], jnp.array(1.1)), order=2, modes=["rev"], eps=1e-5, rtol=1e-4
    )


def _catalogue(x, kind):
    """One compilation for many functions of one variable."""
    functions = [
        lambda: jnp.log(x) - 1,
        lambda: 1 - jnp.sqrt(900 - x) / 10,
        lambda: 1e12 * (x * 1e-9 - 1) * (1 + x * 1e-9),
        lambda: (x - 1) ** 3,
        lambda: -jnp.exp(-x),
        lambda: -1 / (1 + x),
        lambda: jnp.tanh(x) - 1,
        lambda: -1 + 0 * x,
        lambda: -1 / jnp.abs(x - 1),
        lambda: jnp.log(-x),
    ]
    return jax.lax.switch(kind, functions)


@slow
def test_roots_in_any_units_and_functions_that_only_die_away():
    def one(kind, x0):
        return wlcp.solve_nonlinear(_catalogue, x0, kind)

    for x0 in -1.0, 1 + 1e-12, 4.0, 850.0:
        result = jax.vmap(one, (0, None))(np.arange(10), np.array([x0]))
        assert result.converged[:4].all(), x0
        np.testing.assert_allclose(result.x[:4, 0], [np.e, 800, 1e9, 1], rtol=1e-4)
        assert set(result.status[4:9].tolist()) <= {wlcp.Status.STALLED, wlcp.Status.MAX_ITERATIONS}, x0
        assert result.status[9] == wlcp.Status.INVALID_INPUT
    with pytest.raises(wlcp.SolveError, match="entry 0 of F is not finite at the start"):
        result.raise_for_status()


@slow
def test_it_stays_within_the_bounds_and_a_new_closure_compiles_nothing():
    def solution(target):
        return wlcp.solve_nonlinear(
            lambda x: jnp.log((x - 1) / (2 - x)) - target, [-7.0, 9], lower=1, upper=2
        )

    compilations = []
    np.testing.assert_allclose(solution(np.array([9.0, -9])).x, 1 + jax.nn.sigmoid(np.array([9.0, -9])))
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: compilations.append(name))
    result = solution(np.zeros(2))
    assert not [name for name in compilations if "backend_compile" in name]
    np.testing.assert_allclose(result.x, 1.5)


@pytest.mark.parametrize(
    ("F", "error", "message"),
    [
        (lambda x: x.sum(), ValueError, r"shape \(3,\) of x, but its result has shape \(\)"),
        (lambda x: [x[0], x[1], x[2]], ValueError, "is a list"),
        (lambda x: x > 0, TypeError, "real numbers"),
        (np.ones(3), TypeError, "F must be a function"),
    ],
)
def test_refusals(F, error, message):
    with pytest.raises(error, match=message):
        wlcp.solve_nonlinear(F, np.ones(3))


@slow
def test_a_start_takes_the_place_of_x0_unless_it_is_all_zeros():
    start = np.array([[3.1], [0]]), np.zeros((2, 1))
    result = solve(lambda x: (x - 1) * (x - 2) * (x - 3), np.array([0.9]), start=start)
    np.testing.assert_allclose(result.x, [[3], [1]], rtol=1e-7)


@slow
def test_an_unsolved_problem_spoils_a_shared_gradient_only_if_it_is_used():
    def total(a, problem):
        return solve(lambda x, a: x**3 - a, np.array([[1.0], [np.nan]]), (a,)).x[problem, 0]

    np.testing.assert_allclose(jax.grad(total)(8.0, 0), 1 / 12)
    assert np.isnan(jax.grad(total)(8.0, 1))
