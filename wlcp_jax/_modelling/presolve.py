"""Takes back what canonicalisation adds to a model, so that the solver sees it as one would write it by hand.

- A row with one variable becomes a bound on it.
- Rows that follow from others are dropped; see `redundancy`.
- `norm(e) <= f` has a new variable between the two sides, which may as well equal `f`.
- `sum_squares(e)` has a new variable that an equality defines as `e`. Substituting it leaves `P` definite if
  the model is strictly convex, which the fast stages need.
- `abs`, `pos` and the `maximum` of two have a new variable `u >= f` and `u >= g`, with a cost. That is
  the cost of `g`, and a soft row `f - g <= 0`.

All but the first are only for small models, since they fill matrices in or factor them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO
from jax.typing import DTypeLike

from wlcp_jax._arrays import matmul
from wlcp_jax._modelling.affine import Affine, Canonical
from wlcp_jax._modelling.redundancy import without_redundant_rows

_DENSE_ENTRIES, _DENSE_SHARE = 2**17, 0.1
"""A model is dense if its matrices have no more entries than the first, or this share of them is not zero."""


class Data(NamedTuple):
    """Of one problem. The rows are `Ax <= b`: equalities first, then inequalities, soft rows and cones."""

    P: Array | None
    c: Array
    constant: Array
    A: Array
    """Where the model is sparse, it and `P` hold only the entries at their places."""
    b: Array
    penalty: Array | None
    bounds: tuple[Array, Array] | None


class Presolve(NamedTuple):
    """Each array holds indices of the canonical form's rows or columns."""

    form: Canonical
    is_sparse: bool
    kept: np.ndarray
    hard_rows: np.ndarray
    definitions: np.ndarray
    """`(2, count)`: an equality, and the variable that only it has."""
    maxima: np.ndarray
    """`(3, count)`: two inequalities, and the variable that only they have."""
    bounds: np.ndarray
    """`(2, count)`: an inequality, and its one variable."""

    @staticmethod
    def of(form: Canonical) -> "Presolve":
        (m, n), entries = form.A.shape, form.A.pattern().nnz + len(form.P.row)
        is_sparse = n * (n + m) > max(_DENSE_ENTRIES, entries / _DENSE_SHARE)
        if not is_sparse:
            form = _without_limits_of_norms(without_redundant_rows(form))
        (m, n), pattern, first = form.A.shape, form.A.pattern(), form.equalities
        by_column, is_curved = pattern.tocsc(), np.isin(np.arange(n), form.P.row)
        definitions, maxima, bounds, used, sides = [], [], [], set[int](), set[tuple[int, bool]]()
        for j in np.flatnonzero(form.is_auxiliary) if not is_sparse else ():
            rows, values = (
                v[by_column.indptr[j] : by_column.indptr[j + 1]] for v in (by_column.indices, by_column.data)
            )
            if np.isnan(values).any() or used.intersection(rows):
                continue
            are_inequalities = ((first <= rows) & (rows < first + form.inequalities)).all()
            if len(rows) == 1 and rows[0] < first:
                definitions.append((*rows, j))
            elif len(rows) == 2 and are_inequalities and values.prod() > 0 and not is_curved[j]:
                maxima.append((*rows, j))
            else:
                continue
            used.update(rows)
        counts = np.diff(pattern.indptr)[first : first + form.inequalities]
        for i in map(int, first + np.flatnonzero(counts == 1)):
            j, value = pattern.indices[pattern.indptr[i]], pattern.data[pattern.indptr[i]]
            if i not in used and not np.isnan(value) and (j, value > 0) not in sides:
                bounds.append((i, j))
                sides.add((j, value > 0))
                used.add(i)
        kept = np.setdiff1d(np.arange(n), [found[-1] for found in definitions + maxima])
        tables = (np.array(v, int).reshape(-1, k).T for v, k in ((definitions, 2), (maxima, 3), (bounds, 2)))
        return Presolve(form, is_sparse, kept, np.setdiff1d(np.arange(m), list(used)), *tables)

    @property
    def equalities(self) -> int:
        return int((self.hard_rows < self.form.equalities).sum())

    def free_variables(self) -> np.ndarray | None:
        """A mask, if every other variable and dual is only `>= 0`. The solver is much faster with those."""
        rows, columns = self.bounds
        is_sign = (self._coefficients(rows, columns, float) < 0) & ~np.isin(rows, self.form.b.row)
        if self.maxima.size or not is_sign.all():
            return None
        return np.r_[~np.isin(self.kept, columns), self.hard_rows < self.form.equalities]

    def _coefficients(self, rows: np.ndarray, columns: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        return np.asarray(self.form.A.pattern()[rows, columns] if len(rows) else [], dtype)

    def data(self, parameters: Sequence[Array], dtype: DTypeLike) -> Data:
        form = self.form
        c, constant, b = (v.dense(parameters, dtype)[:, 0] for v in (form.c, form.constant, form.b))
        data = Data(None, c, constant[0], c, b[self.hard_rows], None, self._bounds(b))
        if self.is_sparse:
            P, A = (v.entries(parameters, dtype) for v in (form.P, form.A.part(self.hard_rows)))
            return data._replace(P=P if len(P) else None, A=A)
        data = data._replace(
            A=form.A.part(self.hard_rows, self.kept).dense(parameters, dtype), c=c[self.kept]
        )
        return self._with_soft_rows(self._substituted(data, parameters, c, b), parameters, c, b)

    def matrices(self, data: Data) -> tuple:
        """`P` and `A` as the solver takes them."""
        if not self.is_sparse:
            return data.P, data.A
        pairs = (data.P, self.form.P), (data.A, self.form.A.part(self.hard_rows))
        return tuple(
            None if entries is None else sparse(entries, matrix.places(), matrix.shape)
            for entries, matrix in pairs
        )

    def _bounds(self, b: Array) -> tuple[Array, Array] | None:
        rows, columns = self.bounds
        if not len(rows):
            return None
        values, places = self._coefficients(rows, columns, b.dtype), np.searchsorted(self.kept, columns)

        def side(sign: int) -> Array:
            own = sign * values > 0
            unbounded = jnp.full(len(self.kept), sign * np.inf, b.dtype)
            return unbounded.at[np.asarray(places)[own]].set(b[rows[own]] / values[own])

        return side(-1), side(1)

    def _solved_for(
        self, rows: np.ndarray, columns: np.ndarray, parameters: Sequence[Array], b: Array
    ) -> tuple[Array, Array]:
        """`T` and `t`, such that each row holds with equality where its variable is `T x + t`."""
        values = self._coefficients(rows, columns, b.dtype)
        return self.form.A.part(rows, self.kept).times(-1 / values).dense(parameters, b.dtype), b[
            rows
        ] / values

    def _substituted(self, data: Data, parameters: Sequence[Array], c: Array, b: Array) -> Data:
        (rows, defined), kept = self.definitions, self.kept

        def block(rows: np.ndarray, columns: np.ndarray) -> Array:
            return self.form.P.part(rows, columns).dense(parameters, c.dtype)

        P = block(kept, kept) if len(self.form.P.row) else None
        if not len(rows):
            return data._replace(P=P)
        (T, t), slope = self._solved_for(rows, defined, parameters, b), c[defined]
        cost, constant = data.c, data.constant + matmul(slope, t)
        if P is not None:
            own, cross = block(defined, defined), block(kept, defined)
            P += matmul(T.T, matmul(own, T))
            slope, constant = slope + matmul(own, t), constant + matmul(t, matmul(own, t)) / 2
            if len(self.form.P.part(kept, defined).row):
                P, cost = P + matmul(cross, T) + matmul(cross, T).T, cost + matmul(cross, t)
        return data._replace(P=P, c=cost + matmul(slope, T), constant=constant)

    def _with_soft_rows(self, data: Data, parameters: Sequence[Array], c: Array, b: Array) -> Data:
        """A variable that is below both of its rows, as for `minimum`, has a negative cost."""
        first, second, columns = self.maxima
        if not len(columns):
            return data
        (F, f), (G, g) = (self._solved_for(rows, columns, parameters, b) for rows in (first, second))
        sign, at = -np.sign(self._coefficients(first, columns, b.dtype)), len(data.b) - sum(self.form.cones)

        def inserted(hard: Array, soft: Array) -> Array:
            return jnp.concatenate([hard[:at], soft, hard[at:]])

        return data._replace(
            c=data.c + matmul(c[columns], G),
            constant=data.constant + matmul(c[columns], g),
            A=inserted(data.A, sign[:, None] * (F - G)),
            b=inserted(data.b, sign * (g - f)),
            penalty=inserted(jnp.full(data.b.shape, np.inf, b.dtype), sign * c[columns]),
        )


def _without_limits_of_norms(form: Canonical) -> Canonical:
    """Where a new variable `t` has no cost, and only `norm(e) <= t <= f`, the cone's head becomes `f`.

    Otherwise a limit that does not bind would leave `t` undetermined.
    """
    first_cone, by_column = form.equalities + form.inequalities, form.A.pattern().tocsc()
    heads, (m, n) = first_cone + np.cumsum((0, *form.cones))[:-1], form.A.shape
    target, factor, is_dropped = np.arange(m), np.ones(m), np.zeros(n, bool)
    for j in np.flatnonzero(form.is_auxiliary & ~np.isin(np.arange(n), np.r_[form.P.row, form.c.row])):
        own = slice(*by_column.indptr[j : j + 2])
        rows, values = by_column.indices[own], by_column.data[own]
        if len(rows) != 2 or not values[0] > 0 > values[1]:
            continue
        limit, head = rows
        if form.equalities <= limit < first_cone and head in heads and target[limit] == limit:
            target[limit], factor[limit], is_dropped[j] = head, -values[1] / values[0], True
    kept_rows, kept = np.flatnonzero(target == np.arange(m)), np.flatnonzero(~is_dropped)

    def combined(matrix: Affine) -> Affine:
        return matrix.times(factor)._replace(row=target[matrix.row]).merged()

    return form._replace(
        P=form.P.part(kept, kept),
        c=form.c.part(kept),
        A=combined(form.A).part(kept_rows, kept),
        b=combined(form.b).part(kept_rows),
        inequalities=form.inequalities - int(is_dropped.sum()),
        places=[np.where(at < 0, at, np.searchsorted(kept, at)) for at in form.places],
        is_auxiliary=form.is_auxiliary[kept],
    )


def sparse(entries: Array, places: Any, shape: tuple[int, int]) -> BCOO:
    matrix = BCOO((entries, places), shape=shape)
    matrix.indices = places  # NumPy's, so that the pattern stays known under `jit`
    return matrix
