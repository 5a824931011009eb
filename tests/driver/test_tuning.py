"""What can be shown about accelerators without one: the programs that are lowered for them."""

import re
import subprocess
import sys

import accelerator_costs
import jax
import numpy as np
import pytest
import scipy.sparse
import workloads
from problems import assert_close, planted

import wlcp_jax as wlcp
from wlcp_jax._driver import platforms

slow = pytest.mark.slow
COUNT, TPU_CHUNK = 5000, 504  # a tenth, in whole registers
M, ONES = np.eye(5, dtype=np.float32), np.ones(5, np.float32)
SPARSE = scipy.sparse.eye_array(3000, dtype=np.float32)
ENTRY_POINTS = {
    "shared": lambda w: wlcp.solve(M, ONES, w).x,
    "stacked": lambda w: wlcp.solve(w[:, None] * M[None], ONES, w).x,
    "paper": lambda w: wlcp.solve(M, ONES, w, method=wlcp.FullNewtonSigma(0.5)).x,
    "trace": lambda w: wlcp.trace(M, ONES, w, max_iter=20).x,
    "sparse": lambda w: wlcp.solve(SPARSE, w.ravel()[:3000]).x,
    "market": lambda w: wlcp.fisher_market(M, w).prices,
    "qp": lambda w: wlcp.solve_qp(M, ONES, M, -1, 1, w).x,
    "general": lambda w: wlcp.solve_general(M, -M, None, ONES, w).x,
    "low rank": lambda w: wlcp.solve(wlcp.LowRank(M[:, :2], ONES), ONES, w).x,
    "soft qp": lambda w: wlcp.solve_qp(M, ONES, M, -1, 1, penalty=w).x,
    "cones": lambda w: wlcp.solve_cones(M, w, cones=(2, 3)).x,
    "friction": lambda w: wlcp.solve_friction(M[:3, :3], w[:, :3], ONES[:1]).x,
    "nonlinear": lambda w: wlcp.solve_nonlinear(lambda x: x**3 - 1, ONES, w=w).x,
}


@pytest.mark.parametrize("name", [n if n == "shared" else pytest.param(n, marks=slow) for n in ENTRY_POINTS])
def test_values_and_gradients_lower_for_accelerators(name):
    f = jax.jit(jax.value_and_grad(lambda w: ENTRY_POINTS[name](w).sum()))
    w = jax.ShapeDtypeStruct((COUNT, 5), np.float32)
    for platform, width in ("cuda", COUNT), ("rocm", COUNT), ("tpu", TPU_CHUNK):
        text = jax.export.export(f, platforms=[platform])(w).mlir_module()
        assert not re.search("callback|lapack_", re.sub(r"#loc.*", "", text))
        products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
        assert all("HIGHEST" in line for line in products)
        assert products or name == "sparse"
        # A GPU's batch is not cut up, in the splitting or in Lemke's tableau. No loop is fused for a CPU.
        if whole := {"shared": f"tensor<5x{width}xf32>", "stacked": f"tensor<{width}x6x6xf32>"}.get(name):
            assert whole in text and "xla_cpu" not in text


@slow
def test_the_chunks_of_a_tpu_give_the_planted_answers(rng, monkeypatch):
    monkeypatch.setattr(platforms, "for_platform", lambda *_: platforms.TPU)
    problem, (x, _) = planted(rng, batch=COUNT)
    solution = jax.jit(lambda *problem: wlcp.solve(*problem))(*problem)
    assert solution.converged.all()
    assert_close(solution.x, x, 1e-6)


@slow
def test_a_batch_without_weights_seldom_waits_for_the_host(rng, monkeypatch):
    """Its longest path has about 50 pivots."""
    monkeypatch.setattr(platforms, "CPU", platforms.ACCELERATOR)
    M, q, _ = workloads.unweighted(rng, 64, 100)
    assert 0 < accelerator_costs.predicates(M, q) <= 10


@slow
def test_an_exported_solver_runs_in_a_new_process(rng, tmp_path):
    problem, (x, _) = planted(rng, shared=True)
    (tmp_path / "solver").write_bytes(jax.export.export(jax.jit(wlcp.solve))(*problem).serialize())
    np.savez(tmp_path / "problem.npz", *problem)
    script = """
import jax, numpy as np, wlcp_jax
jax.config.update("jax_enable_x64", True)
jax.numpy.linalg.inv(np.eye(1))  # JAX 0.9.2 loads LAPACK only when it lowers a call to it
solver = jax.export.deserialize(bytearray(open("solver", "rb").read()))
np.save("x.npy", solver.call(*np.load("problem.npz").values()).x)
"""
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True, timeout=300)
    assert_close(np.load(tmp_path / "x.npy"), x, 1e-6)
