"""CVXPY models as layers: answers beside Clarabel's, gradients beside differences, and a training step beside
that of cvxpylayers. Exits with 1 if a check fails, if a model is slower, or if the mean ratio is under 10."""

import argparse
import statistics
import sys
from functools import partial

import common
import jax
import numpy as np
from cvxpy_models import MODELS

import wlcp_jax.cvxpy
from wlcp_jax import Status

BATCH, CHECKED, LEAST_MEAN = 256, 32, 10
PASS, STEP = {"float64": 1e-4, "float32": 1e-2}, 1e-6


def training_step(f):
    """The gradient in every parameter of a loss on the first variable."""

    def loss(values):
        (x, *_), solution = f(*values)
        return jax.numpy.sin(x + 1).sum(), (x, solution)

    return jax.grad(loss, has_aux=True)


def checks(name, model, layer, values):
    step = jax.jit(training_step(layer))
    known, objectives = zip(
        *(model.by_clarabel(*(v[i] for v in values)) for i in range(CHECKED)), strict=True
    )

    def error(found, known):
        return np.abs(np.asarray(found)[:CHECKED] - known).max() / max(np.abs(known).max(), 1e-3)

    gradient, (x, solution) = step(values)
    changes = model.sample(np.random.default_rng(1), BATCH)
    above, below = (
        step([v + h * dv for v, dv in zip(values, changes, strict=True)])[1][0] for h in (STEP, -STEP)
    )
    differences = (np.sin(above + 1) - np.sin(below + 1)).reshape(BATCH, -1).sum(axis=1) / (2 * STEP)
    slopes = sum(np.reshape(g * dv, (BATCH, -1)).sum(axis=1) for g, dv in zip(gradient, changes, strict=True))
    single, status = jax.tree.map(np.asarray, layer(*map(np.float32, values)))
    errors = (
        max(error(x, known), error(solution.objective, objectives)),
        error(slopes, differences[:CHECKED]),
        error(single[0], known),
    )
    usable = np.isin(status.status, (Status.SOLVED, Status.INACCURATE))
    common.row(name, solution.converged.sum(), *(f"{v:.0e}" for v in errors), usable.sum())
    return (
        solution.converged.all()
        and usable.all()
        and all(np.less_equal(errors, [PASS["float64"], 1e-3, PASS["float32"]]))
    )


def speed(name, model, layer, values):
    from cvxpylayers.jax import CvxpyLayer

    def peer(solver):
        f = CvxpyLayer(model.problem, list(model.draws), model.variables, solver=solver)
        return training_step(lambda *values: (f(*values), None))

    steps, values = (
        {"ours": jax.jit(training_step(layer)), "default": peer(None), "diffcp": peer("DIFFCP")},
        jax.device_put(values),
    )
    runs = {key: partial(step, values) for key, step in steps.items()}
    jax.block_until_ready([run() for run in runs.values()])
    times = common.race(runs, 0.5, least=2)
    common.row(
        name,
        *(f"{1e3 * t:.1f}" for t in times.values()),
        *(f"{times[key] / times['ours']:.1f}x" for key in ("default", "diffcp")),
    )
    return times["default"] / times["ours"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--parts", nargs="+", choices=["checks", "speed"], default=["checks", "speed"])
    args = parser.parse_args()
    common.start("cvxpy", "cvxpylayers")

    def cases():
        for name in args.models:
            model = MODELS[name]()
            layer = wlcp_jax.cvxpy.layer(model.problem, list(model.draws), model.variables)
            yield name, model, layer, model.sample(np.random.default_rng(0), BATCH)
            jax.clear_caches()  # each model's code takes memory maps, of which a process has few

    failed = False
    if "checks" in args.parts:
        common.table("model", "solved", "error", "of the gradient", "in float32", "usable in float32")
        failed |= sum(not checks(*case) for case in cases()) > 0
    if "speed" in args.parts:
        common.table("model", "ours, ms", "its default, Moreau", "diffcp", "ratio", "to diffcp")
        ratios = [speed(*case) for case in cases()]
        mean = statistics.geometric_mean(ratios)
        print(f"\nIn the geometric mean we are {mean:.0f} times as fast as its default.")
        failed |= min(ratios) < 1 or mean < LEAST_MEAN
    return failed


if __name__ == "__main__":
    sys.exit(bool(main()))
