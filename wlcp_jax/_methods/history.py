"""The rows of a trace's history."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import divide, euclidean, finite_or_zero
from wlcp_jax._cones.points import Point, Sides
from wlcp_jax._problem.problem import Problem
from wlcp_jax._results import History


class Row(NamedTuple):
    """An iterate and the step that led to it, in the problem's scaled units."""

    point: Point
    products: Sides
    target: Array
    """The products at which the step aimed."""
    mu: Array
    length: Array


def record(problem: Problem, history: History | None, row: Row, index: Array, due: Array) -> History | None:
    """Write `row` at this index of each problem that is `due`, if there is a history at all."""
    if history is None:
        return None

    def write(rows: Array, values: Array) -> Array:
        at = jnp.where(due, index, rows.shape[1])[:, 0]
        return rows.at[jnp.arange(len(at)), at].set(values if rows.ndim == 3 else values[:, 0], mode="drop")

    return jax.tree.map(write, history, _in_user_units(problem, row))


def _in_user_units(problem: Problem, row: Row) -> History:
    """One entry of the history, with its measures of progress, and 0 for any value that is not finite."""
    area, (x, s) = problem.data_norm**2, problem.to_user(row.point)

    def distance_from(products: Array) -> Array:
        sides = zip(row.products, problem.domain.on_each_side(products), strict=True)
        return euclidean(jnp.concatenate([found - wanted for found, wanted in sides], axis=1))

    entry = History(
        x=x,
        s=s,
        target=row.target * area,
        mu=row.mu * area,
        step=row.length,
        feasibility=euclidean(problem.residual(*row.point) * problem.data_norm / problem.scale_factors),
        complementarity=distance_from(problem.w) * area,
        delta=divide(distance_from(row.target), jnp.abs(row.mu)),
    )
    return jax.tree.map(finite_or_zero, entry)
