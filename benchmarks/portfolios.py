"""Long-only portfolios with a factor model, a budget and a cap on each asset, beside Clarabel's own time.

Clarabel gets the exposures to the factors as variables, which keeps its matrix sparse. Exits with 1 if we
take over a third of its time at 600 assets, or over 15 times as long for ten times the assets.
"""

import sys
from functools import partial

import common
import jax
import numpy as np
import peers
import scipy.sparse as sp
import workloads

import wlcp_jax as wlcp

ASSETS, FACTORS, BATCH = (600, 6000), 12, 32
LEAST_RATIO, MOST_GROWTH, PASS = 3, 15, 1e-7


@jax.jit
def ours(G, d, returns, cap):
    result = wlcp.solve_qp(wlcp.LowRank(G, d), -returns, np.ones((1, len(d))), 1.0, 1.0, bounds=(0.0, cap))
    return result.x, result.converged


def clarabel(G, d, returns, cap, **settings):
    n, r = G.shape
    A = sp.block_array(
        [[np.ones((1, n)), None], [G.T, -sp.eye_array(r)], [sp.eye_array(n), None]], format="csr"
    )
    lower, upper = np.r_[1, np.zeros(r + n)], np.r_[1, np.zeros(r), np.full(n, cap)]
    return peers.clarabel_qp(
        sp.diags_array(np.r_[d, np.ones(r)]), np.r_[-returns, np.zeros(r)], A, lower, upper, **settings
    )


def main():
    common.start("clarabel")
    common.table("assets", "ours, ms", "Clarabel, ms", "ratio", "our objective less Clarabel's")
    times, ratios, failed = [], [], False
    for n in ASSETS:
        G, d, returns, cap = problem = workloads.portfolios(np.random.default_rng(0), n, FACTORS, BATCH)
        run = partial(ours, *jax.device_put(problem))
        x, converged = run()
        seconds = [clarabel(G, d, mu, cap)()[0] for mu in returns]
        # At its default tolerance, Clarabel gains 2e-7 of the objective by slightly breaking the bounds.
        answers = [clarabel(G, d, mu, cap, tol=1e-12)()[1] for mu in returns]
        own, peer = (
            ((v @ G) ** 2).sum(axis=1) / 2 + v**2 @ d / 2 - (v * returns).sum(axis=1)
            for v in (np.asarray(x), np.array(answers)[:, :n])
        )
        excess = ((own - peer) / np.abs(peer)).max()
        times.append(common.race({"": run})[""])
        ratios.append(sum(seconds) / times[-1])
        common.row(
            n, f"{1e3 * times[-1]:.0f}", f"{1e3 * sum(seconds):.0f}", f"{ratios[-1]:.1f}x", f"{excess:.0e}"
        )
        failed |= not converged.all() or not excess <= PASS
    return failed or ratios[0] < LEAST_RATIO or times[1] > MOST_GROWTH * times[0]


if __name__ == "__main__":
    sys.exit(bool(main()))
