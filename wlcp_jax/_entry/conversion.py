"""Converts a number, a list or another library's array to NumPy or JAX, and preserves its meaning."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike

from wlcp_jax._arrays import Values, is_traced, library
from wlcp_jax._entry import limits
from wlcp_jax._messages import warn

_PLAIN = {bool, int, float}


class _Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


class _ConvertsToJax(Protocol):
    def __jax_array__(self) -> jax.Array: ...


ArrayLike = float | Sequence[object] | _Shaped | _ConvertsToJax
"""A number, nested lists, or an array of any library, dense or sparse."""


@dataclass(frozen=True)
class Argument:
    """An array whose last `core` axes belong to one problem; the axes before them are the batch.

    `given` is the array before `convert`, and `value` is the array after it. Error messages use the `name`.
    """

    given: Values
    name: str
    core: int
    convert: Callable[[Values], Values] = lambda given: given
    """Gives the array its final dtype and values, and keeps its shape.

    It may copy, so it is not called until the sizes of the whole call have been checked.
    """

    @cached_property
    def value(self) -> Values:
        return self.convert(self.given)


def is_from(module: str, names: tuple[str, ...], value: object) -> bool:
    """Whether `value` is an instance of a class with one of these `names` in `module`.

    This imports nothing, since a module that nobody has imported has no instances.
    """
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in names))


def is_pandas(value: object) -> bool:
    return is_from("pandas", ("Series", "DataFrame"), value)


def is_sparse(value: object) -> bool:
    return scipy.sparse.issparse(value) or is_from("jax.experimental.sparse", ("JAXSparse",), value)


def as_array(name: str, value: Any, none: float | None = None) -> Values:
    """Convert `value` to a NumPy or JAX array of real numbers, without copying where that is possible.

    A masked or missing entry becomes NaN. An entry that is `None` becomes `none`, or NaN if that is not
    given.
    """
    return as_array_with_dtypes(name, value, none)[0]


def as_array_with_dtypes(name: str, value: Any, none: float | None) -> tuple[Values, set[np.dtype]]:
    """Do as `as_array`, and also return the floating dtypes that `value` asks for.

    Integers, Python's own numbers and weakly typed arrays ask for none. A sparse matrix is made dense.
    """
    if is_sparse(value):
        limits.check_dense_order(name, math.isqrt(math.prod(value.shape)))
        value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
    try:
        if value is None:
            raise TypeError("None is not a number")
        nested = _unwrap(name, value, np.nan if none is None else none)
        parts = [part for part in jax.tree.leaves(nested, _is_plain) if not _is_plain(part)]
        array = nested if isinstance(nested, jax.Array) else library(is_traced(parts)).asarray(nested)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of real numbers, but is a "
            f"{type(value).__name__} that does not convert: {error}"
        ) from None
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, but has dtype {array.dtype}")
    strong = (part.dtype for part in parts if not getattr(part, "weak_type", False))
    return array, {_nearest_supported(dtype) for dtype in strong if jnp.issubdtype(dtype, jnp.floating)}


def _nearest_supported(dtype: np.dtype) -> np.dtype:
    """Map a floating dtype to float32, or to float64 if it is wider and JAX has 64-bit types enabled."""
    return jax.dtypes.canonicalize_dtype(np.float32 if dtype.itemsize <= 4 else np.float64)


def _unwrap(name: str, value: Any, none: float) -> Any:
    """Return the same nested lists, with only Python's numbers and arrays of NumPy and JAX in them."""
    if isinstance(value, jax.Array) or _is_plain(value):
        return value
    if isinstance(value, list | tuple):
        return [_unwrap(name, part, none) for part in value]
    if hasattr(value, "__jax_array__"):
        return _unwrap(name, value.__jax_array__(), none)
    if _is_missing(value):
        return none if value is None else math.nan
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.where(value.mask, np.nan, _unwrap(name, value.data, none))
    if is_pandas(value):
        kinds = [getattr(kind, "numpy_dtype", kind) for kind in np.atleast_1d(value.dtypes)]
        if kinds and all(isinstance(kind, np.dtype) and kind.kind == "f" for kind in kinds):
            return value.to_numpy(np.result_type(*kinds), na_value=np.nan)
    if is_from("torch", ("Tensor",), value):
        if value.requires_grad and sys.modules["torch"].is_grad_enabled():
            warn(
                f"{name} is a torch tensor that requires a gradient, but backward() cannot see through JAX "
                f"and will miss this solve. Pass {name}.detach() if that is meant",
                UserWarning,
            )
        value = value.detach()
    array = np.asarray(value)
    if array.dtype != object:
        return array
    entries = [_unwrap(name, entry, none) if _is_missing(entry) else entry for entry in array.flat]
    numbers = [entry if np.isscalar(entry) else float(entry) for entry in entries]
    return np.array(numbers, float).reshape(array.shape)


def _is_plain(value: object) -> bool:
    """Whether `value` is one of Python's own numbers, or a flat list or tuple of them."""
    return type(value) in _PLAIN or (isinstance(value, list | tuple) and set(map(type, value)) <= _PLAIN)


def _is_missing(value: object) -> bool:
    return value is None or value is getattr(sys.modules.get("pandas"), "NA", None)


def cast(array: Values | float, dtype: DTypeLike) -> Values:
    """Cast to `dtype`. A JAX array stays one and loses any weak type, and anything else becomes NumPy's."""
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype and not array.weak_type else jnp.asarray(array, dtype)
    with np.errstate(over="ignore"):  # what overflows becomes that problem's status
        return np.asarray(array, dtype)
