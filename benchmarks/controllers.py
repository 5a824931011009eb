"""Batches of safety filters, whose barriers are soft rows: their speed beside qpax's `solve_qp_elastic`, and
their answers beside Clarabel's to the same model with slack variables.

Exits with 1 if a problem is unsolved or wrong, or if we have under 10 times qpax's throughput.
"""

import argparse
import sys
from functools import partial

import common
import jax
import jax.numpy as jnp
import numpy as np
import peers
import qpax
import workloads

import wlcp_jax as wlcp

SHAPES = (2, 5), (2, 30), (7, 15), (14, 30)
PENALTIES, TIMED_PENALTY = (10.0, 1e2, 1e3, 1e4), 1e2
BATCH, CHECKED, LEAST_RATIO = 1000, 200, 10
PASS = {"float64": 1e-4, "float32": 5e-3}


@jax.jit
def ours(nominal, A, upper, penalty):
    result = wlcp.solve_qp(1.0, -nominal, A, upper=upper, penalty=penalty, bounds=(-1.0, 1.0))
    return result.x, result.converged


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, 0, None))
def elastic(nominal, A, upper, penalty):
    """It has no hard rows, so the limits are soft too."""
    eye = jnp.eye(len(nominal), dtype=nominal.dtype)
    G, h = jnp.vstack([A, eye, -eye]), jnp.pad(upper, (0, 2 * len(eye)), constant_values=1)
    return qpax.solve_qp_elastic(eye, -nominal, G, h, penalty)[0]


def with_slacks(nominal, A, upper, penalty):
    (m, n), inf = A.shape, np.inf
    rows = np.block([[A, -np.eye(m)], [np.eye(n + m)]])
    lower, upper = np.r_[[-inf] * m, [-1] * n, [0] * m], np.r_[upper, [1] * n, [inf] * m]
    P, c = np.diag(np.arange(n + m) < n).astype(float), np.r_[-nominal, [penalty] * m]
    return peers.clarabel_qp(P, c, rows, lower, upper, tol=1e-11)()[1][:n]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--dtypes", nargs="+", choices=PASS, default=list(PASS))
    dtypes = parser.parse_args().dtypes
    common.start("qpax", "clarabel")
    common.table("controls", "barriers", "dtype", "unsolved", "error", "ours, us", "qpax, us", "ratio")
    failed = False
    for n, m in SHAPES:
        filters = workloads.safety_filters(np.random.default_rng(0), n, m, BATCH)
        known = {p: [with_slacks(*(v[i] for v in filters), p) for i in range(CHECKED)] for p in PENALTIES}
        for dtype in dtypes:
            data, unsolved, error = jax.device_put([v.astype(dtype) for v in filters]), 0, 0
            for penalty in PENALTIES:
                x, converged = ours(*data, np.array(penalty, dtype))
                unsolved += int(np.sum(~converged))
                error = max(error, np.abs(np.asarray(x)[:CHECKED] - known[penalty]).max())
            with jax.enable_x64(dtype == "float64"):
                runs = {f: partial(f, *data, np.array(TIMED_PENALTY, dtype)) for f in (ours, elastic)}
                jax.block_until_ready([run() for run in runs.values()])
                own, peer = (1e6 * t / BATCH for t in common.race(runs, 1.0).values())
            common.row(
                n, m, dtype, unsolved, f"{error:.0e}", f"{own:.1f}", f"{peer:.0f}", f"{peer / own:.0f}x"
            )
            failed |= unsolved > 0 or not error <= PASS[dtype] or peer < LEAST_RATIO * own
    return failed


if __name__ == "__main__":
    sys.exit(bool(main()))
