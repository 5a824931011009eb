"""The one loop: run a method on a chunk until every problem has a status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import divide, euclidean, finite_or_zero, first_code, huge, norm, select, while_loop
from wlcp_jax._methods.base import Method, Report
from wlcp_jax._problem import termination
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Outcome, Point
from wlcp_jax._results import History
from wlcp_jax._status import RUNNING, Status

_NEARBY = 4
"""An iterate has come to rest if it is at most this many times its best answer, or the data."""


class _Carry(NamedTuple):
    state: Any
    outcome: Outcome
    at_start: Array
    """Whether this pass judges the start in place of a step, so that the test is compiled once."""
    reach: Array
    """The largest entry of the latest iterate."""


def run(
    method: Method, problem: Problem, start: Point | None, outcome: Outcome, until_interior: Array
) -> Outcome:
    """Iterate from `start` where `outcome` is `RUNNING`, counting on and keeping the best answer.

    Where `until_interior`, the first strictly feasible iterate ends the run.
    """
    loose = problem.tol**termination.LOOSE_EXPONENT
    state, first = method._init(problem, start)
    max_iter, promising = problem.task.max_iter, method._may_be_solved(problem, state)

    def advance(carry: _Carry) -> _Carry:
        old, running = carry.outcome, carry.outcome.status == RUNNING
        stepping = running & ~carry.at_start
        state, report = method._step(problem, carry.state)
        answer, error = method._judge(problem, state, select(carry.at_start, first.answer, report.answer))
        error = jnp.where(carry.at_start & ~promising, huge(error), error)  # as if it had not been judged
        iterations = old.iterations + stepping.astype(jnp.int32)
        stopped = first_code((iterations >= max_iter, Status.MAX_ITERATIONS), otherwise=RUNNING)
        status = jnp.where(stepping & (report.status != RUNNING), report.status, stopped)
        iterate = select(carry.at_start, first.iterate, report.iterate)
        interior = termination.is_interior(problem, iterate, problem.residual(*iterate))
        interior |= (error <= loose) & problem.task.judge.has_interior(problem, answer)
        interior = old.interior | (running & interior)
        passes = (error <= problem.tol) & (interior | method._scaled)
        status = first_code((passes | (until_interior & interior), Status.SOLVED), otherwise=status)
        (x, s), residual = select(
            running & (error <= old.residual), (answer, error), (Point(old.x, old.s), old.residual)
        )
        new = old._replace(
            x=x,
            s=s,
            status=jnp.where(running, status, old.status),
            iterations=iterations,
            residual=residual,
            interior=interior,
            certificate=jnp.where(stepping, report.certificate, old.certificate),
            history=old.history
            and _record(old.history, _entry(problem, report), iterations, stepping & ~until_interior),
        )
        # A finished problem keeps its state, so that it cannot hold up the loops inside a step.
        state, reach = select(stepping, (state, norm(iterate.x)), (carry.state, carry.reach))
        return _Carry(state, new, jnp.zeros_like(running), reach)

    if outcome.history is not None:
        due = (outcome.iterations == 0) & ~until_interior
        history = _record(outcome.history, _entry(problem, first), outcome.iterations, due)
        outcome = outcome._replace(history=history)
    carry = _Carry(state, outcome, promising | (outcome.iterations >= max_iter), norm(first.iterate.x))
    _, last, _, reach = while_loop(lambda c: c.outcome.status == RUNNING, advance, carry, problem.q.dtype)
    # An iterate that has left its best answer far behind may be on its way to a certificate.
    best = Point(last.x, last.s)
    at_rest = (last.status == Status.STALLED) & (
        reach <= _NEARBY * jnp.maximum(norm(problem.to_scaled(best).x), 1)
    )
    usable = at_rest & (last.residual <= loose) & termination.meets_its_terms(problem, best)
    return last._replace(status=first_code((usable, Status.INACCURATE), otherwise=last.status))


def _record(history: History, entry: History, row: Array, due: Array) -> History:
    """Write `entry` in the given row of each problem that is due."""

    def write(rows: Array, values: Array) -> Array:
        at = jnp.where(due, row, rows.shape[1])[:, 0]
        return rows.at[jnp.arange(len(at)), at].set(values if rows.ndim == 3 else values[:, 0], mode="drop")

    return jax.tree.map(write, history, entry)


def _entry(problem: Problem, report: Report) -> History:
    """One row of the history, in the user's units."""
    x, s = report.iterate
    area, user = problem.size**2, problem.to_user(report.iterate)
    entry = History(
        x=user.x,
        s=user.s,
        target=report.target * area,
        mu=report.mu * area,
        step=report.step,
        feasibility=euclidean(problem.residual(x, s) * problem.size / problem.unit),
        complementarity=euclidean(x * s - problem.w) * area,
        delta=divide(euclidean(jnp.where(problem.free, 0, report.target - x * s)), jnp.abs(report.mu)),
    )
    return jax.tree.map(finite_or_zero, entry)
