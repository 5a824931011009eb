"""Solve a folder of public problems, and exit with 1 if any misses what its index expects.

The folder has an `index.tsv` with the columns `set`, `name` and `expect`, and `<set>/<name>.npz`.
"""

import argparse
import csv
import sys
import time
from pathlib import Path

import common
import jax
import numpy as np
import scipy.sparse

import wlcp_jax as wlcp

PASS = 1e-6
MARKET_PASS = 1e-7
FLOAT32_GOOD, FLOAT32_WRONG, FLOAT32_SHARE = 1e-4, 1e-3, 0.95
DERIVATIVE_PASS = 1e-4  # central differences are no better than this

PADDED_ORDERS = 32, 128, 384, 768
"""With `--pad`, a dense problem takes the least of these orders that holds it, and a QP twice as many rows.
At 128 a QP, and at 384 an LCP, is the largest that the default gives to Lemke's method on a CPU."""


def load(folder, entry):
    data = dict(np.load(folder / entry["set"] / f"{entry['name']}.npz"))
    if "P_data" in data:
        for key, rows in ("P", len(data["c"])), ("A", len(data["lower"])):
            entries = data[f"{key}_data"], (data[f"{key}_row"], data[f"{key}_col"])
            data[key] = scipy.sparse.csr_array(entries, (rows, len(data["c"])))
    return data


def market(data):
    U = data["utilities"]
    return U, np.ones(len(U)), data.get("supply", np.ones(U.shape[1]))


def qp(data):
    return [data[key] for key in ("P", "c", "A", "lower", "upper")]


def padded(data):
    """The problem with independent variables added, which are zero in the answer, and rows without bounds."""
    if "utilities" in data or "P_data" in data:
        return data
    n = data["P" if "P" in data else "M"].shape[-1]
    rows = len(data["A"]) if "P" in data else 0
    order = next((order for order in PADDED_ORDERS if n <= order and rows <= 2 * order), None)
    if order is None:
        return data

    def extend(key, length, value):
        return np.pad(data[key], [(0, 0)] * (data[key].ndim - 1) + [(0, length)], constant_values=value)

    def with_identity(key):
        margins = [(0, 0)] * (data[key].ndim - 2) + [(0, order - n)] * 2
        return np.pad(data[key], margins) + np.diag(np.arange(order) >= n)

    if "P" in data:
        return data | dict(
            P=with_identity("P"),
            c=extend("c", order - n, 0),
            A=np.pad(data["A"], [(0, 2 * order - rows), (0, order - n)]),
            lower=extend("lower", 2 * order - rows, -np.inf),
            upper=extend("upper", 2 * order - rows, np.inf),
        )
    fills = dict(q=1, lower=0, upper=np.inf, free=False)
    vectors = {key: extend(key, order - n, value) for key, value in fills.items() if key in data}
    return data | vectors | dict(M=with_identity("M"))


def solve(data, posed):
    """The result for the `posed` problem with default arguments, and its error in the terms of `data`."""
    if "utilities" in data:
        result = wlcp.fisher_market(*market(data))
        return result, common.market_error(*market(data), result.prices, result.allocation)
    if "P" in data:
        result = wlcp.solve_qp(*qp(posed))
        x = np.asarray(result.x)[: len(data["c"])]
        return result, common.qp_error(data, x) if "objective" in data else np.inf
    options = {key: posed[key] for key in ("lower", "upper", "free") if key in posed}
    M, q, result = data["M"], data["q"], wlcp.solve(posed["M"], posed["q"], **options)
    x = np.asarray(result.x)[..., : q.shape[-1]]
    if "lower" in data:
        return result, common.box_error(M, q, 0, data["lower"], data["upper"], x)
    if q.ndim == 2:
        return result, common.worst_error(M, q, 0, x)
    return result, common.wlcp_error(M, q, 0, x, data.get("free", False))


def check_expected(entry, data, pad=False):
    result, error = solve(data, padded(data) if pad else data)
    status = wlcp.Status(int(result.status.max()))
    right = error <= (MARKET_PASS if "utilities" in data else PASS)
    met = {
        "solved": status == wlcp.Status.SOLVED and right,
        "infeasible": status == wlcp.Status.INFEASIBLE,
        "either": status != wlcp.Status.SOLVED or right,
    }[entry["expect"]]
    return met, f"{status.name}, {result.iterations.max()} iterations, error {error:.0e}"


def check_planted(entry, data):
    """A batch of planted `q` and `w` for a contact matrix."""
    M, rng = data["M"], np.random.default_rng(0)
    x, s = rng.uniform(0.2, 4, (2, 64 if len(M) <= 400 else 8, len(M)))
    s *= np.abs(M).max()
    q, w = s - x @ M.T, x * s
    result = wlcp.solve(M, q, w)
    error = common.worst_error(M, q, w, result.x)
    return bool(result.converged.all()) and error <= PASS, f"error {error:.0e}"


def check_float32(entry, data):
    """Fails only for a wrong `SOLVED`; the share that is good is counted from the notes."""
    result = wlcp.solve(data["M"].astype(np.float32), data["q"].astype(np.float32))
    error = common.wlcp_error(data["M"], data["q"], 0, result.x)
    good = result.converged and error <= FLOAT32_GOOD
    return (
        not result.converged or error <= FLOAT32_WRONG,
        f"{'good' if good else 'poor'}, error {error:.0e}",
    )


