"""The words for failures and summaries."""

import inspect
import warnings
from typing import Any

import jax
import numpy as np

from wlcp_jax._arrays import PyTree, Values, is_traced
from wlcp_jax._status import Fault, Status, decode

_LISTED = 5
"""Problems named for each kind of failure, and entries shown of a vector."""

_ADVICE = {
    Status.INFEASIBLE: "no x >= 0 has Mx + q >= 0, or with bounds, no x within them gives s the signs that "
    "they need. `certificate` is a y for which y'(Mx + q) < 0 at every such x; check the "
    "rows where it is not zero",
    Status.MAX_ITERATIONS: "the iteration limit was reached. Raise max_iter or loosen tol; with one "
    "of the paper's methods, try the default method, which also detects infeasibility",
    Status.STALLED: "the iterates stopped improving. The problem may be ill-conditioned, or on the edge "
    "of feasibility; positive weights need a strictly feasible point",
    Status.INACCURATE: "the answer passes the usual normwise test, but some row misses tol, by as much as "
    "`residual` says. It is usable and has its derivative",
    Status.NOT_MONOTONE: "M is not monotone (x'Mx < 0 for some x), so no solution is guaranteed. "
    "Check the signs of its rows, or add a multiple of the identity",
    Status.NO_INTERIOR: "positive weights need a strictly feasible point, and there is none: s is "
    "forced to 0 where `certificate` y is positive, and x where M'y is negative. Set those weights "
    "to 0, or raise q",
    Status.LINEAR_SOLVE_FAILED: "the Krylov solver did not converge on this sparse matrix. It is used only "
    "if the pattern is traced or its factor too large, so make the indices outside jit. Or check that it "
    "is monotone, add a small multiple of the identity, or pass it as a dense array",
}

_FAULTS = {
    Fault.NOT_FINITE: "the data has a NaN or an infinite value",
    Fault.NEGATIVE_WEIGHT: "a weight is negative; w must be 0 or more",
    Fault.BAD_START: "start has a NaN or an infinite value, or for the paper's methods a negative one",
    Fault.BAD_PARAMETER: "tol, theta, sigma or rho is out of range",
    Fault.SIGMA_START: "the sigma rule divides by sum(x0 * s0) - sum(w), which this start makes too "
    "small. Scale the start, or leave it out",
    Fault.NEGATIVE_UTILITY: "buyer {index} has a negative utility",
    Fault.NEGATIVE_BUDGET: "buyer {index} has a negative budget",
    Fault.BAD_SUPPLY: "the supply of good {index} is not positive. Leave that good out",
    Fault.INDIFFERENT_BUYER: "buyer {index} has a budget but values no good, so cannot spend it. "
    "Set that budget to 0",
    Fault.BAD_BOUND: "row {index} has a NaN bound, a lower bound of +inf or an upper bound of -inf",
    Fault.CROSSED_BOUNDS: "the lower bound at index {index} is above the upper one. If it is not "
    "given, the lower bound is 0; pass lower=None for none",
    Fault.DEPENDENT_EQUATIONS: "the equations or the columns of R are dependent, or the problem is not "
    "monotone",
    Fault.OUTSIDE_METHOD: "the method does not take this problem. Lemke() needs w = 0, and on a QP "
    "CentralPath() needs a positive diagonal in P. Use the default method, or PredictorCorrector()",
    Fault.GAVE_UP: "the method ended without an answer that passes the test. It has no safeguards, and "
    "cannot prove that there is none. Use the default method, or add PredictorCorrector() in a tuple",
}

_BAD_PARAMETERS = {
    "penalty": "the penalty of row {index} is negative or NaN",
    "free": "entry {index} is free, but its cone has more than one entry",
    "mu": "the friction of contact {index} is negative or not finite",
    "F": "entry {index} of F is not finite at the start. Choose another x0, or bounds that keep it so",
    "parameters": "the layer's value {index} has a NaN, an infinity, or a sign that its parameter forbids",
}
"""Stored results have no room for more kinds of fault, so these are told apart by their argument."""


