"""Solve random hard problems, and exit with 1 on any failure or false `SOLVED`.

Half of the batches have a matrix for each problem and half share one, so both paths are tried.
"""

import argparse
import itertools
import sys
from collections import Counter

import common
import hard_problems
import numpy as np

import wlcp_jax as wlcp

PASS = 1e-6
BATCH = 50
SIZES = {1: 0.04, 2: 0.14, 3: 0.14, 5: 0.2, 10: 0.2, 25: 0.18, 60: 0.08, 200: 0.02}  # order: share


def solvable_batch(rng, kind, weights, n, shared, count=BATCH):
    matrices = [hard_problems.matrix(rng, kind, n) for _ in range(1 if shared else count)]
    pairs = [hard_problems.solvable(rng, matrices[i % len(matrices)], weights) for i in range(count)]
    return matrices[0] if shared else np.stack(matrices), *map(np.stack, zip(*pairs, strict=True))


def infeasible_batch(rng, kind, n, count=BATCH):
    problems = [hard_problems.infeasible(rng, kind, n) for _ in range(count)]
    return tuple(map(np.stack, zip(*problems, strict=True)))


def solvable_verdicts(M, q, w):
    result = wlcp.solve(M, q, w)
    x, s = np.asarray(result.x), np.asarray(result.s)
    for i, status in enumerate(np.asarray(result.status)):
        right = common.wlcp_error(M if M.ndim == 2 else M[i], q[i], w[i], x[i]) <= PASS
        right &= np.allclose(x[i] * s[i], w[i], rtol=1e-8, atol=0)
        yield wlcp.Status(status).name if status else "ok" if right else "false SOLVED"


def infeasible_verdicts(M, q, w):
    result = wlcp.solve(M, q, w)
    for i, (status, y) in enumerate(
        zip(np.asarray(result.status), np.asarray(result.certificate), strict=True)
    ):
        proved = y.min() >= 0 and q[i] @ y < 0 and (y @ M[i]).max() <= PASS * -(q[i] @ y)
        yield (
            wlcp.Status(status).name
            if status != wlcp.Status.INFEASIBLE
            else "ok"
            if proved
            else "false certificate"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvable", type=int, default=200_000)
    parser.add_argument("--infeasible", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    common.start()
    tally = {"solvable": Counter(), "infeasible": Counter()}

    def record(group, label, verdicts):
        verdicts = list(verdicts)
        tally[group].update(verdicts)
        if bad := {i: verdict for i, verdict in enumerate(verdicts) if verdict != "ok"}:
            print(f"  {group} {label}: {bad}", flush=True)

    families = itertools.cycle(
        itertools.product(hard_problems.MATRICES, hard_problems.WEIGHTS, (False, True))
    )
    kinds = itertools.cycle(hard_problems.MATRICES)
    for n, share in SIZES.items():
        for index in range(round(args.solvable * share / BATCH)):
            rng, (kind, weights, shared) = (np.random.default_rng([args.seed, n, index]), next(families))
            batch = solvable_batch(rng, kind, weights, n, shared)
            record("solvable", (n, index, kind, weights, shared), solvable_verdicts(*batch))
        for index in range(round(args.infeasible * share / BATCH)):
            rng, kind = np.random.default_rng([args.seed, n, index, 1]), next(kinds)
            record("infeasible", (n, index, kind), infeasible_verdicts(*infeasible_batch(rng, kind, n)))
        print(f"up to n = {n}:", {group: dict(counts) for group, counts in tally.items()}, flush=True)
    return any(set(counts) - {"ok"} for counts in tally.values())


if __name__ == "__main__":
    sys.exit(main())
