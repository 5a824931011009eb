"""The termination test, which is the same for every model. docs/statuses.md gives it in NumPy.

An answer is complementary by construction, so what is left to test is `s = Mx + q`. Each row is held to its
own magnitude `|M||x| + |q| + |s|`, as in the componentwise backward error of Oettli and Prager (1964). That
is the same in any units, and no row can hide behind another. The rows of a second-order cone have one
unit, so they share their magnitudes.

It is not enough by itself. On a problem with no solution `x` can grow along a ray, and the magnitudes with
it, until any residual looks small. So a row is held only to the part of its magnitude that the data accounts
for: its own `|q| + |s|`, and a share of the rest. That share is the *work* of the data, `|x|'(|q| + |s|)`,
over the same sum for the whole magnitudes. It is near 1 unless terms cancel, and falls to 0 along a ray.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import divide, epsilon, every, huge, norm, norms, share, totals
from wlcp_jax._cones.points import Point
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Objective

ROUNDING = 16
"""Epsilons of a row's magnitude that solving for the row and evaluating it can lose."""

_SPREAD = 4
"""Rows differ in how far their terms cancel, so each gets this many times the mean share of its magnitude."""

_WEIGHT_LIMIT = 100
"""A weighted row's residual may be this many times `tol` of its `s`, so that `x * (Mx + q)` is close to the
weight. The rounding that is excused may be more."""

_ROUNDING_LIMIT = 100
"""Rounding excuses a residual only up to this many times `tol` of the data. Any more would drown the data."""

_GAP = 1e-3
"""The duality gap may be this share of the objective. If the costs cancel it may be rounding instead, but
then no more than this share of their terms."""

_NORMWISE_GAP = 1e-2
"""In the normwise test, the gap with all its rounding may be this share of the objective's terms."""

_ABSOLUTE = 10
"""The absolute part of the normwise test, in multiples of `tol`, for data that is zero."""

_FINAL_ROUNDING, _FINAL_SHARE = 2, 1 / 16
"""The goals of `has_all_digits`. The first is in epsilons of a row's magnitude: refinement leaves one, and
evaluating the row adds another. A derivative magnifies any more. The second is a share of `tol`, at which a
weighted row, which is held to its `s`, has a digit to spare."""


class Residuals(NamedTuple):
    """The residuals of an answer and the magnitudes against which they are measured, in the user's units.

    Values for each row are `(batch, n)`. Sums over the rows are `(batch, 1)`, and are divided by the
    problem's `data_norm` so that they cannot overflow.
    """

    answer: Point
    image: Array
    """`Mx`."""
    row_residual: Array
    """`|Mx + q - s|`, or 0 in a row that has no data of its own and is only rounding beside the answer."""
    row_magnitude: Array
    """`|M||x| + |q| + force`."""
    row_data: Array
    """The part of `row_magnitude` that does not grow along a ray: `|q| + force`, plus `|Px|` for a QP."""
    force: Array
    """`|s|`, or for a variable between two bounds the sum of the duals of both.

    In a second-order cone it is the smaller eigenvalue of `s`.
    """
    objective: Objective | None
    work: Array
    """`|x|'row_data`. For a QP, the terms of its primal or its dual objective, whichever are smaller."""
    total_magnitude: Array
    """`|x|'row_magnitude`."""
    share_of_data: Array
    """`work / total_magnitude`, or 1 if the latter is 0, since then nothing has cancelled.

    With general bounds both are taken with the net dual `|s|` for `force`, and a QP gets the smaller ratio.
    """
    gap: Array
    """`|x|'row_residual`, which bounds the duality gap."""
    objective_value: Array
    """The size of a QP's objective after its costs have cancelled. For another model it is `work`."""
    objective_terms: Array
    """The size of a QP's objective before its costs cancel. For another model it is `work`."""
    has_cost: Array | bool
    """Whether a QP's linear cost has terms beyond those that the rounding of `x` would give it."""

    @property
    def primal(self) -> Array | None:
        """The mask of a QP's own variables, or `None` for another model."""
        return None if self.objective is None else self.objective.primal


