"""Every test runs in float64, with strict promotion, on four devices if they are CPUs.

Compilation is nearly all of the suite's time, so tests share a few shapes; see `problems.py`. LLVM's
optimiser would double it, so on a CPU it is off unless `XLA_FLAGS` is set.
"""

import gc
import importlib.util
import os
import sys
import types

import jax
import numpy as np
import pytest

from wlcp_jax._driver import platforms, programs

QUICK_TO_COMPILE = "--xla_backend_optimization_level=0"
if jax.__version_info__ < (0, 10):  # whose XLA still has its older code generator
    QUICK_TO_COMPILE += " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
# XLA does not support unoptimised code on a GPU, where results repeat exactly only if sums keep one order.
# The flags are read when a back end starts, so it is too late to ask JAX which devices it has.
MAY_USE_A_GPU = importlib.util.find_spec("jax_plugins") and os.environ.get("JAX_PLATFORMS") != "cpu"
os.environ.setdefault("XLA_FLAGS", "--xla_gpu_deterministic_ops=true" if MAY_USE_A_GPU else QUICK_TO_COMPILE)
# Workers and the processes that tests start inherit these. Each would otherwise take three quarters of a
# GPU's memory, and start BLAS threads that spin on the cores of the others.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
programs._MANY_MAPS = 40_000  # tests come back to their shapes, and tracing them again takes time
gc.set_threshold(100_000)  # tracing makes many objects that last, and sweeping them takes a tenth of its time
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_num_cpu_devices", 4)


def pytest_addoption(parser):
    parser.addoption("--accelerator-tuning", action="store_true", help="use it even on a CPU")


def pytest_configure(config):
    if config.getoption("--accelerator-tuning"):
        platforms.CPU = platforms.ACCELERATOR


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def recording_tensor(monkeypatch):
    """The class of a stand-in for torch, whose tensors require a gradient."""

    class Tensor:
        requires_grad = True

        def __init__(self, value):
            self.detach = lambda: value

    monkeypatch.setitem(
        sys.modules, "torch", types.SimpleNamespace(Tensor=Tensor, is_grad_enabled=lambda: True)
    )
    return Tensor


@pytest.fixture(scope="session", autouse=True)
def share_compilations_between_workers(tmp_path_factory, worker_id):
    folder = tmp_path_factory.getbasetemp()
    folder = folder if worker_id == "master" else folder.parent
    folder = os.environ.get("JAX_COMPILATION_CACHE_DIR", folder / "compiled")
    jax.config.update("jax_compilation_cache_dir", str(folder))
