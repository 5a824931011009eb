"""What further cores gain us and Moreau, and what a busy machine costs. It needs Linux.

One process is held to a single core and another has them all, and they take turns. Exits with 1 if we gain
less than 0.8 of what Moreau does, or if an LP takes over 4 times as long beside a busy loop on every core.
"""

import argparse
import itertools
import multiprocessing
import os
import statistics
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import common
import jax
import numpy as np
import peers
import workloads

import wlcp_jax as wlcp

BATCHES = {5: 100_001, 24: 8_001, 90: 801}
MOREAU_SHARE, TURNS = 16, 9  # Moreau is slower, so it gets a part of each batch
LEAST_SHARE, MOST_SLOWDOWN = 0.8, 4
MODES = "Moreau", "eager", "jit", "gradient"

_runs = {}
_solve = jax.jit(lambda *problem: wlcp.solve(*problem).x)


def start_worker():
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", len(os.sched_getaffinity(0)))


def worker_on(cores):
    """A process inherits its cores, and some libraries count them as they are imported."""
    everything = os.sched_getaffinity(0)
    os.sched_setaffinity(0, cores)
    worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), start_worker)
    worker.submit(int).result()
    os.sched_setaffinity(0, everything)
    return worker


def prepare(n, shared, weight):
    rng, batch = np.random.default_rng(0), BATCHES[n]
    M = workloads.wishart_matrix(rng, n, *([] if shared else [batch]))
    q, w = rng.standard_normal((batch, n)), np.full((batch, n), weight)
    sample = batch // MOREAU_SHARE | 1
    problem = jax.device_put((M, q, w))
    mesh = jax.make_mesh((jax.device_count(),), ("cores",), (jax.sharding.AxisType.Auto,))
    on_mesh = jax.device_put(problem, jax.NamedSharding(mesh, jax.P()))

    def under_jit():
        with jax.set_mesh(mesh):
            return _solve(*on_mesh)

    _runs.update(
        Moreau=peers.moreau_wlcp(M if shared else M[:sample], q[:sample], w[:sample]),
        eager=lambda: wlcp.solve(*problem).x,
        jit=under_jit if mesh.size > 1 else partial(_solve, *problem),
        gradient=partial(jax.grad(lambda q: wlcp.solve(problem[0], q, problem[2]).x.sum()), problem[1]),
    )
    answers = {mode: np.asarray(run()) for mode, run in _runs.items()}
    assert (
        max(
            common.worst_error(M[-99:] if M.ndim == 3 else M, q[-99:], w[-99:], answers[mode][-99:])
            for mode in ("eager", "jit")
        )
        < 1e-6
    )
    return answers["eager"], answers["gradient"]


def seconds(mode):
    return common.seconds(_runs[mode])


def gains(orders):
    cores = os.sched_getaffinity(0)
    workers, failed = [worker_on({min(cores)}), worker_on(cores)], False
    common.table("n", "batch", "M", "w", *MODES)
    for n, shared, weight in itertools.product(orders, (True, False), (0.0, 1.0)):
        alone, together = (job.result() for job in [w.submit(prepare, n, shared, weight) for w in workers])
        np.testing.assert_array_equal(alone[0], together[0])
        np.testing.assert_allclose(alone[1], together[1], rtol=1e-9, atol=1e-12)
        gain = {}
        for mode in MODES:
            turns = [[worker.submit(seconds, mode).result() for worker in workers] for _ in range(TURNS)]
            gain[mode] = statistics.median(one / many for one, many in turns)
        cells = (f"{gain[mode]:.2f}x" for mode in MODES)
        common.row(n, f"{BATCHES[n]:,}", "one" if shared else "many", f"{weight:g}", *cells)
        failed |= min(gain["eager"], gain["jit"]) < LEAST_SHARE * gain["Moreau"]
    return failed


def busy():
    rng, n, rows = np.random.default_rng(0), 100, 200
    A = rng.standard_normal((rows, n))
    problem = -A.T @ rng.random(rows), A, None, A @ rng.standard_normal(n) + rng.random(rows)
    solve = partial(wlcp.solve_qp, None)
    runs = {"eager": partial(solve, *problem), "jit": partial(jax.jit(solve), *problem)}
    for run in runs.values():
        run().raise_for_status()
    idle = common.race(runs)
    loops = [subprocess.Popen([sys.executable, "-c", "while True: pass"]) for _ in os.sched_getaffinity(0)]
    try:
        loaded = common.race(runs, 4.0)
    finally:
        for loop in loops:
            loop.kill()
    common.table("an LP of 100 variables", "idle, ms", "busy, ms")
    for mode in runs:
        common.row(mode, f"{1e3 * idle[mode]:.0f}", f"{1e3 * loaded[mode]:.0f}")
    return any(loaded[mode] > MOST_SLOWDOWN * idle[mode] for mode in runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orders", nargs="*", type=int, choices=BATCHES, default=list(BATCHES))
    orders = parser.parse_args().orders
    common.start("moreau")
    return bool(orders and gains(orders)) | busy()


if __name__ == "__main__":
    sys.exit(main())
