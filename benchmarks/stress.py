"""Solve random hard problems of every model, and check each result independently.

Exits with 1 on any false status, and on any WLCP left unsolved in float64. Half of the WLCP batches
have a matrix for each problem and half share one, so both paths are tried.
"""

import argparse
import itertools
import sys
from collections import Counter, defaultdict
from functools import partial

import common
import hard_cones
import hard_derivatives
import hard_edges
import hard_limits
import hard_models
import hard_problems
import hard_scales
import hard_soft
import jax
import no_solution
import numpy as np
from common import BATCH, TOL, each
from derivative_checks import DERIVATIVES, derivative_case, derivative_verdicts

import wlcp_jax as wlcp

PASS = {"float64": 1e-6, "float32": 1e-3}
LARGE_BATCH = 200  # small problems then run with the batch last
NO_INTERIOR_SHARE, SCALES_SHARE, LIMITS_SHARE = 0.9, 0.97, 0.95
SIZES = {1: 0.04, 2: 0.14, 3: 0.14, 5: 0.2, 10: 0.2, 25: 0.18, 60: 0.08, 200: 0.02}  # order: share


def solvable_batch(rng, kind, weights, n, shared, count=BATCH):
    matrices = [hard_problems.matrix(rng, kind, n) for _ in range(1 if shared else count)]
    pairs = [hard_problems.solvable(rng, matrices[i % len(matrices)], weights) for i in range(count)]
    return matrices[0] if shared else np.stack(matrices), *map(np.stack, zip(*pairs, strict=True))


def infeasible_batch(rng, kind, n, count=BATCH):
    problems = [hard_problems.infeasible(rng, kind, n) for _ in range(count)]
    return tuple(map(np.stack, zip(*problems, strict=True)))


def solvable_verdicts(M, q, w, dtype="float64", solve=wlcp.solve):
    for i, result in enumerate(each(solve(*(v.astype(dtype) for v in (M, q, w))))):
        right = common.wlcp_error(M if M.ndim == 2 else M[i], q[i], w[i], result.x) <= PASS[dtype]
        right &= np.allclose(result.x * result.s, w[i], rtol=TOL[dtype], atol=0)
        yield hard_models.verdict(result, lambda right=right: right)


def infeasible_verdicts(M, q, w, dtype="float64", solve=wlcp.solve):
    for i, result in enumerate(each(solve(*(v.astype(dtype) for v in (M, q, w))))):
        y = result.certificate
        proved = y.min() >= 0 and q[i] @ y < 0 and (y @ M[i]).max() <= PASS[dtype] * -(q[i] @ y)
        yield hard_models.verdict(
            result, lambda: False, {wlcp.Status.INFEASIBLE: lambda proved=proved: proved}
        )


def boxed_batch(rng, kind, weights, n, count=BATCH):
    matrices = [hard_problems.matrix(rng, kind, n) for _ in range(count)]
    return tuple(
        map(np.stack, zip(*((M, *hard_problems.boxed(rng, M, weights)) for M in matrices), strict=True))
    )


def infeasible_boxed_batch(rng, kind, n, count=BATCH):
    """Infeasible problems, with their variables shifted and some of them turned around."""
    M, q, w = infeasible_batch(rng, kind, n, count)
    sign, bound = rng.choice([-1.0, 1], q.shape), rng.uniform(-1, 1, q.shape)
    M = sign[..., None] * M * sign[:, None]
    q = sign * q - np.einsum("bij,bj->bi", M, bound)
    return M, q, w, np.where(sign > 0, bound, -np.inf), np.where(sign > 0, np.inf, bound)


def boxed_verdicts(batch, dtype="float64", feasible=True, solve=wlcp.solve, given=None):
    """`given` is the matrix that `solve` takes, if that is not the rounded one of the batch."""
    M, *vectors = (v.astype(dtype) for v in batch)
    M, q, w, lower, upper = batch = M if given is None else given, *vectors
    for i, result in enumerate(each(solve(M, q, w, lower=lower, upper=upper))):
        x, y = result.x, result.certificate
        if feasible:
            right = ((lower[i] <= x) & (x <= upper[i])).all()
            right &= common.box_error(*(v[i].astype(float) for v in batch), x) <= PASS[dtype]
            yield hard_models.verdict(result, lambda right=right: right)
        else:
            sign, bound = (
                np.where(lower[i] > -np.inf, 1, -1),
                np.where(lower[i] > -np.inf, lower[i], upper[i]),
            )
            gap = -y @ (q[i] + M[i] @ bound)
            proved = (sign * y).min() >= 0 and gap > 0 and (sign * (y @ M[i])).max() <= PASS[dtype] * gap
            yield hard_models.verdict(
                result, lambda: False, {wlcp.Status.INFEASIBLE: lambda proved=proved: proved}
            )


