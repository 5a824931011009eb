"""What JAX programs commonly do around a solver, on every entry point."""

import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray
from jax.experimental import checkify
from jax.experimental.sparse import BCOO
from problems import quietly

import wlcp_jax as wlcp

M, q, w = np.array([[2.0, 1, 0], [1, 3, 0], [0, 0, 1]]), np.array([-1.0, 0.5, 1]), np.array([0.5, 0.25, 1])
EYE = np.eye(3)
ENTRIES = {  # a function and its arrays, of which the last holds the weights
    "solve": (wlcp.solve, dict(M=M, q=q, w=w)),
    "trace": (partial(wlcp.trace, max_iter=20), dict(M=M, q=q, w=w)),
    "bounds": (partial(wlcp.solve, lower=[0, None, -0.5]), dict(M=M, q=q, upper=1 + w, w=w)),
    "low rank": (lambda M, **rest: wlcp.solve(wlcp.LowRank(M, 0.5), **rest), dict(M=M, q=q, w=w)),
    "qp": (wlcp.solve_qp, dict(P=M, c=q, A=EYE, lower=0 * q, w=w)),
    "general": (partial(wlcp.solve_general, R=None), dict(P=M, Q=-EYE, a=-q, w=w)),
    "market": (wlcp.fisher_market, dict(utilities=M + EYE[::-1] / 7, supply=1 + w, budgets=w)),
}

every_entry = pytest.mark.parametrize("name", ENTRIES)
first_entry_quickly = pytest.mark.parametrize(
    "name", [name if name == "solve" else pytest.param(name, marks=pytest.mark.slow) for name in ENTRIES]
)


def loss(name, arrays):
    result = ENTRIES[name][0](**arrays)
    x = result.prices if name == "market" else result.x
    return (x * x).sum()


def with_last(name, value):
    arrays = ENTRIES[name][1]
    return arrays | {list(arrays)[-1]: value}


@pytest.mark.slow
@every_entry
def test_a_float64_layer_in_a_float32_program(name):
    def layer(arrays):
        with jax.enable_x64():
            return loss(name, jax.tree.map(jnp.float64, arrays)).astype(jnp.float32)

    def scanned(arrays):
        return jax.lax.scan(lambda total, arrays: (total + layer(arrays), None), jnp.float32(0), arrays)[0]

    single = jax.tree.map(np.float32, ENTRIES[name][1])
    expected = jax.grad(partial(loss, name))(jax.tree.map(np.float64, single))
    batch = jax.tree.map(lambda v: np.stack([v, v]), single)
    with jax.enable_x64(False):
        found = jax.grad(layer)(single)
        lowered = jax.jit(jax.grad(lambda v: scanned(v) + jax.vmap(layer)(v).sum())).lower(batch)
    assert "xf64>" in lowered.as_text()
    for key, value in expected.items():
        assert found[key].dtype == np.float32
        np.testing.assert_allclose(found[key], value, rtol=2e-7, atol=1e-12)


@pytest.mark.slow
def test_a_compiled_float64_layer_resolves_what_float32_cannot():
    def difference(step):
        with jax.enable_x64():
            x = wlcp.solve(M, q[None] + np.array([[0], [1e-9]]) * jnp.float64(step), w, tol=1e-14).x
            return (1e9 * (x[1, 0] - x[0, 0])).astype(jnp.float32)

    expected = jax.grad(lambda q: wlcp.solve(M, q, w).x[0])(q).sum()
    with jax.enable_x64(False):
        np.testing.assert_allclose(jax.jit(jax.value_and_grad(jax.jit(difference)))(1.0), expected, rtol=1e-4)


@first_entry_quickly
@pytest.mark.parametrize("weight", [0.0, 1.0])
def test_debugging_aids_raise_no_false_alarm(name, weight):
    arrays = jax.device_put(with_last(name, w * (weight or name == "market")))
    f = jax.value_and_grad(partial(loss, name))
    expected = f(arrays)
    error, checked = checkify.checkify(f, checkify.float_checks)(arrays)
    assert error.get() is None
    found = [checked]
    for disabled in False, True:
        with jax.debug_nans(), jax.debug_infs(), jax.disable_jit(disabled):
            found.append(f(arrays))
            assert ENTRIES[name][0](**arrays).converged
    with jax.transfer_guard("disallow"):
        result = ENTRIES[name][0](**arrays)
        result.raise_for_status()
        found.append(jax.vjp(partial(loss, name), arrays)[1](jax.device_put(np.float64(1))))
    found[-1] = expected[0], *found[-1]
    for each in found:
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-12), each, expected)


