"""The order of work on a batch: the shortcuts first, then the loop for whatever they leave."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax import _loop, _shortcuts
from wlcp_jax._arrays import divide, epsilon, finite_or_zero, norm, select, some
from wlcp_jax._batching import Batch, batchable, by_shared_system
from wlcp_jax._methods.base import first_status
from wlcp_jax._methods.predictor_corrector import PredictorCorrector
from wlcp_jax._problem import Point
from wlcp_jax._results import History
from wlcp_jax._scaling import as_given
from wlcp_jax._status import RUNNING, Fault, Status
from wlcp_jax._systems.base import Stack, System
from wlcp_jax._task import Outcome, Task, find_fault, scaled_problem
from wlcp_jax._tuning import MIN_GROUP, Tuning, tuned

_CLOSE = 1e-2
"""A rejected proposal with a smaller error is a better start than any other."""


def solve(system: System, task: Task, history_length: int | None = None) -> Outcome:
    """Solve one problem, or under `vmap` a batch. Not differentiable."""

    def run(tree: tuple[System, Task], rank: int) -> Outcome:
        return by_shared_system(partial(_solve_batch, history_length=history_length), *tree, rank, MIN_GROUP)

    return batchable(run)((system, task))


def _solve_batch(batch: Batch, history_length: int | None) -> Outcome:
    task, n = batch.vectors, batch.vectors.q.shape[-1]

    def blank(*shape: int, value: float = 0, dtype: Any = None) -> Array:
        return jnp.full_like(task.q, value, dtype, shape=(batch.count, *shape))

    history = None
    if history_length is not None:
        history = History(*[blank(history_length, n)] * 3, *[blank(history_length)] * 5)
    status, zero = blank(value=RUNNING, dtype=jnp.int32), blank(dtype=jnp.int32)
    vector, residual = blank(n), blank(value=jnp.inf if n else 0)
    nothing = Outcome(vector, vector, status, zero, residual, zero, vector, blank(n, value=1), history)
    if n == 0 or batch.count == 0:
        fault = jnp.broadcast_to(task.fault, batch.shape).ravel()
        return nothing._replace(
            status=first_status((fault != 0, Status.INVALID_INPUT), otherwise=zero), fault=fault
        )

    def stages(tuning: Tuning) -> Outcome:
        outcome, entries = nothing, tuning.loop_entries
        if task.method is None and history is None and (tried := _shortcuts.attempt(batch, nothing, tuning)):
            outcome, entries = tried, tuning.fallback_entries
        finish = partial(_finish, history_length=history_length)
        return batch.sweep(finish, outcome, tuning.chunk(batch.system, entries), outcome.status == RUNNING)

    return tuned(stages, batch.count)


@partial(jax.jit, static_argnames="history_length", inline=True)  # traced once for each chunk size
def _finish(system: System, task: Task, old: Outcome, history_length: int | None) -> Outcome:
    """Run the loop on the problems of the chunk that have no status yet."""
    method = PredictorCorrector() if task.method is None else task.method
    scaled, start = scaled_problem(Stack(system), task, thorough=True)
    problem = scaled
    if task.method is None:  # take up a shortcut's proposal where it came close
        proposal = scaled.to_scaled(Point(old.x, old.s))
        # One that ran far along a ray looks close, but its rounding alone fails the test.
        close = (old.residual < _CLOSE) & (epsilon(task.q) * norm(proposal.x) <= task.tol * scaled.radius)
        start = select(close, proposal, start or jax.tree.map(jnp.zeros_like, proposal))
    if not method._scaled:
        problem, start = as_given(scaled, task.q, task.w), task.start
    finite = jnp.isfinite(norm(scaled.magnitudes.apply(jnp.ones_like(task.q))))
    fault = find_fault(task)
    fault = jnp.where(
        fault != 0, fault, jnp.where(finite, method._fault(problem, start), int(Fault.NOT_FINITE))
    )
    pending = old.status == RUNNING
    run = _loop.run(
        method, problem, start, (fault != 0) | ~pending, old.iterations, task.max_iter, history_length
    )

    unexplained = (run.status == Status.STALLED) | (run.status == Status.MAX_ITERATIONS)
    monotone = lax.cond(
        some(unexplained),
        lambda: scaled.matrix.is_monotone(scaled.unit)[None] | ~unexplained,
        lambda: ~unexplained,
    )
    status = first_status((unexplained & ~monotone, Status.NOT_MONOTONE), otherwise=run.status)
    proved = (status == Status.INFEASIBLE) | (status == Status.NO_INTERIOR)
    certificate = jnp.where(proved, run.certificate * problem.unit, 0)
    proposal_is_best = (old.residual < run.error) & (status != Status.SOLVED)
    best, error = select(
        proposal_is_best, (Point(old.x, old.s), old.residual), (problem.to_user(run.best), run.error)
    )
    x, s = (jnp.where(fault == 0, finite_or_zero(v), 0) for v in best)
    largest = jnp.finfo(x.dtype).max
    new = Outcome(
        x,
        s,
        status,
        run.iterations,
        jnp.where(fault == 0, jnp.minimum(error, largest), largest),
        fault,
        divide(certificate, norm(certificate)),
        jnp.where(fault == 0, scaled.unit, 1),
        None,
    )
    return select(pending, new, old._replace(history=None))._replace(history=run.history)
