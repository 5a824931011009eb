"""Reads a sparse matrix from SciPy or JAX as entries and coordinates, by that library's conventions."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from wlcp_jax._arrays import PyTree, Values, is_traced, library
from wlcp_jax._entry import limits
from wlcp_jax._entry.conversion import Argument, is_from
from wlcp_jax._systems.plan import plan_for
from wlcp_jax._systems.sparse import Sparse

_JAX = "jax.experimental.sparse"


def coordinates(name: str, matrix: Any) -> tuple[Values, Values]:
    """Return the entries of a sparse matrix, and their `(row, column)` pairs as an array of shape `(nnz, 2)`.

    Duplicates are summed, so each position has one entry. The exception is a traced pattern, which must keep
    its length, and so is padded with zeros at `(0, 0)`.
    """
    if len(matrix.shape) != 2:
        raise ValueError(
            f"a sparse {name} must have two axes, but has shape {matrix.shape}; batch it with vmap"
        )
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocsr(copy=True)
        matrix.sum_duplicates()
        return matrix.data, np.stack(matrix.tocoo().coords, axis=1).astype(np.int32)
    if not is_from(_JAX, ("BCOO", "BCSR"), matrix) or matrix.n_batch or matrix.n_dense:
        raise TypeError(f"a sparse {name} from JAX must be a BCOO or BCSR without batch or dense dimensions")
    with jax.ensure_compile_time_eval():  # a concrete pattern stays so under `jit`
        matrix = matrix.to_bcoo() if is_from(_JAX, ("BCSR",), matrix) else matrix
    return _merged(matrix.data, matrix.indices, matrix.shape)


def _merged(entries: Values, indices: Values, shape: tuple[int, int]) -> tuple[Values, Values]:
    """Sum the entries that have the same position, and return the sums and their positions.

    A negative index counts from the end, and an entry whose index is out of range is padding, and is dropped.
    """
    xp = library(is_traced(indices))
    indices, lengths = xp.asarray(indices).astype(np.int32), np.array([shape], np.int32)
    indices = xp.where(indices < 0, indices + lengths, indices)
    real = ((indices >= 0) & (indices < lengths)).all(axis=1)
    if xp is jnp:
        indices = jnp.where(real[:, None], indices, 0)
        places, target = jnp.unique(indices, return_inverse=True, axis=0, size=len(indices), fill_value=0)
        target = jnp.where(real, target.ravel(), len(places))
    else:
        keys, found = np.unique(np.ravel_multi_index(indices[real].T, shape), return_inverse=True)
        places = np.stack(np.unravel_index(keys, shape), axis=1).astype(np.int32)
        target = np.full(len(real), len(keys))
        target[real] = found
    sums = jnp.zeros((*entries.shape[:-1], len(places)), entries.dtype).at[..., target]
    return (sums.max if entries.dtype == bool else sums.add)(entries, mode="drop"), places


def argument(name: str, entries: Values, indices: Values, shape: tuple[int, int]) -> PyTree:
    """Return a `Sparse` whose leaves are `Argument`s."""
    leaves: tuple[PyTree, PyTree] = Argument(entries, name, 1), Argument(indices, name, 2)
    return Sparse(*leaves, shape)


def planned(name: str, indices: Values, order: int, dense_order: int | None = None) -> PyTree:
    """Return `plan_for`'s plan to factor this pattern, with `Argument`s for leaves, or `None`."""
    return jax.tree.map(lambda v: Argument(v, name, v.ndim), plan_for(indices, order, dense_order))


def with_plan(matrix: PyTree, dense_order: int | None = None) -> PyTree:
    """Return a square `Sparse` with the plan to factor its own pattern, if `plan_for` makes one."""
    return replace(
        matrix, plan=planned(matrix.indices.name, matrix.indices.value, matrix.shape[0], dense_order)
    )


def require_diagonal(matrix: PyTree, pattern: Values, order: int) -> None:
    """Refuse a problem whose factor is too large, if the diagonal of `matrix` is all zero.

    Such a problem would have to be solved by iteration, which needs that diagonal. On an LP, which has none,
    it would run for hours and fail. A traced `pattern` passes, since the size of its factor is not known.
    """
    if is_traced(pattern):
        return
    entries, (rows, columns) = matrix.entries.value, matrix.indices.value.T
    on_diagonal = rows == columns
    if not (on_diagonal if is_traced(entries) else np.asarray(entries)[..., on_diagonal]).any():
        raise limits.factor_too_large(matrix.entries.name, order)


def as_sparse(matrix: PyTree, shape: tuple[int, int]) -> PyTree:
    """Convert an `Argument` to a `Sparse`. It is a dense matrix, or a scalar that multiplies the identity.

    The pattern holds the entries that are non-zero in any problem of the batch, or all that could be if the
    values are traced. A matrix that is already `Sparse` is returned as it is.
    """
    if isinstance(matrix, Sparse):
        return matrix
    limits.check_numbers(matrix.name, matrix.given.size)
    value = matrix.value if is_traced(matrix.value) else np.asarray(matrix.value)
    if matrix.core == 0:
        rows = columns = np.arange(shape[0] if is_traced(value) or value.any() else 0)
        entries = value * np.ones(len(rows), value.dtype)
    else:
        filled = np.ones(shape, bool) if is_traced(value) else value.any(axis=tuple(range(value.ndim - 2)))
        rows, columns = np.nonzero(filled)
        entries = value[..., rows, columns]
    return argument(matrix.name, entries, np.stack([rows, columns], axis=1).astype(np.int32), shape)


def with_spare_diagonal(matrix: PyTree) -> PyTree:
    """Append an explicit zero for each position on the diagonal, after the matrix's own entries."""
    entries, indices, n = matrix.entries.value, matrix.indices.value, matrix.shape[0]
    diagonal = np.repeat(np.arange(n, dtype=np.int32)[:, None], 2, axis=1)
    entries = library(isinstance(entries, jax.Array)).pad(entries, (0, n))
    return argument(
        matrix.entries.name,
        entries,
        library(is_traced(indices)).concatenate([indices, diagonal]),
        matrix.shape,
    )


def symmetric_part(matrix: PyTree) -> PyTree:
    """Return `(A + A') / 2` for a square `Sparse` matrix `A`."""
    entries, indices = matrix.entries.value, matrix.indices.value
    xp = library(is_traced(indices))
    both = jnp.concatenate([entries / 2] * 2, axis=-1), xp.concatenate([indices, indices[:, ::-1]])
    return argument(matrix.entries.name, *_merged(*both, matrix.shape), matrix.shape)
