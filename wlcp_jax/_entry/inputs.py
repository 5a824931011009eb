"""The arrays of one call: converted to one dtype, and checked against each other as they are read."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from wlcp_jax._arrays import PyTree, Values, is_traced, library
from wlcp_jax._entry import limits
from wlcp_jax._entry.conversion import Argument, ArrayLike, as_array, as_array_with_dtypes, cast, is_sparse
from wlcp_jax._entry.labels import Labels, labels_of
from wlcp_jax._entry.sparse_input import argument, coordinates

INFINITE = 1e20
"""A bound this large means no bound, as in most problem files."""

_ABSENT = {
    "lower": -INFINITE,
    "bounds[0]": -INFINITE,
    "upper": INFINITE,
    "bounds[1]": INFINITE,
    "penalty": INFINITE,
}
"""For the arguments that may be `None`, the value that it stands for, as the whole or as one entry."""

_SQUARE = "M", "P"
"""The matrices that are factored whole, and whose order is therefore limited unless they stay sparse."""


class Inputs:
    """The array arguments of one call, which an entry point reads one by one with the shapes it expects.

    Each dimension has a name, such as `"n"`, and the first array that has it sets its entry in `lengths`.

    The common `dtype` is that of the floating data. Integers and Python's own numbers and lists follow the
    rest, or else JAX's default. The arguments named in `sparse` stay sparse if they are.
    """

    def __init__(self, sparse: tuple[str, ...] = (), **values: Any) -> None:
        self.given, self.lengths, self.labels = values, dict[str, int](), Labels()
        self.arrays, self.patterns, dtypes = {}, {}, set()
        for name, value in values.items():
            if name in sparse and is_sparse(value):
                limits.check_lengths(name, value.shape)
                value, self.patterns[name] = coordinates(name, value)
            elif len(shape := getattr(value, "shape", ())) >= 2 and name in _SQUARE:
                limits.check_dense_order(name, min(shape[-2:]))
            if value is None and name in _ABSENT:
                value = _ABSENT[name]
            self.arrays[name], own = as_array_with_dtypes(name, value, _ABSENT.get(name))
            dtypes |= own
        with jax.numpy_dtype_promotion("standard"):
            self.dtype = jnp.result_type(float, *dtypes)

    def read(self, name: str, *dimensions: str, scalar: bool = False, renames: bool = False) -> PyTree:
        """Check that an argument ends in these `dimensions`, and return it as an `Argument`.

        A sparse matrix becomes a `Sparse` whose leaves are `Argument`s. With `scalar`, a scalar may stand for
        the array. With `renames`, its labels may be wholly different from those of the other arguments.
        """
        given, array, convert = self.given[name], self.arrays[name], partial(self._convert, name)
        if name not in self.patterns:
            return self._argument(name, given, array, convert, dimensions, scalar, renames)
        self._check(name, given.shape, dimensions, scalar=False)
        return argument(name, convert(array), self.patterns[name], given.shape)

    def mask(self, name: str, value: ArrayLike | None, dimension: str) -> PyTree:
        """Read an optional boolean mask along `dimension`. Zeros and ones are accepted, but not indices."""
        if value is None:
            return None
        mask = as_array(name, value)
        limits.check_batch(mask.shape[:-1])
        if mask.dtype != bool and not is_traced(mask) and not np.isin(np.asarray(mask), (0, 1)).all():
            raise TypeError(f"{name} must be a mask of booleans, not indices, but has dtype {mask.dtype}")
        return self._argument(name, value, mask, partial(cast, dtype=bool), (dimension,), scalar=True)

    def start(
        self, start: object, result: type, parts: dict[str, tuple[str, ...]], scalar: bool = False
    ) -> PyTree:
        """Read the two arrays of a warm start, which is given as an instance of `result` or as a pair.

        `parts` maps the name of each field of the result to its dimensions. A start has no say in the dtype.
        """
        if start is None:
            return None
        if isinstance(start, result):
            start = [getattr(start, name) for name in parts]
        if not isinstance(start, tuple | list) or len(start) != len(parts):
            given = "is one array" if hasattr(start, "shape") else f"has type {type(start).__name__}"
            raise TypeError(f"start must be a {result.__name__} or a pair ({', '.join(parts)}), but {given}")
        convert = partial(self._convert, "start")
        return tuple(
            self._argument(f"start[{i}]", value, as_array("start", value), convert, dimensions, scalar)
            for i, (value, dimensions) in enumerate(zip(start, parts.values(), strict=True))
        )

    def _convert(self, name: str, array: Values) -> Values:
        """Cast to the common dtype, and clip a bound or a penalty at the value that means it is absent."""
        array = cast(array, self.dtype)
        if name not in _ABSENT:
            return array
        # An infinite bound would alarm JAX's debugging aids, and make NaNs. The derivative of `maximum`
        # names its dtype, and so warns if it is taken outside `enable_x64`.
        beyond = array < -INFINITE if _ABSENT[name] < 0 else array > INFINITE
        return library(isinstance(array, jax.Array)).where(beyond, _ABSENT[name], array)

    def _argument(
        self,
        name: str,
        given: object,
        array: Values,
        convert: Callable[[Values], Values],
        dimensions: tuple[str, ...],
        scalar: bool,
        renames: bool = False,
    ) -> Argument:
        """Check the shape and the labels of a dense array, and wrap it as an `Argument`.

        `given` is the value as the user passed it, which still has its labels.
        """
        if scalar and array.ndim == 0:
            return Argument(array, name, 0, convert)
        length = self.lengths.get(dimensions[0])
        # A last axis of length 1 holds a scalar for each problem, unless the array could as well be one
        # problem's vector.
        column = scalar and len(dimensions) == 1 and array.shape[-1] == 1 != length
        column = column and array.shape[-2:-1] != (length,)
        if not column:
            self._check(name, array.shape, dimensions, scalar)
        # A square matrix may have different labels on its rows and on its columns.
        renames = renames or len(set(dimensions)) < len(dimensions)
        for axis, label, labels in labels_of(given):
            dimension = dimensions[axis] if -axis <= len(dimensions) else f"batch {axis + len(dimensions)}"
            if labels is not None and not (column and axis == -1):
                self.labels.add(name, dimension, labels, renames)
            if label is not None and array.shape[axis] != 1:
                self.labels.place(name, label, dimension, in_matrix=-axis <= len(dimensions) > 1)
        if column:
            return Argument(array.squeeze(-1), name, 0, convert)
        return Argument(array, name, len(dimensions), convert)

    def _check(self, name: str, shape: tuple[int, ...], dimensions: tuple[str, ...], scalar: bool) -> None:
        """Record the lengths of new dimensions, and raise if `shape` disagrees with the known ones."""
        limits.check_lengths(name, shape[-len(dimensions) :])
        wanted = [self.lengths.get(dimension, dimension) for dimension in dimensions]
        last = zip(dimensions[::-1], shape[::-1], strict=False)
        if len(shape) >= len(dimensions) and all(self.lengths.setdefault(d, got) == got for d, got in last):
            return
        either = "be a scalar or " if scalar else ""
        message = (
            f"{name} must {either}have shape (..., {', '.join(map(str, wanted))}), but has shape {shape}"
        )
        if len(dimensions) == 1 and shape[-2:] == (wanted[0], 1):
            message += f"; if it is a column vector, pass {name}.ravel() or {name}[..., 0]"
            if scalar:
                full = (*shape[:-1], wanted[0])
                message += f"; if it holds a scalar for each problem, pass jnp.broadcast_to({name}, {full})"
        raise ValueError(message)