def residuals(problem: Problem, answer: Point) -> Residuals:
    """Evaluate the residuals and magnitudes of a complementary pair in the user's units."""
    task, (x, s) = problem.task, answer
    image, force = task.matrix.apply(x), task.domain.force(answer, task.w)
    row_residual = jnp.abs(image + task.q - s)
    size_of_q, size_of_x = task.domain.pooled(jnp.abs(task.q)), task.domain.pooled(jnp.abs(x))
    given_terms = task.domain.pooled(problem.magnitudes.apply(size_of_x)) + size_of_q
    row_magnitude = given_terms + force

    def beyond_rounding(v: Array) -> Array:
        """`s` and `Px` are computed, so where they are only rounding they are no data."""
        return jnp.where((task.w > 0) | (jnp.abs(v) > ROUNDING * epsilon(x) * row_magnitude), v, 0)

    objective, scaled_x = task.formulation.objective(task, x), x / problem.data_norm
    row_data, extent = size_of_q + beyond_rounding(force), task.domain.pooled(jnp.abs(scaled_x))
    sums = [extent * v for v in (row_magnitude, row_residual)]
    if objective is None:
        total_magnitude, gap, work = totals(*sums, extent * row_data)
        value, terms, has_cost = work, work, False
    else:
        # The primal objective is `c'x + x'Px / 2`, and the dual one is `-b'y - x'Px / 2` for the bounds `b`.
        # Positive weights add a logarithmic barrier to both, whose terms are counted here as `sum(w)`.
        Px, linear = beyond_rounding(objective.Px), scaled_x * task.q
        cx, by = jnp.where(objective.primal, linear, 0), jnp.where(objective.primal, 0, linear)
        if not task.domain.is_cone:
            # A soft row's penalty is a bound on its dual. A dual at that bound adds the penalty times the
            # row's violation to the primal objective. A bound on `x` adds its value times its force to the
            # dual objective.
            of_bounds = task.domain.nearer_bound(x).value / problem.data_norm * beyond_rounding(s)
            cx, by = jnp.where(objective.primal, cx, -of_bounds), jnp.where(objective.primal, of_bounds, by)
        nonlinear, costs_paid = (
            scaled_x * Px + task.w / problem.data_norm,
            jnp.where(objective.primal & (cx != 0), task.q, 0),
        )
        total_magnitude, gap, cost, primal_terms, dual_terms, nonlinear_terms, cost_norm = totals(
            *sums, cx, jnp.abs(cx), jnp.abs(by), nonlinear, jnp.abs(costs_paid)
        )
        has_cost = primal_terms > ROUNDING * epsilon(x) * cost_norm * norm(
            jnp.where(objective.primal, scaled_x, 0)
        )
        nonlinear_terms = jnp.abs(nonlinear_terms)
        # Huge duals inflate the terms of the dual objective and hide the costs. A huge `x` inflates those of
        # the primal objective and hides the bounds. So the smaller of the two counts.
        work = jnp.minimum(primal_terms, dual_terms) + nonlinear_terms
        value, terms = jnp.abs(cost) + nonlinear_terms, primal_terms + nonlinear_terms
        # An objective that is zero but for the rounding of `x` is no data, and nor is its gradient.
        is_idle = ~has_cost & (terms <= (ROUNDING * epsilon(x)) ** 2 * problem.data_norm)
        work, row_data = jnp.where(is_idle, 0, work), row_data + jnp.where(is_idle, 0, jnp.abs(Px))

    share_of_data = divide(work, total_magnitude, 1.0)
    if not task.domain.is_cone:
        # The duals of two bounds may be huge and cancel. Only their difference, `s`, reaches other rows.
        net = size_of_q + beyond_rounding(jnp.minimum(jnp.abs(s), force)), given_terms + jnp.abs(s)
        net_share = divide(*totals(*(extent * v for v in net)), 1.0)
        share_of_data = net_share if objective is None else jnp.minimum(share_of_data, net_share)

    # A solution may decay from row to row until it underflows, so that no row of its tail can be met to its
    # own magnitude. A row with no data of its own is therefore met once it is rounding beside the answer.
    # `level` is the answer's size in the units of row `i`: the term `M[i, i] x[i]` of a variable that did all
    # the work, and so had `M[i, i] x[i]^2 = work`.
    level = jnp.sqrt(jnp.maximum(task.matrix.diagonal(), 0)) * (jnp.sqrt(work) * jnp.sqrt(problem.data_norm))
    in_tail = task.domain.is_no_data(size_of_q, level) & (task.w == 0) & (row_residual <= epsilon(x) * level)
    row_residual = jnp.where(in_tail, 0, row_residual)
    return Residuals(
        answer,
        image,
        row_residual,
        row_magnitude,
        row_data,
        force,
        objective,
        work,
        total_magnitude,
        share_of_data,
        gap,
        value,
        terms,
        has_cost,
    )


