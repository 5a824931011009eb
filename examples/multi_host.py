"""One batch over several hosts, with `jax.distributed`.

On each host, run this with the same --coordinator HOST:PORT and --processes N, and its own --index.
With no arguments it starts two processes on this machine.
"""

import argparse
import socket
import subprocess
import sys

import jax
import numpy as np

import wlcp_jax as wlcp


def work(coordinator, processes, index):
    jax.config.update("jax_enable_x64", True)
    jax.distributed.initialize(coordinator, processes, index, cluster_detection_method="deactivate")
    mesh = jax.make_mesh((jax.device_count(),), ("batch",), (jax.sharding.AxisType.Auto,))

    # Each host supplies only its own rows of the batch.
    weights = np.linspace(0.1, 2, 64 * 4).reshape(64, 4)
    sharding = jax.NamedSharding(mesh, jax.P("batch"))
    w = jax.make_array_from_callback(weights.shape, sharding, lambda rows: weights[rows])
    M, q = np.eye(4) + 0.5, -np.ones(4)

    mean_x = jax.jit(jax.value_and_grad(lambda q, w: wlcp.solve(M, q, w).x.mean()))
    value, gradient = mean_x(q, w)
    print(f"process {index}: mean x {float(value):.8f}, its gradient in q {np.asarray(gradient)}")
    jax.distributed.shutdown()


def start_two():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, "--coordinator", address, "--processes", "2", "--index"]
    children = [subprocess.Popen([*command, str(index)]) for index in range(2)]
    return any([child.wait() for child in children])  # noqa: C419  (wait for both)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--coordinator")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--index", type=int)
    args = parser.parse_args()
    sys.exit(work(args.coordinator, args.processes, args.index) if args.coordinator else start_two())