def check_contact_derivatives(entry, data):
    """With `M` and `q` scaled to 1: central differences at `w = 1e-4`, and finite values at 0.

    There the slope in `w` may be NaN only if it is infinite, which shows as growth while the weights fall.
    """
    M, q = data["M"] / np.abs(data["M"]).max(), data["q"] / np.abs(data["q"]).max()
    rng, step = np.random.default_rng(0), 1e-7
    dq, dw = rng.standard_normal(len(q)), rng.random(len(q)) * 1e-2

    @jax.jit
    def value_and_slope(t, w, dw):
        def f(t):
            result = wlcp.solve(M, q + t * dq, w + t * dw, tol=1e-12)
            return result.x, result.converged

        return jax.jvp(f, (t,), (1.0,), has_aux=True)

    in_q, at_zero, near, far = (
        np.abs(value_and_slope(0.0, w, moves * dw)[1]).max()
        for w, moves in ((0.0, 0), (0.0, 1), (1e-14, 1), (1e-12, 1))
    )
    finite = bool(np.isfinite(in_q) and (np.isfinite(at_zero) or near > 2 * far))
    (_, slope, solved), (above, *_), (below, *_) = (value_and_slope(t, 1e-4, dw) for t in (0.0, step, -step))
    if not solved:
        return finite, "not solvable at w = 1e-4"
    error = np.abs((above - below) / (2 * step) - slope).max() / np.abs(slope).max()
    return finite and error <= DERIVATIVE_PASS, f"error {error:.0e}"


def check_market_laws(entry, data):
    """Budgets over six decades are solved; prices are homogeneous in budgets, and add up to them."""
    U, budgets, supply = market(data)
    wide = 10 ** np.random.default_rng(0).uniform(-3, 3, len(U))
    result = wlcp.fisher_market(U, wide, supply)
    error = common.market_error(U, wide, supply, result.prices, result.allocation)
    prices, slope = jax.jvp(lambda b: wlcp.fisher_market(U, b, supply).prices, (budgets,), (budgets,))
    gradient = jax.grad(lambda b: wlcp.fisher_market(U, b, supply).prices @ supply)(budgets)
    miss = max(np.abs(slope / prices - 1).max(), np.abs(gradient - 1).max())
    met = bool(result.converged) and error <= MARKET_PASS and miss <= PASS
    return met, f"error {error:.0e}, derivatives {miss:.0e}"


def check_batch(entry, problems):
    result = wlcp.solve_qp(*map(np.stack, zip(*map(qp, problems), strict=True)))
    error = max(map(common.qp_error, problems, result.x))
    return bool(result.converged.all()) and error <= PASS, f"{len(problems)} problems, error {error:.0e}"


EXTRAS = {"contact": [check_planted, check_float32, check_contact_derivatives], "market": [check_market_laws]}


def check_padded(entry, data):
    return check_expected(entry, data, pad=True)


def checks(folder, entries, extras, pad):
    shapes = {}
    for entry in entries:
        data = load(folder, entry)
        for check in [check_padded if pad else check_expected, *EXTRAS.get(entry["set"], []) * extras]:
            yield check, entry, data
        if entry["set"] == "mpc":
            shapes.setdefault(data["A"].shape, []).append(data)
    for shape, problems in shapes.items() if extras else ():
        yield check_batch, {"set": "mpc", "name": shape}, problems


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", help="only these subfolders")
    parser.add_argument("--every", type=int, default=1, help="take only every so many problems")
    parser.add_argument(
        "--extras", action="store_true", help="also planted batches, float32, derivatives and mpc batches"
    )
    parser.add_argument("--pad", action="store_true", help="to a few orders, which share their compilation")
    args = parser.parse_args()
    common.start()
    with open(args.folder / "index.tsv") as file:
        # The friction problems have cones, and friction.py checks them.
        entries = [entry for entry in csv.DictReader(file, delimiter="\t") if entry["set"] != "friction"]
    entries = [entry for entry in entries if not args.sets or entry["set"] in args.sets][:: args.every]
    if not entries:
        parser.error("no problem is in those sets")
    todo, missed, float32 = list(checks(args.folder, entries, args.extras, args.pad)), [], []
    for number, (check, entry, data) in enumerate(todo, 1):
        began, name = time.perf_counter(), f"{entry['set']}/{entry['name']} {check.__name__[6:]}"
        met, note = check(entry, data)
        verdict, seconds = "ok  " if met else "MISS", time.perf_counter() - began
        print(f"[{number}/{len(todo)}] {verdict} {name}: {note} ({seconds:.1f} s)", flush=True)
        missed += [] if met else [name]
        float32 += [note.startswith("good")] if check is check_float32 else []
        if number % 20 == 0 and not args.pad:
            jax.clear_caches()  # each shape's code takes memory maps, of which a process has few
    if float32:
        print(f"float32: {sum(float32)} of {len(float32)} solved to {FLOAT32_GOOD}")
        missed += ["float32 share"] if np.mean(float32) < FLOAT32_SHARE else []
    print(f"{len(todo)} checks, {len(missed)} missed", *missed, sep="\n  ")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