def error(
    problem: Problem,
    rows: Residuals,
    is_determined: Array | bool = False,
    is_pinned: Array | bool = False,
    can_drift: Array | None = None,
) -> Array:
    """The `residual` of a result. The test passes if it is at most `tol`, that is, if each row has

        row_residual + eps / 2 * row_magnitude <= max(tol * held_to, the rounding that is excused).

    `held_to` is the part of the row's magnitude that the data accounts for. The second term on the left is
    the rounding of `row_residual` itself. For `SOLVED`, positive weights also need what `interior` shows.

    Rounding *drowns* a datum if it is over `100 * tol` of it, and is then not excused. The flags relax that
    for a QP. Where `is_determined`, rounding is known to move `x` by under 0.1%, so it may drown a small
    cost, though not a bound. Where `is_pinned`, the variables that pay the cost keep all their digits, so
    there is no cap on the rounding of the gap.

    `can_drift` says that a barrier found the answer, and so has driven it far along any unbounded face. The
    rounding of so large an `x` could hide that a QP's bounds contradict each other. So unless `x` is
    determined, a row with a bound is then excused none.
    """
    task, magnitude, eps = problem.task, rows.row_magnitude, epsilon(rows.force)
    data = jnp.minimum(rows.row_data + _SPREAD * rows.share_of_data * magnitude, magnitude)
    from_bounds = _data_in_bounds(problem, rows)
    if rows.objective is not None:
        # A QP's `x` may drift along its optimal face until the terms of a row drown every bound. That row's
        # dual is then too small for the share to show it.
        bounds = jnp.where(rows.objective.primal, 0, task.q)
        most = rows.row_data + _SPREAD * jnp.maximum(norm(bounds), from_bounds)
        data = jnp.where(bounds == 0, data, jnp.minimum(data, most))
    held_to = jnp.where(task.w > 0, jnp.minimum(data, _WEIGHT_LIMIT * rows.force), data)

    # No method can do better than rounding, so that is excused, unless it drowns the row's data or the
    # largest datum of any row. `q` and `s` often hold the same datum, so their sum counts by half. A cap of
    # zero means that there is nothing to drown. The duals of two bounds count only by their difference.
    rounding = ROUNDING * eps / task.tol
    net_data = rows.row_data - (rows.force - jnp.abs(rows.answer.s))
    largest = norm_by_block(rows.primal, jnp.maximum(net_data / 2, jnp.abs(task.q)))
    largest = largest if task.domain.is_cone else jnp.maximum(largest, from_bounds)
    holds_no_bound = False if rows.primal is None else rows.primal | (task.q == 0)
    most_excused = _ROUNDING_LIMIT * jnp.where(
        holds_no_bound & is_determined, largest, jnp.minimum(data, largest)
    )
    excused = jnp.minimum(rounding * magnitude, jnp.where(most_excused > 0, most_excused, jnp.inf))
    if can_drift is not None and rows.primal is not None:
        excused = jnp.where(holds_no_bound | is_determined | ~can_drift, excused, 0)

    errors = share(rows.row_residual + eps / 2 * magnitude, jnp.maximum(held_to, excused))
    # The dtype's range must hold both factors of each weight.
    slack, dual = task.domain.slack_and_dual(rows.answer, task.w)
    worst = norm(jnp.where((task.w > 0) & ~(jnp.minimum(slack, dual) > 0), jnp.inf, errors))

    if rows.objective is not None:
        # The rounding of huge duals or bounds must not drown the costs.
        may_drown = jnp.logical_not(rows.has_cost) | is_pinned
        most_gap = jnp.where(may_drown, jnp.inf, _GAP / task.tol * rows.objective_terms)
        excused_gap = jnp.minimum(rounding * rows.total_magnitude, most_gap)
        gap_size = jnp.maximum(_GAP / task.tol * rows.objective_value, excused_gap)
        worst = jnp.maximum(worst, share(rows.gap, gap_size))
    worst = jnp.maximum(worst, task.formulation.own_error(task, rows.answer))
    return jnp.where(worst < huge(worst), worst, huge(worst))


