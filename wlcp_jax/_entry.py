"""What every entry point shares: its options, leading axes as `vmap`s, compilation, the warning."""

import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax import _derivative, _pipeline
from wlcp_jax._inputs import HOW_TO_ENABLE_FLOAT64, as_array, cast, check_vector
from wlcp_jax._methods.base import Method
from wlcp_jax._methods.predictor_corrector import PredictorCorrector
from wlcp_jax._results import Result, SolveWarning
from wlcp_jax._sharding import on_each_device
from wlcp_jax._systems.base import System
from wlcp_jax._task import Outcome, Task

_DEFAULT_TOL = {"float32": 1e-5, "float64": 1e-8}
"""Loose enough for ill-conditioned problems, and about half of float64's digits."""

_SMALLEST_TOL = 8
"""In epsilons; evaluating a residual loses about that much."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Argument:
    """An array whose last `core` axes belong to one problem; the axes before them are the batch."""

    value: Any
    name: str = field(metadata={"static": True})
    core: int = field(metadata={"static": True})


def vector(name: str, value: Any, length: int, scalar: bool = False) -> Argument:
    check_vector(name, value.shape, length, scalar)
    return Argument(value, name, min(value.ndim, 1))


def start_pair(start: Any, result: str, parts: str, dtype: Any) -> list[Any]:
    """The two arrays of a warm start. They have no say in the dtype of the result."""
    if not isinstance(start, tuple | list) or len(start) != 2:
        raise TypeError(f"start must be a {result} or a pair {parts}, but is a {type(start).__name__}")
    return [cast(as_array("start", part), dtype) for part in start]


class Options(NamedTuple):
    method: Any
    tol: Any
    max_iter: Any


def options(method: Method | None, tol: Any, max_iter: Any, dtype: Any) -> Options:
    """Check the options, and fill in their defaults."""
    if method is not None and not isinstance(method, Method):
        raise TypeError(
            "method must be None, PredictorCorrector(), FullNewtonTheta(theta) or "
            f"FullNewtonSigma(sigma), but is {method!r}"
        )
    defaults = PredictorCorrector if method is None else method
    if method is not None:
        parameters, structure = jax.tree.flatten(method, lambda v: v is not method)
        arrays = [Argument(cast(as_array("method", v), dtype), "method", 0) for v in parameters]
        method = jax.tree.unflatten(structure, arrays)
    tol = (defaults._tol or _DEFAULT_TOL[dtype.name]) if tol is None else _check_tol(tol, dtype)
    max_iter = defaults._max_iter if max_iter is None else _check_max_iter(max_iter)
    return Options(
        method, Argument(cast(tol, dtype), "tol", 0), Argument(cast(max_iter, np.int32), "max_iter", 0)
    )


def _check_tol(tol: Any, dtype: Any) -> Any:
    tol = as_array("tol", tol)
    if isinstance(tol, jax.core.Tracer):
        return tol
    values, smallest = np.asarray(tol), _SMALLEST_TOL * np.finfo(dtype).eps
    if not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"tol must be positive and finite, but is {tol}")
    if np.any(values < smallest):
        hint = f". For float64, {HOW_TO_ENABLE_FLOAT64}" if dtype == np.float32 else ""
        raise ValueError(f"tol={tol} is out of reach in {dtype}, where the least is {smallest:.1e}{hint}")
    return tol


def _check_max_iter(max_iter: Any) -> Any:
    if isinstance(max_iter, jax.core.Tracer) and jnp.issubdtype(max_iter.dtype, jnp.integer):
        return max_iter
    try:
        count = operator.index(None if isinstance(max_iter, bool) else max_iter)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"max_iter must be an integer, but is {max_iter!r}") from None
    if count < 0:
        raise ValueError(f"max_iter must be 0 or more, but is {max_iter}")
    return min(count, np.iinfo(np.int32).max)


class Posed(NamedTuple):
    """One problem of some model, stated as a WLCP."""

    system: System
    task: Task
    read: Callable[[Outcome], Any]
    """Makes the model's result from the outcome."""
    find: Callable[[Any, Task], Outcome] = _pipeline.solve


def call(pose: Callable[..., Posed], *arguments: Any, **static: Any) -> Any:
    """Pose, solve and read each problem of the batch, compiled and cached."""
    key = pose, tuple(static.items())
    if not _is_traced(arguments):
        result = _over_batch(_find_and_read, key, arguments)
        if not _is_traced(result.status) and (message := result._failures()):
            warnings.warn(message, SolveWarning, stacklevel=3)
        return result
    # Compiled apart, the solver is compiled once, whichever derivatives are then taken outside jit.
    outcome = _over_batch(_find, key, lax.stop_gradient(arguments))
    rank = outcome.status.ndim
    return _over_batch(
        _read, key, (*arguments, jax.tree.map(lambda v: Argument(v, "", v.ndim - rank), outcome))
    )


def _is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _find(pose: Callable[..., Posed], *values: Any) -> Outcome:
    posed = pose(*values)
    return posed.find(posed.system, posed.task)


def _read(pose: Callable[..., Posed], *values: Any) -> Result:
    posed = pose(*values[:-1])
    return posed.read(_derivative.attach(posed.system, posed.task, values[-1]))


def _find_and_read(pose: Callable[..., Posed], *values: Any) -> Result:
    posed = pose(*values)
    return posed.read(posed.find(posed.system, posed.task))


@partial(jax.jit, static_argnums=(0, 1))
def _over_batch(work: Callable[..., Any], key: tuple, tree: tuple) -> Any:
    pose = partial(key[0], **dict(key[1]))
    arguments, structure = jax.tree.flatten(tree, lambda node: isinstance(node, Argument))
    shapes = [a.value.shape[: a.value.ndim - a.core] for a in arguments]
    try:
        batch = np.broadcast_shapes(*shapes)
    except ValueError:
        listing = ", ".join(f"{a.name} has {s}" for a, s in zip(arguments, shapes, strict=True) if s)
        raise ValueError(f"the leading (batch) axes must broadcast together, but {listing}") from None

    def f(*values: Array) -> Any:
        return work(pose, *jax.tree.unflatten(structure, values))

    rank = len(batch)
    mapped = [[a == b for a, b in zip((-1,) * (rank - len(s)) + s, batch, strict=True)] for s in shapes]
    for axis in reversed(range(rank)):
        f = jax.vmap(f, [0 if axes[axis] else None for axes in mapped])

    def local(values: list[Array]) -> Any:
        # The other axes have length 1. Dropping them lets vmap see that the argument is shared.
        shared = ([axis for axis in range(rank) if not axes[axis]] for axes in mapped)
        return f(*map(jnp.squeeze, values, shared))

    padded = [jnp.expand_dims(a.value, range(rank - len(s))) for a, s in zip(arguments, shapes, strict=True)]
    return on_each_device(local, padded, rank)
