"""The one loop: run a method on a chunk until every column has a status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, euclidean, finite_or_zero, select, some
from wlcp_jax._methods.base import Method, Report, first_status
from wlcp_jax._problem import Point, Problem
from wlcp_jax._results import History
from wlcp_jax._status import RUNNING, Status


class Run(NamedTuple):
    best: Point
    error: Array
    status: Array
    iterations: Array
    certificate: Array
    history: History | None


def run(
    method: Method,
    problem: Problem,
    start: Point | None,
    invalid: Array,
    iterations: Array,
    max_iter: Array,
    history_length: int | None,
) -> Run:
    """Iterate from `start`, counting on from `iterations`. Points are in the problem's units."""

    def status_of(report: Report, iterations: Array) -> Array:
        stopped = first_status((iterations >= max_iter, Status.MAX_ITERATIONS))
        return first_status(
            (invalid, Status.INVALID_INPUT),
            (report.error <= problem.tol, Status.SOLVED),
            otherwise=jnp.where(report.status == RUNNING, stopped, report.status),
        )

    def advance(carry: tuple[Any, Run, Array]) -> tuple[Any, Run, Array]:
        old_state, old, count = carry
        running = old.status == RUNNING
        state, report = method._step(problem, old_state)
        best, error = select(
            running & (report.error < old.error), (report.answer, report.error), (old.best, old.error)
        )
        iterations = old.iterations + running.astype(jnp.int32)
        history = old.history
        if history is not None:
            entry = select(running, _entry(problem, report), jax.tree.map(lambda h: h[count], history))
            history = jax.tree.map(lambda h, e: h.at[count + 1].set(e), history, entry)
        new = Run(
            best,
            error,
            jnp.where(running, status_of(report, iterations), old.status),
            iterations,
            jnp.where(running, report.certificate, old.certificate),
            history,
        )
        # A finished column keeps its state, so that it cannot hold up the loops inside a step.
        return select(new.status == RUNNING, state, old_state), new, count + 1

    state, report = method._init(problem, start)
    history = None
    if history_length is not None:
        history = jax.tree.map(lambda e: jnp.repeat(e[None], history_length, 0), _entry(problem, report))
    first = Run(
        report.answer, report.error, status_of(report, iterations), iterations, report.certificate, history
    )
    _, last, _ = lax.while_loop(lambda c: some(c[1].status == RUNNING), advance, (state, first, jnp.int32(0)))
    if history_length is not None:
        held = jnp.minimum(jnp.arange(history_length, dtype=jnp.int32)[:, None, None], last.iterations[None])
        last = last._replace(history=jax.tree.map(lambda h: jnp.take_along_axis(h, held, 0), last.history))
    return last


def _entry(problem: Problem, report: Report) -> History:
    """One row of the history, in the user's units."""
    x, s = report.iterate
    area = problem.size**2
    entry = History(
        *problem.to_user(report.iterate),
        target=report.target * area,
        mu=report.mu * area,
        step=report.step,
        feasibility=euclidean(problem.residual(x, s) * problem.size / problem.unit),
        complementarity=euclidean(x * s - problem.w) * area,
        delta=divide(euclidean(jnp.where(problem.free, 0, report.target - x * s)), jnp.abs(report.mu)),
    )
    return jax.tree.map(finite_or_zero, entry)
