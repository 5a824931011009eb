"""Batches of convex friction problems beside Moreau, and the friction problems of the corpus.

Exits with 1 if we have under twice Moreau's throughput, if a `SOLVED` is false, or if the corpus has a convex
problem unsolved or over 5% of the Coulomb ones.
"""

import argparse
import itertools
import sys
from functools import partial
from pathlib import Path

import common
import jax
import numpy as np
import peers
import workloads
from hard_cones import PASS, friction_error

import wlcp_jax as wlcp

BATCHES = {1: 4096, 4: 1024, 10: 256, 30: 64}  # contacts: problems
LEAST_RATIO, COULOMB_SHARE = 2, 0.95


def speed():
    common.table("contacts", "ours, us (error)", "Moreau, us (error)", "ratio", "Coulomb's law, us")
    failed = False
    for contacts, batch in BATCHES.items():
        problem = workloads.friction(np.random.default_rng(0), contacts, batch)
        data = jax.device_put(problem)
        runs = {convex: partial(wlcp.solve_friction, *data, convex=convex) for convex in (True, False)}
        runs["Moreau"] = peers.moreau_friction(*problem)
        answers = np.asarray(runs[True]().x), runs["Moreau"]()
        errors = [max(map(partial(friction_error, convex=True), *problem, x)) for x in answers]
        solved = runs[True]().converged.all() and runs[False]().converged.mean() >= COULOMB_SHARE
        own, coulomb, peer = (1e6 * t / batch for t in common.race(runs, 1.0).values())
        cells = (f"{t:.1f} ({error:.0e})" for t, error in zip((own, peer), errors, strict=True))
        common.row(contacts, *cells, f"{peer / own:.1f}x", f"{coulomb:.1f}")
        failed |= not solved or not errors[0] <= PASS["float64"] or peer < LEAST_RATIO * own
    return failed


def _padded(M, q, mu):
    """With open contacts, to one of a few orders, which share their compilation."""
    size, n = len(q) // len(mu), len(q)
    extra = next((order for order in (18, 180, 324, 858) if n <= order), n) - n
    M = np.pad(M, (0, extra)) + np.diag(np.arange(n + extra) >= n) * M.diagonal().mean()
    return (
        M,
        np.r_[q, np.tile(np.eye(size)[0], extra // size) * np.abs(q).mean()],
        np.r_[mu, np.ones(extra // size)],
    )


def corpus(folder, dtypes, pad):
    problems = {
        path.stem: [np.load(path)[key] for key in ("M", "q", "mu")]
        for path in sorted(folder.glob("friction/*.npz"))
    }
    common.table("dtype", "law", "solved", "median iterations", "worst error of those", "unsolved")
    failed = False
    for dtype, convex in itertools.product(dtypes, (True, False)):
        errors, iterations, unsolved = [], [], []
        for name, problem in problems.items():
            result = wlcp.solve_friction(
                *(v.astype(dtype) for v in (_padded(*problem) if pad else problem)), convex=convex
            )
            error = friction_error(*problem, np.float64(result.x)[: len(problem[1])], convex)
            iterations.append(result.iterations)
            errors += [error] * bool(result.converged)
            unsolved += [f"{name} ({wlcp.Status(result.status).name}, {error:.0e})"] * (not result.converged)
        law, solved = "convex" if convex else "Coulomb", f"{len(errors)} of {len(problems)}"
        common.row(
            dtype, law, solved, f"{np.median(iterations):.0f}", f"{max(errors):.0e}", ", ".join(unsolved)
        )
        failed |= not max(errors) <= PASS[dtype] or len(errors) < (1 if convex else COULOMB_SHARE) * len(
            problems
        )
        jax.clear_caches()  # each shape's code takes memory maps, of which a process has few
    return failed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--corpus", type=Path, help="solve this folder's problems, and time nothing")
    parser.add_argument("--dtypes", nargs="+", choices=PASS, default=list(PASS))
    parser.add_argument("--pad", action="store_true", help="to a few orders, which share their compilation")
    args = parser.parse_args()
    common.start("moreau")
    return corpus(args.corpus, args.dtypes, args.pad) if args.corpus else speed()


if __name__ == "__main__":
    sys.exit(bool(main()))