def low_rank_verdicts(rng, n, r, kind, form, weights, dtype="float64", count=BATCH):
    """The matrix is formed only for the checks."""
    shared = form == "one M"
    parts = [hard_problems.low_rank(rng, kind, n, r) for _ in range(1 if shared else count)]
    G, d = map(np.stack, zip(*parts, strict=True))
    if form == "infeasible":  # the sum of the first two rows is a negative constant
        G[:, 1], d[:, :2] = -G[:, 0], 0
    M, given = G @ G.mT + hard_derivatives.diag(d), wlcp.LowRank(G.astype(dtype), d.astype(dtype))
    generate = hard_problems.boxed if form == "boxed" else hard_problems.solvable
    q, *rest = map(np.stack, zip(*(generate(rng, M[i % len(M)], weights) for i in range(count)), strict=True))

    def solve(_, *vectors, **bounds):
        return wlcp.solve(given, *vectors, **bounds)

    if form == "boxed":
        G, d = np.float64(given.factor), np.float64(given.diagonal)
        return boxed_verdicts((M, q, *rest), dtype, solve=solve, given=G @ G.mT + hard_derivatives.diag(d))
    if form == "infeasible":
        q[:, 1] = -q[:, 0] - rng.uniform(0.1, 1, count)
        return infeasible_verdicts(M, q, *rest, dtype, solve)
    return solvable_verdicts(M[0] if shared else M, q, *rest, dtype, solve)


def model_verdicts(solve, generate, rng, options, dtype, count=BATCH):
    problems, verdicts = zip(*(generate(rng, *options, TOL[dtype]) for _ in range(count)), strict=True)
    results = solve(*(np.stack(arrays).astype(dtype) for arrays in zip(*problems, strict=True)))
    return [verdict(result) for verdict, result in zip(verdicts, each(results), strict=True)]


def _as_given(batch, dtype):
    """An answer is judged by the data that the solver got. Rounding that data is a change of the problem."""
    return (v.astype(dtype).astype(float) for v in batch)


def _solvable(rng, options, dtype):
    n, kind, weights, shared = options
    return solvable_verdicts(*_as_given(solvable_batch(rng, kind, weights, n, shared), dtype), dtype)


def _infeasible(rng, options, dtype):
    return infeasible_verdicts(*infeasible_batch(rng, options[1], options[0]), dtype)


def _lemke(rng, options, dtype):
    problems = [hard_problems.NOT_MONOTONE[options[1]](rng, options[0]) for _ in range(BATCH)]
    M, q = map(np.stack, zip(*problems, strict=True))
    return solvable_verdicts(M, q, np.zeros_like(q), dtype)


def _boxed(rng, options, dtype):
    n, kind, weights = options
    if weights == "infeasible":
        return boxed_verdicts(infeasible_boxed_batch(rng, kind, n), dtype, feasible=False)
    return boxed_verdicts(boxed_batch(rng, kind, weights, n), dtype)


def _lanes(rng, options, dtype):
    n, kind, (form, weights) = options
    if form == "boxed":
        return boxed_verdicts(boxed_batch(rng, kind, weights, n, LARGE_BATCH), dtype)
    return solvable_verdicts(*solvable_batch(rng, kind, weights, n, form == "one M", LARGE_BATCH), dtype)


def _low_rank(rng, options, dtype):
    *shape_and_kind, form = options
    return low_rank_verdicts(rng, *shape_and_kind, *form, dtype)


def _of_cones(verdicts, *fixed):
    """The sizes of the cones, or of the contacts, are spread over the first options."""
    return lambda rng, options, dtype: verdicts(rng, options[:-2], *fixed, *options[-2:], dtype)


def _friction(rng, options, dtype):
    return hard_cones.friction_verdicts(rng, *options, dtype)


def _model(solve, generate):
    return lambda rng, options, dtype: model_verdicts(solve, generate, rng, options, dtype)


def unsolvable_verdicts(rng, model, n, kind, units, dtype="float64", far=True, count=BATCH):
    """From a start far along the ray, or from none."""
    solve, arguments, start, truth = no_solution.MODELS[model](rng, n, kind, units, count, dtype)
    start = tuple((v * far).astype(dtype) for v in start)
    for status in map(wlcp.Status, solve(*(v.astype(dtype) for v in arguments), start=start).status.tolist()):
        undecided = status in (wlcp.Status.STALLED, wlcp.Status.MAX_ITERATIONS)
        yield "ok" if status == truth else status.name if undecided else f"false {status.name}"


