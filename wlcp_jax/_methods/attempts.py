"""A method that runs in the loop. Only such a one can prove that there is no solution.

A problem may go through the loop several times. If the method stalls it starts again, first without a warm
start and then from ever farther out, since the theory wants a start larger than the solution.

Three verdicts rest on a second problem with the same rows, which is solved in a pass of its own. A ray of
descent shows that a QP is unbounded only if it is feasible, which takes a solve without costs. If no iterate
was strictly feasible, a solve with large weights finds such a point, or proves that there is none. And the
looser test of `INACCURATE` counts only once such a solve, with a weight on every row, has found one.
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, every, finite_or_zero, first_code, huge, norm, select, some, total
from wlcp_jax._methods import loop
from wlcp_jax._methods.base import Method, Plan, Setting
from wlcp_jax._problem import scaling, termination
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Outcome, Point, Task
from wlcp_jax._status import (
    AGAIN,
    IF_INTERIOR,
    INACCURATE_IF_FEASIBLE,
    RUNNING,
    UNBOUNDED_IF_FEASIBLE,
    Status,
)
from wlcp_jax._systems.base import System

_CLOSE = 1e-2
"""A rejected proposal with a smaller error is a better start than any other."""

_FIRST_COLD, _LAST_ATTEMPT = 1, 4
"""Attempt 0 may be warm, and each one after the first cold attempt starts farther out."""


class Iterative(Method, loop.Steps[loop.State]):
    def _fault(self, problem: Problem, start: Point | None) -> Array:
        """The `Fault` of each problem for which the parameters or the start will not do."""
        return jnp.zeros_like(problem.tol, jnp.int32)

    def _plan(self, system: System, setting: Setting) -> Plan:
        return Plan(setting.tuning.loop_chunk(system.footprint(), setting.first), repeats=True)

    def _solve(self, task: Task, old: Outcome, prepared: object, setting: Setting) -> Outcome:
        new = _attempt(self, task, old)
        unproved = (new.status == Status.INACCURATE) & (old.status != INACCURATE_IF_FEASIBLE)
        status = first_code((unproved, INACCURATE_IF_FEASIBLE), otherwise=new.status)
        new = new._replace(status=status, interior=new.interior & ~unproved)
        if setting.last:
            return new
        failures = Status.STALLED, Status.NOT_MONOTONE, Status.LINEAR_SOLVE_FAILED
        status = first_code(*((new.status == code, RUNNING) for code in failures), otherwise=new.status)
        return new._replace(status=status, attempt=jnp.where(status == RUNNING, 0, new.attempt))


def _attempt(method: Iterative, task: Task, old: Outcome) -> Outcome:
    objective, checking = task.judge.objective(task), old.status == UNBOUNDED_IF_FEASIBLE
    if objective is not None:
        task = task._replace(q=jnp.where(checking & objective, 0, task.q), w=jnp.where(checking, 0, task.w))

    # A shortcut's answer that passes the test is here only for want of a strictly feasible point.
    passed = (old.status == RUNNING) & (old.residual <= task.tol) & method._scaled
    waiting = jnp.where(passed, IF_INTERIOR, old.status)
    every_row = old.status == INACCURATE_IF_FEASIBLE
    waiting = jnp.where(every_row, IF_INTERIOR - Status.INACCURATE, waiting)
    centring = waiting <= IF_INTERIOR
    growth = jnp.where(centring, 0, old.attempt - _FIRST_COLD)
    fitted = jnp.where(growth == 1, old.x, 0)
    unit = scaling.balancing_unit(task.matrix, task.q, task.w, task.free, fitted, growth > 0)
    problem, start = scaling.as_given(task), task.start
    if method._scaled:
        balanced = task.matrix.units(task.w)[1]
        by_q = task._replace(w=jnp.where(centring, 0, task.w))  # the given weights must not set its units
        weighted = (task.w > 0) | (every_row & ~task.free)
        problem = _centred(scaling.scale(by_q, task.matrix, unit, balanced, growth), old, centring, weighted)
        start = _start(problem, old, warm=(old.attempt == 0) & ~centring)
    fault = method._fault(problem, start)
    first = old._replace(
        status=first_code((fault != 0, Status.INVALID_INPUT), otherwise=RUNNING),
        iterations=jnp.where(centring, 0, old.iterations),
        residual=jnp.where(checking | centring | (not method._scaled), huge(old.residual), old.residual),
        fault=None,
        attempt=None,
    )
    new = loop.run(method, problem, start, first, until_interior=centring)

    cold = start is None or start.is_cold()
    attempt = jnp.where(cold, jnp.maximum(old.attempt, _FIRST_COLD), old.attempt) + 1
    proved = (new.status == Status.INFEASIBLE) | ((new.status == Status.NO_INTERIOR) & ~every_row)
    status = _retry_or_explain(task, new, unit, attempt, method._scaled)
    ended = (status == Status.SOLVED) | (status == Status.INACCURATE) | (status == Status.STALLED)
    unknown = ~new.interior & ~every(~termination.needs_interior(problem)) & method._scaled
    status = jnp.where(ended & unknown, IF_INTERIOR - status, status)
    centred = jnp.where(proved, new.status, jnp.where(unknown, int(Status.STALLED), IF_INTERIOR - waiting))
    kept = old.x, old.s, old.iterations, old.residual, centred
    x, s, iterations, residual, status = select(
        centring, kept, (new.x, new.s, new.iterations, new.residual, status)
    )
    new = new._replace(
        x=finite_or_zero(x),
        s=finite_or_zero(s),
        status=status,
        iterations=iterations,
        residual=residual,
        fault=fault,
        certificate=jnp.where(proved, divide(new.certificate, norm(new.certificate)), 0),
        attempt=attempt,
    )
    return new if objective is None else _unbounded_if_feasible(old, new, objective, proved)


def _centred(problem: Problem, old: Outcome, centring: Array, weighted: Array) -> Problem:
    """Where `centring`: with weights that make `s` about as large as `q`, and iterations of its own.

    The answer to that problem lies well inside the feasible set, and no farther out than it must.
    """
    work = -total(problem.q * problem.to_scaled(Point(old.x, old.s)).x)  # large if q drives x far out
    task, shrink = problem.task, jnp.where(centring, jnp.sqrt(jnp.maximum(finite_or_zero(work), 1)), 1)
    size, w = problem.size * shrink, jnp.where(centring, weighted.astype(task.w.dtype), problem.w)
    task = task._replace(
        w=jnp.where(centring, w * size**2, task.w),
        max_iter=jnp.where(centring, Method._max_iter, task.max_iter),
    )
    return replace(problem, task=task, size=size, q=problem.q / shrink, w=w)


def _retry_or_explain(task: Task, new: Outcome, unit: Array, attempt: Array, may_retry: bool) -> Array:
    """The status: `AGAIN` for another attempt, or `NOT_MONOTONE` if that is why the loop failed."""
    # From farther out, a problem that only lacks precision would just lack it again.
    close = new.residual <= jnp.sqrt(task.tol)
    stalled = (new.status == Status.STALLED) & may_retry
    usable = stalled & (new.residual <= task.tol**termination.LOOSE_EXPONENT)
    again = stalled & (new.iterations < task.max_iter)
    again &= attempt <= jnp.where(close, _FIRST_COLD + 1, _LAST_ATTEMPT)
    unexplained = ((new.status == Status.STALLED) | (new.status == Status.MAX_ITERATIONS)) & ~again & ~close
    monotone = lax.cond(
        some(unexplained), lambda: task.matrix.is_monotone(unit) | ~unexplained, lambda: ~unexplained
    )
    cases = (~monotone, Status.NOT_MONOTONE), (again, AGAIN), (usable, Status.INACCURATE)
    return first_code(*cases, otherwise=new.status)


def _unbounded_if_feasible(old: Outcome, new: Outcome, objective: Array, proved: Array) -> Outcome:
    """A certificate in the `objective`'s variables alone is a ray. It waits for the solve without costs."""
    checking, ray = old.status == UNBOUNDED_IF_FEASIBLE, proved & every(objective | (new.certificate == 0))
    unbounded = checking & (new.status == Status.SOLVED)
    keep = unbounded | (checking & (new.status == AGAIN))
    cases = (
        (unbounded, Status.UNBOUNDED),
        (ray | keep, UNBOUNDED_IF_FEASIBLE),
        (checking & (new.status == Status.INACCURATE), Status.STALLED),
    )
    return new._replace(
        status=first_code(*cases, otherwise=new.status),
        residual=jnp.where(checking, old.residual, new.residual),
        certificate=jnp.where(keep, old.certificate, new.certificate),
        attempt=jnp.where(ray, _FIRST_COLD, new.attempt),
    )


def _start(problem: Problem, old: Outcome, warm: Array) -> Point:
    """An earlier method's answer if it came close, or else the user's start. Zeros mean a cold start."""
    task, proposal = problem.task, problem.to_scaled(Point(old.x, old.s))
    cold = jax.tree.map(jnp.zeros_like, proposal)
    start = cold if task.start is None else problem.to_scaled(task.start)
    return select(warm, select(old.residual < _CLOSE, proposal, start), cold)
