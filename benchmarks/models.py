"""The corpus's markets beside Clarabel, and its mpc batches beside qpax and Moreau."""

import argparse
import statistics
from functools import partial
from pathlib import Path

import common
import corpus
import jax
import numpy as np
import peers

import wlcp_jax as wlcp


def markets(folder):
    common.table("market", "buyers x goods", "ours, ms (error)", "Clarabel, ms (error)", "ratio")
    for path in sorted((folder / "market").glob("*.npz")):
        market = corpus.market(dict(np.load(path)))
        ours, clarabel = partial(wlcp.fisher_market, *market), peers.clarabel_market(*market)
        result, turns = ours(), []
        for _ in range(3):
            their_time, *answer = clarabel()
            turns.append((common.race({"ours": ours}, 0.5)["ours"], their_time))
        our_time, their_time = map(statistics.median, zip(*turns, strict=True))
        common.row(
            path.stem,
            " x ".join(map(str, market[0].shape)),
            f"{1e3 * our_time:.1f} ({common.market_error(*market, result.prices, result.allocation):.0e})",
            f"{1e3 * their_time:.0f} ({common.market_error(*market, *answer):.0e})",
            f"{their_time / our_time:.0f}x",
        )


def mpc(folder):
    names = "ours", "qpax e", "qpax i", "Moreau"
    common.table("mpc batch", *(f"{name}, ms (error)" for name in names))
    for family in "LIPMWALK", "WHLIPBAL":  # each shares P and A, and has only upper bounds
        problems = [dict(np.load(path)) for path in sorted((folder / "mpc").glob(f"{family}*.npz"))]
        rows = np.isfinite(problems[0]["upper"])
        P, G = problems[0]["P"], problems[0]["A"][rows]
        c, h = np.stack([p["c"] for p in problems]), np.stack([p["upper"][rows] for p in problems])
        runs = [
            partial(jax.jit(lambda P, c, G, h: wlcp.solve_qp(P, c, G, upper=h).x), P, c, G, h),
            peers.qpax_qp(P, c, G, h, "e"),
            peers.qpax_qp(P, c, G, h, "i"),
            peers.moreau_qp(P, c, G, h),
        ]
        errors = [np.max(list(map(common.qp_error, problems, run()))) for run in runs]
        times = common.race(dict(zip(names, runs, strict=True))).values()
        common.row(
            f"{len(c)} x {family}", *(f"{1e3 * t:.1f} ({e:.0e})" for t, e in zip(times, errors, strict=True))
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the corpus")
    folder = parser.parse_args().folder
    common.start("clarabel", "cvxpy", "moreau", "qpax")
    markets(folder)
    print()
    mpc(folder)