def _far_start(rng, options, dtype):
    n, (model, kind), units = options
    return unsolvable_verdicts(rng, model, n, kind, units, dtype)


def _no_interior(rng, options, dtype):
    n, model, units = options
    return unsolvable_verdicts(rng, model, n, "no_interior", units, dtype, far=False)


def family_verdicts(rng, family, dtype="float64", count=BATCH):
    cases = [hard_scales.FAMILIES[family](rng, dtype) for _ in range(count)]
    results = each(hard_scales.solve(cases, dtype))
    return [hard_scales.verdict(case, result, dtype) for case, result in zip(cases, results, strict=True)]


def _scales(rng, options, dtype):
    return family_verdicts(rng, options[0], dtype)


def _limits(rng, options, dtype):
    return hard_limits.verdicts(rng, options[0], dtype, BATCH)


def _edges(rng, options, dtype):
    return hard_edges.verdicts(rng, *options, dtype, BATCH)


def _derivatives(model, count, *shapes):
    """A group. Its first shape is also run under `jit`."""

    def verdicts(rng, options, dtype):
        *shape, jit, kind, weighted, shared = options
        case = derivative_case(rng, model, shape, kind, weighted, shared, dtype)
        return derivative_verdicts(rng, case, dtype, jit)

    runs = [(*shapes[0], True), *((*shape, False) for shape in shapes)]
    return verdicts, count, dict.fromkeys(runs, 1 / len(runs)), (DERIVATIVES[model][1], *[(False, True)] * 2)


RAYS = [*itertools.product(no_solution.MODELS, ("infeasible", "no_interior")), ("qp", "unbounded")]
FORMS = [
    *itertools.product(("many M", "one M"), hard_problems.WEIGHTS),
    *itertools.product(("boxed",), hard_problems.BOXED_WEIGHTS),
]
SOFT = hard_soft.KINDS, hard_soft.TWISTS
CONES, LONG_CONES = (
    dict(zip(hard_cones.LAYOUTS, (0.45, 0.45, 0.1), strict=True)),
    {hard_cones.LAYOUTS[1] * 12: 1},
)
OF_CONES = hard_problems.MATRICES, hard_cones.WEIGHTS
SMOOTH_CONES = ("definite", "low_rank", "non_symmetric"), ("zero", "mixed", "positive")
ORDERS = {(n,): share for n, share in SIZES.items()}
GROUPS = {  # the verdicts on a batch, the count of problems, each shape's share, and the variations
    "solvable": (_solvable, 200_000, ORDERS, (hard_problems.MATRICES, hard_problems.WEIGHTS, (False, True))),
    "infeasible": (_infeasible, 10_000, ORDERS, (hard_problems.MATRICES,)),
    "boxed": (
        _boxed,
        40_000,
        {(2,): 0.3, (8,): 0.4, (30,): 0.3},
        (hard_problems.MATRICES, (*hard_problems.BOXED_WEIGHTS, "infeasible")),
    ),
    "lanes": (_lanes, 15_000, {(3,): 0.4, (8,): 0.4, (9,): 0.2}, (hard_problems.MATRICES, FORMS)),
    "low_rank": (
        _low_rank,
        12_600,
        {(6, 9): 1 / 3, (30, 2): 1 / 3, (120, 10): 1 / 3},
        (hard_problems.DIAGONALS, (*FORMS, ("infeasible", "zero"), ("infeasible", "mixed"))),
    ),
    "lemke": (_lemke, 12_000, {(6,): 1 / 3, (24,): 1 / 3, (50,): 1 / 3}, (hard_problems.NOT_MONOTONE,)),
    "qp": (
        _model(wlcp.solve_qp, hard_models.qp),
        112_000,
        {(2, 5): 0.4, (6, 14): 0.4, (20, 36): 0.2},
        (hard_models.QP_KINDS, hard_models.TWISTS),
    ),
    "soft": (_model(hard_soft.solve, hard_soft.qp), 28_000, {(3, 6): 0.5, (12, 20): 0.5}, SOFT),
    "factor_qp": (_model(partial(hard_soft.solve, factored=True), hard_soft.qp), 8_400, {(40, 3): 1}, SOFT),
    "general": (
        _model(wlcp.solve_general, hard_models.general),
        60_000,
        {(5, 2): 0.6, (16, 7): 0.4},
        (hard_models.GENERAL_KINDS, hard_models.TWISTS),
    ),
    "market": (
        _model(wlcp.fisher_market, hard_models.market),
        30_000,
        {(3, 4): 0.6, (20, 8): 0.4},
        (hard_models.MARKET_KINDS,),
    ),
    "cones": (_of_cones(hard_cones.verdicts, "dense"), 35_000, CONES, OF_CONES),
    "rank_cones": (_of_cones(hard_cones.verdicts, "low_rank"), 3_500, {hard_cones.LAYOUTS[1]: 1}, OF_CONES),
    "sparse_cones": (_of_cones(hard_cones.verdicts, "sparse"), 1_750, LONG_CONES, OF_CONES),
    "friction": (_friction, 12_000, {(4, 3): 0.5, (10, 2): 0.5}, (hard_cones.FRICTIONS, (True, False))),
    "far_start": (_far_start, 100_000, {(2,): 0.3, (4,): 0.4, (10,): 0.3}, (RAYS, no_solution.UNITS)),
    "no_interior": (_no_interior, 18_000, {(4,): 0.5, (10,): 0.5}, (no_solution.MODELS, no_solution.UNITS)),
    "scales": (_scales, 20_000, {(): 1}, (hard_scales.FAMILIES,)),
    "derivative_limits": (_limits, 20_000, {(): 1}, (hard_limits.FAMILIES,)),
    "derivative_edges": (_edges, 8_000, {(): 1}, (hard_edges.FAMILIES, (False, True))),
    "derivative_plain": _derivatives("plain", 8400, (8,), (30,)),
    "derivative_free": _derivatives("free", 2800, (8,)),
    "derivative_boxed": _derivatives("boxed", 4200, (8,), (30,)),
    "derivative_sparse": _derivatives("sparse", 1200, (300,)),
    "derivative_low_rank_plain": _derivatives("low_rank_plain", 3000, (8,), (30,)),
    "derivative_low_rank_boxed": _derivatives("low_rank_boxed", 2000, (12,)),
    "derivative_cones": (_of_cones(hard_cones.derivative_verdicts, "dense"), 4_500, CONES, SMOOTH_CONES),
    "derivative_qp": _derivatives("qp", 7200, (5, 12), (16, 36)),
    "derivative_general": _derivatives("general", 1600, (6, 3)),
    "derivative_market": _derivatives("market", 1600, (6, 4)),
}


