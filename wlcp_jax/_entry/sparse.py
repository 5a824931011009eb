"""A sparse matrix from SciPy or JAX, as entries and coordinates that mean what it means."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from wlcp_jax._arrays import is_traced
from wlcp_jax._entry.arrays import is_from

_JAX = "jax.experimental.sparse"


def coordinates(name: str, matrix: Any) -> tuple[Any, Any]:
    """The entries, and their `(row, column)` pairs.

    Each place has one entry, save that a traced pattern keeps its length with zeros at `(0, 0)`.
    """
    if len(matrix.shape) != 2:
        raise ValueError(
            f"a sparse {name} must have two axes, but has shape {matrix.shape}; batch it with vmap"
        )
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocoo(copy=True)
        matrix.sum_duplicates()
        return matrix.data, np.stack([matrix.row, matrix.col], axis=1).astype(np.int32)
    if is_from(_JAX, ("BCSR",), matrix):
        matrix = matrix.to_bcoo()
    if not is_from(_JAX, ("BCOO",), matrix) or matrix.n_batch or matrix.n_dense:
        raise TypeError(f"a sparse {name} from JAX must be a BCOO or BCSR without batch or dense dimensions")

    # A negative index counts from the end, and one that is out of range is padding.
    traced = is_traced(matrix.indices)
    xp: Any = jnp if traced else np
    indices, shape = xp.asarray(matrix.indices).astype(np.int32), np.array([matrix.shape], np.int32)
    indices = xp.where(indices < 0, indices + shape, indices)
    real = ((indices >= 0) & (indices < shape)).all(axis=1)
    if traced:
        indices = jnp.where(real[:, None], indices, 0)
        places, where = jnp.unique(indices, return_inverse=True, axis=0, size=len(indices), fill_value=0)
    else:
        places, found = np.unique(indices[real], return_inverse=True, axis=0)
        where = np.zeros(len(indices), np.int32)
        where[real] = found.ravel()
    target = xp.where(real, where.ravel(), len(places))
    entries = jnp.zeros(len(places), matrix.dtype).at[target]
    return (entries.max if matrix.dtype == bool else entries.add)(matrix.data, mode="drop"), places
