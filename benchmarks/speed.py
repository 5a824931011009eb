"""Batches against Moreau, DAQP and qpax, timed in turn in one process on whatever JAX finds.

Times are microseconds a problem, with the worst error of the batch in brackets. The best peer is the fastest
with an error up to 1e-6, or of all if none has. Exits with 1 if one of our answers is unsolved or worse.
"""

import argparse
import json
import statistics
import sys
from functools import partial
from pathlib import Path

import common
import jax
import numpy as np
import peers
import workloads

import wlcp_jax as wlcp

PASS = 1e-6
PAPER_TOL = 1e-7  # brings the paper's method to about our error
STRICT_DAQP = 1e-12  # its default is absolute, and too loose for small data
SLOW_PEER_BATCH = 4  # at n = 700 a peer takes half a second a problem, so it gets a sample
HARD, QPS = ("conditioned", "low_rank", "contact", "robot"), ("layer", "mpc")


def batch_size(family, n):
    if n >= 400:
        return 64 if family in ("wishart", "triangular") else 8
    return 512 if family in ("wishart", "triangular") or n < 100 else 128


def ours(f, *arguments):
    """`f`, under `jit`, of its functions and numbers as they are and of its arrays on the device."""
    static = tuple(i for i, v in enumerate(arguments) if not isinstance(v, np.ndarray))
    return partial(
        jax.jit(f, static_argnums=static),
        *(v if i in static else jax.device_put(v) for i, v in enumerate(arguments)),
    )


def x_of(solve, *problem):
    result = solve(*problem)
    return result.x, result.status


def value_and_gradient(solve, moving, *problem):
    return jax.value_and_grad(lambda *problem: (solve(*problem).x ** 2).sum(), moving)(*problem)


def paper(M, q, w):
    return jax.vmap(lambda w: wlcp.solve(M, q, w, method=wlcp.FullNewtonSigma(0.1), tol=PAPER_TOL).x)(w)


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


def wlcp_race(family, problem, extras):
    """Our runs, the peers' runs, the problems that the peers get, and the error of an answer."""
    count, n = problem[2].shape
    sample = head(problem, SLOW_PEER_BATCH if n >= 400 else count)

    def error(x):
        return common.worst_error(*head(problem, len(x)), x)

    rivals = {"Moreau": peers.moreau_wlcp(*sample)}
    if not problem[2].any():
        daqp = peers.daqp_lcp(*sample)
        rivals["DAQP"] = daqp if error(daqp()) <= PASS else peers.daqp_lcp(*sample, primal_tol=STRICT_DAQP)
        rivals |= {"qpax": peers.qpax_lcp(*sample)} if "qpax" in extras else {}
    if family == "triangular":
        rivals["paper"] = ours(paper, *sample)
    runs = {"ours": ours(x_of, wlcp.solve, *problem)}
    if "gradient" in extras:
        runs["gradient"] = ours(value_and_gradient, wlcp.solve, 2, *problem)
    if "float32" in extras:
        runs["float32"] = ours(x_of, wlcp.solve, *(v.astype(np.float32) for v in problem))
    if "infeasible" in extras and family not in HARD:
        runs["clean"], runs["spoiled"] = (
            ours(x_of, wlcp.solve, *batch) for batch in with_infeasible(*problem)
        )
    return runs, rivals, len(sample[2]), error


def qp_race(_, problem, extras):
    P, c, A, lower, upper = problem
    rivals = {"Moreau": peers.moreau_qp(*problem), "DAQP": peers.daqp_qp(*problem)}
    rivals |= {"qpax": peers.qpax_qp(*problem)} if "qpax" in extras else {}
    runs = {"ours": ours(x_of, wlcp.solve_qp, *problem)}
    if "gradient" in extras:
        runs["gradient"] = ours(value_and_gradient, wlcp.solve_qp, 1, *problem)
    known = [  # DAQP ends on an exact active set, so its objective serves as the optimum
        {
            "P": P,
            "c": c[i],
            "r": 0,
            "A": A,
            "lower": lower[i],
            "upper": upper[i],
            "objective": x @ P @ x / 2 + c[i] @ x,
        }
        for i, x in enumerate(rivals["DAQP"]())
    ]
    return runs, rivals, len(c), lambda x: np.max(list(map(common.qp_error, known, np.asarray(x))))


