"""What the benchmarks share: float64, timing, tables, and solver-independent error measures."""

import os
import platform
import resource
import statistics
import sys
import time
import warnings
from importlib import metadata

import jax
import numpy as np

import wlcp_jax as wlcp

TOL = {"float64": 1e-8, "float32": 1e-5}
BATCH = 50  # of the stress run


def start(*packages):
    """Turn on float64 and print what is being measured. Statuses are checked, so need no warning."""
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", wlcp.SolveWarning)
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("jax", *packages))
    device = jax.devices()[0].device_kind
    machine = f"{device} ({platform.machine()}, {os.cpu_count()} cores)"
    print(f"{machine}, Python {platform.python_version()}, {versions}\n")


def seconds(run):
    began = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - began


def peak_memory():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return f"{peak / 1e9:.2f} GB"


def race(runs, budget=2.0, least=3, most=31):
    """Median seconds of each function in a dict, timed in turn. Call each once before."""
    times = {name: [] for name in runs}
    for turn in range(most):
        for name, run in runs.items():
            if turn < least or sum(times[name]) < budget:
                times[name].append(seconds(run))
    return {name: statistics.median(values) for name, values in times.items()}


def table(*headings):
    row(*headings)
    row(*["---"] * len(headings))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def each(result):
    """The result of each problem of a batch, in float64 NumPy."""
    leaves, structure = jax.tree.flatten(result)
    leaves = [np.asarray(v, float if v.dtype.kind == "f" else int) for v in leaves]
    return (jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True))


def wlcp_error(M, q, w, x, free=False):
    """How far `x` is from its projection, `x = P(x - s)`, with `x` and `s` each scaled to 1."""
    q, x = np.asarray(q, float), np.asarray(x, float)
    s = M @ x + q
    s_size = max(np.abs(q).max(), np.abs(s).max()) or 1.0
    x_size = max(np.abs(x).max(), s_size / (abs(M).max() or 1.0))
    u = x / x_size - s / s_size
    projected = np.where(free, u, (u + np.sqrt(u * u + 4 * np.asarray(w, float) / x_size / s_size)) / 2)
    return np.nan_to_num(np.abs(x / x_size - projected), nan=np.inf).max()


def box_error(M, q, w, lower, upper, x):
    """As `wlcp_error`, with a projection onto the box that bisection finds."""
    x = np.asarray(x, float)
    s = M @ x + q
    s_size = max(np.abs(q if np.any(q) else abs(M) @ np.abs(x)).max(), np.abs(s).max()) or 1.0
    x_size = max(np.abs(x).max(), s_size / (abs(M).max() or 1.0))
    u, w = x / x_size - s / s_size, np.asarray(w, float) / x_size / s_size
    lower, upper, reach = lower / x_size, upper / x_size, np.sqrt(w)
    low, high = (np.clip(np.clip(u, lower, upper) + step, lower, upper) for step in (-reach, reach))
    with np.errstate(all="ignore"):
        for _ in range(60 * bool(np.any(w))):
            p = (low + high) / 2
            beyond = p - u > w / (p - lower) - w / (upper - p)
            low, high = np.where(beyond, low, p), np.where(beyond, p, high)
    return np.nan_to_num(np.abs(x / x_size - low), nan=np.inf).max()


def worst_error(M, q, w, x):
    """The largest `wlcp_error` of a batch; `M`, `q` and `w` may be shared."""
    x = np.asarray(x)
    M = np.broadcast_to(M, (len(x), *np.shape(M)[-2:]))
    q, w = np.broadcast_to(q, x.shape), np.broadcast_to(w, x.shape)
    return max(map(wlcp_error, M, q, w, x))


def market_error(utilities, budgets, supply, prices, allocation):
    """The largest relative miss of market clearing, of a budget, or of a buyer's best bundle."""
    prices, allocation = np.asarray(prices, float), np.asarray(allocation, float)
    wanted = utilities.any(axis=0)
    with np.errstate(all="ignore"):
        best = budgets * (utilities / prices)[:, wanted].max(axis=1)
        misses = [
            (allocation.sum(axis=0) / supply - 1)[wanted],
            allocation @ prices / budgets - 1,
            (utilities * allocation).sum(axis=1) / best - 1,
            (allocation / supply).clip(max=0).ravel(),
        ]
    return np.nan_to_num(np.abs(np.concatenate(misses)), nan=np.inf).max()


def qp_error(problem, x):
    """The larger of the relative violation of the bounds and the relative miss of the optimum."""
    x = np.asarray(x, float)
    rows = problem["A"] @ x
    violation = np.maximum(problem["lower"] - rows, rows - problem["upper"]).max(initial=0)
    value, known = x @ problem["P"] @ x / 2 + problem["c"] @ x + problem["r"], problem["objective"]
    return max(violation / (1 + np.abs(rows).max()), abs(value - known) / (1 + abs(known)))
