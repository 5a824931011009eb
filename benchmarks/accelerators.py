"""Compile for an H100 or a TPU v5e without having either. Nothing is run on them.

XLA's compilers for both run on a CPU. Each needs an environment of its own: see docs/benchmarks.md.
"""

import os
import socket
import time
from functools import partial

import jax
import numpy as np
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


def _qpax(M, q, w):
    import qpax

    def one(M, q):
        n = len(q)
        return qpax.solve_qp(M, q, M[:0], q[:0], -np.eye(n, dtype=q.dtype), np.zeros(n, q.dtype))[0]

    return jax.vmap(one)(M, q)


def _shapes(batch, n):
    return (batch, n, n), (batch, n), (batch, n)


MANY = _shapes(BATCH, N)
PROGRAMS = {  # a function, the shapes of its arguments, and the most kernels that it may take on an H100
    "qpax": (_qpax, MANY, None),
    "many M": (_x, MANY, 250),
    "one M": (_x, ((N, N), *MANY[1:]), 300),
    "gradient": (jax.grad(lambda *v: _x(*v).sum(), 2), MANY, 420),
    "CentralPath": (lambda *v: _x(*v, method=wlcp.CentralPath()), MANY, 110),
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
    "fisher_market": (lambda U: wlcp.fisher_market(U).prices, MANY[:1], None),
}


def compile_for(device, name):
    """The compiled program, and the seconds of CPU time that it took."""
    f, shapes, _ = PROGRAMS[name]
    sharding = jax.sharding.SingleDeviceSharding(device)
    arguments = [jax.ShapeDtypeStruct(shape, np.float32, sharding=sharding) for shape in shapes]
    start = time.process_time()
    return jax.jit(f).lower(*arguments).compile(), time.process_time() - start
