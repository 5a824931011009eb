"""Check and time the library on whatever device JAX finds. It needs only jax, numpy, scipy and this checkout.

Each row is a solve or a gradient of a batch with planted answers. It is printed and appended to a file as it
ends, and the script exits with 1 if any row is wrong. One order in one dtype takes a few minutes.

Times are beside those of one `jnp.linalg.solve` of the same batch, and of qpax if that is installed. Both
run under `jit`, and qpax at its defaults.
"""

import argparse
import importlib.util
import itertools
import json
import sys
from functools import partial
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))  # the checkout, whether or not it is installed

import common
import jax
import jax.numpy as jnp
import numpy as np
from device_cases import CASES

from wlcp_jax._driver import platforms

PASS = {"float32": 2e-3, "float64": 1e-6}
"""The largest error of a right row: about a hundred times the default `tol`, for the condition of `M`."""

BATCHES = {4: 1_000_000, 32: 10_000, 256: 200}
"""The batch size for each order on an accelerator."""

CPU_BATCHES = {4: 4000, 32: 200, 256: 10}
"""Smaller ones, which a CPU solves sooner than it compiles."""

MODES = {"eager": lambda f: f, "jit": jax.jit}

SECONDS_OF_TIMING = 0.3
"""How long each function of a row is called again and again, for its median."""


def largest_error(found, known):
    """Of any problem, relative to its largest entry if that exceeds 1. A NaN is an infinite error."""
    errors = np.abs(np.asarray(found, float) - known).max(axis=1) / np.maximum(np.abs(known).max(axis=1), 1)
    return float(np.where(np.isnan(errors), np.inf, errors).max())


def linear_solve(M, q, *_):
    """A shared matrix is factored once."""
    return jnp.linalg.solve(M, q.T).T if M.ndim == 2 else jnp.linalg.solve(M, q[..., None])[..., 0]


def ours(case, output):
    """A function from the data to that output, `x` or `gradient`, and to which problems are solved."""

    def x(*data):
        result = case.solve(*data)
        return result.x, result.converged

    def total(*data):
        result = case.solve(*data)
        return result.x.sum(), result.converged

    return x if output == "x" else jax.grad(total, 1, has_aux=True)


def baselines(case, output):
    functions = {"linear_solve": linear_solve}
    if case.qpax and importlib.util.find_spec("qpax"):
        functions["qpax"] = case.qpax if output == "x" else jax.grad(lambda *v: case.qpax(*v).sum(), 1)
    return {name: jax.jit(f) for name, f in functions.items()}


def measure(case, dtype, modes):
    """A row for each output and mode, as it ends."""
    data = jax.device_put([v.astype(dtype) for v in case.data])
    for output in "x", "gradient":
        runs = {name: partial(f, *data) for name, f in baselines(case, output).items()}
        jax.block_until_ready([run() for run in runs.values()])
        for mode in modes:
            run = partial(MODES[mode](ours(case, output)), *data)
            first_call = common.seconds(run)
            found, converged = run()
            error, unsolved = largest_error(found, getattr(case, output)), int(np.sum(~np.asarray(converged)))
            yield dict(
                output=output,
                mode=mode,
                right=error <= PASS[dtype] and not unsolved,
                error=error,
                unsolved=unsolved,
                first_call=first_call,
                seconds=common.race({"ours": run, **runs}, SECONDS_OF_TIMING),
            )


def report(row):
    seconds = row["seconds"]
    common.row(
        *(row[key] for key in ("case", "n", "batch", "dtype", "output", "mode")),
        "ok" if row["right"] else "WRONG",
        f"{row['error']:.0e}",
        row["unsolved"],
        f"{row['first_call']:.1f}",
        f"{1e3 * seconds['ours']:.2f}",
        f"{seconds['ours'] / seconds['linear_solve']:.1f}",
        f"{seconds['qpax'] / seconds['ours']:.1f}x" if "qpax" in seconds else "",
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--orders", nargs="+", type=int, choices=BATCHES, default=list(BATCHES))
    parser.add_argument("--dtypes", nargs="+", choices=PASS, help="both, except on a TPU")
    parser.add_argument("--modes", nargs="+", choices=MODES, default=list(MODES))
    parser.add_argument("--batch", type=int, help="this many problems at every order")
    parser.add_argument("--accelerator-tuning", action="store_true", help="use it even on a CPU")
    parser.add_argument("--output", type=Path, default="device.jsonl", help="gains a line of JSON a row")
    args = parser.parse_args(arguments)
    if args.accelerator_tuning:
        platforms.CPU = platforms.ACCELERATOR
    common.start()
    device = jax.devices()[0]
    dtypes = args.dtypes or (["float32"] if device.platform == "tpu" else PASS)
    batches = CPU_BATCHES if device.platform == "cpu" else BATCHES
    setting = dict(device=device.device_kind, jax=jax.__version__, accelerator_tuning=args.accelerator_tuning)
    common.table(
        "case", "n", "batch", "dtype", "output", "mode", "check", "error", "unsolved",
        "first call, s", "ms", "in linear solves", "speed over qpax",
    )  # fmt: skip
    verdicts = []
    for n, dtype, name in itertools.product(args.orders, dtypes, args.cases):
        batch = args.batch or batches[n]
        case = CASES[name](np.random.default_rng(0), n, batch)
        with jax.enable_x64(dtype == "float64"):
            for measured in measure(case, dtype, args.modes):
                row = dict(case=name, n=n, batch=batch, dtype=dtype, **measured, **setting)
                report(row)
                with args.output.open("a") as file:
                    print(json.dumps(row), file=file)
                verdicts.append(row["right"])
        jax.clear_caches()  # each program takes memory maps, of which a process has few
    print(f"\n{sum(verdicts)} of {len(verdicts)} rows are right. They were appended to {args.output}.")
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
