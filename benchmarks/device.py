"""Confirm the library on whatever device JAX finds. It needs no peer and no outside file.

Answers and gradients are checked against planted ones, and it exits with 1 if any is wrong. On a CPU
it also counts, under the accelerator's tuning, what a GPU would pay for: each predicate of a loop or a
branch, for which a GPU waits on the host, and the temporaries that the compiler reserves. The parts
`h100` and `tpu` compile for those devices, and run nothing.
"""

import argparse
import contextlib
import itertools
import sys
from functools import partial
from unittest import mock

import accelerators
import common
import jax
import numpy as np
import workloads
from jax import lax

import wlcp_jax as wlcp
from wlcp_jax._driver import tuning

PASS = {"float32": 2e-3, "float64": 1e-6}


def planted(rng, n, batch, shared):
    """A batch, its answer, and the gradient of `sum(x)` in `w`."""
    M = workloads.wishart_matrix(rng, n, *([] if shared else [batch]))
    x, s = rng.uniform(0.2, 4, (2, batch, n))
    gradient = np.linalg.solve(M * x[:, None] + s[:, None] * np.eye(n), np.ones((batch, n, 1)))[..., 0]
    return (M, s - (M @ x[..., None])[..., 0], x * s), x, gradient


def total(M, q, w):
    x = wlcp.solve(M, q, w).x
    return x.sum(), x


def throughput(args):
    common.table("dtype", "n", "batch", "M", "solves a second", "with gradients", "error", "of the gradient")
    dtypes, failed = ["float32"] if jax.default_backend() == "tpu" else args.dtypes, False
    for dtype, n, batch, shared in itertools.product(dtypes, args.orders, args.batches, (True, False)):
        problem, *known = planted(np.random.default_rng(0), n, batch, shared)
        problem = jax.device_put([v.astype(dtype) for v in problem])
        runs = {
            "solve": partial(total, *problem),
            "gradient": partial(jax.grad(total, 2, has_aux=True), *problem),
        }
        found = runs["solve"]()[1], runs["gradient"]()[0]
        errors = [
            np.abs(np.asarray(a) - b).max() / np.abs(b).max() for a, b in zip(found, known, strict=True)
        ]
        rates = (f"{batch / seconds:,.0f}" for seconds in common.race(runs, 0.5).values())
        common.row(
            dtype, n, batch, "one" if shared else "many", *rates, *(f"{error:.0e}" for error in errors)
        )
        failed |= not max(errors) <= PASS[dtype]
    return failed


@contextlib.contextmanager
def tuned_for(platform):
    with mock.patch.object(tuning, "CPU", tuning.CPU if platform == "CPU" else tuning.ACCELERATOR):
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
    return len(seen)


def stalls(_):
    rng, n = np.random.default_rng(0), tuning.ACCELERATOR.lane_order + 1  # `Lanes` take no callback
    common.table("groups that share a matrix", "predicates")
    with tuned_for("accelerator"):
        for groups, size in (2, 3200), (200, 31), (200, 32):
            M, x = workloads.wishart_matrix(rng, n, groups, 1), rng.uniform(0.2, 4, (groups, size, n))
            common.row(f"{groups} x {size}", predicates(M, 1 - (M @ x[..., None])[..., 0], x))


def leftovers(_):
    (M, q, w), *_ = planted(np.random.default_rng(0), 32, 10_000, shared=False)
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


def _compile(device, programs):
    jax.config.update("jax_enable_x64", False)
    common.table("program", "kernels", "limit", "seconds to compile", "times qpax's", "temporaries, MB")
    failed = False
    for name in "qpax", *programs:
        compiled, seconds = accelerators.compile_for(device, name)
        if name == "qpax":
            peer = seconds
        kernels, memory = compiled.as_text().count(" fusion("), compiled.memory_analysis().temp_size_in_bytes
        limit = accelerators.PROGRAMS[name][2] if device.platform == "gpu" else None
        common.row(
            name, kernels, limit or "", f"{seconds:.0f}", f"{seconds / peer:.1f}x", f"{memory / 1e6:.0f}"
        )
        failed |= kernels > (limit or kernels)
    return failed


def h100(args):
    return _compile(accelerators.h100(), args.programs)


def tpu(args):
    return _compile(accelerators.tpu(), args.programs)


ON_A_CPU = {part.__name__: part for part in (throughput, stalls, leftovers, compilation, memory)}
PARTS = ON_A_CPU | {"h100": h100, "tpu": tpu}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS)
    parser.add_argument("--dtypes", nargs="+", choices=PASS, default=list(PASS))
    parser.add_argument("--orders", nargs="+", type=int, default=[8, 64])
    parser.add_argument("--batches", nargs="+", type=int, default=[200, 10_000])
    parser.add_argument("--calls", nargs="+", choices=HUGE, default=list(HUGE))
    parser.add_argument(
        "--tunings", nargs="+", choices=["CPU", "accelerator"], default=["accelerator", "CPU"]
    )
    programs = [name for name in accelerators.PROGRAMS if name != "qpax"]
    parser.add_argument("--programs", nargs="+", choices=programs, default=programs)
    args = parser.parse_args()
    if "tpu" in (args.parts or ()):
        accelerators.keep_libtpu_offline()
    common.start()
    failed = False
    for part in args.parts or (ON_A_CPU if jax.default_backend() == "cpu" else ["throughput"]):
        failed |= bool(PARTS[part](args))
        print()
    return failed


if __name__ == "__main__":
    sys.exit(main())
