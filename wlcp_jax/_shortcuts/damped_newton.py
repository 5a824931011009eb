"""For a nonlinear `F`: Newton's method on `z = x - s`, without smoothing, as `pivoting` is for a linear one.

A Jacobian and its factors are most of the cost, so they are reused for as long as the steps gain quickly.
Only the first step with them is damped. From a start that is too far, the method fails within a few
iterations.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import count, epsilon, euclidean, every, per_problem, select, while_loop
from wlcp_jax._cones.points import Point
from wlcp_jax._methods.method import Schedule, Setting
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Task
from wlcp_jax._shortcuts.shortcut import Proposal, Shortcut
from wlcp_jax._systems.refinement import REGULARISATION
from wlcp_jax._systems.system import Stack

_MAX_JACOBIANS = 15
"""The most Jacobians for a problem, which is about what the robust method would need from the start."""

_REUSE = 0.2
"""Factors are reused while each step cuts the residual to this share.

That must hold for over a quarter of the running problems of the chunk.
"""

_SHORTER, _SHORTEST = 0.3, 0.01
"""A first step that gains nothing is cut to the share `_SHORTER`, until its length is below `_SHORTEST`."""

_MARGIN = 0.01
"""The steps end once each row holds to this share of `tol`, or to rounding."""


class _NewtonIterate(NamedTuple):
    """The unknown `z`, the complementary pair with `x - s = z`, and its residual `F(x) - s`, all scaled."""

    z: Array
    point: Point
    residual: Array


class _Steps(NamedTuple):
    """The state of the steps that share one Jacobian."""

    iterate: _NewtonIterate
    length: Array
    """The length of the next step, which is 1 unless the last was rejected."""
    has_moved: Array
    """Whether any step with this Jacobian has lowered the residual."""
    is_met: Array
    """Whether the residual of every row is within its goal."""
    going: Array
    """Whether the problem wants another step with this Jacobian."""


@dataclass(frozen=True)
class DampedNewton(Shortcut):
    """Newton's method with backtracking, for a nonlinear `F`, from the task's start.

    It spends at most half of the budget, so that the robust method can still follow.
    """

    _is_for_curved = True

    def _schedule(self, task: Task, setting: Setting) -> Schedule:
        return Schedule(setting.tuning.matrix_chunk(task.system.footprint()))

    def _stack(self, task: Task, setting: Setting) -> Stack:
        return task.matrix

    def _propose(self, problem: Problem, budget: Array, prepared: object, setting: Setting) -> Proposal:
        assert problem.task.start is not None
        budget, (x, s) = jnp.minimum(budget // 2, _MAX_JACOBIANS), problem.to_scaled(problem.task.start)

        def advance(carry: tuple[_NewtonIterate, Array, Array]) -> tuple[_NewtonIterate, Array, Array]:
            iterate, spent, running = carry
            last = _with_one_jacobian(problem, iterate, running)
            spent += running.astype(jnp.int32)
            return last.iterate, spent, running & last.has_moved & ~last.is_met & (spent < budget)

        first = _at(problem, x - s), jnp.zeros_like(budget), budget > 0
        iterate, spent, _ = while_loop(lambda carry: carry[2], advance, first, x.dtype)
        return Proposal(iterate.point, spent)


def _at(problem: Problem, z: Array) -> _NewtonIterate:
    point = problem.domain.project(z, problem.w)
    return _NewtonIterate(z, point, problem.domain.unless_fixed(problem.image(point.x) - point.s))


def _with_one_jacobian(problem: Problem, first: _NewtonIterate, running: Array) -> _Steps:
    """Evaluate and factor the Jacobian at `first`, and take steps with it for as long as they pay."""
    domain, factors, eps, x = problem.domain, problem.scale_factors, epsilon(first.z), first.point.x
    task = problem.task.formulation.linearised(problem.task, problem.within_bounds(x), is_answer=False)
    slope = domain.slope(first.point, problem.w)
    solve = task.matrix.factor(slope + REGULARISATION * eps, factors)
    magnitude = factors * task.matrix.entrywise(jnp.abs).apply(factors * jnp.abs(x)) + jnp.abs(first.point.s)
    goal = jnp.maximum(_MARGIN * problem.tol, 4 * eps) * (
        magnitude + factors * jnp.abs(task.q) / problem.data_norm
    )

    def step(old: _Steps) -> _Steps:
        z, _, residual = old.iterate
        dx = domain.unless_fixed(-solve(residual))
        ds = jnp.where(domain.is_bounded, factors * task.matrix.apply(factors * dx) + residual, 0)
        new = _at(problem, z + old.length * (dx - ds))
        ratio = euclidean(new.residual) / euclidean(residual)
        gains = old.going & (ratio < 1)
        iterate = select(gains, new, old.iterate)
        is_met = every(jnp.abs(iterate.residual) <= goal)
        tries_again = ~old.has_moved & (old.length > _SHORTEST)
        going = old.going & ~is_met & jnp.where(gains, (ratio < _REUSE) & (old.length == 1), tries_again)
        return _Steps(
            iterate, jnp.where(gains, 1, _SHORTER * old.length), old.has_moved | gains, is_met, going
        )

    def is_worth_a_step(steps: _Steps) -> Array:
        return (count(steps.going) > count(running) // 4) | (count(steps.going & ~steps.has_moved) > 0)

    no = jnp.zeros_like(running)
    return lax.while_loop(is_worth_a_step, step, _Steps(first, per_problem(x, 1), no, no, running))
