"""What a GPU would pay for, counted on a CPU under the accelerator's tuning.

That is each predicate of a loop or a branch, for which a GPU waits on the host, the time to compile, and the
temporaries that the compiler reserves. It exits with 1 if those exceed their limit.
"""

import argparse
import contextlib
import itertools
import sys
from functools import partial
from unittest import mock

import common
import jax
import numpy as np
import workloads
from jax import lax

import wlcp_jax as wlcp
from wlcp_jax._driver import platforms


@contextlib.contextmanager
def tuned_for(platform):
    with mock.patch.object(platforms, "CPU", platforms.CPU if platform == "CPU" else platforms.ACCELERATOR):
        jax.clear_caches()
        yield


def predicates(*problem):
    """How many a solve evaluates. A loop of a fixed length needs none."""
    seen, (while_loop, cond, fori_loop) = [], (lax.while_loop, lax.cond, lax.fori_loop)

    def counted(value):
        jax.debug.callback(lambda: seen.append(1))
        return value

    def counted_fori_loop(first, last, body, state):
        if isinstance(last, int):
            return fori_loop(first, last, body, state)
        return fori_loop(first, counted(last), lambda *carry: counted(body(*carry)), state)

    patches = {
        "while_loop": lambda going, body, state: while_loop(lambda c: counted(going(c)), body, state),
        "cond": lambda choice, *rest: cond(counted(choice), *rest),
        "fori_loop": counted_fori_loop,
    }
    with mock.patch.multiple(lax, **patches):
        jax.clear_caches()
        jax.jit(wlcp.solve)(*problem).raise_for_status()
    jax.effects_barrier()
    jax.clear_caches()  # which now hold loops that count
    return len(seen)


def stalls(_):
    rng, n = np.random.default_rng(0), platforms.ACCELERATOR.lane_order + 1  # `Lanes` take no callback
    common.table("batch", "predicates")
    with tuned_for("accelerator"):
        for groups, size in (2, 3200), (200, 31), (200, 32):
            M, x = workloads.wishart_matrix(rng, n, groups, 1), rng.uniform(0.2, 4, (groups, size, n))
            label = f"{groups} groups of {size} that share a matrix"
            common.row(label, predicates(M, 1 - (M @ x[..., None])[..., 0], x))
        for order in 16, 32, 64:
            M, q, _ = workloads.unweighted(rng, order, 1000)
            common.row(f"1,000 of order {order} at w = 0", predicates(M, q))


def leftovers(_):
    M, q, w = workloads.planted(np.random.default_rng(0), 32, 10_000)
    spoiled = M.copy(), q.copy(), w
    spoiled[0][0, 0], spoiled[0][0, :, 0], spoiled[1][0, 0] = 0, 0, -1
    with tuned_for("accelerator"):
        solve = jax.jit(lambda *problem: wlcp.solve(*problem).status)
        runs = {
            name: partial(solve, *jax.device_put(v))
            for name, v in [("clean", (M, q, w)), ("spoiled", spoiled)]
        }
        assert not runs["clean"]().any() and runs["spoiled"]()[0] == wlcp.Status.INFEASIBLE
        times = common.race(runs)
    print(f"One infeasible problem in 10,000 takes {times['spoiled'] / times['clean']:.2f}x the time.")


def shaped(*shapes):
    return [jax.ShapeDtypeStruct(shape, float) for shape in shapes]


def compilation(_):
    common.table("weights", "1,000 problems", "100,000 problems")
    for weights in "none", "given":
        times = []
        for batch in 1000, 100_000:
            problem = shaped((32, 32), *[(batch, 32)] * (1 + (weights == "given")))
            with tuned_for("accelerator"):
                times.append(
                    common.seconds(lambda problem=problem: jax.jit(wlcp.solve).lower(*problem).compile())
                )
        common.row(weights, *(f"{seconds:.1f} s" for seconds in times))


HUGE = {
    "solve, one M": (lambda *v: wlcp.solve(*v).x, shaped((32, 32), (10**6, 32), (10**6, 32))),
    "solve, many M": (lambda *v: wlcp.solve(*v).x, shaped((10**5, 32, 32), (10**5, 32), (10**5, 32))),
    "solve with bounds": (
        lambda M, q, b: wlcp.solve(M, q, upper=b).x,
        shaped((100, 100), *[(10**5, 100)] * 2),
    ),
    "trace": (lambda *v: wlcp.trace(*v, max_iter=50).x, shaped((32, 32), (10**5, 32), (10**5, 32))),
    "solve_qp": (
        lambda P, c, A, upper: wlcp.solve_qp(P, c, A, upper=upper).x,
        shaped((50, 50), (20_000, 50), (2000, 50), (20_000, 2000)),
    ),
    "fisher_market": (lambda U: wlcp.fisher_market(U).prices, shaped((6000, 100, 100))),
    "solve_general": (
        lambda *v: wlcp.solve_general(*v).x,
        shaped((20_000, 60, 40), (20_000, 60, 40), (20_000, 60, 20), (20_000, 60)),
    ),
}


def memory(args):
    """The limit is 2 GB, and three times the inputs and outputs."""
    common.table("call", "tuning", "temporaries, GB", "limit", "of its gradient", "limit")
    failed = False
    for name, platform in itertools.product(args.calls, args.tunings):
        f, problem = HUGE[name]
        cells = []
        for g in f, jax.grad(lambda *v, f=f: (f(*v) ** 2).sum(), range(len(problem))):
            with tuned_for(platform):
                used = jax.jit(g).lower(*problem).compile().memory_analysis()
            cells += [
                used.temp_size_in_bytes,
                2e9 + 3 * (used.argument_size_in_bytes + used.output_size_in_bytes),
            ]
            failed |= cells[-2] > cells[-1]
        common.row(name, platform, *(f"{size / 1e9:.1f}" for size in cells))
    return failed


PARTS = {part.__name__: part for part in (stalls, leftovers, compilation, memory)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    parser.add_argument("--calls", nargs="+", choices=HUGE, default=list(HUGE))
    parser.add_argument(
        "--tunings", nargs="+", choices=["CPU", "accelerator"], default=["accelerator", "CPU"]
    )
    args = parser.parse_args()
    common.start()
    failed = False
    for part in args.parts:
        failed |= bool(PARTS[part](args))
        print()
    return failed


if __name__ == "__main__":
    sys.exit(main())
