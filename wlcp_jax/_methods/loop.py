"""The one loop: run a method on a chunk until every problem has a status."""

from typing import ClassVar, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import divide, euclidean, finite_or_zero, first_code, huge, select, while_loop
from wlcp_jax._problem import termination
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Outcome, Point
from wlcp_jax._results import History
from wlcp_jax._status import RUNNING, Status

_MARGIN = 1 / 8
"""While steps still gain they go on to this share of `tol`, for the sake of the derivative."""

State = TypeVar("State")


class Report(NamedTuple):
    """A method's account of its latest iterate. Every field has one row a problem."""

    answer: Point
    """What to return if the solve ends here, in the problem's units."""
    status: Array
    """`RUNNING`, or the reason why the method cannot go on."""
    certificate: Array
    iterate: Point
    mu: Array
    target: Array
    """The products `x * s` at which the step aimed."""
    step: Array


class Steps(Generic[State]):
    """What the loop asks of a method. A step is pure, and makes one factorisation."""

    _scaled: ClassVar[bool]
    """Whether the method works in scaled units, and can start again in others, or on the data as given."""

    def _init(self, problem: Problem, start: Point | None) -> tuple[State, Report]:
        raise NotImplementedError

    def _may_be_solved(self, problem: Problem, state: State) -> Array:
        """Whether the first state is close enough to be judged before any step."""
        raise NotImplementedError

    def _step(self, problem: Problem, state: State) -> tuple[State, Report]:
        raise NotImplementedError

    def _judge(self, problem: Problem, state: State, answer: Point) -> tuple[Point, Array]:
        """The answer in the user's units, and its error. It is solved at `tol` or less."""
        raise NotImplementedError


class _Carry(NamedTuple, Generic[State]):
    state: State
    outcome: Outcome
    at_start: Array
    """Whether this pass judges the start in place of a step, so that the test is compiled once."""


def run(
    method: Steps[State], problem: Problem, start: Point | None, outcome: Outcome, until_interior: Array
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
        (x, s), residual = select(
            running & (error <= old.residual), (answer, error), (Point(old.x, old.s), old.residual)
        )
        gaining = stepping & (status == RUNNING) & (error < old.residual) & (error > _MARGIN * problem.tol)
        passes = (residual <= problem.tol) & ~gaining if method._scaled else (error <= problem.tol) & interior
        status = first_code((passes | (until_interior & interior), Status.SOLVED), otherwise=status)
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
        return _Carry(select(stepping, state, carry.state), new, at_start=jnp.zeros_like(running))

    if outcome.history is not None:
        due = (outcome.iterations == 0) & ~until_interior
        history = _record(outcome.history, _entry(problem, first), outcome.iterations, due)
        outcome = outcome._replace(history=history)
    carry = _Carry(state, outcome, promising | (outcome.iterations >= max_iter))
    return while_loop(lambda carry: carry.outcome.status == RUNNING, advance, carry, problem.q.dtype).outcome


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
