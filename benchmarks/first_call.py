"""Seconds to the first answer, each case in a new process with no cache, beside qpax's in the same run.

A gradient under `jit` stands beside qpax's gradient. Exits with 1 if a median passes its limit.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
from pathlib import Path

import common
import jax
import numpy as np
import workloads
from nonlinear_problems import oligopoly

import wlcp_jax as wlcp

N, BATCH = 12, 256
LIMITS = {
    "one problem": 2,
    "one problem, w = 0": 2,
    "a batch with one M": 2,
    "a batch with many M": 2,
    "its gradient, next": 3,
    "ten other batch sizes, next": 2,
    "a batch with many M, w = 0": 2,
    "a QP": 3,
    "a market": 3,
    "jax.jit(solve)": 4,
    "jax.jit(solve), one M": 6,
    "an LP": 5,
    "jax.jit(solve_nonlinear)": 4,
    "jax.jit(jax.grad(solve)), in q": 4,
    "jax.jit(jax.grad(solve)), in w": 4,
    "jax.jit(jax.grad(solve_qp)), in c": 4,
    "jax.jit(solve), CentralPath()": 2.5,
    "jax.jit(solve), Lemke()": 2.5,
    "jax.jit(solve), Splitting()": 2.5,
    "jax.jit(solve), PredictorCorrector()": 2.5,
}


def qpax(rng):
    import qpax

    M, q, _ = workloads.unweighted(rng, N, BATCH)
    constraints = np.zeros((0, N)), np.zeros(0), -np.eye(N), np.zeros(N)
    yield "qpax", lambda: jax.jit(jax.vmap(lambda P, c: qpax.solve_qp(P, c, *constraints)[0]))(M, q)


def qpax_gradient(rng):
    import qpax

    M, q, _ = workloads.unweighted(rng, N, BATCH)
    constraints = np.zeros((0, N)), np.zeros(0), -np.eye(N), np.zeros(N)
    solve = jax.vmap(lambda P, c: qpax.solve_qp_primal(P, c, *constraints))
    yield "qpax's gradient", lambda: jax.jit(jax.grad(lambda M, q: solve(M, q).sum(), 1))(M, q)


def one(rng):
    problem = [v[0] for v in workloads.planted(rng, N, 1)]
    yield "one problem", lambda: wlcp.solve(*problem)


def one_unweighted(rng):
    M, q, _ = workloads.unweighted(rng, N, 1)
    yield "one problem, w = 0", lambda: wlcp.solve(M[0], q[0])


def shared(rng):
    problem = workloads.wishart(rng, N, BATCH)
    yield "a batch with one M", lambda: wlcp.solve(*problem)


def many(rng):
    M, q, w = workloads.planted(rng, N, BATCH)
    others = [workloads.planted(rng, N, size) for size in np.linspace(600, 1000, 10, dtype=int)]
    yield "a batch with many M", lambda: wlcp.solve(M, q, w)
    yield "its gradient, next", lambda: jax.grad(lambda w: wlcp.solve(M, q, w).x.sum())(w)
    yield "ten other batch sizes, next", lambda: [wlcp.solve(*problem) for problem in others]


def many_unweighted(rng):
    M, q, _ = workloads.unweighted(rng, N, BATCH)
    yield "a batch with many M, w = 0", lambda: wlcp.solve(M, q)


def qp(rng):
    P, c, A, lower, upper = workloads.layer(rng, N, 2 * N, 2, 1)
    yield "a QP", lambda: wlcp.solve_qp(P, c[0], A, lower[0], upper[0])


def lp(rng):
    c, A = rng.standard_normal(N), rng.standard_normal((2 * N, N))
    yield "an LP", lambda: wlcp.solve_qp(0, c, A, -1.0, 1.0)


def market(rng):
    utilities = rng.random((N, N))
    yield "a market", lambda: wlcp.fisher_market(utilities)


def jitted(rng):
    problem = workloads.planted(rng, N, BATCH)
    yield "jax.jit(solve)", lambda: jax.jit(wlcp.solve)(*problem)


def jitted_shared(rng):
    problem = workloads.wishart(rng, N, BATCH)
    yield "jax.jit(solve), one M", lambda: jax.jit(wlcp.solve)(*problem)


def jitted_nonlinear(rng):
    x0, costs = rng.uniform(2, 12, (2, BATCH, N))
    solve = jax.vmap(lambda x0, costs: wlcp.solve_nonlinear(oligopoly, x0, (costs, np.ones(N), 1.1)))
    yield "jax.jit(solve_nonlinear)", lambda: jax.jit(solve)(x0, costs)


def jitted_gradient(name, place):
    def case(rng):
        problem = workloads.planted(rng, N, BATCH)
        gradient = jax.grad(lambda *problem: wlcp.solve(*problem).x.sum(), place)
        yield f"jax.jit(jax.grad(solve)), in {name}", lambda: jax.jit(gradient)(*problem)

    return case


def qp_gradient(rng):
    """Of the batch that qpax gets."""
    M, q, _ = workloads.unweighted(rng, N, BATCH)
    gradient = jax.grad(lambda P, c: wlcp.solve_qp(P, c, -np.eye(N), None, np.zeros(N)).x.sum(), 1)
    yield "jax.jit(jax.grad(solve_qp)), in c", lambda: jax.jit(gradient)(M, q)


def named(method, make):
    def case(rng):
        problem, name = make(rng, N, BATCH), type(method).__name__
        yield f"jax.jit(solve), {name}()", lambda: jax.jit(wlcp.solve)(*problem, method=method)

    return case


CONCRETE = one, one_unweighted, shared, many, many_unweighted, qp, lp, market
JITTED = jitted, jitted_shared, jitted_nonlinear, qp_gradient
PROCESSES = {case.__name__: case for case in (qpax, qpax_gradient, *CONCRETE, *JITTED)} | {
    "gradient_in_q": jitted_gradient("q", 1),
    "gradient_in_w": jitted_gradient("w", 2),
    "central_path": named(wlcp.CentralPath(), workloads.planted),
    "lemke": named(wlcp.Lemke(), workloads.unweighted),
    "splitting": named(wlcp.Splitting(), workloads.wishart),
    "predictor_corrector": named(wlcp.PredictorCorrector(), workloads.planted),
}


def in_new_process(name):
    environment = {key: value for key, value in os.environ.items() if key != "JAX_COMPILATION_CACHE_DIR"}
    command = [sys.executable, __file__, "--process", name]
    return json.loads(subprocess.check_output(command, env=environment))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--process", choices=PROCESSES, help="time only this, here")
    parser.add_argument("--json", type=Path, help="also write the seconds here")
    args = parser.parse_args()
    if args.process:
        jax.config.update("jax_enable_x64", True)
        jax.block_until_ready(jax.numpy.zeros(1) + 1)  # starts the back end, which is nobody's time
        calls = PROCESSES[args.process](np.random.default_rng(0))
        print(json.dumps({name: common.seconds(run) for name, run in calls}))
        return False
    common.start("qpax")
    times = {}
    for _ in range(args.repeats):
        for process in [*PROCESSES, "qpax", "qpax_gradient"]:
            for name, seconds in in_new_process(process).items():
                times.setdefault(name, []).append(seconds)
    medians = {name: statistics.median(values) for name, values in times.items()}
    if args.json:
        args.json.write_text(json.dumps(medians))
    common.table("first call", "seconds", "times qpax's", "limit")
    ratios = {
        name: seconds / medians["qpax's gradient" if "jax.grad" in name else "qpax"]
        for name, seconds in medians.items()
    }
    for name, ratio in ratios.items():
        common.row(
            name, f"{medians[name]:.1f}", f"{ratio:.1f}x", f"{LIMITS[name]}x" if name in LIMITS else ""
        )
    return any(ratios[name] > limit for name, limit in LIMITS.items())


if __name__ == "__main__":
    sys.exit(main())
