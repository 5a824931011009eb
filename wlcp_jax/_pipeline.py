"""The order of work on a batch: the shortcuts first, then the loop for whatever they leave."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax import _loop, _termination
from wlcp_jax._arrays import divide, finite_or_zero, norm, select, some
from wlcp_jax._batching import Batch, batchable, by_shared_system
from wlcp_jax._methods import descent, market_path, pivoting, splitting
from wlcp_jax._methods.base import Method, first_status
from wlcp_jax._methods.predictor_corrector import PredictorCorrector
from wlcp_jax._problem import Point, Problem
from wlcp_jax._results import History
from wlcp_jax._scaling import as_given, scale
from wlcp_jax._status import RUNNING, Fault, Status
from wlcp_jax._systems.base import Stack, System
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.market import Market
from wlcp_jax._tuning import MIN_BATCH, MIN_GROUP, Tuning, tuned

_CLOSE = 1e-2
"""A rejected proposal with a smaller error is a better start than any other."""

_QUORUM = 0.5
"""A chunk goes on pivoting while more than this share of it is unsolved."""

_WAITING = RUNNING - 1
"""The status of a problem that is due for another round of pivoting."""


class Task(NamedTuple):
    """All of a problem but its system, in the user's units."""

    q: Array
    w: Array
    free: Array
    start: Point | None
    method: Method | None
    tol: Array
    max_iter: Array
    fault: Array
    """What a model found wrong with its own data."""


class Outcome(NamedTuple):
    x: Array
    s: Array
    status: Array
    iterations: Array
    residual: Array
    fault: Array
    certificate: Array
    unit: Array
    """The scaling of the variables, for the derivative."""
    history: History | None

    def common(self) -> tuple[Array, Array, Array, Array]:
        """The fields that every result begins with."""
        return self.status, self.iterations, self.residual, self.fault


def solve(system: System, task: Task, history_length: int | None = None) -> Outcome:
    """Solve one problem, or under `vmap` a batch. Not differentiable."""

    def run(tree: tuple[System, Task], rank: int) -> Outcome:
        return by_shared_system(partial(_solve_batch, history_length=history_length), *tree, rank, MIN_GROUP)

    return batchable(run)((system, task))


def _solve_batch(batch: Batch, history_length: int | None) -> Outcome:
    task, n = batch.vectors, batch.vectors.q.shape[-1]

    def blank(*shape: int, value: int = 0, dtype: Any = None) -> Array:
        return jnp.full_like(task.q, value, dtype, shape=(batch.count, *shape))

    history = None
    if history_length is not None:
        history = History(*[blank(history_length, n)] * 3, *[blank(history_length)] * 5)
    status, zero = blank(value=RUNNING if n else 0, dtype=jnp.int32), blank(dtype=jnp.int32)
    nothing = Outcome(
        blank(n),
        blank(n),
        status,
        zero,
        blank(value=1 if n else 0),
        zero,
        blank(n),
        blank(n, value=1),
        history,
    )
    if n == 0 or batch.count == 0:
        return nothing
    shortcuts = task.method is None and history is None

    def stages(tuning: Tuning) -> Outcome:
        outcome, entries = nothing, tuning.loop_entries
        if shortcuts and isinstance(batch.system, Dense):
            outcome, entries = _shortcuts(batch, outcome, tuning), tuning.fallback_entries
        elif shortcuts and isinstance(batch.system, Market) and task.start is None:
            outcome = batch.sweep(_market, outcome, tuning.chunk(batch.system, entries))
        finish = partial(_finish, history_length=history_length)
        return batch.sweep(finish, outcome, tuning.chunk(batch.system, entries), outcome.status == RUNNING)

    return tuned(stages, batch.count)


def _shortcuts(batch: Batch, outcome: Outcome, tuning: Tuning) -> Outcome:
    if batch.count < MIN_BATCH or not batch.shares_system:
        return _pivot_in_rounds(batch, outcome, tuning)
    system, sample = batch.sample(splitting.SAMPLE)
    prepared = splitting.prepare(system.M[0], sample.q, sample.w, sample.free)

    def split(system: Dense, task: Task, old: Outcome) -> Outcome:
        problem, start = _scaled(Stack(system), task, thorough=False)
        point = splitting.propose(prepared, problem, start, task.max_iter)
        return _judge(problem, task, old, point, _termination.error(problem, point), old.iterations)

    return batch.sweep(split, outcome, tuning.splitting_chunk(len(prepared.unit)))


