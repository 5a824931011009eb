"""The two ways through the stages: one by one with concrete data, and as one program under `jit`."""

import hard_models
import jax
import numpy as np
import pytest
import stress
from problems import BATCH, N, assert_close, planted, quietly

import wlcp_jax as wlcp
from wlcp_jax._driver import platforms

CUT_AND_JOIN = ["jit(_cut)", "jit(_join)"]


def compilations(caplog, run):
    """The names of the programs that `run` compiles."""
    caplog.clear()
    with jax.log_compiles():
        run()
    return [text.split()[1] for text in caplog.messages if text.startswith("Compiling")]


def assert_same(solve, *problem):
    concrete, traced = quietly(solve, *problem), jax.jit(solve)(*problem)
    np.testing.assert_array_equal(concrete.status, traced.status)
    np.testing.assert_array_equal(concrete._fault, traced._fault)
    solved = np.asarray(concrete.converged)
    np.testing.assert_allclose(concrete.x[solved], traced.x[solved], rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(concrete.certificate, traced.certificate, atol=1e-4)
    return {wlcp.Status(code).name for code in concrete.status.tolist()}


def test_concrete_and_traced_calls_agree(rng):
    parts = [
        planted(rng, batch=39, kind=kind, zeros=zeros)[0]
        for kind, zeros in [("definite", 0), ("definite", 1), ("skew", 0), ("non_symmetric", 0.5)]
    ]
    M, q, w = map(np.concatenate, zip(*parts, stress.infeasible_batch(rng, "definite", N, 44), strict=True))
    M[0, 0, 0], w[1, 0] = np.nan, -1
    M[2], q[2] = -np.eye(N), -1
    M[3], q[3] = 0, 0
    statuses = assert_same(wlcp.solve, M, q, w)
    assert statuses >= {"SOLVED", "INFEASIBLE", "INVALID_INPUT", "NO_INTERIOR"}


@pytest.mark.slow
def test_concrete_and_traced_qps_agree(rng):
    problems = [hard_models.qp(rng, 3, 7, kind, "plain", 1e-8)[0] for kind in ("definite", "weighted") * 10]
    P, c, A, lower, upper, w = map(np.stack, zip(*problems, strict=True))
    P[0], lower[2, 0] = -np.eye(3), np.nan
    P[4], lower[4], upper[4] = 0, -np.inf, np.inf
    A[6, 0], lower[6, 0], upper[6, 0] = 0, 1, 2
    statuses = assert_same(wlcp.solve_qp, P, c, A, lower, upper, w)
    assert statuses == {"SOLVED", "NOT_MONOTONE", "INVALID_INPUT", "UNBOUNDED", "INFEASIBLE"}


@pytest.mark.slow
def test_only_the_stages_that_a_problem_reaches_are_compiled(rng, caplog):
    (M, q, w), _ = planted(rng, n=13, batch=300)  # an order that no other test uses
    assert compilations(caplog, lambda: wlcp.solve(M, q, w)).count("jit(_sweep)") == 1
    on_host = platforms.for_platform(jax.default_backend(), eager=True).on_host
    for size in (290, 700, 1000, 2500) if on_host else (290, 500):
        found = compilations(caplog, lambda size=size: wlcp.solve(*planted(rng, n=13, batch=size)[0]))
        assert found == ([] if on_host else CUT_AND_JOIN)
    gradient = jax.grad(lambda w: wlcp.solve(M, q, w).x.sum())
    assert compilations(caplog, lambda: gradient(w)).count("jit(_sweep)") == 1  # of the linear solve


@pytest.mark.slow
def test_on_an_accelerator_a_new_batch_size_compiles_only_its_padding(rng, caplog, monkeypatch):
    monkeypatch.setattr(platforms, "CPU", platforms.ACCELERATOR)
    wlcp.solve(*jax.device_put(planted(rng, zeros=1)[0]))
    problem, (x, _) = planted(rng, batch=BATCH + 1, zeros=1)
    problem = jax.device_put(problem)
    assert compilations(caplog, lambda: wlcp.solve(*problem)) == CUT_AND_JOIN
    assert_close(np.asarray(wlcp.solve(*problem).x) + 1, x + 1, 1e-6)


def test_a_symbolic_batch_size_is_refused_by_name():
    q = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 2"), float)
    for f in wlcp.solve, jax.vmap(wlcp.solve, (None, 0)):
        with pytest.raises(TypeError, match="shapes must be fixed"):
            jax.export.export(jax.jit(f))(np.eye(2), q)


@pytest.mark.slow
def test_the_gradient_of_a_huge_batch_is_compiled_once(rng, caplog, monkeypatch):
    (M, q, w), _ = planted(rng)
    gradient = jax.grad(lambda w: wlcp.solve(M, q, w).x.sum())
    at_once = gradient(w)
    monkeypatch.setattr("wlcp_jax._entry.differentiable.MEMORY_ENTRIES", 5000)
    np.testing.assert_allclose(gradient(w), at_once, rtol=1e-5, atol=1e-8)
    assert compilations(caplog, lambda: gradient(w)) == []
