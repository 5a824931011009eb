"""For second-order cones: the steps of `_methods.smoothing`, with none of the robust method's safeguards.

An iteration costs a fraction of an interior-point one, and most contact problems take under ten. A problem
that is nearly a linear program may crawl, and is soon given up.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, norm, per_problem, select, share, while_loop
from wlcp_jax._methods import smoothing
from wlcp_jax._methods.base import Plan, Setting
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Task
from wlcp_jax._pytrees import pytree
from wlcp_jax._shortcuts.base import Proposal, Shortcut
from wlcp_jax._systems.base import Stack

_MAX_STEPS, _PATIENCE = 60, 8
"""The steps in all, and those in which `t` need not halve."""

_MARGIN = 0.02
"""The share of `tol` at which the backward error is final, unless that is below rounding."""


class _State(NamedTuple):
    position: smoothing.Position
    best: Array
    """The `z` of the best candidate so far."""
    error: Array
    last_halved: Array
    idle_steps: Array
    spent: Array
    running: Array


@pytree
@dataclass(frozen=True)
class SmoothingPath(Shortcut):
    _is_for_curved = True

    def _plan(self, task: Task, setting: Setting) -> Plan:
        tuning, system = setting.tuning, task.system
        return Plan(
            tuning.quick_chunk(system) if tuning.in_lanes else tuning.matrix_chunk(system.footprint())
        )

    def _stack(self, task: Task, setting: Setting) -> Stack:
        return setting.tuning.quick_stack(task.system) if setting.tuning.in_lanes else task.matrix

    def _propose(self, problem: Problem, budget: Array, prepared: object, setting: Setting) -> Proposal:
        budget, goal = (
            jnp.minimum(budget // 2, _MAX_STEPS),
            jnp.maximum(_MARGIN * problem.tol, 4 * epsilon(problem.q)),
        )

        def advance(old: _State) -> _State:
            newton = smoothing.linearise(problem, old.position)
            z = smoothing.extrapolate(problem, old.position, newton, finds_zeros=old.spent % 2 == 1)
            error = norm(
                share(jnp.abs(problem.residual(*problem.domain.project(z, problem.w))), newton.magnitude)
            )
            # Near rounding, a step that gains nothing on an answer that would pass is the last.
            is_done = (error <= goal) | ((error >= old.error) & (old.error <= problem.tol / 4))
            running = old.running & ~is_done & (old.spent + 1 < budget) & (old.idle_steps < _PATIENCE)
            position = smoothing.advance(problem, old.position, newton, running)
            has_halved = position.t < old.last_halved / 2
            return _State(
                position,
                *select(old.running & (error < old.error), (z, error), (old.best, old.error)),
                last_halved=jnp.where(has_halved, position.t, old.last_halved),
                idle_steps=jnp.where(has_halved, 0, old.idle_steps + 1),
                spent=old.spent + old.running.astype(jnp.int32),
                running=running,
            )

        position, unknown, zero = _start(problem), per_problem(problem.q, jnp.inf), jnp.zeros_like(budget)
        first = _State(position, position.z * jnp.nan, unknown, unknown, zero, zero, running=budget > 0)
        last = while_loop(lambda state: state.running, advance, first, problem.q.dtype)
        return Proposal(problem.domain.project(last.best, problem.w), last.spent)


def _start(problem: Problem) -> smoothing.Position:
    """From the task's start, with a `t` as large as its residual; or from zero."""
    z, t = jnp.zeros_like(problem.q), per_problem(problem.q, 1)
    if problem.task.start is not None:
        x, s = start = problem.to_scaled(problem.task.start)
        given = x - jnp.where(problem.domain.is_bounded, problem.domain.to_dual(s), 0)
        residual = norm(problem.residual(*problem.domain.project(given, problem.w)))
        z, t = select(
            ~start.is_cold() & (residual < 1), (given, jnp.maximum(residual, epsilon(z) ** 0.5)), (z, t)
        )
    return smoothing.position_at(problem, z, t)
