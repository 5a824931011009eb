"""`benchmarks/device.py` passes right answers, and no others."""

import json
import os
import subprocess
import sys
import types

import device
import device_cases
import jax
import jax.numpy as jnp
import numpy as np
import pytest


@jax.custom_jvp
def with_a_nan_derivative(x):
    return x


with_a_nan_derivative.defjvps(lambda dx, _, x: dx * jnp.ones_like(x).at[-1, -1].set(jnp.nan))

FAULTS = {  # what becomes of the answer and of its status, and whether `x` and its gradient are then right
    "none": (lambda x: x, True, [True, True]),
    "a wrong answer": (lambda x: x.at[-1, -1].add(1e-3), True, [False, True]),
    "a NaN answer": (lambda x: x.at[-1, -1].add(jnp.nan), True, [False, True]),
    "a wrong gradient": (lambda x: 2 * x - jax.lax.stop_gradient(x), True, [True, False]),
    "a NaN gradient": (with_a_nan_derivative, True, [True, False]),
    "an unsolved problem": (lambda x: x, False, [False, False]),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_in_one_problem_fails_its_row_and_the_run(fault, monkeypatch, tmp_path, capsys):
    spoil, solved, expected = FAULTS[fault]

    def solve(M, q):
        return types.SimpleNamespace(x=spoil(-q), converged=np.array([True, True, solved]))

    def case(rng, n, batch):
        q = -rng.random((batch, n))
        return device_cases.Case(solve, (np.eye(n), q), x=-q, gradient=-np.ones_like(q))

    monkeypatch.setitem(device_cases.CASES, "identity", case)
    monkeypatch.setattr(jax, "clear_caches", lambda: None)  # other tests need what is compiled
    output = tmp_path / "rows.jsonl"
    options = "--cases identity --orders 4 --dtypes float64 --batch 3 --output"
    assert device.main([*options.split(), str(output)]) == (fault != "none")
    rows = [json.loads(line) for line in output.read_text().splitlines()]
    for mode in device.MODES:
        assert [row["right"] for row in rows if row["mode"] == mode] == expected
    assert capsys.readouterr().out.count("WRONG") == len(device.MODES) * expected.count(False)


@pytest.mark.slow
def test_every_case_passes_with_the_accelerators_tuning_from_another_folder(tmp_path):
    options = "--accelerator-tuning --orders 4 --dtypes float32 --modes eager --batch 300"
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    subprocess.run(
        [sys.executable, device.__file__, *options.split()], cwd=tmp_path, env=environment, check=True
    )
    rows = [json.loads(line) for line in (tmp_path / "device.jsonl").read_text().splitlines()]
    assert {row["case"] for row in rows} == set(device_cases.CASES)
    assert all(row["right"] and row["seconds"]["linear_solve"] for row in rows)
