"""The options that every entry point takes."""

import operator
from typing import SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np

from wlcp_jax._arrays import PyTree, Values, is_traced
from wlcp_jax._driver.solving import Options
from wlcp_jax._entry import limits
from wlcp_jax._entry.conversion import Argument, ArrayLike, as_array, cast
from wlcp_jax._messages import more_digits
from wlcp_jax._methods.method import Iterative, Method
from wlcp_jax._methods.predictor_corrector import PredictorCorrector

Methods = Method | tuple[Method, ...] | None

DEFAULT_TOL = {"float32": 1e-5, "float64": 1e-8}
"""The defaults are loose enough for ill-conditioned problems, and ask for about half of float64's digits."""

_SMALLEST_TOL = 8
"""The least tolerance that is accepted, in epsilons. Evaluating a residual loses about that much."""


def read_options(
    method: Methods,
    tol: ArrayLike | None,
    max_iter: SupportsIndex | None,
    dtype: np.dtype,
    record: bool = False,
) -> Options:
    """Check the options, and fill in their defaults. With `record`, every iterate is to be kept."""
    methods = _check_methods(method, record)
    defaults = methods or (Method(),)
    tolerance = (
        min(m._tol or DEFAULT_TOL[dtype.name] for m in defaults) if tol is None else _check_tol(tol, dtype)
    )
    count = max(m._max_iter for m in defaults) if max_iter is None else _check_max_iter(max_iter)
    if record and is_traced(count):
        raise TypeError("max_iter sets the length of the history, so under jit it must be static")
    arguments: dict[str, PyTree] = dict(
        methods=tuple(_with_arguments(each, dtype) for each in methods),
        tol=Argument(cast(tolerance, dtype), "tol", 0),
        max_iter=Argument(cast(count, np.int32), "max_iter", 0),
    )
    return Options(**arguments, history_length=count + 1 if record else None)


def _with_arguments(method: Method, dtype: np.dtype) -> Method:
    """Wrap each parameter of a method as an `Argument`, so that it broadcasts with the batch."""
    parameters, structure = jax.tree.flatten(method, lambda v: v is not method)
    arguments = [Argument(cast(as_array("method", v), dtype), "method", 0) for v in parameters]
    return jax.tree.unflatten(structure, arguments)


def _check_methods(method: object, record: bool) -> tuple[Method, ...]:
    """Return the user's `method` as a tuple, which is empty for the default route.

    To `record` iterates, each method must be `Iterative`, and the default is `PredictorCorrector` alone.
    """
    if method is None:
        return (PredictorCorrector(),) if record else ()
    methods = tuple(method) if isinstance(method, tuple | list) and method else (method,)
    for each in methods:
        if not isinstance(each, Method):
            given = f"the class {each.__name__}; call it" if isinstance(each, type) else repr(each)
            raise TypeError(
                "method must be None, PredictorCorrector(), CentralPath(), Lemke(), Splitting(), "
                f"FullNewtonTheta(theta), FullNewtonSigma(sigma) or a tuple of those, but is {given}"
            )
        if record and not isinstance(each, Iterative):
            raise each._refusal("keeps no iterates for trace to record")
    return methods


def _check_tol(given: ArrayLike, dtype: np.dtype) -> Values:
    """Convert `tol` to an array and, unless it is traced, check that it is positive and within reach."""
    tol = as_array("tol", given)
    limits.check_batch(tol.shape)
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


def _check_max_iter(max_iter: SupportsIndex) -> PyTree:
    """Check that `max_iter` is an integer of 0 or more, and cap it to fit int32. A traced integer passes."""
    if (
        isinstance(max_iter, jax.Array)
        and is_traced(max_iter)
        and jnp.issubdtype(max_iter.dtype, jnp.integer)
    ):
        return max_iter
    try:
        if isinstance(max_iter, bool):
            raise TypeError
        count = operator.index(max_iter)
    except TypeError:
        raise TypeError(f"max_iter must be an integer, but is {max_iter!r}") from None
    if count < 0:
        raise ValueError(f"max_iter must be 0 or more, but is {max_iter}")
    return min(count, np.iinfo(np.int32).max)
