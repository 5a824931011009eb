"""A model whose data is an affine function of some parameters."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.typing import DTypeLike


class Affine(NamedTuple):
    """A sum of terms, each `coefficient` times an entry of a parameter, at some `row` and `column`."""

    shape: tuple[int, int]
    row: np.ndarray
    column: np.ndarray
    source: np.ndarray
    """The place of that entry among all those of the parameters, or -1 for a constant."""
    coefficient: np.ndarray
    sizes: tuple[int, ...]
    """Of the parameters."""

    def _terms(self, kept: np.ndarray) -> "Affine":
        return self._replace(**{name: getattr(self, name)[kept] for name in self._fields[1:5]})

    def merged(self) -> "Affine":
        """With one term for each place and source, and none that is zero."""
        keys, which = np.unique(np.stack(self[1:4]), axis=1, return_inverse=True)
        sums = np.bincount(which.ravel(), self.coefficient, keys.shape[1])
        return self._replace(row=keys[0], column=keys[1], source=keys[2], coefficient=sums)._terms(sums != 0)

    def part(self, rows: np.ndarray, columns: np.ndarray | None = None) -> "Affine":
        """These rows and columns, in this order."""
        columns = np.arange(self.shape[1]) if columns is None else columns
        new_row, new_column = np.full(self.shape[0], -1), np.full(self.shape[1], -1)
        new_row[rows], new_column[columns] = np.arange(len(rows)), np.arange(len(columns))
        moved = self._replace(
            shape=(len(rows), len(columns)), row=new_row[self.row], column=new_column[self.column]
        )
        return moved._terms((moved.row >= 0) & (moved.column >= 0))

    def times(self, factor: np.ndarray | float) -> "Affine":
        """A number, or one for each row."""
        return self._replace(coefficient=self.coefficient * np.broadcast_to(factor, self.shape[0])[self.row])

    def pattern(self) -> scipy.sparse.csr_array:
        """The entries that no parameter touches, and NaN in those that one does."""
        values = np.where(self.source < 0, self.coefficient, np.nan)
        return scipy.sparse.csr_array((values, (self.row, self.column)), self.shape)

    def places(self) -> np.ndarray:
        """`(count, 2)`: those that have a term, row by row."""
        return np.stack(np.divmod(np.unique(self._flat), self.shape[1]), axis=1).astype(np.int32)

    def entries(self, parameters: Sequence[Array], dtype: DTypeLike) -> Array:
        """For one problem, the value at each of the `places`."""
        places, target = np.unique(self._flat, return_inverse=True)
        return self._add_up(parameters, dtype, target, len(places))

    @property
    def _flat(self) -> np.ndarray:
        return self.row.astype(np.int64) * self.shape[1] + self.column

    def dense(self, parameters: Sequence[Array], dtype: DTypeLike) -> Array:
        return self._add_up(parameters, dtype, self._flat, self.shape[0] * self.shape[1]).reshape(self.shape)

    def _add_up(
        self, parameters: Sequence[Array], dtype: DTypeLike, target: np.ndarray, length: int
    ) -> Array:
        """It reads no parameter that it does not need, so that `vmap` leaves a matrix shared if it can."""
        total = jnp.asarray(np.bincount(target, self.coefficient * (self.source < 0), length), dtype)
        for first, value in zip(np.cumsum((0, *self.sizes)), parameters, strict=False):
            own = np.flatnonzero((self.source >= first) & (self.source < first + value.size))
            if len(own):
                terms = self.coefficient[own].astype(dtype) * value.ravel()[self.source[own] - first]
                total = total.at[target[own]].add(terms)
        return total


class Canonical(NamedTuple):
    """Minimise `x'Px / 2 + c'x + constant` for `b - Ax` in the cones: zeros, then `>= 0`, then
    second-order."""

    P: Affine
    c: Affine
    constant: Affine
    A: Affine
    b: Affine
    equalities: int
    inequalities: int
    cones: tuple[int, ...]
    places: list[np.ndarray]
    """For each wanted variable, in its own shape, where its entries are in `x`; or -1 where they are zero."""
    is_auxiliary: np.ndarray
    """Which entries of `x` CVXPY has added."""
    sign: int
    """-1 if the model maximises."""
