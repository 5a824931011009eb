"""Which shortcut a batch gets. A shortcut only proposes; the termination test decides."""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax import _termination
from wlcp_jax._arrays import every, select, some
from wlcp_jax._batching import Batch
from wlcp_jax._methods import descent, market_path, pivoting, splitting
from wlcp_jax._methods.base import first_status
from wlcp_jax._problem import Point, Problem
from wlcp_jax._status import RUNNING, Status
from wlcp_jax._systems.base import Stack
from wlcp_jax._systems.condensed import CondensedStack
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.market import Market
from wlcp_jax._systems.qp import QuadraticProgram
from wlcp_jax._task import Outcome, Task, find_fault, scaled_problem
from wlcp_jax._tuning import MIN_BATCH, Tuning

_QUORUM = 0.5
"""A chunk goes on pivoting while more than this share of it is unsolved."""

_CONDENSED = 9
"""A QP's condensed factor is up to this many times smaller than its full one."""

_WAITING = RUNNING - 1
"""The status of a problem that is due for another round of pivoting."""


def attempt(batch: Batch, outcome: Outcome, tuning: Tuning) -> Outcome | None:
    """The outcome after the shortcut that suits the batch, or `None` if it has none."""
    if isinstance(batch.system, Dense):
        shared = batch.shares_system and batch.count >= MIN_BATCH
        return (_split if shared else _pivot_in_rounds)(batch, outcome, tuning)
    if isinstance(batch.system, Market) and batch.system.footprint() and batch.vectors.start is None:
        return batch.sweep(_market, outcome, tuning.chunk(batch.system, tuning.matrix_entries))
    if isinstance(batch.system, QuadraticProgram):
        return batch.sweep(_pivot_qp, outcome, tuning.chunk(batch.system, _CONDENSED * tuning.matrix_entries))
    return None


def _split(batch: Batch, outcome: Outcome, tuning: Tuning) -> Outcome:
    system, sample = batch.sample(splitting.SAMPLE)
    prepared = splitting.prepare(system.M[0], sample.q, sample.w, sample.free)

    def split(system: Dense, task: Task, old: Outcome) -> Outcome:
        problem, start = scaled_problem(Stack(system), task, thorough=False)
        point = splitting.propose(prepared, problem, start, task.max_iter)
        return _judge(problem, task, old, point, _termination.error(problem, point), old.iterations)

    return batch.sweep(split, outcome, tuning.splitting_chunk(len(prepared.unit)))


def _pivot_in_rounds(batch: Batch, outcome: Outcome, tuning: Tuning) -> Outcome:
    """Most problems need one step and a few need several, so those are packed into new chunks."""
    limit = tuning.chunk(batch.system, tuning.matrix_entries)
    opening = batch.count >= MIN_BATCH and batch.vectors.start is None

    def pivot(system: Dense, task: Task, old: Outcome) -> Outcome:
        problem, start = scaled_problem(tuning.quick_stack(system, task.q.shape[1]), task, thorough=False)
        fresh = old.iterations == 0
        point = problem.split(-problem.q) if start is None else problem.settle(*start)
        count = old.iterations
        if opening:
            point = descent.improve(problem, point, some(fresh))
            count = jnp.maximum(count, jnp.minimum(task.max_iter, 1))
        point = select(fresh, point, problem.to_scaled(Point(old.x, old.s)))
        # Without a usable diagonal, pivoting mostly meets singular matrices.
        budget = jnp.where(problem.balanced, task.max_iter, 0)
        quorum = _QUORUM if batch.count > limit else 0
        point, error, count, goes_on = pivoting.propose(problem, point, count, budget, quorum)
        new = _judge(problem, task, old, point, error, count)
        return new._replace(status=jnp.where(goes_on, _WAITING, new.status))

    if batch.count <= limit:
        return batch.sweep(pivot, outcome, limit)
    return lax.while_loop(
        lambda outcome: some(outcome.status == _WAITING),
        lambda outcome: batch.sweep(pivot, outcome, limit, outcome.status == _WAITING),
        outcome._replace(status=jnp.full_like(outcome.status, _WAITING)),
    )


def _pivot_qp(system: QuadraticProgram, task: Task, old: Outcome) -> Outcome:
    """From the unconstrained minimum, which pays when few rows are active."""
    problem, start = scaled_problem(CondensedStack(system), task, thorough=False)
    problem = replace(problem, balanced=jnp.zeros_like(problem.balanced))
    point = problem.settle(*(start or (jnp.zeros_like(task.q), problem.q)))
    curved = every(problem.matrix.diagonal()[: system.P.shape[-1]] > 0)
    budget = jnp.where(curved, task.max_iter, 0)
    point, error, count, _ = pivoting.propose(problem, point, jnp.zeros_like(old.iterations), budget, 0)
    return _judge(problem, task, old, point, jnp.where(curved, error, jnp.inf), count)


def _market(system: Market, task: Task, old: Outcome) -> Outcome:
    problem, _ = scaled_problem(Stack(system), task, thorough=False)
    point, count = problem.matrix.map(market_path.propose, task.w, task.tol[0], task.max_iter[0])
    point = problem.settle(*problem.to_scaled(point))
    return _judge(problem, task, old, point, _termination.error(problem, point), count[None])


def _judge(
    problem: Problem, task: Task, old: Outcome, point: Point, error: Array, iterations: Array
) -> Outcome:
    """Record a shortcut's proposal, as solved only if it passes the termination test."""
    x, s = problem.to_user(point)
    status = first_status(((error <= task.tol) & (find_fault(task) == 0), Status.SOLVED))
    return old._replace(x=x, s=s, status=status, iterations=iterations, residual=error, unit=problem.unit)
