"""The README's picture, from the files that `speed.py --json` and `first_call.py --json` write."""

import argparse
import json
from pathlib import Path

import matplotlib.pyplot as plt
import workloads

MARKERS = dict(conditioned="s", low_rank="D", contact="^", robot="*", layer="P", mpc="X")


def ratios(ax, entries, families):
    """Lines for the easy families, and dots for the hard and real ones."""
    for index, family in enumerate(families):
        rows = [(entry["n"], entry["ratio"]) for entry in entries if entry["family"] == family]
        style = dict(color=f"C{index}", marker=MARKERS.get(family, "."), ms=5, label=family)
        if rows:
            ax.loglog(*zip(*rows, strict=True), ls="-" if family in workloads.FAMILIES else "", **style)
    ax.axhline(1, color="grey", lw=1)
    ax.set(xlabel="order n", xscale="log", yscale="log")
    for axis, ticks in (ax.xaxis, [4, 12, 50, 200, 700]), (ax.yaxis, [0.5, 1, 3, 10, 30, 100]):
        axis.set_ticks(ticks, map(str, ticks))
        axis.set_ticks([], minor=True)


def first_calls(ax, seconds):
    colours = ["grey" if name.startswith("qpax") else "C0" for name in seconds]
    bars = ax.barh(list(seconds), seconds.values(), color=colours)
    ax.bar_label(bars, fmt="%.1f", padding=2, size=8)
    ax.invert_yaxis()
    ax.margins(x=0.2)
    ax.tick_params(labelsize=8)
    ax.set(xlabel="seconds", title="First call")


def draw(entries, path, seconds=None):
    widths = [3, 3, 2] if seconds else [3, 3]
    figure, axes = plt.subplots(1, len(widths), figsize=(11, 3.9), layout="constrained", width_ratios=widths)
    families = list(dict.fromkeys(entry["family"] for entry in entries))
    axes[1].sharey(axes[0])
    for ax, weighted, title in (axes[0], True, "w > 0"), (axes[1], False, "w = 0, and QPs"):
        ratios(ax, [entry for entry in entries if entry["weighted"] == weighted], families)
        ax.set_title(title)
    axes[0].set_ylabel("throughput / that of the best peer")
    lines = {line.get_label(): line for ax in axes[:2] for line in ax.lines}
    figure.legend([lines[name] for name in families], families, loc="outside lower center", ncols=5)
    if seconds:
        first_calls(axes[2], seconds)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speed", type=Path, nargs="+")
    parser.add_argument("--first-calls", type=Path)
    parser.add_argument("--plot", type=Path, default=Path("speed.png"))
    args = parser.parse_args()
    entries = [entry for path in args.speed for entry in json.loads(path.read_text())]
    draw(entries, args.plot, args.first_calls and json.loads(args.first_calls.read_text()))
