"""Rows of a canonical form that say nothing new.

They would leave the duals undetermined. The derivative then takes a singular solve, which is several times as
slow as the usual one.
"""

import numpy as np
import scipy.linalg

from wlcp_jax._modelling.affine import Affine, Canonical

_ROUNDING = 16
"""An equality follows from others if taking them away leaves at most this many epsilons of it."""


def without_redundant_rows(form: Canonical) -> Canonical:
    """Drop the equalities that follow from others, and the inequalities that repeat another.

    This is only for a small model, since it factors the equalities as a dense matrix.
    """
    equalities = _independent(form, np.arange(form.equalities))
    inequalities = _distinct(form, form.equalities + np.arange(form.inequalities))
    rows = np.r_[equalities, inequalities, form.equalities + form.inequalities : form.A.shape[0]].astype(int)
    return form._replace(
        A=form.A.part(rows), b=form.b.part(rows), equalities=len(equalities), inequalities=len(inequalities)
    )


def _coefficients(form: Canonical, rows: np.ndarray) -> np.ndarray:
    """Return these rows of `[A, b]`, with a column for each pair of a variable and an entry of a parameter.

    A linear relation among the rows of this matrix holds whatever values the parameters take.
    """

    def by_source(matrix: Affine) -> np.ndarray:
        pairs, column = np.unique(np.stack([matrix.column, matrix.source]), axis=1, return_inverse=True)
        dense = np.zeros((len(rows), pairs.shape[1]))
        dense[matrix.row, column.ravel()] = matrix.coefficient
        return dense

    return np.hstack([by_source(form.A.part(rows)), by_source(form.b.part(rows))])


def _distinct(form: Canonical, rows: np.ndarray) -> np.ndarray:
    """Return `rows` without exact repeats of an earlier row, such as a symmetric variable gives rise to."""
    terms: dict[int, list[tuple]] = {row: [] for row in rows}
    for name, matrix in (("A", form.A), ("b", form.b)):
        for row, *term in zip(matrix.row, matrix.column, matrix.source, matrix.coefficient, strict=True):
            terms.get(row, []).append((name, *term))
    return np.sort(list({frozenset(terms[row]): row for row in rows[::-1]}.values())).astype(int)


def _independent(form: Canonical, rows: np.ndarray) -> np.ndarray:
    """Return the equalities `rows` without those that follow from the others to within rounding.

    The last equality of a transport plan is an example.
    """
    # An equality that has a variable to itself, with a constant coefficient, follows from no others. Most of
    # those with many parameters are such, and they are left out of the factorisation.
    pattern = form.A.part(rows).pattern()
    is_own = (np.bincount(pattern.indices, minlength=pattern.shape[1])[pattern.indices] == 1) & (
        np.isfinite(pattern.data)
    )
    has_own = np.isin(np.arange(len(rows)), pattern.tocoo().row[is_own])
    return np.sort(np.r_[rows[has_own], _basis(form, rows[~has_own])])


def _basis(form: Canonical, rows: np.ndarray) -> np.ndarray:
    """Return a largest independent subset of `rows`, found by a QR factorisation with column pivoting."""
    matrix = _coefficients(form, rows)
    if not matrix.size or not np.isfinite(matrix).all():
        return rows
    for axis in (0, 1):  # so that no unit makes a row or a column look like rounding
        largest = np.abs(matrix).max(axis, keepdims=True)
        matrix /= np.where(largest > 0, largest, 1)
    R, order = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)
    rank = (np.abs(np.diag(R)) > _ROUNDING * np.finfo(float).eps * np.abs(R[0, 0])).sum()
    return rows[np.sort(order[:rank])]
