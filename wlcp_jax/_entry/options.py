"""The options that every entry point takes."""

import operator
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wlcp_jax._arrays import is_traced
from wlcp_jax._entry.arrays import Argument, as_array, cast
from wlcp_jax._messages import more_digits
from wlcp_jax._methods.base import Method
from wlcp_jax._methods.predictor_corrector import PredictorCorrector

_DEFAULT_TOL = {"float32": 1e-5, "float64": 1e-8}
"""Loose enough for ill-conditioned problems, and about half of float64's digits."""

_SMALLEST_TOL = 8
"""In epsilons; evaluating a residual loses about that much."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Options:
    method: Any
    tol: Any
    max_iter: Any
    history_length: int | None = field(default=None, metadata={"static": True})

    def of_task(self) -> dict[str, Any]:
        return dict(method=self.method, tol=self.tol, max_iter=self.max_iter)


def read_options(method: Method | None, tol: Any, max_iter: Any, dtype: Any, record: bool = False) -> Options:
    """Check the options, and fill in their defaults. With `record`, every iterate is to be kept."""
    if method is not None and not isinstance(method, Method):
        given = f"the class {method.__name__}; call it" if isinstance(method, type) else repr(method)
        raise TypeError(
            "method must be None, PredictorCorrector(), FullNewtonTheta(theta) or "
            f"FullNewtonSigma(sigma), but is {given}"
        )
    defaults = PredictorCorrector if method is None else method
    if method is not None:
        parameters, structure = jax.tree.flatten(method, lambda v: v is not method)
        arrays = [Argument(cast(as_array("method", v), dtype), "method", 0) for v in parameters]
        method = jax.tree.unflatten(structure, arrays)
    tol = (defaults._tol or _DEFAULT_TOL[dtype.name]) if tol is None else _check_tol(tol, dtype)
    max_iter = defaults._max_iter if max_iter is None else _check_max_iter(max_iter)
    if record and is_traced(max_iter):
        raise TypeError("max_iter sets the length of the history, so under jit it must be static")
    return Options(
        method=method,
        tol=Argument(cast(tol, dtype), "tol", 0),
        max_iter=Argument(cast(max_iter, np.int32), "max_iter", 0),
        history_length=max_iter + 1 if record else None,
    )


def _check_tol(tol: Any, dtype: Any) -> Any:
    tol = as_array("tol", tol)
    if is_traced(tol):
        return tol
    values, smallest = np.asarray(tol), _SMALLEST_TOL * np.finfo(dtype).eps
    if not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"tol must be positive and finite, but is {tol}")
    if np.any(values < smallest):
        raise ValueError(
            f"tol={tol} is out of reach in {dtype}, where the least is {smallest:.1e}{more_digits(dtype)}"
        )
    return tol


def _check_max_iter(max_iter: Any) -> Any:
    if (
        isinstance(max_iter, jax.Array)
        and is_traced(max_iter)
        and jnp.issubdtype(max_iter.dtype, jnp.integer)
    ):
        return max_iter
    try:
        count = operator.index(None if isinstance(max_iter, bool) else max_iter)  # type: ignore[arg-type]
    except TypeError:
        raise TypeError(f"max_iter must be an integer, but is {max_iter!r}") from None
    if count < 0:
        raise ValueError(f"max_iter must be 0 or more, but is {max_iter}")
    return min(count, np.iinfo(np.int32).max)
