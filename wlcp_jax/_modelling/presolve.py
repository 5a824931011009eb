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
"""A model is treated as dense if `P` and `A` together are small, or well filled.

That is if they have at most `_DENSE_ENTRIES` entries, or if at least `_DENSE_SHARE` of those are not zero.
"""


class Data(NamedTuple):
    """The numbers of one presolved problem, which minimises `x'Px / 2 + c'x + constant`.

    The rows are `Ax <= b`: equalities first, then inequalities, soft rows and cones.
    """

    P: Array | None
    """`None` if the objective is linear."""
    c: Array
    constant: Array
    A: Array
    """In a sparse model, this and `P` are vectors that hold only the entries at their `Affine.places`."""
    b: Array
    penalty: Array | None
    """The price of violating each row, which is infinite for a hard one; or `None` if no row is soft."""
    bounds: tuple[Array, Array] | None
    """The lower and upper bounds on `x`, or `None` if no row has become a bound."""


class Presolve(NamedTuple):
    """The reductions that apply to a model. They are found once, and hold for all values of the parameters.

    Each array holds indices of the rows or columns of `form`.
    """

    form: Canonical
    is_sparse: bool
    kept: np.ndarray
    """The variables that the solver sees, in increasing order."""
    hard_rows: np.ndarray
    """The rows that no reduction has used, and that the solver gets as they are."""
    definitions: np.ndarray
    """`(2, count)`: each column holds an equality, and the auxiliary variable that occurs in no other row."""
    maxima: np.ndarray
    """`(3, count)`: each column holds two inequalities, and the auxiliary variable that only they have."""
    bounds: np.ndarray
    """`(2, count)`: each column holds an inequality, and the one variable that it bounds."""

    @staticmethod
    def of(form: Canonical) -> "Presolve":
        """Find the reductions from the pattern of `A`.

        The coefficient by which a reduction divides must not depend on a parameter. Each row serves at most
        one reduction, and each side of a variable gets at most one bound.
        """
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
        """The number of equalities that are left among the hard rows."""
        return int((self.hard_rows < self.form.equalities).sum())

    def free_variables(self) -> np.ndarray | None:
        """Return a mask of the free variables and duals if all the others are only `>= 0`, or else `None`.

        The solver is much faster with such a mask than with general bounds.
        """
        rows, columns = self.bounds
        is_sign = (self._coefficients(rows, columns, float) < 0) & ~np.isin(rows, self.form.b.row)
        if self.maxima.size or not is_sign.all():
            return None
        return np.r_[~np.isin(self.kept, columns), self.hard_rows < self.form.equalities]

    def _coefficients(self, rows: np.ndarray, columns: np.ndarray, dtype: DTypeLike) -> np.ndarray:
        """Return the constant entries `A[rows[k], columns[k]]`."""
        return np.asarray(self.form.A.pattern()[rows, columns] if len(rows) else [], dtype)

    def data(self, parameters: Sequence[Array], dtype: DTypeLike) -> Data:
        """Evaluate the model at one problem's parameters, and apply the reductions."""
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
        """Return `P` and `A` as the solver takes them: dense arrays, or `BCOO` for a sparse model."""
        if not self.is_sparse:
            return data.P, data.A
        pairs = (data.P, self.form.P), (data.A, self.form.A.part(self.hard_rows))
        return tuple(
            None if entries is None else sparse(entries, matrix.places(), matrix.shape)
            for entries, matrix in pairs
        )

    def _bounds(self, b: Array) -> tuple[Array, Array] | None:
        """Return the bounds on the kept variables, or `None` if there are none.

        A row `a x[j] <= b` gives the bound `b / a`, which is an upper one if `a > 0` and a lower one
        otherwise.
        """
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
        """Solve each of `rows`, taken as an equality, for its variable in `columns`.

        Returns `T` and `t` such that those variables are `T x + t`, where `x` holds the kept variables.
        """
        values = self._coefficients(rows, columns, b.dtype)
        return self.form.A.part(rows, self.kept).times(-1 / values).dense(parameters, b.dtype), b[
            rows
        ] / values

    def _substituted(self, data: Data, parameters: Sequence[Array], c: Array, b: Array) -> Data:
        """Fill in `P`, and substitute `T x + t` in the objective for the variables that equalities define.

        `c` and `b` are those of the whole form, before any reduction.
        """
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
        """Replace each variable `u = max(f, g)` by `g` in the objective, and by the soft row `f - g <= 0`.

        Since `max(f, g) = g + max(f - g, 0)`, the row's penalty is the cost of `u`. A variable that is below
        both of its rows, as for `minimum`, has a negative cost, so its row and its penalty change sign. The
        soft rows go before the cones.
        """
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
    """Remove each auxiliary variable `t` that has no cost and occurs only in `norm(e) <= t <= f`.

    The head of the cone becomes `f`. Otherwise a limit that does not bind would leave `t` undetermined.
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
    """Return a `BCOO` matrix with these entries at the fixed `(count, 2)` coordinates `places`."""
    matrix = BCOO((entries, places), shape=shape)
    matrix.indices = places  # NumPy's, so that the pattern stays known under `jit`
    return matrix
