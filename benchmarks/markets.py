"""The corpus's markets beside Clarabel."""

import argparse
import statistics
from functools import partial
from pathlib import Path

import common
import corpus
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the corpus")
    folder = parser.parse_args().folder
    common.start("clarabel", "cvxpy")
    markets(folder)
