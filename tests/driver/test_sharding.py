import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from problems import N, assert_close, planted, tangent

import wlcp_jax as wlcp

slow = pytest.mark.slow
DEVICES = jax.devices() if jax.device_count() > 1 else jax.devices("cpu")  # a machine may have just one GPU


def value_and_gradient(M, q, w):
    x, pull_back = jax.vjp(lambda w: wlcp.solve(M, q, w).x, w)
    return x, pull_back(2 * x)[0]


@slow
@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("how", ["auto", "explicit", "shard_map"])
def test_a_sharded_batch_is_solved_where_it_lies(rng, how, shared):
    (M, q, w), (x, s) = planted(rng, n=12, batch=402 * len(DEVICES), shared=shared)
    kind = AxisType.Explicit if how == "explicit" else AxisType.Auto
    mesh = jax.make_mesh((len(DEVICES),), ("batch",), (kind,), devices=DEVICES)
    specs = P() if shared else P("batch"), P("batch"), P("batch")
    placed = [jax.device_put(v, NamedSharding(mesh, spec)) for v, spec in zip((M, q, w), specs, strict=True)]
    f = value_and_gradient
    if how == "shard_map":
        f = jax.shard_map(f, mesh=mesh, in_specs=specs, out_specs=P("batch"))
    compiled = jax.jit(f).lower(*placed).compile()
    value, gradient = compiled(*placed)

    assert not re.search("all-gather|all-to-all|all-reduce|collective-permute", compiled.as_text())
    assert all(v.sharding.is_equivalent_to(placed[2].sharding, 2) for v in (value, gradient))
    assert_close(value, x, 1e-6)
    dw = rng.random(w.shape)
    expected = (2 * x * tangent(M, x, s, 0 * M, 0, dw)).sum(axis=1)
    np.testing.assert_allclose((np.asarray(gradient) * dw).sum(axis=1), expected, rtol=1e-6)


@slow
@pytest.mark.parametrize("batch", [5, 203])
def test_a_mesh_that_is_set_shares_out_a_batch_of_any_size(rng, batch):
    (M, q, w), (x, s) = planted(rng, batch=batch)
    mesh = jax.make_mesh((len(DEVICES),), ("cores",), (AxisType.Auto,), devices=DEVICES)

    def value_and_gradient(q):
        x, pull_back = jax.vjp(lambda q: wlcp.solve(M, q, w, method=wlcp.CentralPath()).x, q)
        return x, pull_back(2 * x)[0]

    with jax.set_mesh(mesh):
        compiled = jax.jit(value_and_gradient).lower(q).compile()
        value, gradient = compiled(q)
    text = compiled.as_text()
    assert f"f64[{-(-batch // len(DEVICES))},{N},{N}]" in text
    before_entry = text[: text.index("\nENTRY")]  # the bodies of loops stand there
    assert not re.search(r"(all-gather|all-to-all|all-reduce|collective-permute)\S*\(", before_entry)
    assert_close(value, x, 1e-6)
    dq = rng.random(q.shape)
    expected = (2 * x * tangent(M, x, s, 0 * M, dq, 0)).sum(axis=1)
    np.testing.assert_allclose((np.asarray(gradient) * dq).sum(axis=1), expected, rtol=1e-5)


@slow
def test_the_manuals_two_lines_give_a_device_for_each_core():
    page = (Path(__file__).parents[2] / "docs" / "scale.md").read_text(encoding="utf-8")
    script = f"""
import os, jax, numpy as np, wlcp_jax as wlcp
{re.search(r"```py.(.*?)```", page, re.DOTALL)[1]}
x = jax.jit(lambda q: wlcp.solve(np.eye(3), q, method=wlcp.Lemke()).x)(-np.ones((2 * os.cpu_count(), 3)))
assert [shard.data.tolist() for shard in x.addressable_shards] == [[[1, 1, 1]] * 2] * os.cpu_count()
"""
    on_cpus = os.environ | {"JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], env=on_cpus, check=True, timeout=300)


@slow
def test_two_processes_match_one_device():
    example = Path(__file__).parents[2] / "examples" / "multi_host.py"
    on_cpus = os.environ | {"JAX_PLATFORMS": "cpu"}  # two hosts cannot share a GPU
    run = subprocess.run(
        [sys.executable, example], env=on_cpus, stdout=subprocess.PIPE, text=True, check=True, timeout=300
    )
    outputs = re.findall(r"mean x [^\]]*", run.stdout)
    assert len(outputs) == 2
    M, q = np.eye(4) + 0.5, -np.ones(4)
    w = np.linspace(0.1, 2, 64 * 4).reshape(64, 4)
    expected = jax.value_and_grad(lambda q: wlcp.solve(M, q, w).x.mean())(q)
    for output in outputs:
        printed = [float(number) for number in re.findall(r"-?\d+\.\d+", output)]
        np.testing.assert_allclose(printed, np.r_[expected], rtol=1e-6)
