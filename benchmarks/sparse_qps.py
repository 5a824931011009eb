"""The corpus's large sparse QPs beside Clarabel, whose time is its own. Exits with 1 if one is not solved."""

import argparse
import statistics
import sys
from functools import partial
from pathlib import Path

import common
import corpus
import jax
import peers

import wlcp_jax as wlcp


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="the corpus")
    folder = parser.parse_args().folder
    common.start("clarabel")
    common.table("problem", "n", "iterations", "ours, ms (error)", "Clarabel, ms (error)", "our time / its")
    ratios, failed = [], False
    for path in sorted((folder / "qp_sparse").glob("*.npz")):
        data = corpus.load(folder, {"set": "qp_sparse", "name": path.stem})
        ours, clarabel = partial(wlcp.solve_qp, *corpus.qp(data)), peers.clarabel_qp(*corpus.qp(data))
        result, x = ours(), clarabel()[1]
        turns = [(common.seconds(ours), clarabel()[0]) for _ in range(3)]
        times = list(map(statistics.median, zip(*turns, strict=True)))
        errors = [common.qp_error(data, answer) for answer in (result.x, x)]
        ratios.append(times[0] / times[1])
        cells = (f"{1e3 * seconds:,.0f} ({error:.0e})" for seconds, error in zip(times, errors, strict=True))
        common.row(path.stem, f"{len(x):,}", result.iterations, *cells, f"{ratios[-1]:.1f}x")
        failed |= not (result.converged and errors[0] <= corpus.PASS)
        jax.clear_caches()
    print(f"\nGeometric mean {statistics.geometric_mean(ratios):.1f}x; peak memory {common.peak_memory()}")
    return failed


if __name__ == "__main__":
    sys.exit(main())
