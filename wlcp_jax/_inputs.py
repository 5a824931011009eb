"""Input as people have it, turned into arrays of one dtype or refused with a reason."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import JAXSparse

from wlcp_jax._systems.dense import MAX_ORDER

HOW_TO_ENABLE_FLOAT64 = (
    'call jax.config.update("jax_enable_x64", True) at start-up, or set JAX_ENABLE_X64=1, and pass '
    "float64 data"
)


def is_sparse(value: Any) -> bool:
    return scipy.sparse.issparse(value) or isinstance(value, JAXSparse)


def refuse_if_too_large(name: str, order: int) -> None:
    if order > MAX_ORDER:
        raise ValueError(
            f"{name} needs a dense matrix of order {order:,}, and the limit is {MAX_ORDER:,}. Larger "
            "problems need a sparse M: pass solve a scipy.sparse matrix or a jax BCOO"
        )


def as_array(name: str, value: Any) -> Any:
    """A NumPy or JAX array of real numbers, without copying where that is possible."""
    if not isinstance(value, jax.Array):
        if is_sparse(value):
            refuse_if_too_large(name, math.isqrt(math.prod(value.shape)))
            value = value.toarray() if scipy.sparse.issparse(value) else value.todense()
        elif hasattr(value, "detach"):
            value = value.detach()  # a PyTorch tensor refuses conversion while it records gradients
        elif isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
            value = np.ma.where(value.mask, np.nan, value).data
        try:
            value = _convert(value)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be a rectangular array of real numbers, but is a "
                f"{type(value).__name__} that does not convert: {error}"
            ) from None
    if value.dtype.kind not in "fiub" and not jnp.issubdtype(value.dtype, jnp.floating):
        raise TypeError(f"{name} must hold real numbers, but has dtype {value.dtype}")
    return value


def _convert(value: Any) -> Any:
    if value is None:
        raise TypeError("None is not a number")
    try:
        array = np.asarray(value)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(value)
    return array.astype(float) if array.dtype == object else array


def as_floats(**values: Any) -> list[Any]:
    """The values as arrays of their common floating dtype, float32 or float64.

    Integers and Python's own numbers and lists follow the other data, or else JAX's default.
    """
    arrays = [as_array(name, value) for name, value in values.items()]
    sizes = [
        array.dtype.itemsize
        for value, array in zip(values.values(), arrays, strict=True)
        if jnp.issubdtype(array.dtype, jnp.floating) and not _is_weak(value)
    ]
    dtype = jax.dtypes.canonicalize_dtype(np.float32 if max(sizes, default=8) <= 4 else np.float64)
    return [cast(array, dtype) for array in arrays]


def _is_weak(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return not value or _is_weak(value[0])
    return type(value) in (bool, int, float) or getattr(value, "weak_type", False)


def cast(array: Any, dtype: Any) -> Any:
    if isinstance(array, jax.Array):
        return array if array.dtype == dtype and not array.weak_type else jnp.asarray(array, dtype)
    with np.errstate(over="ignore"):  # what overflows becomes that problem's status
        return np.asarray(array, dtype)


def as_mask(name: str, value: Any) -> Any:
    mask = as_array(name, value)
    if mask.dtype != bool and mask.size:
        known = not isinstance(mask, jax.core.Tracer)
        if known and not np.isin(np.asarray(mask), (0, 1)).all():
            raise TypeError(f"{name} must be a mask of booleans, not indices, but has dtype {mask.dtype}")
    return mask.astype(bool)


def check_matrix(name: str, shape: tuple[int, ...], rows: int | str, columns: int | str) -> None:
    """Require `(..., rows, columns)`. A letter stands for any length, the same letter for the same."""
    fits = len(shape) >= 2 and all(
        isinstance(want, str) or want == got for want, got in zip((rows, columns), shape[-2:], strict=True)
    )
    if not fits or (rows == columns and shape[-1] != shape[-2]):
        raise ValueError(f"{name} must have shape (..., {rows}, {columns}), but has shape {shape}")


def check_vector(name: str, shape: tuple[int, ...], length: int, scalar: bool = False) -> None:
    if shape[-1:] == (length,) or (scalar and shape == ()):
        return
    either = "be a scalar or " if scalar else ""
    message = f"{name} must {either}have shape (..., {length}), but has shape {shape}"
    if shape[-2:] == (length, 1):
        message += f"; if it is a column vector, pass {name}.ravel() or {name}[..., 0]"
    raise ValueError(message)
