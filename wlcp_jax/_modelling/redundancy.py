"""Rows of a canonical form that say nothing new.

They would leave the duals undetermined. The derivative then takes a singular solve, which is several times as
slow as the usual one.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from wlcp_jax._modelling.affine import Affine, Canonical

_ROUNDING = 16
"""Epsilons that may be left of an equality once those from which it follows are taken away."""


def without_redundant_rows(form: Canonical) -> Canonical:
    """Drop repeated inequalities and dependent equalities. The model must be small enough to be dense."""
    coefficients, first_cone = _coefficients(form), form.equalities + form.inequalities
    equalities = _independent(coefficients[: form.equalities])
    inequalities = form.equalities + _distinct(coefficients[form.equalities : first_cone])
    rows = np.r_[equalities, inequalities, first_cone : form.A.shape[0]].astype(int)
    return form._replace(
        A=form.A.part(rows), b=form.b.part(rows), equalities=len(equalities), inequalities=len(inequalities)
    )


def _coefficients(form: Canonical) -> scipy.sparse.csr_array:
    """The rows of `A` and `b`, with a column for each pair of a variable and an entry of a parameter.

    A relation among these rows holds whatever values the parameters take.
    """

    def by_source(matrix: Affine) -> scipy.sparse.csr_array:
        pairs = matrix.column.astype(np.int64) * (sum(matrix.sizes) + 1) + matrix.source
        distinct, column = np.unique(pairs, return_inverse=True)
        shape = matrix.shape[0], len(distinct)
        return scipy.sparse.csr_array((matrix.coefficient, (matrix.row, column)), shape)

    return scipy.sparse.hstack([by_source(form.A), by_source(form.b)], format="csr").sorted_indices()


def _distinct(rows: scipy.sparse.csr_array) -> np.ndarray:
    """The indices of the rows that repeat no earlier one. A symmetric variable has many that do."""
    first: dict[tuple[bytes, bytes], int] = {}
    for i in range(rows.shape[0]):
        own = slice(*rows.indptr[i : i + 2])
        first.setdefault((rows.indices[own].tobytes(), rows.data[own].tobytes()), i)
    return np.fromiter(first.values(), int)


def _independent(rows: scipy.sparse.csr_array) -> np.ndarray:
    """The indices of rows from which the others follow to within rounding, as a transport plan's last does.

    A row that has a column to itself follows from no others. That spares most rows with parameters the dense
    factorisation.
    """
    is_alone = np.bincount(rows.indices, minlength=rows.shape[1]) == 1
    is_kept = abs(rows) @ is_alone > 0
    rest = np.flatnonzero(~is_kept)
    matrix = rows[rest][:, np.unique(rows[rest].indices)].toarray()
    if not matrix.size or not np.isfinite(matrix).all():
        return np.arange(rows.shape[0])
    for axis in (0, 1):  # so that no choice of units makes a row or a column look like rounding
        largest = np.abs(matrix).max(axis, keepdims=True)
        matrix /= np.where(largest > 0, largest, 1)
    R, order = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)
    rank = (np.abs(np.diag(R)) > _ROUNDING * np.finfo(float).eps * np.abs(R[0, 0])).sum()
    is_kept[rest[order[:rank]]] = True
    return np.flatnonzero(is_kept)
