"""How the robust method tests the answer that an iteration has extrapolated, and keeps the best one."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, norm, norms, select, share
from wlcp_jax._cones.points import Point
from wlcp_jax._problem import interior, termination
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Outcome

_DETERMINED = 1e-3
"""An `x` that rounding moves by less than this share of its size is determined. One that is free to move
shifts by about a tenth, as far as the regularisation lets it."""

_PINNED = 128
"""At a well-conditioned vertex, rounding moves each variable by fewer than this many epsilons of itself."""

_REACH = 2
"""An answer that is over this many times as large as the iterate is not final. It may have gone along a ray
until rounding hid a contradiction, and the next iterations would prove that."""


class Candidate(NamedTuple):
    """An extrapolated answer in the user's units, with the results of its tests."""

    answer: Point
    error: Array
    """Its error in the termination test, which passes if this is at most `tol`."""
    backward_error: Array
    usable: Array
    """Whether it passes the termination test, or at least the normwise one."""
    is_final: Array
    """Whether it is usable, and further steps would not improve on it."""
    shows_interior: Array
    """Whether it is evidence of a strictly feasible point."""
    root_of_work: Array
    """The size of the data that this answer uses; see `Outcome.root_of_work`."""


def assess(
    problem: Problem,
    answer: Point,
    iterate: Array,
    is_barrier_gone: Array,
    error_of_x: Array | None = None,
    can_drift: Array | None = None,
) -> Candidate:
    """Test an answer in the user's units, and decide whether the iteration can stop at it.

    `iterate` is the scaled `x` from which the answer was extrapolated, and `error_of_x` is
    `Predictor.error_of_x`. Until `is_barrier_gone`, the barrier may be what holds `x` in place. So only then
    may that estimate relax the test, or an answer that passes only normwise be final. `can_drift` goes to
    `termination.error`.
    """
    tol = problem.tol
    rows = termination.residuals(problem, answer)
    scaled_x = problem.to_scaled(answer).x
    is_determined, is_pinned = _withstands_rounding(problem, iterate, error_of_x, scaled_x, rows.primal)
    error = termination.error(
        problem, rows, is_barrier_gone & is_determined, is_barrier_gone & is_pinned, can_drift
    )
    backward_error = termination.backward_error(rows)
    usable = (error <= tol) | termination.passes_normwise(problem, rows)

    extent, reach = norms(iterate, scaled_x)
    is_final = usable & ((error <= tol) | is_barrier_gone)
    is_final &= termination.has_all_digits(problem, rows) & (reach <= _REACH * extent)
    return Candidate(
        answer=answer,
        error=error,
        backward_error=backward_error,
        usable=usable,
        is_final=is_final,
        shows_interior=(backward_error <= jnp.sqrt(tol)) & interior.shown_by_answer(problem, rows),
        root_of_work=jnp.sqrt(rows.work) * jnp.sqrt(problem.data_norm),
    )


def keep_best(old: Outcome, new: Candidate) -> Outcome:
    """Update the outcome with a candidate, keeping the better of their two answers.

    A final answer beats any other, then a usable one beats one that is not, and then the error decides. So a
    final answer may replace one with a smaller error, since that may be due only to large terms that cancel.
    An `Outcome` holds the error of its answer as `residual`, the name that users see.

    `root_of_work` is always that of the latest candidate. It sets the scale of the next attempt, and the
    latest point knows best which data matters, even if an earlier one had a smaller error.
    """
    is_better = new.is_final | jnp.where(new.usable == old.usable, new.error < old.residual, new.usable)
    (x, s), residual, usable = select(
        is_better, (new.answer, new.error, new.usable), (Point(old.x, old.s), old.residual, old.usable)
    )
    return old._replace(
        x=x,
        s=s,
        residual=residual,
        usable=usable,
        interior=old.interior | new.shows_interior,
        root_of_work=new.root_of_work,
    )


def _withstands_rounding(
    problem: Problem, iterate: Array, error_of_x: Array | None, scaled_x: Array, primal: Array | None
) -> tuple[Array | bool, Array | bool]:
    """The flags `is_determined` and `is_pinned` of `termination.error`, which only a QP can earn.

    The first says that the rounding of the rows would hardly move `x`. The second says that each variable
    which pays a cost would keep nearly all its digits.
    """
    if primal is None or error_of_x is None:
        return False, False
    change, x = (jnp.where(primal, v, 0) for v in (error_of_x, iterate))
    largest_change, size = norms(change, x)
    noise = termination.ROUNDING * epsilon(x) * size
    pays = primal & (problem.task.q != 0) & (jnp.abs(scaled_x) > noise)
    change_of_costs = norm(jnp.where(pays, share(change, jnp.abs(x)), 0))
    return largest_change <= _DETERMINED * size, change_of_costs <= _PINNED * epsilon(x)