def measure(family, label, problem, extras):
    runs, rivals, sampled, error = (qp_race if family in QPS else wlcp_race)(family, problem, extras)
    errors = {name: error(run()) for name, run in rivals.items()}
    answers = {name: run() for name, run in runs.items()}
    x, status = answers["ours"]
    errors["ours"] = np.inf if status.any() else error(x)
    if "float32" in runs:
        errors["float32"] = error(answers["float32"][0])
    times = {
        name: 1e6 * t / (sampled if name in rivals else len(x))
        for name, t in common.race(runs | rivals, 1.0).items()
    }
    best = min(set(rivals) - {"paper"}, key=lambda name: (not errors[name] <= PASS, times[name]))
    weighted = family not in QPS and bool(problem[2].any())
    return {
        "family": family, "label": label, "n": x.shape[1], "weighted": weighted,
        "times": times, "errors": errors, "best": best, "ratio": times[best] / times["ours"],
    }  # fmt: skip


def report(entry):
    times, errors = entry["times"], entry["errors"]

    def cell(name):
        return f"{times[name]:,.1f} ({errors[name]:.0e})" if name in times else ""

    def ratio(a, b):
        return f"{times[a] / times[b]:.1f}x" if a in times else ""

    common.row(
        f"{entry['family']} {entry['label']}".strip(), entry["n"],
        "> 0" if entry["weighted"] else "0", cell("ours"),
        f"{entry['best']} {cell(entry['best'])}", f"**{entry['ratio']:.1f}x**",
        ratio("gradient", "ours"), ratio("spoiled", "clean"), ratio("paper", "ours"), cell("float32"),
    )  # fmt: skip


def batches(args):
    for family, make in workloads.FAMILIES.items():
        yield from (
            (family, "", partial(make, n=n, batch=args.batch or batch_size(family, n))) for n in args.sizes
        )
    yield from workloads.hard(args.corpus)
    yield from workloads.qps(args.corpus)


def main():
    families = [*workloads.FAMILIES, *HARD, *QPS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=families, default=families)
    parser.add_argument(
        "--sizes", nargs="+", type=int, default=[4, 8, 16, 50, 100, 700], help="of the first four"
    )
    parser.add_argument("--batch", type=int, help="for those, in place of a size that follows the order")
    parser.add_argument(
        "--corpus", type=Path, help="the folder of public problems, for contact, robot and mpc"
    )
    parser.add_argument(
        "--extras", nargs="*", choices=["gradient", "infeasible", "float32", "qpax"], default=[]
    )
    parser.add_argument("--json", type=Path, help="also write every figure here")
    parser.add_argument("--plot", type=Path, help="draw the ratios here")
    args = parser.parse_args()
    common.start("moreau", "daqp", "qpax")
    common.table(
        "batch", "n", "w", "ours", "best peer", "ratio", "with gradient", "1% infeasible", "paper", "float32"
    )
    entries, shape = [], None
    problems = [
        (f, label, make(np.random.default_rng(0))) for f, label, make in batches(args) if f in args.families
    ]
    # Batches of one shape are neighbours, and share what is compiled.
    problems.sort(key=lambda p: (p[0] not in workloads.FAMILIES, p[2][0].shape[::-1] if p[0] in HARD else ()))
    for family, label, problem in problems:
        if shape != (shape := [v.shape for v in problem]):
            jax.clear_caches()
        entries.append(measure(family, label, problem, args.extras))
        report(entries[-1])
    for weighted in False, True:
        if ratios := [e["ratio"] for e in entries if e["family"] in HARD and e["weighted"] == weighted]:
            mean = statistics.geometric_mean(ratios)
            print(
                f"\nHard and real rows at w {'>' if weighted else '='} 0:",
                f"least {min(ratios):.1f}x, geometric mean {mean:.1f}x",
            )
    if args.json:
        args.json.write_text(json.dumps(entries))
    if args.plot:
        import figure  # only now, since it needs matplotlib

        figure.draw(entries, args.plot)
    return any(not entry["errors"]["ours"] <= PASS for entry in entries)


if __name__ == "__main__":
    sys.exit(main())
