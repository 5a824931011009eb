"""The time of a problem over orders and batch sizes, with an `M` for each, so that a cliff shows.

Orders grow by about a fifth. Exits with 1 if a problem is unsolved, or a step is steeper than its limit.
Each shape is a compilation, so the calls have concrete data, which compiles only the stages that are used.
"""

import argparse
import itertools
import sys
from functools import partial
from pathlib import Path

import common
import jax
import numpy as np
import workloads

import wlcp_jax as wlcp

GROWTH, ORDER_LIMIT, BATCH_LIMIT = 1.2, 2.5, 1.5
ORDERS = sorted({round(2 * 500 ** (step / 34)) for step in range(35)})
BATCHES, BATCH_ORDERS = [10**power for power in range(6)], (4, 32)
ENTRIES, MAX_ENTRIES = 2**21, 2**24
"""In the matrices of a batch: along the orders, and at most."""
RANK = 20
TOGETHER = 8
"""Steps of the order that are timed side by side. Neighbouring groups share an order."""
FAMILIES = list(itertools.product(("easy", "low rank", "boxed"), (0.0, 0.01)))


def call(family, weight, n, batch):
    rng = np.random.default_rng(0)
    G = rng.standard_normal((batch, n, RANK))
    M = G @ G.mT / RANK + 0.01 * np.eye(n) if family != "easy" else workloads.wishart_matrix(rng, n, batch)
    bounds = dict(lower=-1.0, upper=1.0) if family == "boxed" else {}
    return partial(wlcp.solve, jax.device_put(M), rng.standard_normal((batch, n)), weight, **bounds)


def microseconds(shapes):
    """For a problem of each `(n, batch)` and family. They take turns, so a busy machine is no cliff."""
    runs = {(shape, family): call(*family, *shape) for shape in shapes for family in FAMILIES}
    for run in runs.values():
        run().raise_for_status()
    seconds = np.reshape(list(common.race(runs, 0.2, least=5).values()), (len(shapes), -1))
    times = 1e6 * seconds / np.array(shapes)[:, 1:]
    for shape, row in zip(shapes, times, strict=True):
        common.row(*shape, *(f"{t:,.1f}" for t in row))
    return times


def steepest(name, sizes, steps, limit):
    at, family = np.unravel_index(steps.argmax(), steps.shape)
    print(f"The steepest step {name} is {steps.max():.2f}x, to {sizes[at + 1]} in {FAMILIES[family]}.")
    return steps.max() > limit


def draw(path, curves):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(1, len(curves), figsize=(11, 3.6), layout="constrained", squeeze=False)
    for ax, (label, (sizes, times)) in zip(axes[0], curves.items(), strict=True):
        for i, (family, weight) in enumerate(FAMILIES):
            style = dict(color=f"C{i // 2}", ls="--" if weight else "-", label=f"{family}, w = {weight:g}")
            ax.loglog(sizes, times[:, i], **style)
        ax.set(xlabel=label)
    axes[0, 0].set(ylabel="microseconds a problem")
    axes[0, 0].legend(fontsize=8)
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orders", nargs="*", type=int, default=ORDERS)
    parser.add_argument("--batch-orders", nargs="*", type=int, default=BATCH_ORDERS)
    parser.add_argument("--plot", type=Path)
    args = parser.parse_args()
    common.start()
    common.table("n", "batch", *(f"{family}, w = {weight:g}" for family, weight in FAMILIES))
    shapes = [(n, 2 ** int(np.log2(np.clip(ENTRIES // n**2, 2, 4096)))) for n in args.orders]
    groups = [microseconds(shapes[at : at + TOGETHER + 1]) for at in range(0, len(shapes) - 1, TOGETHER)]
    curves, failed = {}, False
    if groups:
        steps = np.concatenate([times[1:] / times[:-1] for times in groups])
        curves["order"] = args.orders, np.cumprod(np.concatenate([groups[0][:1], steps]), axis=0)
        # Small orders grow by more than a fifth, so each step is brought to that size.
        fifths = np.maximum(np.diff(np.log(args.orders)) / np.log(GROWTH), 1)[:, None]
        failed = steepest("in order", args.orders, steps ** (1 / fifths), ORDER_LIMIT)
    for n in args.batch_orders:
        batches = [batch for batch in BATCHES if batch * n * n <= MAX_ENTRIES]
        times = microseconds([(n, batch) for batch in batches])
        failed |= steepest(
            f"in batch at n = {n}", batches, times[1:] / np.minimum.accumulate(times)[:-1], BATCH_LIMIT
        )
        curves[f"batch, at order {n}"] = batches, times
    if args.plot:
        draw(args.plot, curves)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
