"""The stress run's verdicts on the derivatives of the cases of `hard_derivatives`."""

from functools import partial

import hard_derivatives
import jax
import numpy as np
from common import BATCH, TOL

import wlcp_jax as wlcp


def _both_modes(solve, arguments, changes, weights):
    """The change of each output, and by reverse mode the change of each argument's share of their sum."""
    _, forward, status = jax.linearize(solve, *arguments, has_aux=True)
    usable = (status == wlcp.Status.SOLVED) | (status == wlcp.Status.INACCURATE)
    masked = tuple(jax.vmap(jax.numpy.where, (0, 0, None))(usable, v, 0) for v in weights)
    return forward(*changes), jax.linear_transpose(forward, *arguments)(masked), status


_jitted_modes = jax.jit(_both_modes, static_argnums=0)


def derivative_verdicts(rng, case, dtype="float64", jit=False):
    count, size = len(case.size), np.where(case.size > 1e-12, case.size, 1)
    compared = [(i, v.reshape(count, -1)) for i, v in enumerate(case.expected) if v is not None]
    arguments, changes = (tuple(v.astype(dtype) for v in vs) for vs in (case.arguments, case.changes))
    shapes = jax.eval_shape(case.solve, *arguments)[0]
    scales = {i: np.maximum(np.abs(v).max(axis=1), hard_derivatives.ZERO * size) for i, v in compared}
    # Reverse mode gives one number for a shared array, so it is checked on one output of one problem too.
    pulled, _ = compared[rng.integers(len(compared))]
    shared = any(v.any() and v.shape[:1] != (count,) for v in changes)
    chosen = np.arange(count) == rng.integers(count) if shared else np.ones(count, bool)
    weights = [np.zeros(v.shape) for v in shapes]
    weights[pulled] = (rng.standard_normal(shapes[pulled].shape).T * chosen).T
    scaled = tuple((v / unit).astype(dtype) for v, unit in zip(weights, case.units, strict=True))
    found, gradients, status = (_jitted_modes if jit else _both_modes)(case.solve, arguments, changes, scaled)

    misses = [
        np.abs((np.asarray(found[i]) / case.units[i]).reshape(count, -1) - v).max(axis=1) / scales[i]
        for i, v in compared
    ]
    # The limit in a zero weight may be NaN. Where that weight stands still, it is counted apart.
    in_w = case.place_of_w % len(arguments)
    is_idle = np.isnan(gradients[in_w]) & (arguments[in_w] == 0) & (changes[in_w] == 0)
    gradients = [np.where(is_idle, 0, g) if i == in_w else g for i, g in enumerate(gradients)]
    products = [np.asarray(g, float) * v for g, v in zip(gradients, changes, strict=True)]
    slope = sum(v.reshape(count, -1).sum(axis=1) if len(v) == count else chosen * v.sum() for v in products)
    weights = weights[pulled].reshape(count, -1)
    reverse = np.abs(slope - (weights * dict(compared)[pulled]).sum(axis=1))
    misses.append(reverse / (np.abs(weights).sum(axis=1) * scales[pulled] + 1e-300))
    allowed = hard_derivatives.LIMIT[dtype] * np.maximum(case.condition / hard_derivatives.CONDITION, 1)
    for code, miss, limit, idle in zip(
        status.tolist(), np.max(misses, axis=0), allowed, is_idle, strict=True
    ):
        status = wlcp.Status(code)
        if status == wlcp.Status.INACCURATE:
            limit *= TOL[dtype] ** -0.25  # as much as its tolerance is looser
        wrong = status in (wlcp.Status.SOLVED, wlcp.Status.INACCURATE) and not miss <= limit
        yield "false derivative" if wrong else status.name if code else "NaN in w" if idle.any() else "ok"


DERIVATIVES = {
    **{
        form: (partial(hard_derivatives.lcp, form=form), hard_derivatives.LCP_KINDS)
        for form in ("plain", "free", "boxed")
    },
    "sparse": (partial(hard_derivatives.lcp, form="sparse"), ("non_symmetric", "nearly_skew", "units")),
    **{
        f"low_rank_{form}": (
            partial(hard_derivatives.lcp, form=form, rank=3),
            hard_derivatives.LOW_RANK_KINDS,
        )
        for form in ("plain", "boxed")
    },
    "qp": (hard_derivatives.qp, hard_derivatives.QP_KINDS),
    "general": (hard_derivatives.general, ("lp", "qp")),
    "market": (hard_derivatives.market, hard_derivatives.MARKET_KINDS),
}


def derivative_case(rng, model, shape, kind, weighted, shared, dtype="float64", count=BATCH):
    return DERIVATIVES[model][0](rng, *shape, kind, weighted, shared, count, float(np.finfo(dtype).eps))
