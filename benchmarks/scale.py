"""Large problems, each in a process of its own so that its peak memory can be read."""

import argparse
import subprocess
import sys
import time

import common
import jax
import numpy as np
import scipy.sparse as sp
import workloads

import wlcp_jax as wlcp


def timed(f, *arguments):
    """The result and the seconds of one call, without compilation, and the peak memory so far."""
    compiled = jax.jit(f).lower(*arguments).compile()
    began = time.perf_counter()
    result = jax.block_until_ready(compiled(*arguments))
    seconds = time.perf_counter() - began
    result.raise_for_status()
    return result, f"{seconds:.2f} s", common.peak_memory()


def batch(count):
    M, q, w = workloads.wishart(np.random.default_rng(0), 32, count)
    result, *figures = timed(wlcp.solve, M, q, w)
    return *figures, f"{common.worst_error(M, q, w[::997], result.x[::997]):.0e}", ""


def market(buyers, goods):
    market = np.random.default_rng(0).random((buyers, goods)), np.ones(buyers), np.ones(goods)
    result, *figures = timed(wlcp.fisher_market, *market)
    return *figures, f"{common.market_error(*market, result.prices, result.allocation):.0e}", ""


def chain(n):
    M, rng = (
        sp.diags_array([-1.2, 2.01, -0.8], offsets=[-1, 0, 1], shape=(n, n)).tocsr(),
        np.random.default_rng(0),
    )
    (x, s), in_x = rng.uniform(0.2, 4, (2, n)), rng.random(n) < 0.5
    q = s * ~in_x - M @ (x * in_x)
    result, seconds, memory = timed(lambda q: wlcp.solve(M, q), q)
    return (
        f"{seconds}, {result.iterations} iterations",
        memory,
        f"{common.wlcp_error(M, q, 0, result.x):.0e}",
        "",
    )


def grid(obstacle, side=300):
    line = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    M, rng = sp.kronsum(line, line, format="csr"), np.random.default_rng(0)
    if obstacle:  # a loaded membrane, at height x above a dome
        t = np.linspace(-1, 1, side)
        dome = 0.3 - (t[:, None] ** 2 + t**2).ravel()
        q, w = M @ dome + 4 / side**2, np.zeros(side**2)
    else:
        (x, s), role = rng.uniform(0.2, 4, (2, side**2)), rng.integers(3, size=side**2)
        x, s = x * (role != 0), s * (role != 1)
        q, w = s - M @ x, x * s
    result, *figures = timed(lambda q, w: wlcp.solve(M, q, w), q, w)
    import peers  # only now, to keep it out of the peak memory

    seconds, x = peers.clarabel_wlcp(M, q, w)()
    return (
        *figures,
        f"{common.wlcp_error(M, q, w, result.x):.0e}",
        f"{seconds:.1f} s ({common.wlcp_error(M, q, w, x):.0e})",
    )


CASES = {
    "100,000 problems, n = 32": lambda: batch(100_000),
    "1,000,000 problems, n = 32": lambda: batch(1_000_000),
    "market 20,000 x 200": lambda: market(20_000, 200),
    "market 200 x 20,000": lambda: market(200, 20_000),
    "planted on a 300 x 300 grid": lambda: grid(obstacle=False),
    "obstacle on a 300 x 300 grid": lambda: grid(obstacle=True),
    "tridiagonal, n = 100,000": lambda: chain(100_000),
    "tridiagonal, n = 1,000,000": lambda: chain(1_000_000),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", type=int, choices=range(len(CASES)), help="run only this one")
    case = parser.parse_args().case
    if case is None:
        common.start("clarabel", "cvxpy")
        common.table("problem", "time", "peak memory", "error", "Clarabel (error)")
        codes = [subprocess.call([sys.executable, __file__, "--case", str(i)]) for i in range(len(CASES))]
        sys.exit(any(codes))
    jax.config.update("jax_enable_x64", True)
    name = list(CASES)[case]
    common.row(name, *CASES[name]())