def warn(message: str, category: type[Warning]) -> None:
    """A warning at the user's line, however deep in the package it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(("wlcp_jax.", "contextlib")):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _local(values: Any) -> np.ndarray:
    """The values on the host. Those that lie on another host read as 0, which means solved."""
    if getattr(values, "is_fully_addressable", True):
        return np.asarray(jax.device_get(values))
    whole = np.zeros(values.shape, values.dtype)
    for shard in values.addressable_shards:
        whole[shard.index] = shard.data
    return whole


def failures(status: Values, fault: Values, advice: dict[Status, str], dtype: np.dtype) -> str:
    """Which problems failed, why and what to try; empty if none did."""
    status = _local(status)
    if not status.any():
        return ""
    fault, lines = _local(fault), []
    kinds = sorted(set(zip(status[status != 0].tolist(), fault[status != 0].tolist(), strict=True)))
    for code, cause in kinds[: 2 * _LISTED]:
        if code == Status.INVALID_INPUT or cause == Fault.GAVE_UP:
            kind, argument, index = decode(cause)
            words = _BAD_PARAMETERS.get(argument or "") if kind == Fault.BAD_PARAMETER else None
            reason = (words or _FAULTS[kind]).format(index=index) + (
                f": check `{argument}`" if argument else ""
            )
        else:
            reason = (_ADVICE | advice)[Status(code)]
        if code in (Status.STALLED, Status.INACCURATE) and cause != Fault.GAVE_UP:
            reason += f". {_precision(dtype)}"
        if code in (Status.INFEASIBLE, Status.UNBOUNDED) and (way_out := more_digits(dtype)):
            reason += f". In float32, a condition of 1e6 cannot be told from singular{way_out}"
        lines.append(f"{Status(code).name}{_places((status == code) & (fault == cause))}: {reason}.")
    if len(kinds) > len(lines):
        lines.append("See `status` for the rest.")
    if status.ndim == 0:
        return f"The problem was not solved. {lines[0]}"
    return "\n  ".join([f"{np.count_nonzero(status)} of {status.size} problems were not solved.", *lines])


def more_digits(dtype: np.dtype) -> str:
    """A sentence on how to get float64, where that is a way out. A TPU has none."""
    if dtype != np.float32 or jax.default_backend() == "tpu":
        return ""
    return (
        '. For float64, call jax.config.update("jax_enable_x64", True) at start-up, or set '
        "JAX_ENABLE_X64=1, and pass float64 data"
    )


def _precision(dtype: np.dtype) -> str:
    remedy = f"Loosen tol, or rescale the data{more_digits(dtype)}"
    return f"The precision of {dtype} may be too low to decide it. {remedy}"


def _places(mask: np.ndarray) -> str:
    if mask.ndim == 0:
        return ""
    places = np.argwhere(mask)
    names = [str(p[0] if len(p) == 1 else tuple(p)) for p in places[:_LISTED].tolist()]
    more = f" and {len(places) - _LISTED} more" if len(places) > _LISTED else ""
    return f" at index {', '.join(names)}{more}"


def summary(name: str, fields: dict[str, PyTree]) -> str:
    """A few lines on a result. Batches and traced results show shapes in place of values."""
    shown = {key: value for key, value in fields.items() if not key.startswith("_")}
    status = shown.get("status")
    if not _has_values(status) or not np.issubdtype(np.asarray(status).dtype, np.integer):
        return f"{name}({', '.join(f'{key}={_shape(value)}' for key, value in shown.items())})"
    status, iterations, residual = (
        np.asarray(shown.pop(key)) for key in ("status", "iterations", "residual")
    )
    if status.size == 0:
        return f"{name}: an empty batch {status.shape}"
    codes, counts = np.unique(status, return_counts=True)
    names = [Status(code).name if code in set(Status) else str(code) for code in codes]
    if status.ndim == 0:
        head = f"{name}: {names[0]}, iterations {iterations}"
        if residual < np.finfo(np.float32).max:  # or else no answer was tested
            head += f", residual {residual:.1e}"
    else:
        tally = ", ".join(f"{count} {word}" for count, word in zip(counts, names, strict=True))
        head = f"{name}: batch {status.shape}, {tally}, iterations {iterations.min()} to {iterations.max()}"
        if (status == 0).any():
            head += f", residual of the solved up to {residual[status == 0].max():.1e}"
    lines = [head]
    for key, value in shown.items():
        if key in ("certificate", "ray") and not status.any():
            continue
        if status.ndim == 0 and _has_values(value) and (value.ndim <= 1 or value.size <= 2 * _LISTED):
            text = np.array2string(
                np.asarray(value), max_line_width=200, precision=6, prefix=f"  {key}: ", threshold=2 * _LISTED
            )
        else:
            text = _shape(value)
        lines.append(f"  {key}: {text}")
    return "\n".join(lines)


def _has_values(value: object) -> bool:
    if is_traced(value):
        return False
    return isinstance(value, np.ndarray | np.generic) or getattr(value, "is_fully_addressable", False)


def _shape(value: PyTree) -> str:
    return f"{value.dtype}{list(value.shape)}" if hasattr(value, "dtype") else repr(value)
