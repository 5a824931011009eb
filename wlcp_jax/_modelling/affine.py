"""A model whose data is an affine function of some parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import DTypeLike


class Affine(NamedTuple):
    """A matrix whose entries are affine in the parameters, held as a list of terms in coordinate form.

    Term `k` adds `coefficient[k]` times the parameter entry `source[k]` to the entry at
    `(row[k], column[k])`. A vector is a matrix with one column.
    """

    shape: tuple[int, int]
    row: np.ndarray
    column: np.ndarray
    source: np.ndarray
    """The index of each term's entry in the flattened and concatenated parameters, or -1 for a constant."""
    coefficient: np.ndarray
    sizes: tuple[int, ...]
    """The number of entries of each parameter."""

    def _terms(self, kept: np.ndarray) -> "Affine":
        """Keep only the terms that the mask `kept` selects."""
        return self._replace(**{name: getattr(self, name)[kept] for name in self._fields[1:5]})

    def merged(self) -> "Affine":
        """Add up the terms with the same row, column and source, and drop those that come to zero."""
        keys, which = np.unique(np.stack(self[1:4]), axis=1, return_inverse=True)
        sums = np.bincount(which.ravel(), self.coefficient, keys.shape[1])
        return self._replace(row=keys[0], column=keys[1], source=keys[2], coefficient=sums)._terms(sums != 0)

    def part(self, rows: np.ndarray, columns: np.ndarray | None = None) -> "Affine":
        """Return the submatrix with these rows and columns, in this order. The default is all columns."""
        columns = np.arange(self.shape[1]) if columns is None else columns
        new_row, new_column = np.full(self.shape[0], -1), np.full(self.shape[1], -1)
        new_row[rows], new_column[columns] = np.arange(len(rows)), np.arange(len(columns))
        moved = self._replace(
            shape=(len(rows), len(columns)), row=new_row[self.row], column=new_column[self.column]
        )
        return moved._terms((moved.row >= 0) & (moved.column >= 0))

    def times(self, factor: np.ndarray | float) -> "Affine":
        """Scale the rows by `factor`, which is one number or one for each row."""
        return self._replace(coefficient=self.coefficient * np.broadcast_to(factor, self.shape[0])[self.row])

    def pattern(self) -> scipy.sparse.csr_array:
        """Return a sparse matrix with the constant entries, and NaN in those that depend on a parameter."""
        values = np.where(self.source < 0, self.coefficient, np.nan)
        return scipy.sparse.csr_array((values, (self.row, self.column)), self.shape)

    def places(self) -> np.ndarray:
        """Return the `(count, 2)` coordinates of the entries that have a term, in row-major order."""
        return np.stack(np.divmod(np.unique(self._flat), self.shape[1]), axis=1).astype(np.int32)

    def entries(self, parameters: Sequence[Array], dtype: DTypeLike) -> Array:
        """Evaluate the entry at each of the `places`, for one problem's parameters."""
        places, target = np.unique(self._flat, return_inverse=True)
        return self._add_up(parameters, dtype, target, len(places))

    @property
    def _flat(self) -> np.ndarray:
        """The row-major index of each term's entry in the matrix."""
        return self.row.astype(np.int64) * self.shape[1] + self.column

    def dense(self, parameters: Sequence[Array], dtype: DTypeLike) -> Array:
        """Evaluate the whole matrix, for one problem's parameters."""
        return self._add_up(parameters, dtype, self._flat, self.shape[0] * self.shape[1]).reshape(self.shape)

    def _add_up(
        self, parameters: Sequence[Array], dtype: DTypeLike, target: np.ndarray, length: int
    ) -> Array:
        """Sum the terms into a vector of this `length`, with term `k` going to the entry `target[k]`.

        It reads no parameter that it does not need, so that `vmap` leaves a matrix shared if it can.
        """
        total = jnp.asarray(np.bincount(target, self.coefficient * (self.source < 0), length), dtype)
        for first, value in zip(np.cumsum((0, *self.sizes)), parameters, strict=False):
            own = np.flatnonzero((self.source >= first) & (self.source < first + value.size))
            if len(own):
                terms = self.coefficient[own].astype(dtype) * value.ravel()[self.source[own] - first]
                total = total.at[target[own]].add(terms)
        return total


class Canonical(NamedTuple):
    """A model in conic form: minimise `x'Px / 2 + c'x + constant` for `b - Ax` in the cones.

    The rows are in this order: `equalities` that are zero, `inequalities` that are `>= 0`, and second-order
    cones of the sizes in `cones`.
    """

    P: Affine
    c: Affine
    constant: Affine
    A: Affine
    b: Affine
    equalities: int
    inequalities: int
    cones: tuple[int, ...]
    places: list[np.ndarray]
    """For each wanted variable, an array of its shape with each entry's index in `x`, or -1 if it is zero."""
    is_auxiliary: np.ndarray
    """A mask of the entries of `x` that CVXPY has added, and that belong to no variable of the model."""
    sign: int
    """-1 if the model maximises, so that its objective is minus this one; otherwise 1."""
