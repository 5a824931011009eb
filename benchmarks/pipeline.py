"""What a long-lived process meets. It needs Linux, and exits with 1 if a part misses its limit."""

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import common
import jax
import numpy as np
import oversized
import workloads

import wlcp_jax as wlcp
from wlcp_jax._driver.programs import count_maps

GRADIENT_LIMIT, TIME_LIMIT, MEMORY_LIMIT = 5, 12, 10
ORDERS, LEVEL = range(2, 302), 1.1
CAP_BYTES, CAP_SECONDS = 2 * 10**9, 20


def in_a_new_process(f, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(f, *arguments).result()


def gradient(place):
    return jax.grad(lambda *problem: wlcp.solve(*problem).x.sum(), place)


def bare_gradient():
    """`jax.grad` of a small solve outside `jit`, beside the solve."""
    common.table("problems of order 6", "solve, ms", "gradient in q", "in w")
    worst = 0
    for family in workloads.planted, workloads.unweighted:
        batch = family(np.random.default_rng(0), 6, 16)
        for count, problem in (1, [v[0] for v in batch]), (16, batch):
            runs = {i: partial(f, *problem) for i, f in enumerate((wlcp.solve, gradient(1), gradient(2)))}
            for run in runs.values():
                run()
            solve, *others = common.race(runs, 1.0, most=201).values()
            common.row(
                f"{count} {family.__name__}", f"{1e3 * solve:.1f}", *(f"{t / solve:.1f}x" for t in others)
            )
            worst = max(worst, max(others) / solve)
    return worst > GRADIENT_LIMIT


def orders():
    """Memory maps, as one process solves and differentiates problems of ever new orders."""
    common.table("orders so far", "most maps in the last 30")
    maps = []
    for n in ORDERS:
        M, q, w = (v[0] for v in workloads.planted(np.random.default_rng(n), n, 1))
        wlcp.solve(M, q, w).raise_for_status()
        assert np.isfinite(gradient(2)(M, q, w)).all()
        maps.append(count_maps())
        if len(maps) % 30 == 0:
            common.row(len(maps), f"{max(maps[-30:]):,}")
    return max(maps) > LEVEL * max(maps[: len(maps) // 2])


def _cost(family, batch):
    jax.config.update("jax_enable_x64", True)
    run = partial(wlcp.solve, *family(np.random.default_rng(0), 12, batch))
    run().raise_for_status()
    return common.race({"": run}, 2.0)[""], resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024


def growth():
    """Ten times the batch, at order 12."""
    common.table("family", "batch", "seconds", "peak GB")
    failed = False
    for family in workloads.wishart, workloads.unweighted:
        costs = {batch: in_a_new_process(_cost, family, batch) for batch in (50_000, 500_000)}
        for batch, (seconds, peak) in costs.items():
            common.row(family.__name__, f"{batch:,}", f"{seconds:.2f}", f"{peak / 1e9:.2f}")
        small, large = costs.values()
        failed |= large[0] > TIME_LIMIT * small[0] or large[1] > MEMORY_LIMIT * small[1]
    return failed


def _refuse(name):
    resource.setrlimit(resource.RLIMIT_DATA, (CAP_BYTES, CAP_BYTES))
    began = time.perf_counter()
    try:
        oversized.CALLS[name][0]()
    except ValueError:
        return time.perf_counter() - began
    return np.inf


def refusals():
    """Each call that is past a limit, in a process with 2 GB."""
    common.table("call", "seconds to refuse it")
    seconds = {name: in_a_new_process(_refuse, name) for name in oversized.CALLS}
    for name, value in seconds.items():
        common.row(name, f"{value:.1f}")
    return max(seconds.values()) > CAP_SECONDS


def main():
    parts = {part.__name__: part for part in (bare_gradient, growth, refusals, orders)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    common.start()
    return sum(parts[name]() for name in chosen) > 0


if __name__ == "__main__":
    sys.exit(main())
