"""Compile for an H100 or a TPU v5e without having either. Nothing is run on them.

XLA's compilers for both run on a CPU. Each needs an environment of its own: see docs/benchmarks.md.
It exits with 1 if a program takes more kernels on an H100 than its limit.
"""

import argparse
import os
import socket
import sys
import time
from functools import partial

import common
import jax
import numpy as np
from device_cases import qpax_lcp
from jax.experimental import topologies

import wlcp_jax as wlcp

H100 = """
gpu_device_info {
  cuda_compute_capability { major: 9 }
  core_count: 132
  fpus_per_core: 128
  clock_rate_ghz: 1.98
  threads_per_warp: 32
  threads_per_block_limit: 1024
  threads_per_core_limit: 2048
  block_dim_limit_x: 2147483647
  block_dim_limit_y: 65535
  block_dim_limit_z: 65535
  registers_per_block_limit: 65536
  registers_per_core_limit: 65536
  shared_memory_per_block: 49152
  shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  l2_cache_size: 52428800
  device_memory_size: 84929347584
  memory_bandwidth: 3352320000000
}
platform_name: "CUDA"
dnn_version_info { major: 9 minor: 7 }
runtime_version { major: 12 minor: 9 }
"""

WITHOUT_METADATA = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}
"""What libtpu would otherwise ask a cloud metadata server for."""

BATCH, N = 10_000, 32


def h100():
    return topologies.get_topology_desc(platform="cuda", target_config=H100, topology="1x1x1").devices[0]


def keep_libtpu_offline():
    """To be called before JAX starts any back end."""
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise SystemExit("libtpu must have no network to ask: run this under `unshare -n`")
    os.environ.update(WITHOUT_METADATA)


def tpu():
    keep_libtpu_offline()
    return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]


def _x(*problem, **options):
    return wlcp.solve(*problem, **options).x


def _shapes(batch, n):
    return (batch, n, n), (batch, n), (batch, n)


MANY = _shapes(BATCH, N)
# A function, the shapes of its arguments, and the most kernels that it may take on an H100. The number
# depends on the compiler, and these limits are for that of JAX 0.11.2.


def _forces(M, q, w):
    return wlcp.solve_cones(M, q, w[:, :8], cones=[N // 8] * 8).x


def _friction(M, q, mu):
    return wlcp.solve_friction(M[:, :30, :30], q[:, :30], mu[:, :10]).x


PROGRAMS = {
    "qpax": (qpax_lcp, MANY, None),
    "many M": (_x, MANY, 210),
    "one M": (_x, ((N, N), *MANY[1:]), 285),
    "gradient in w": (jax.grad(lambda *v: _x(*v).sum(), 2), MANY, 500),
    "CentralPath": (lambda *v: _x(*v, method=wlcp.CentralPath()), MANY, 60),
    "Lemke": (lambda M, q: _x(M, q, method=wlcp.Lemke()), MANY[:2], None),
    "PredictorCorrector": (partial(_x, method=wlcp.PredictorCorrector()), MANY, None),
    "order 4": (_x, _shapes(10**6, 4), None),
    "bounds": (lambda M, q, w: _x(M, q, w, upper=1), MANY, None),
    "trace": (lambda *v: wlcp.trace(*v, max_iter=20).history.x, MANY, None),
    "solve_qp": (lambda P, c, A, b: wlcp.solve_qp(P, c, A, upper=b).x, MANY[:2] * 2, None),
    "solve_general": (
        lambda *v: wlcp.solve_general(*v).x,
        ((BATCH, N + 8, N), (BATCH, N + 8, N), (BATCH, N + 8, 8), (BATCH, N + 8)),
        None,
    ),
    "solve_cones": (_forces, MANY, None),
    "gradient of cones": (jax.grad(lambda *v: _forces(*v).sum(), 1), MANY, None),
    "solve_friction": (_friction, MANY, None),
    "gradient of friction": (jax.grad(lambda *v: _friction(*v).sum(), 2), MANY, None),
    "fisher_market": (lambda U: wlcp.fisher_market(U).prices, MANY[:1], None),
}


def compile_for(device, name):
    """The compiled program, and the seconds of CPU time that it took."""
    f, shapes, _ = PROGRAMS[name]
    sharding = jax.sharding.SingleDeviceSharding(device)
    arguments = [jax.ShapeDtypeStruct(shape, np.float32, sharding=sharding) for shape in shapes]
    start = time.process_time()
    return jax.jit(f).lower(*arguments).compile(), time.process_time() - start


TARGETS = {"h100": h100, "tpu": tpu}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    programs = [name for name in PROGRAMS if name != "qpax"]
    parser.add_argument("--programs", nargs="+", choices=programs, default=programs)
    args = parser.parse_args()
    if args.target == "tpu":
        keep_libtpu_offline()
    common.start()
    device = TARGETS[args.target]()
    jax.config.update("jax_enable_x64", False)
    common.table("program", "kernels", "limit", "seconds to compile", "times qpax's", "temporaries, MB")
    failed = False
    for name in "qpax", *args.programs:
        compiled, seconds = compile_for(device, name)
        if name == "qpax":
            peer = seconds
        kernels, memory = compiled.as_text().count(" fusion("), compiled.memory_analysis().temp_size_in_bytes
        limit = PROGRAMS[name][2] if device.platform == "gpu" else None
        common.row(
            name, kernels, limit or "", f"{seconds:.0f}", f"{seconds / peer:.1f}x", f"{memory / 1e6:.0f}"
        )
        failed |= kernels > (limit or kernels)
    return failed


if __name__ == "__main__":
    sys.exit(main())
