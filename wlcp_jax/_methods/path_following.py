"""The main loop of the robust method: one attempt to follow the central path to its end.

Each iteration makes one factorisation, and uses it three times:

1. The predictor aims straight at the end of the path.
2. Its end point is extrapolated to a candidate for the answer and one for a ray, and both are tested.
3. The corrector takes the iterate further along the path.

`predictor_corrector` decides where an attempt starts, and what follows one that leaves a problem undecided.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, first_code, per_problem, select, while_loop
from wlcp_jax._cones.points import Iterate
from wlcp_jax._methods import embedding, history
from wlcp_jax._methods.candidate import Candidate, assess, keep_best
from wlcp_jax._methods.embedding import Embedded
from wlcp_jax._methods.extrapolation import extrapolate
from wlcp_jax._methods.newton_system import LINEAR_FAILURE, NewtonSystem
from wlcp_jax._methods.progress import Progress
from wlcp_jax._problem import certificates
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Outcome
from wlcp_jax._results import History
from wlcp_jax._status import RUNNING, Status


class _AttemptState(NamedTuple):
    """The state that the loop carries from one iteration to the next."""

    point: Embedded
    local_scale: Array
    """The equilibration of the last Newton system; see `NewtonSystem.factor`."""
    progress: Progress
    outcome: Outcome


def follow_path(
    problem: Problem, z: Array, room: Array, outcome: Outcome, until_interior: Array, can_drift: Array
) -> Outcome:
    """Iterate where `outcome` is `RUNNING`, counting on from its iterations and keeping the best answer.

    It starts from `x - s = z`, with products that exceed their weights by `room`. Where `until_interior`, the
    first evidence of a strictly feasible point ends the attempt. `can_drift` goes to `termination.error`.

    The status that comes back is that of a proof, or else says why the steps ended: `MAX_ITERATIONS`,
    `LINEAR_SOLVE_FAILED`, or `STALLED` if there was no more to gain, as after a final answer. The caller
    turns that into `SOLVED` or `INACCURATE` if the answer has earned it.
    """

    def iterate(state: _AttemptState) -> tuple[_AttemptState, history.Row]:
        mu = embedding.mean_gap(problem, state.point)
        system = NewtonSystem.factor(problem, state.point.iterate, mu, state.local_scale)
        predictor = embedding.predict(system, state.point)

        answer, rays, diverges = extrapolate(system, predictor)
        candidate = assess(
            problem,
            answer,
            system.iterate.x,
            system.is_barrier_gone(),
            predictor.error_of_x,
            can_drift,
        )
        proof, certificate = certificates.find(
            problem, rays, wanted=diverges & (state.outcome.status == RUNNING)
        )

        step = embedding.correct(system, state.point, predictor)

        outcome, progress = (
            keep_best(state.outcome, candidate),
            state.progress.after(system, predictor, candidate),
        )
        is_done = jnp.where(until_interior, outcome.interior, candidate.is_final)
        has_no_direction = (predictor.linear_error > LINEAR_FAILURE) & problem.task.system.iterative
        stop = first_code(
            (is_done, Status.STALLED),
            (has_no_direction, Status.LINEAR_SOLVE_FAILED),
            (progress.has_stalled(mu), Status.STALLED),
            (outcome.iterations + 1 >= problem.task.max_iter, Status.MAX_ITERATIONS),
            otherwise=RUNNING,
        )
        outcome = outcome._replace(
            status=jnp.where(proof == RUNNING, stop, proof),
            iterations=outcome.iterations + 1,
            certificate=jnp.where(proof == RUNNING, outcome.certificate, certificate),
            # A path that has run off along a ray speaks against an answer that passes only normwise.
            usable=outcome.usable & ((outcome.residual <= problem.tol) | is_done | ~progress.has_diverged()),
        )
        return _AttemptState(step.point, system.local_scale, progress, outcome), _history_row(
            problem, step, candidate
        )

    def iterate_where_running(
        carry: tuple[_AttemptState, History | None],
    ) -> tuple[_AttemptState, History | None]:
        """Iterate and record. A finished problem keeps its state, so it cannot hold up a step's loops."""
        (state, rows), running = carry, carry[0].outcome.status == RUNNING
        new, row = iterate(state)
        rows = history.record(problem, rows, row, new.outcome.iterations, running & ~until_interior)
        return select(running, new, state), rows

    start = problem.domain.interior(z, problem.w + room)
    point = _embedded(problem, start)
    row = history.Row(start.point, start.products, problem.w + point.kappa, point.kappa, 0 * point.kappa)
    is_first = (outcome.iterations == 0) & ~until_interior
    rows = history.record(problem, outcome.history, row, outcome.iterations, is_first)
    first = _AttemptState(
        point, jnp.ones_like(problem.q), Progress.at_start(problem.q), outcome._replace(history=None)
    )
    last, rows = while_loop(
        lambda carry: carry[0].outcome.status == RUNNING,
        iterate_where_running,
        (first, rows),
        problem.q.dtype,
    )
    return last.outcome._replace(history=rows)


def _embedded(problem: Problem, start: Iterate) -> Embedded:
    """Embed a start, with `tau = 1` and `kappa` about the mean excess of the products over their weights."""
    zero = per_problem(problem.q, 0)
    mu = embedding.mean_gap(problem, Embedded(start, tau=zero + 1, kappa=zero))
    return Embedded(start, tau=zero + 1, kappa=jnp.maximum(mu, epsilon(mu) ** 2))


def _history_row(problem: Problem, step: embedding.Step, candidate: Candidate) -> history.Row:
    """The row that `trace` records for a step: the new iterate, or the answer if that is final."""
    iterate, mu = step.point.iterate, jnp.where(candidate.is_final, 0, step.target_mu)
    at_end = problem.to_scaled(candidate.answer), problem.domain.on_each_side(problem.w), jnp.ones_like(mu)
    point, products, length = select(
        candidate.is_final, at_end, (iterate.point, iterate.products, step.length)
    )
    return history.Row(point, products, problem.w + mu, mu, length)
