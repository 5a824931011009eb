"""One `LowRank` problem of rank 20, beside the dense call and at larger orders.

Memory is what XLA reserves for the arguments, the temporaries and the result.
"""

from functools import partial

import common
import jax
import numpy as np

import wlcp_jax as wlcp

RANK, DENSE_ORDER = 20, 1000


def as_dense(M, q, w):
    return wlcp.solve(M.factor @ M.factor.T + jax.numpy.diag(M.diagonal), q, w)


def gradient(solve, *problem):
    return np.hstack([*map(np.ravel, jax.tree.leaves(jax.grad(lambda v: solve(*v).x.sum())(problem)))])


def measure(n, weighted):
    rng = np.random.default_rng(0)
    M = wlcp.LowRank(rng.standard_normal((n, RANK)) / RANK**0.5, rng.uniform(0.1, 1, n))
    problem = jax.device_put((M, rng.standard_normal(n), weighted * rng.uniform(0.1, 1, n)))
    compiled = jax.jit(wlcp.solve).lower(*problem).compile()
    runs, sizes, beside = {"ours": partial(compiled, *problem)}, compiled.memory_analysis(), [""] * 3
    if n == DENSE_ORDER:
        matrix = jax.device_put(M.factor @ M.factor.T + np.diag(M.diagonal))
        runs["dense"] = partial(jax.jit(wlcp.solve), matrix, *problem[1:])
    results = {name: run() for name, run in runs.items()}
    results["ours"].raise_for_status()
    times = common.race(runs)
    if n == DENSE_ORDER:
        pairs = (r.x for r in results.values()), (gradient(f, *problem) for f in (wlcp.solve, as_dense))
        differences = (f"{abs(a - b).max() / abs(b).max():.0e}" for a, b in pairs)
        beside = [f"{times['dense'] / times['ours']:.0f}x", *differences]
    memory = sizes.argument_size_in_bytes + sizes.temp_size_in_bytes + sizes.output_size_in_bytes
    common.row(
        f"{n:,}", "> 0" if weighted else "0", f"{1e3 * times['ours']:.1f}", f"{memory / 1e6:.0f}", *beside
    )


if __name__ == "__main__":
    common.start()
    common.table("n", "w", "ms", "MB", "against dense", "difference in x", "in the gradient")
    for n in DENSE_ORDER, 10_000, 100_000:
        for weighted in False, True:
            measure(n, weighted)
