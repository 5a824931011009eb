"""Evidence of a strictly feasible point, without which positive weights cannot be met.

A weighted problem that has no such point has no solution. But it lies within rounding of problems that have
one, so no test of residuals can tell. An answer with weights is therefore `SOLVED` only once some point has
shown that `Mx + q` can be positive, beyond doubt, in each weighted row.

Suppose that it could not be. Then some ray `y` would have `y's <= |y|'|r|` at every point, where
`r = Mx + q - s` is the point's residual, and the point would lie along that ray. With the slacks in place of
`y`, a weighted product is then at most its own `slack * |r|`, plus what the rows with `|r| > s` pass on to
it: the sum of their `slack * (|r| - s)`. The evidence is that each weighted product is over twice that bound.

A variable between two bounds has no part in a ray. But the ray may force it to one of them, so its product
too must exceed what is passed on.
"""

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, every, norm, per_problem, total
from wlcp_jax._cones.points import Iterate, Point
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Task
from wlcp_jax._problem.termination import Residuals

_LEVERAGE = 64
"""Far from an answer, a residual in one row may shift another by this many times as much, in scaled units."""


def is_not_needed(task: Task) -> Array:
    """Whether a problem needs no evidence, since it has no weights or its model always has an interior."""
    return per_problem(task.w, True, bool) if task.formulation.always_has_interior else every(task.w == 0)


def shown_by_answer(problem: Problem, rows: Residuals) -> Array:
    """Whether an answer is itself evidence of a strictly feasible point. Its residuals must be small."""
    task = problem.task
    slack, dual = task.domain.slack_and_dual(rows.answer, task.w)
    uncertainty = rows.row_residual + epsilon(slack) * rows.row_magnitude
    is_inside = _is_inside(task, slack, dual, uncertainty, leverage=slack)
    if task.domain.is_cone or task.formulation.always_has_interior:
        return is_inside
    # A large cost holds a variable so near a bound that a row which forces it there is met within `tol`, by
    # a point that has not moved along the ray. So its slack must also exceed what the rows miss by.
    margin = task.domain.feasibility_margin(dual)
    scaled = problem.to_scaled(Point(slack, jnp.maximum(uncertainty - margin, 0)))
    return is_inside & every((task.w == 0) | (margin < jnp.inf) | (scaled.x >= _LEVERAGE * norm(scaled.s)))


def shown_by_iterate(problem: Problem, iterate: Iterate, residual: Array) -> Array:
    """Whether a scaled iterate, with this `residual` of `s = Mx + q`, is evidence of such a point.

    The magnitudes of its rows are bounded from above rather than computed, which spares a product with `|M|`.
    """
    extent = jnp.maximum(norm(iterate.x), 1)
    magnitude = problem.apply_magnitudes(jnp.ones_like(residual)) * extent + jnp.abs(problem.q)
    uncertainty = jnp.abs(residual) + epsilon(residual) * magnitude
    slack = jnp.abs(problem.domain.nearer_bound(iterate.x).slack(iterate.x))
    return _is_inside(problem.task, slack, jnp.abs(iterate.s), uncertainty, leverage=_LEVERAGE * extent)


def _is_inside(task: Task, slack: Array, dual: Array, uncertainty: Array, leverage: Array) -> Array:
    """The test of the module's docstring: whether every weighted product is clear of the residuals.

    `uncertainty` is `|r|` with its rounding. `leverage` stands for the entries of the ray `y`, which weigh
    what each row passes on to the others.
    """
    margin = task.domain.feasibility_margin(dual)
    passed_on = total(leverage * jnp.maximum(uncertainty - margin, 0))
    clear = jnp.where(
        margin == jnp.inf,
        slack * dual >= 2 * passed_on,
        slack * margin > 2 * (slack * uncertainty + passed_on),
    )
    return every((task.w == 0) | clear) | task.formulation.always_has_interior
