"""For second-order cones: the steps of `_methods.smoothing`, with none of the robust method's safeguards.

An iteration costs a fraction of an interior-point one, and most contact problems take under ten. A problem
that is nearly a linear program may crawl, and is soon given up.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import epsilon, norm, per_problem, select, share, some, while_loop
from wlcp_jax._methods import smoothing
from wlcp_jax._methods.method import Schedule, Setting
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Task
from wlcp_jax._pytrees import pytree
from wlcp_jax._shortcuts.shortcut import Proposal, Shortcut
from wlcp_jax._systems.system import Stack

_MAX_STEPS, _PATIENCE, _GAIN = 60, 8, 0.1
"""A problem gets `_MAX_STEPS` in all, and `_PATIENCE` steps for each fall of `t` to the share `_GAIN`.

A slower path is that of an ill-conditioned problem, whose answer the robust method finds sooner and to more
digits.
"""

_POLISHING_STEPS = 4
"""How many Newton steps at `t = 0` a path that stalls close to `tol` gets, from its best point.

Where `M` is singular, rounding pushes small forces about the set of answers once `t` is tiny, and the path
stalls just short of `tol`. These steps are damped by `sqrt(eps)`, so they remove the residual without moving
along that set.
"""

_MARGIN = 0.02
"""The share of `tol` at which the backward error is final."""


class _SmoothingPathState(NamedTuple):
    """The state of the loop over a chunk. `spent` counts each problem's iterations."""

    position: smoothing.Position
    best: Array
    """The `z` of the best candidate so far."""
    error: Array
    """The componentwise backward error of that candidate."""
    last_gain: Array
    """The value of `t` after its last *gain*, which is a fall to under `_GAIN` times the value before."""
    idle_steps: Array
    """The steps since that gain. Beyond `_PATIENCE` they are polishing steps."""
    spent: Array
    running: Array


@pytree
@dataclass(frozen=True)
class SmoothingPath(Shortcut):
    """Follows the smoothing path, extrapolates a candidate at each step, and proposes the best of those.

    It spends at most half of the budget, so that the robust method can still follow.
    """

    _is_for_curved = True

    def _schedule(self, task: Task, setting: Setting) -> Schedule:
        tuning, system = setting.tuning, task.system
        return Schedule(
            tuning.quick_chunk(system) if tuning.in_lanes else tuning.matrix_chunk(system.footprint())
        )

    def _stack(self, task: Task, setting: Setting) -> Stack:
        return setting.tuning.quick_stack(task.system) if setting.tuning.in_lanes else task.matrix

    def _propose(self, problem: Problem, budget: Array, prepared: object, setting: Setting) -> Proposal:
        budget, goal = jnp.minimum(budget // 2, _MAX_STEPS), _MARGIN * problem.tol

        def advance(old: _SmoothingPathState) -> _SmoothingPathState:
            damping = jnp.where(old.idle_steps > _PATIENCE, epsilon(goal) ** 0.5, jnp.zeros_like(goal))
            newton = smoothing.linearise(problem, old.position, damping)
            z = smoothing.extrapolate(
                problem, old.position, newton, finds_zeros=(old.spent % 2 == 1) & (damping == 0)
            )
            residual = problem.residual(*problem.domain.project(z, problem.w))
            error = norm(share(jnp.abs(residual), newton.magnitude))
            best, least_error = select(old.running & (error < old.error), (z, error), (old.best, old.error))
            # Near rounding, a step that gains nothing on an answer that would pass is the last.
            is_done = (error <= goal) | ((error >= old.error) & (old.error <= problem.tol / 4))
            patience = jnp.where(least_error**2 <= problem.tol, _PATIENCE + _POLISHING_STEPS, _PATIENCE)
            running = old.running & ~is_done & (old.spent + 1 < budget) & (old.idle_steps < patience)
            polishes = running & (old.idle_steps >= _PATIENCE)
            position = smoothing.advance(problem, old.position, newton, running & ~polishes)

            def at_the_end() -> smoothing.Position:
                start = jnp.where(old.idle_steps == _PATIENCE, best, z)
                end = smoothing.position_at(problem, start, per_problem(z, epsilon(z) ** 2))
                return select(polishes, end, position)

            position = lax.cond(some(polishes), at_the_end, lambda: position)
            has_gained = (position.t < _GAIN * old.last_gain) & ~polishes
            return _SmoothingPathState(
                position,
                best,
                least_error,
                last_gain=jnp.where(has_gained, position.t, old.last_gain),
                idle_steps=jnp.where(has_gained, 0, old.idle_steps + 1),
                spent=old.spent + old.running.astype(jnp.int32),
                running=running,
            )

        position, unknown, zero = _start(problem), per_problem(problem.q, jnp.inf), jnp.zeros_like(budget)
        first = _SmoothingPathState(
            position, position.z * jnp.nan, unknown, unknown, zero, zero, running=budget > 0
        )
        last = while_loop(lambda state: state.running, advance, first, problem.q.dtype)
        return Proposal(problem.domain.project(last.best, problem.w), last.spent)


def _start(problem: Problem) -> smoothing.Position:
    """The first point of the path: the task's start, with a `t` as large as its residual.

    Without a start, or with one whose scaled residual is 1 or more, it is `z = 0` and `t = 1`.
    """
    z, t = jnp.zeros_like(problem.q), per_problem(problem.q, 1)
    if problem.task.start is not None:
        x, s = start = problem.to_scaled(problem.task.start)
        given = x - jnp.where(problem.domain.is_bounded, problem.domain.to_dual(s), 0)
        residual = norm(problem.residual(*problem.domain.project(given, problem.w)))
        z, t = select(
            ~start.is_cold() & (residual < 1), (given, jnp.maximum(residual, epsilon(z) ** 0.5)), (z, t)
        )
    return smoothing.position_at(problem, z, t)
