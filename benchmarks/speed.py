"""Batches against Moreau, DAQP and qpax, timed in turn in one process on whatever JAX finds.

Times are microseconds a problem, with the worst error of the batch in brackets. Exits with 1 if one
of our answers is unsolved or worse than 1e-7.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path

import common
import jax
import numpy as np
import peers
from workloads import FAMILIES

import wlcp_jax as wlcp

PASS = 1e-7
PAPER_TOL = 1e-7  # brings the paper's method to about our error
SLOW_PEER_BATCH = 4  # at n = 700 a peer takes half a second a problem, so it gets a sample


def batch_size(family, n):
    if n >= 400:
        return 64 if family in ("wishart", "triangular") else 8
    return 512 if family in ("wishart", "triangular") or n < 100 else 128


def ours(f, *problem):
    return partial(jax.jit(f), *jax.device_put(problem))


def x_of(M, q, w, **options):
    result = wlcp.solve(M, q, w, **options)
    return result.x, result.status


def value_and_gradient(M, q, w):
    return jax.value_and_grad(lambda w: (wlcp.solve(M, q, w).x ** 2).sum())(w)


def paper(M, q, w):
    return jax.vmap(lambda w: x_of(M, q, w, method=wlcp.FullNewtonSigma(0.1), tol=PAPER_TOL)[0])(w)


def with_infeasible(M, q, w):
    """A clean batch, and the same with 1% infeasible: their first row says `s[0] = -1`.

    A shared `M` gets the zero row in both, since with a definite one every `q` is feasible.
    """
    singular, q = M.copy(), np.array(np.broadcast_to(q, w.shape))
    affected = singular if M.ndim == 2 else singular[::100]
    affected[..., 0, :] = affected[..., :, 0] = 0
    if M.ndim == 2:
        M, q[:, 0] = singular, 1
    spoiled = q.copy()
    spoiled[::100, 0] = -1
    return (M, q, w), (singular, spoiled, w)


def head(problem, count):
    return [v[:count] if v.ndim == batched else v for v, batched in zip(problem, (3, 2, 2), strict=True)]


def measure(family, n, extras):
    count = batch_size(family, n)
    problem = FAMILIES[family](np.random.default_rng(0), n, count)
    sample = head(problem, SLOW_PEER_BATCH if n >= 400 else count)
    rivals = {"Moreau": peers.moreau_wlcp(*sample)}
    if family == "triangular":
        rivals["paper"] = ours(paper, *sample)
    if family == "unweighted":
        rivals["DAQP"] = peers.daqp_lcp(*sample)
        rivals |= {f"qpax {backend}": peers.qpax_lcp(*sample, backend) for backend in "ei"}
    runs = {"ours": ours(x_of, *problem), **rivals}
    if "gradient" in extras:
        runs["gradient"] = ours(value_and_gradient, *problem)
    if "float32" in extras:
        runs["float32"] = ours(x_of, *(v.astype(np.float32) for v in problem))
    if "infeasible" in extras:
        clean, spoiled = with_infeasible(*problem)
        runs["clean"] = ours(x_of, *clean)
        runs["spoiled"] = ours(x_of, *spoiled)
    first = {name: common.seconds(run) for name, run in runs.items()}
    times = {
        name: 1e6 * t / (len(sample[2]) if name in rivals else count)
        for name, t in common.race(runs, 1.0).items()
    }
    x, status = runs["ours"]()
    errors = {name: common.worst_error(*sample, run()) for name, run in rivals.items()}
    errors["ours"] = np.inf if status.any() else common.worst_error(*problem, x)
    if "float32" in extras:
        errors["float32"] = common.worst_error(*problem, runs["float32"]()[0])
    return {"family": family, "n": n, "batch": count, "times": times, "errors": errors, "first": first}


def report(entry):
    times, errors, first = entry["times"], entry["errors"], entry["first"]

    def cell(name):
        return f"{times[name]:,.1f} ({errors[name]:.0e})" if name in times else ""

    def ratio(a, b):
        return f"{times[a] / times[b]:.1f}x" if a in times else ""

    rivals = [name for name in errors if name not in ("ours", "float32")]
    best = min(set(rivals) - {"paper"}, key=times.get)
    others = [f"{name} {cell(name)} {ratio(name, 'ours')}" for name in rivals if name != best]
    common.row(
        entry["family"], entry["n"], entry["batch"], cell("ours"), f"{best} {cell(best)}",
        f"**{ratio(best, 'ours')}**",
        ratio("gradient", "ours"), ratio("spoiled", "clean"), cell("float32"),
        f"{first['ours']:.1f}" + (f" (qpax {first['qpax e']:.1f})" if "qpax e" in first else ""),
        "; ".join(others),
    )  # fmt: skip


def product_rate(n):
    """Floating-point operations a second of an n x n by n x 512 product, many in one call."""
    R, repeats = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0], 50
    run = ours(lambda R, u: jax.lax.fori_loop(0, repeats, lambda _, u: R @ u, u), R, np.ones((n, 512)))
    run()
    return 2 * n * n * 512 * repeats / common.race({"product": run})["product"]


def splitting_steps(n):
    """The fewest steps that solve all of `wishart`; there each iteration of `max_iter` buys four."""
    problem = FAMILIES["wishart"](np.random.default_rng(0), n, batch_size("wishart", n))
    limit = 25
    while limit > 1 and not wlcp.solve(*problem, max_iter=limit - 1).iterations.any():
        limit -= 1
    return 4 * limit


def draw(entries, path):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6.5, 3.4), layout="constrained")
    for family in dict.fromkeys(entry["family"] for entry in entries):
        rows = [entry for entry in entries if entry["family"] == family]
        best = [
            min(e["times"][k] for k in e["errors"] if k not in ("ours", "float32", "paper")) for e in rows
        ]
        ax.loglog(
            [e["n"] for e in rows], np.divide(best, [e["times"]["ours"] for e in rows]), "o-", label=family
        )
    ax.axhline(1, color="grey", lw=1)
    ax.set(xlabel="order n", ylabel="throughput / that of the best peer")
    for axis, ticks in ((ax.xaxis, sorted({e["n"] for e in entries})), (ax.yaxis, [1, 3, 10, 30, 100])):
        axis.set_ticks(ticks, map(str, ticks))
        axis.set_ticks([], minor=True)
    figure.legend(loc="outside right center")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    parser.add_argument("--sizes", nargs="+", type=int, default=[4, 8, 16, 30, 50, 100, 700])
    parser.add_argument("--extras", nargs="*", choices=["gradient", "infeasible", "float32"], default=[])
    parser.add_argument("--json", type=Path, help="also write every figure here")
    parser.add_argument("--plot", type=Path, help="draw the ratios here")
    args = parser.parse_args()
    common.start("moreau", "daqp", "qpax")
    common.table(
        "family", "n", "batch", "ours", "best peer", "ratio", "with gradient", "1% infeasible", "float32",
        "first call, s", "others",
    )  # fmt: skip
    entries = []
    for family in args.families:
        for n in args.sizes:
            entries.append(measure(family, n, args.extras))
            report(entries[-1])
            jax.clear_caches()
    print()
    for entry in entries:
        if entry["family"] == "wishart" and (n := entry["n"]) in (100, 700):
            rate, steps = product_rate(n), splitting_steps(n)
            share = 2 * n * n * steps / (1e-6 * entry["times"]["ours"]) / rate
            print(f"n = {n}: products run at {rate / 1e9:.0f} GFLOP/s; our {steps} steps at {share:.0%}")
    if args.json:
        args.json.write_text(json.dumps(entries))
    if args.plot:
        draw(entries, args.plot)
    return any(not entry["errors"]["ours"] <= PASS for entry in entries)


if __name__ == "__main__":
    sys.exit(main())