def _pivot_in_rounds(batch: Batch, outcome: Outcome, tuning: Tuning) -> Outcome:
    """Most problems need one step and a few need several, so those are packed into new chunks."""
    limit = tuning.chunk(batch.system, tuning.matrix_entries)
    opening = batch.count >= MIN_BATCH and batch.vectors.start is None

    def pivot(system: Dense, task: Task, old: Outcome) -> Outcome:
        problem, start = _scaled(tuning.quick_stack(system, task.q.shape[1]), task, thorough=False)
        fresh = old.iterations == 0
        point = problem.split(-problem.q) if start is None else problem.settle(*start)
        count = old.iterations
        if opening:
            point, count = (
                descent.improve(problem, point, some(fresh)),
                jnp.maximum(count, jnp.minimum(task.max_iter, 1)),
            )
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


def _market(system: Market, task: Task, old: Outcome) -> Outcome:
    problem, _ = _scaled(Stack(system), task, thorough=False)
    point, count = problem.matrix.map(market_path.propose, task.w, task.tol[0], task.max_iter[0])
    point = problem.settle(*problem.to_scaled(point))
    return _judge(problem, task, old, point, _termination.error(problem, point), count[None])


def _scaled(matrix: Stack, task: Task, thorough: bool) -> tuple[Problem, Point | None]:
    problem = scale(matrix, task.q, task.w, task.free, task.tol, thorough)
    return problem, task.start and problem.to_scaled(task.start)


def _fault(task: Task) -> Array:
    start = jnp.zeros_like(task.q) if task.start is None else task.start.x + task.start.s
    entries = first_status(
        (~(jnp.isfinite(task.q) & jnp.isfinite(task.w)), Fault.NOT_FINITE),
        (task.w < 0, Fault.NEGATIVE_WEIGHT),
        (~jnp.isfinite(start), Fault.BAD_START),
        (~(task.tol > 0), Fault.BAD_PARAMETER),
        otherwise=Fault.NONE,
    )
    found = norm(entries.astype(task.q.dtype)).astype(jnp.int32)
    return jnp.where(task.fault != 0, task.fault, found)


def _judge(
    problem: Problem, task: Task, old: Outcome, point: Point, error: Array, iterations: Array
) -> Outcome:
    """Record a shortcut's proposal, as solved only if it passes the termination test."""
    x, s = problem.to_user(point)
    status = first_status(((error <= task.tol) & (_fault(task) == 0), Status.SOLVED))
    return old._replace(x=x, s=s, status=status, iterations=iterations, residual=error, unit=problem.unit)


@partial(jax.jit, static_argnames="history_length", inline=True)  # traced once for each chunk size
def _finish(system: System, task: Task, old: Outcome, history_length: int | None) -> Outcome:
    """Run the loop on the problems of the chunk that have no status yet."""
    method = PredictorCorrector() if task.method is None else task.method
    scaled, start = _scaled(Stack(system), task, thorough=True)
    problem = scaled
    if task.method is None:  # take up a shortcut's proposal where it came close
        proposal = scaled.to_scaled(Point(old.x, old.s))
        start = select(old.residual < _CLOSE, proposal, start or jax.tree.map(jnp.zeros_like, proposal))
    if not method._scaled:
        problem, start = as_given(scaled, task.q, task.w), task.start
    finite = jnp.isfinite(norm(scaled.magnitudes.apply(jnp.ones_like(task.q))))
    fault = _fault(task)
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
    x, s = (jnp.where(fault == 0, finite_or_zero(v), 0) for v in problem.to_user(run.best))
    largest = jnp.finfo(x.dtype).max
    new = Outcome(
        x,
        s,
        status,
        run.iterations,
        jnp.where(fault == 0, jnp.minimum(run.error, largest), largest),
        fault,
        divide(certificate, norm(certificate)),
        jnp.where(fault == 0, scaled.unit, 1),
        None,
    )
    return select(pending, new, old._replace(history=None))._replace(history=run.history)
