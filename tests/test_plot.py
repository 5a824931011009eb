import subprocess
import sys

import jax
import matplotlib
import numpy as np
import pytest
from problems import PAPER

import wlcp_jax as wlcp
from wlcp_jax import plot

matplotlib.use("agg")


@pytest.fixture
def trace():
    return wlcp.trace(*PAPER, method=wlcp.FullNewtonTheta(0.3, rho=1), max_iter=40)


def test_the_pictures_show_the_iterations_that_were_run(trace):
    rows = int(trace.iterations) + 1
    gap = plot.convergence(trace).lines[0]
    np.testing.assert_array_equal(gap.get_ydata(), trace.history.complementarity[:rows])
    lines = plot.central_path(trace).lines
    for ends in lines[0:8:2], lines[1:8:2]:  # the products, and the path, end at the weights
        np.testing.assert_allclose([line.get_ydata()[-1] for line in ends], PAPER[2], atol=1e-4)


def test_a_batch_is_refused(trace):
    with pytest.raises(ValueError, match="pick one"):
        plot.convergence(jax.tree.map(lambda v: v[None], trace))


def test_the_package_imports_without_matplotlib_and_changes_no_setting():
    script = """
import sys, jax
sys.modules["matplotlib"] = None
before = dict(jax.config.values)
import wlcp_jax
assert all(jax.config.values[name] == value for name, value in before.items())
import wlcp_jax.plot
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "wlcp_jax.plot needs matplotlib" in run.stderr