def _data_in_bounds(problem: Problem, rows: Residuals) -> Array | float:
    """For each row of a QP's optimality conditions, the largest datum that the domain's bounds hold.

    A bound on `x` is a datum of the constraint rows. A penalty, which bounds a dual, is a datum of the
    stationarity rows, as a cost is. Only the nearer bound of each variable counts.
    """
    if rows.primal is None or problem.domain.is_cone:
        return 0.0
    bound = problem.task.domain.nearer_bound(rows.answer.x).value
    return jnp.where(rows.primal, *norms(jnp.where(rows.primal, 0, bound), jnp.where(rows.primal, bound, 0)))


def norm_by_block(primal: Array | None, v: Array) -> Array:
    """The infinity norm of `v`, or for a QP the norm of the block to which each entry belongs.

    A QP's `primal` entries and its duals differ in units, so each block has a norm of its own.
    """
    if primal is None:
        return norm(v)
    return jnp.where(primal, *norms(jnp.where(primal, v, 0), jnp.where(primal, 0, v)))


def check_solution(problem: Problem, answer: Point) -> Array:
    """The `error` of a complementary pair in the user's units."""
    return error(problem, residuals(problem, answer))


def backward_error(rows: Residuals) -> Array:
    """The componentwise backward error: the largest ratio of a row's residual to its magnitude."""
    return norm(share(rows.row_residual, rows.row_magnitude))


def passes_normwise(problem: Problem, rows: Residuals) -> Array:
    """The test for `INACCURATE`. As in OSQP or Clarabel, it holds every row to the largest row's terms.

    Those terms are `|M||x|`. The residual must also be small beside `Mx` itself, which rules out a point far
    along a ray. The gap must be small, and the model's own equations must hold to `sqrt(tol)`.
    """
    task, tol, eps = problem.task, problem.tol, epsilon(rows.force)
    absolute, terms = _ABSOLUTE * tol, rows.row_magnitude - task.domain.pooled(jnp.abs(task.q)) - rows.force
    is_small = rows.row_residual <= tol * norm_by_block(rows.primal, terms)
    # The terms grow along a ray, but `Mx` stays bounded, and so does the data's share of the terms.
    sums = (
        rows.image if rows.objective is None else jnp.maximum(jnp.abs(rows.image), jnp.abs(rows.objective.Px))
    )
    steady = jnp.maximum(norm_by_block(rows.primal, sums), rows.share_of_data * terms)
    is_visible = rows.row_residual + eps / 2 * terms <= jnp.sqrt(tol) * steady + absolute
    gap = rows.gap + eps / 2 * rows.total_magnitude
    has_small_gap = jnp.isfinite(gap) & (
        gap <= _NORMWISE_GAP * rows.objective_terms + absolute / problem.data_norm
    )
    own_error = task.formulation.own_error(task, rows.answer)
    return every(is_small & is_visible) & has_small_gap & (own_error <= jnp.sqrt(tol))


def has_all_digits(problem: Problem, rows: Residuals) -> Array:
    """Whether no further step could improve an answer in a way that matters.

    If large terms cancel, a point can pass the test and yet be far from the answer. So where the dtype has
    digits to spare, the robust method goes on until the residuals are rounding, or the square of `tol`. A
    weighted row may also miss by a small part of `tol` of its `s`, which is what the terms leave.
    """
    task = problem.task
    goal = jnp.maximum(_FINAL_ROUNDING * epsilon(rows.force), task.tol**2) * rows.row_magnitude
    return every(rows.row_residual <= goal + jnp.where(task.w > 0, _FINAL_SHARE * task.tol * rows.force, 0))