def run(group, dtype, fraction, seed):
    """The tally of a group's verdicts. Each variation that has any but "ok" is printed."""
    verdicts, count, shapes, variations = GROUPS[group]
    variations, tallies = itertools.cycle(itertools.product(*variations)), defaultdict(Counter)
    for shape, share in shapes.items():
        for index in range(round(fraction * count * share / BATCH)):
            options = *shape, *next(variations)
            found = list(verdicts(np.random.default_rng([seed, *shape, index]), options, dtype))
            tallies[options[len(shape) :]].update(found)
            if false := {i: verdict for i, verdict in enumerate(found) if verdict.startswith("false")}:
                print(f"  {group} {options}, batch {index}: {false}", flush=True)
        jax.clear_caches()  # each shape's code takes memory maps, of which a process has few
    for variation, tally in tallies.items():
        if set(tally) != {"ok"}:
            print(f"  {group} {variation}: {dict(tally)}", flush=True)
    return sum(tallies.values(), Counter())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    names = [*GROUPS, "derivative", "derivative_low_rank"]
    parser.add_argument(
        "--groups", nargs="+", choices=names, default=list(GROUPS), help="or their first words"
    )
    parser.add_argument("--dtypes", nargs="+", choices=TOL, default=list(TOL))
    parser.add_argument("--fraction", type=float, default=1.0, help="of the full run")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    common.start()
    groups = [group for name in args.groups for group in GROUPS if group.startswith(name)]
    failed = False
    for dtype, group in itertools.product(args.dtypes, groups):
        tally = run(group, dtype, args.fraction, args.seed)
        print(
            f"{dtype} {group}: {dict(tally)}, {1 - tally['ok'] / max(tally.total(), 1):.3%} not ok",
            flush=True,
        )
        failed |= group == "no_interior" and tally["ok"] < NO_INTERIOR_SHARE * tally.total()
        held = tally.total() - tally["beyond the dtype"]
        failed |= group == "scales" and tally["ok"] < SCALES_SHARE * held
        failed |= (
            group in ("derivative_limits", "derivative_edges") and tally["ok"] < LIMITS_SHARE * tally.total()
        )
        failed |= any(verdict.startswith("false") for verdict in tally)
        failed |= (
            dtype == "float64"
            and group in ("solvable", "infeasible", "boxed", "lanes", "low_rank", "lemke")
            and set(tally) != {"ok"}
        )
    return failed


if __name__ == "__main__":
    sys.exit(main())
