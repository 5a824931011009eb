"""The last stage: the loop, on whatever the shortcuts leave. Only it can declare a failure.

A problem may go through it several times. If the method stalls it starts again, first without a warm
start and then from ever farther out, since the theory wants a start larger than the solution.

Two verdicts rest on a second problem with the same rows, which is solved in a pass of its own. A ray of
descent shows that a QP is unbounded only if it is feasible, which takes a solve without costs. And if no
iterate was strictly feasible, a solve with large weights finds such a point, or proves that there is none.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import as_chunk, divide, every, finite_or_zero, first_code, huge, norm, select, some
from wlcp_jax._methods import loop
from wlcp_jax._methods.predictor_corrector import PredictorCorrector, is_cold
from wlcp_jax._problem import scaling, termination
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Outcome, Point, Task
from wlcp_jax._status import IF_INTERIOR, RUNNING, UNBOUNDED_IF_FEASIBLE, Status

_CLOSE = 1e-2
"""A rejected proposal with a smaller error is a better start than any other."""

_FIRST_COLD, _LAST_ATTEMPT = 1, 4
"""Attempt 0 may be warm, and each one after the first cold attempt starts farther out."""


def finish(task: Task, old: Outcome, _: Any) -> Outcome:
    width = len(old.status)
    task, old = task.as_chunk(width), as_chunk(old, width)
    method = PredictorCorrector() if task.method is None else task.method
    objective, checking = task.judge.objective(task), old.status == UNBOUNDED_IF_FEASIBLE
    if objective is not None:
        task = task._replace(q=jnp.where(checking & objective, 0, task.q), w=jnp.where(checking, 0, task.w))

    # A shortcut's answer that passes the test is here only for want of a strictly feasible point.
    waiting = jnp.where((old.status == RUNNING) & (old.residual <= task.tol), IF_INTERIOR, old.status)
    centring = waiting <= IF_INTERIOR
    growth = jnp.where(centring, 0, old.attempt - _FIRST_COLD)
    unit = scaling.balancing_unit(task.matrix, task.q, task.w, jnp.where(growth == 1, old.x, 0), growth > 0)
    problem, start = scaling.as_given(task), task.start
    if method._scaled:
        balanced = task.matrix.units(task.w)[1]
        problem = _centred(scaling.scale(task, task.matrix, unit, balanced, growth), centring)
        start = _start(problem, old, warm=(old.attempt == 0) & ~centring)
    fault = method._fault(problem, start)
    first = old._replace(
        status=first_code((fault != 0, Status.INVALID_INPUT), otherwise=RUNNING),
        iterations=jnp.where(centring, 0, old.iterations),
        residual=jnp.where(checking | centring, huge(old.residual), old.residual),
        fault=None,
        attempt=None,
    )
    new = loop.run(method, problem, start, first, until_interior=centring)

    cold = start is None or is_cold(start)
    attempt = jnp.where(cold, jnp.maximum(old.attempt, _FIRST_COLD), old.attempt) + 1
    proved = (new.status == Status.INFEASIBLE) | (new.status == Status.NO_INTERIOR)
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


def _centred(problem: Problem, centring: Array) -> Problem:
    """Where `centring`: with each weight that counts as large as `q`, and iterations of its own.

    The answer to that problem lies well inside the feasible set, and no farther out than it must.
    """
    task, weighted = problem.task, termination.needs_interior(problem)
    shrink = jnp.where(centring & (norm(problem.q) > 0), norm(problem.q), 1)
    size, w = problem.size * shrink, jnp.where(centring, weighted.astype(task.w.dtype), problem.w)
    task = task._replace(
        w=jnp.where(centring, w * size**2, task.w),
        max_iter=jnp.where(centring, PredictorCorrector._max_iter, task.max_iter),
    )
    return replace(problem, task=task, size=size, q=problem.q / shrink, w=w)


def _retry_or_explain(task: Task, new: Outcome, unit: Array, attempt: Array, may_retry: bool) -> Array:
    """The status: `RUNNING` for another attempt, or `NOT_MONOTONE` if that is why the loop failed."""
    # From farther out, a problem that only lacks precision would just lack it again.
    close = new.residual <= jnp.sqrt(task.tol)
    stalled = (new.status == Status.STALLED) | (new.status == Status.INACCURATE)
    stalled &= (new.iterations < task.max_iter) & may_retry
    again = stalled & (attempt <= jnp.where(close, _FIRST_COLD + 1, _LAST_ATTEMPT))
    unexplained = ((new.status == Status.STALLED) | (new.status == Status.MAX_ITERATIONS)) & ~again & ~close
    monotone = lax.cond(
        some(unexplained), lambda: task.matrix.is_monotone(unit) | ~unexplained, lambda: ~unexplained
    )
    return first_code((~monotone, Status.NOT_MONOTONE), (again, RUNNING), otherwise=new.status)


def _unbounded_if_feasible(old: Outcome, new: Outcome, objective: Array, proved: Array) -> Outcome:
    """A certificate in the `objective`'s variables alone is a ray. It waits for the solve without costs."""
    checking, ray = old.status == UNBOUNDED_IF_FEASIBLE, proved & every(objective | (new.certificate == 0))
    unbounded = checking & (new.status == Status.SOLVED)
    keep = unbounded | (checking & (new.status == RUNNING))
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
    """A shortcut's proposal if it came close, or else the user's start. Zeros mean a cold start."""
    task, proposal = problem.task, problem.to_scaled(Point(old.x, old.s))
    cold = jax.tree.map(jnp.zeros_like, proposal)
    start = cold if task.start is None else problem.to_scaled(task.start)
    if task.method is None:
        start = select(old.residual < _CLOSE, proposal, start)
    return select(warm, start, cold)
