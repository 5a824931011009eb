"""CVXPY models as layers, against Clarabel through CVXPY, closed forms and differences."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wlcp_jax import Status

cp = pytest.importorskip("cvxpy")
layer = pytest.importorskip("wlcp_jax.cvxpy").layer
MODELS = pytest.importorskip("cvxpy_models").MODELS

slow = pytest.mark.slow


@slow
@pytest.mark.parametrize("name", ["lasso", "ball_projection", "symmetric_projection"])
def test_values_are_clarabels_and_derivatives_are_differences(name, rng):
    model = MODELS[name]()
    f = layer(model.problem, list(model.draws), model.variables)
    values, changes = model.sample(rng, 4), model.sample(rng, 4)
    (x, *_), solution = f(*values)
    known, objectives = zip(*(model.by_clarabel(*one) for one in zip(*values, strict=True)), strict=True)
    assert solution.converged.all()
    np.testing.assert_allclose(x, known, atol=1e-5)
    np.testing.assert_allclose(solution.objective, objectives, atol=1e-7)

    def along(t):
        return f(*(v + t * dv for v, dv in zip(values, changes, strict=True)))[0][0]

    slope = jax.jvp(along, (0.0,), (1.0,))[1]
    np.testing.assert_allclose(slope, (along(1e-6) - along(-1e-6)) / 2e-6, atol=1e-4)


@slow
def test_weights_starts_and_batches_of_a_maximum_with_attributes():
    x, y = cp.Variable((2, 2), nonneg=True), cp.Parameter((2, 2))
    f = layer(cp.Problem(cp.Maximize(3 - cp.sum_squares(x - y) / 2)), [y], [x])
    Y = np.array([[[1.0, -2], [3, 0.5]], [[-1, 2], [-3, 4]]])
    (found,), solution = f(Y)
    np.testing.assert_allclose(found, Y.clip(0), atol=1e-9)
    np.testing.assert_allclose(solution.objective, 3 - (Y.clip(None, 0) ** 2).sum((1, 2)) / 2)
    np.testing.assert_allclose(f(Y, start=solution)[0][0], found, atol=1e-9)
    w = np.array([0.1, 2.0])
    smooth = (Y + np.sqrt(Y**2 + 4 * w[:, None, None])) / 2
    np.testing.assert_allclose(f(Y, w=w)[0][0], smooth, rtol=1e-7)
    np.testing.assert_allclose(jax.grad(lambda Y: f(Y)[0][0].sum())(jnp.array(Y)), Y > 0, atol=1e-9)


@slow
@pytest.mark.parametrize("norm", [1, 2])
def test_infeasible_is_told_from_unbounded(norm):
    x, t, radius, cost = cp.Variable(2), cp.Variable(), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x[0] + cost * t), [cp.norm(x, norm) <= radius, t >= 0])
    with pytest.warns(match="INFEASIBLE"):
        _, solution = layer(problem, [radius, cost], [x])([1.0, -1, 1], [1.0, 1, -1])
    assert solution.status.tolist() == [Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED]
    np.testing.assert_allclose(solution.objective[0], -1, atol=1e-7)


@slow
def test_a_bad_value_is_blamed_on_its_parameter():
    x, y, price = cp.Variable(2), cp.Parameter(2), cp.Parameter(nonneg=True)
    f = layer(cp.Problem(cp.Minimize(cp.sum_squares(x - y) + price * cp.norm1(x))), [y, price], [x])
    with pytest.warns(match=r"(?s)index 1: the layer's value 1 .*index 0, 2: the layer's value 0 "):
        (found,), solution = f([[np.nan, 1], [3, 1], [np.inf, 1], [3, 1]], [1.0, -1, 1, 4])
    assert solution.converged.tolist() == [False, False, False, True]
    np.testing.assert_allclose(found[3], [1, 0], atol=1e-9)


@slow
def test_a_large_sparse_model_stays_sparse(rng):
    x, y = cp.Variable(3000), cp.Parameter(3000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.diff(x) >= 0])
    y.value = np.linspace(0, 30, 3000) + rng.standard_normal(3000)
    f = layer(problem, [y], [x])
    assert f._presolve.is_sparse
    known = pytest.importorskip("scipy.optimize").isotonic_regression(y.value).x
    np.testing.assert_allclose(f(y.value)[0][0], known, atol=1e-5)


@slow
def test_a_symmetric_parameter_counts_by_its_symmetric_part_and_a_call_stays_on_the_device(rng):
    X, target = cp.Variable((3, 3), nonneg=True), cp.Parameter((3, 3), symmetric=True)
    f = layer(cp.Problem(cp.Minimize(cp.sum_squares(X - target))), [target], [X])
    Y = rng.standard_normal((3, 3))
    np.testing.assert_allclose(f(Y)[0][0], ((Y + Y.T) / 2).clip(0), atol=1e-9)
    assert "callback" not in str(jax.make_jaxpr(jax.grad(lambda Y: f(Y)[0][0].sum()))(Y))


@slow
def test_a_model_without_parameters_is_a_function_of_its_weight():
    x = cp.Variable(2, nonneg=True)
    f = layer(cp.Problem(cp.Minimize(cp.sum_squares(x) / 2)), [], [x])
    np.testing.assert_allclose(f(w=[4.0, 9.0])[0][0], [[2, 2], [3, 3]], rtol=1e-7)


def test_only_rows_that_follow_from_others_for_every_parameter_are_dropped():
    def equalities(columns, parameters):
        plan = cp.Variable((2, 2))
        margins = [cp.sum(plan, axis=0) == columns, cp.sum(plan, axis=1) == [0.3, 0.7]]
        problem = cp.Problem(cp.Minimize(cp.sum_squares(plan)), margins)
        return layer(problem, parameters, [plan])._presolve.equalities

    given = cp.Parameter(2)
    assert equalities(np.array([0.1, 0.9]), []) == 3
    assert equalities(np.array([0.1, 0.9 + 1e-9]), []) == equalities(given, [given]) == 4
    assert equalities(cp.hstack([given[0], 1 - given[0]]), [given]) == 3


@slow
def test_a_zero_weight_beside_a_long_cone_has_its_derivative(rng):
    """The idle assets have entries in the cone that only its curvature holds. They are at no kink."""
    model = MODELS["portfolio"]()
    f, values = layer(model.problem, list(model.draws), model.variables), model.sample(rng, 4)

    def at(w):
        return f(*values, w=w, tol=1e-13)[0][0]

    x, slope = jax.jvp(at, (jnp.zeros(4),), (jnp.ones(4),))
    np.testing.assert_allclose(slope, (at(jnp.full(4, 1e-9)) - x) / 1e-9, rtol=1e-2, atol=1e-2)


def test_a_model_that_cannot_be_taken_is_refused_by_its_cause():
    x, a, b = cp.Variable(2, name="x"), cp.Parameter(2, name="a"), cp.Parameter(name="b")
    whole, matrix = cp.Variable(2, integer=True), cp.Variable((2, 2), PSD=True)
    imaginary = cp.Variable(2, complex=True)
    for objective, parameters, variable, cause in (
        (cp.sum_squares(x) + b * (a @ x), [a, b], x, "DPP"),
        (-cp.sum_squares(x - a), [a], x, "DCP"),
        (cp.sum_squares(whole - a), [a], whole, "integer"),
        (cp.sum(cp.abs(imaginary - a)), [a], imaginary, "complex"),
        (cp.log_sum_exp(x - a), [a], x, "exponential"),
        (cp.sum(cp.power(x - a, 1.5, approx=False)), [a], x, "power"),
        (cp.trace(matrix), [], matrix, "semidefinite"),
        (cp.sum_squares(x - a) + b, [a], x, "lacks b"),
        (cp.sum_squares(x - a), [a, b], x, "has b"),
    ):
        with pytest.raises(ValueError, match=cause):
            layer(cp.Problem(cp.Minimize(objective)), parameters, [variable])
    f = layer(cp.Problem(cp.Minimize(cp.sum_squares(x - a))), [a], [x])
    with pytest.raises(ValueError, match=r"a must have shape \(\.\.\., 2\)"):
        f(np.ones(3))
    with pytest.raises(TypeError, match=r"takes 1 values \(a\)"):
        f()


def test_without_cvxpy_the_import_names_the_extra():
    script = "import sys; sys.modules['cvxpy'] = None; import wlcp_jax; print('ok'); import wlcp_jax.cvxpy"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout == "ok\n" and "[cvxpy]" in run.stderr


@slow
def test_an_infeasible_model_spoils_a_shared_gradient_only_if_it_is_used():
    x, y, most = cp.Variable(2), cp.Parameter(2), cp.Parameter()
    f = layer(cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [x >= 0, cp.sum(x) <= most]), [y, most], [x])
    gradient = jax.grad(lambda y, problem: f(y, np.array([1.0, -1]))[0][0][problem, 0])
    np.testing.assert_allclose(gradient(np.ones(2), 0), [0.5, -0.5])
    assert np.isnan(gradient(np.ones(2), 1)).all()
