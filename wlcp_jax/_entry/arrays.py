"""One value as people have it, turned into an array that means what its own library says."""

import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.typing import DTypeLike

from wlcp_jax._arrays import Values
from wlcp_jax._messages import warn
from wlcp_jax._systems.dense import MAX_ORDER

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
    """An array whose last `core` axes belong to one problem; the axes before them are the batch."""

    value: Values
    name: str
    core: int


def is_from(module: str, names: tuple[str, ...], value: object) -> bool:
    """Whether `value` is of one of those classes. A module that nobody imported has no instances."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in names))


def is_pandas(value: object) -> bool:
    return is_from("pandas", ("Series", "DataFrame"), value)


def is_sparse(value: object) -> bool:
    return scipy.sparse.issparse(value) or is_from("jax.experimental.sparse", ("JAXSparse",), value)


def refuse_if_too_large(name: str, order: int) -> None:
    if order > MAX_ORDER:
        raise ValueError(
            f"{name} needs a dense matrix of order {order:,}, and the limit is {MAX_ORDER:,}. Larger "
            "problems need a sparse matrix: a scipy.sparse one, or a jax BCOO"
        )


def as_array(name: str, value: Any, none: float | None = None) -> Values:
    """A NumPy or JAX array of real numbers, without copying where that is possible.

    A masked or missing entry becomes NaN. So does an entry that is `None`, unless `none` is given.
    """
    if is_sparse(value):
        refuse_if_too_large(name, math.isqrt(math.prod(value.shape)))
        value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
    if _records_gradient(value):
        warn(
            f"{name} is a torch tensor that requires a gradient, but backward() cannot see through JAX and "
            f"will miss this solve. Pass {name}.detach() if that is meant",
            UserWarning,
        )
    try:
        if value is None:
            raise TypeError("None is not a number")
        array = _convert(value, np.nan if none is None else none)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of real numbers, but is a "
            f"{type(value).__name__} that does not convert: {error}"
        ) from None
    if array.dtype.kind not in "fiub" and not jnp.issubdtype(array.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, but has dtype {array.dtype}")
    return array


def _convert(value: Any, none: float) -> Values:
    if isinstance(value, jax.Array):
        return value
    if hasattr(value, "__jax_array__"):
        return _convert(value.__jax_array__(), none)
    if _is_missing(value):
        return np.asarray(none if value is None else np.nan)
    if isinstance(value, list | tuple) and not set(map(type, value)) <= _PLAIN:
        parts = [_convert(part, none) for part in value]
        try:
            return np.asarray(parts)
        except jax.errors.TracerArrayConversionError:
            return jnp.asarray(parts)
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.where(value.mask, np.nan, _convert(value.data, none))
    if is_pandas(value):
        kinds = [getattr(kind, "numpy_dtype", kind) for kind in np.atleast_1d(value.dtypes)]
        if kinds and all(isinstance(kind, np.dtype) and kind.kind == "f" for kind in kinds):
            return value.to_numpy(np.result_type(*kinds), na_value=np.nan)
    if hasattr(value, "detach"):
        value = value.detach()  # a PyTorch tensor refuses conversion while it records gradients
    array = np.asarray(value)
    if array.dtype != object:
        return array
    entries = [_convert(entry, none) if _is_missing(entry) else entry for entry in array.flat]
    return np.array([entry if np.isscalar(entry) else float(entry) for entry in entries], float).reshape(
        array.shape
    )


def _records_gradient(value: Any) -> bool:
    if "torch" not in sys.modules:
        return False
    if isinstance(value, list | tuple):
        return not set(map(type, value)) <= _PLAIN and any(map(_records_gradient, value))
    return (
        is_from("torch", ("Tensor",), value)
        and value.requires_grad
        and sys.modules["torch"].is_grad_enabled()
    )


def _is_missing(value: object) -> bool:
    return value is None or value is getattr(sys.modules.get("pandas"), "NA", None)


def is_weak(value: object) -> bool:
    """Whether it holds only Python's own numbers, which have no say in the dtype."""
    if isinstance(value, list | tuple):
        return not value or is_weak(value[0])
    if not isinstance(value, jax.Array) and hasattr(value, "__jax_array__"):
        return is_weak(value.__jax_array__())
    return value is None or type(value) in _PLAIN or getattr(value, "weak_type", False)


def cast(array: Values | float, dtype: DTypeLike) -> Values:
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype and not array.weak_type else jnp.asarray(array, dtype)
    with np.errstate(over="ignore"):  # what overflows becomes that problem's status
        return np.asarray(array, dtype)