@pytest.mark.slow
def test_a_sparse_matrix_under_the_transfer_guard():
    arguments = BCOO.fromdense(M), *jax.device_put((q, w))
    with jax.transfer_guard("disallow"):
        x = wlcp.solve(*arguments).x, wlcp.solve_qp(*arguments[:2]).x
    np.testing.assert_allclose(x, [wlcp.solve(M, q, w).x, np.linalg.solve(M, -q)], rtol=1e-6)


class Parameter:
    def __init__(self, value):
        self.value = value

    def __jax_array__(self):
        return self.value


@first_entry_quickly
def test_objects_that_stand_for_a_jax_array(name):
    arrays = ENTRIES[name][1]
    found = jax.grad(lambda arrays: loss(name, jax.tree.map(Parameter, arrays)))(arrays)
    jax.tree.map(np.testing.assert_array_equal, found, jax.grad(partial(loss, name))(arrays))


@first_entry_quickly
def test_a_column_holds_a_weight_for_each_problem(name):
    column = np.array([[0.5], [2.0]])
    np.testing.assert_allclose(
        loss(name, with_last(name, column)), sum(loss(name, with_last(name, v + 0 * w)) for v in column), 1e-6
    )
    with pytest.raises(ValueError, match=r"ravel\(\).*broadcast_to\(\w+, \(3, 3\)\)"):
        loss(name, with_last(name, w[:, None]))


@every_entry
def test_xarray_labels_and_dimensions_that_disagree_are_an_error(name):
    def labelled(v, order="abc"):
        return xarray.DataArray(v, [(dim, list(order)) for dim in "ij"[: v.ndim]])

    solve, arrays = ENTRIES[name]
    arrays, weights = jax.tree.map(labelled, arrays), list(arrays)[-1]
    with pytest.raises(ValueError, match=rf"{weights} has the labels \['b', 'a', 'c'\]"):
        solve(**arrays | {weights: labelled(w, "bac")})
    with pytest.raises(ValueError, match=f"{weights} has the dimension 'i' in another place"):
        solve(**arrays | {weights: xarray.DataArray(M, dims=("i", "batch"))})


def test_xarray_labels_that_agree():
    arrays = (xarray.DataArray(v, [(dim, list("abc")) for dim in "ij"[: v.ndim]]) for v in (M, q, w))
    np.testing.assert_array_equal(wlcp.solve(*arrays).x, wlcp.solve(M, q, w).x)


@first_entry_quickly
def test_a_tensor_that_records_gradients_gets_a_warning(name, recording_tensor):
    with pytest.warns(UserWarning, match=r"(w|budgets) is a torch tensor.*backward") as caught:
        found = loss(name, with_last(name, recording_tensor(w)))
    assert caught[0].filename == __file__
    sys.modules["torch"].is_grad_enabled = lambda: False
    assert found == loss(name, with_last(name, recording_tensor(w))) == loss(name, ENTRIES[name][1])


@first_entry_quickly
def test_a_message_names_the_argument_with_the_nan(name):
    solve, arrays = ENTRIES[name]
    for key, value in arrays.items():
        spoiled = value.copy()
        spoiled.flat[1] = np.nan
        result = quietly(solve, **arrays | {key: spoiled})
        assert wlcp.Status(result.status) is wlcp.Status.INVALID_INPUT
        with pytest.raises(wlcp.SolveError, match=rf"NaN.*check `{key}`"):
            result.raise_for_status()


def test_only_one_status_becomes_a_status():
    for value in jnp.array([0, 1]), jnp.array(10), jnp.array(0.5):
        with pytest.raises(ValueError):
            wlcp.Status(value)


def test_a_result_of_python_numbers_has_converged():
    assert jax.tree.map(lambda v: v.tolist(), wlcp.solve(M, q, w)).converged is True


def test_the_version():
    assert all(part.isdigit() for part in wlcp.__version__.split("."))


CURVED = {  # each gives a result that depends on `q`
    "cones": partial(wlcp.solve_cones, M, cones=(2, 1)),
    "friction": lambda q: wlcp.solve_friction(M, q, w[:1]),
    "nonlinear": lambda q: wlcp.solve_nonlinear(lambda x, q: x**3 + x + q, w, (q,)),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", CURVED)
def test_debugging_aids_raise_no_false_alarm_for_cones_and_nonlinear_problems(name):
    f = jax.value_and_grad(lambda q: (CURVED[name](q).x ** 2).sum())
    expected = f(q)
    error, checked = checkify.checkify(f, checkify.float_checks)(q)
    assert error.get() is None
    with jax.debug_nans(), jax.debug_infs():
        found = checked, f(q)
    jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-9, atol=1e-12), found, (expected, expected))
