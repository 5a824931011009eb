"""Published nonlinear problems from far starts, and a batch of oligopolies beside Optimistix. All
starts are log-uniform from 0.1 to 100.

Optimistix solves the Fischer-Burmeister equations by Newton's method and by that of Levenberg and Marquardt.
Exits with 1 if a `SOLVED` is false, too few starts reach a published answer, or we are under 3 times as fast
as the better of those or solve fewer.
"""

import argparse
import itertools
import sys
from functools import partial

import common
import jax
import jax.numpy as jnp
import numpy as np
from nonlinear_problems import PUBLISHED, oligopoly, starts

import wlcp_jax as wlcp

PASS, LEAST_SOLVED = {"float64": 1e-6, "float32": 1e-3}, {"float64": 95, "float32": 90}
FIRMS, BATCH, LEAST_RATIO = (5, 20, 50), 1000, 3


def published():
    common.table("problem", "dtype", "reached, of 100 starts", "false", "median iterations")
    failed = False
    for (name, problem), dtype in itertools.product(PUBLISHED.items(), PASS):
        result = wlcp.solve_nonlinear(problem.F, starts(np.random.default_rng(0), problem).astype(dtype))
        right, solved = (
            problem.error(result.x) <= max(problem.digits, PASS[dtype]),
            np.asarray(result.converged),
        )
        common.row(
            name,
            dtype,
            (right & solved).sum(),
            (~right & solved).sum(),
            f"{np.median(result.iterations):.0f}",
        )
        failed |= (right & solved).sum() < LEAST_SOLVED[dtype] or (~right & solved).any()
    return failed


def ours(x0, *market):
    return wlcp.solve_nonlinear(oligopoly, x0, market).x


def by_optimistix(method, x0, *market):
    import optimistix

    def equations(x, market):
        s = oligopoly(jnp.maximum(x, 1e-12), *market)  # it has no bounds, and powers need a positive x
        return jnp.hypot(x, s) - x - s

    solver = getattr(optimistix, method)(rtol=1e-8, atol=1e-8)
    return optimistix.root_find(equations, solver, x0, market, max_steps=100, throw=False).value


def speed():
    common.table("firms", "ours, us (solved)", "Newton", "Levenberg-Marquardt", "ratio")
    failed, solvers = (
        False,
        (ours, partial(by_optimistix, "Newton"), partial(by_optimistix, "LevenbergMarquardt")),
    )
    for firms in FIRMS:
        rng, shape = np.random.default_rng(0), (BATCH, firms)
        market = rng.uniform(2, 12, shape), rng.uniform(0.8, 1.2, shape), rng.uniform(1.05, 1.5, BATCH)
        runs = {
            f: partial(jax.jit(jax.vmap(f)), *jax.device_put((10 ** rng.uniform(-1, 2, shape), *market)))
            for f in solvers
        }
        solved = []
        for run in runs.values():
            x = np.asarray(run())
            miss = np.abs(np.minimum(x, jax.vmap(oligopoly)(np.maximum(x, 0), *market))).max(axis=1)
            solved.append(int((miss <= 1e-6).sum()))
        times = [1e6 * t / BATCH for t in common.race(runs, 1.0).values()]
        best = min((1, 2), key=lambda i: (-solved[i], times[i]))
        common.row(
            firms,
            *(f"{t:.0f} ({count})" for t, count in zip(times, solved, strict=True)),
            f"{times[best] / times[0]:.1f}x",
        )
        failed |= solved[0] < solved[best] or times[best] < LEAST_RATIO * times[0]
    return failed


def main():
    parts = {part.__name__: part for part in (published, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    chosen = parser.parse_args().parts
    common.start("optimistix")
    return sum(parts[name]() for name in chosen) > 0


if __name__ == "__main__":
    sys.exit(bool(main()))
