"""For a nonlinear `F`: Newton's method on `z = x - s`, without smoothing, as `pivoting` is for a linear one.

A Jacobian and its factors are most of the cost, so they serve for as long as the steps gain quickly. Only the
first step with them is damped. From a start that is too far it fails within a few iterations.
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
"""About what the robust method would need from the start."""

_REUSE = 0.2
"""Factors are used again while a step shrinks the residual this much for a quarter of the chunk."""

_SHORTER, _SHORTEST = 0.3, 0.01
"""A first step that gains nothing is cut to this share, until it is below the second."""

_MARGIN = 0.01
"""The steps end once each row holds to this share of `tol`, or to rounding."""


class _NewtonIterate(NamedTuple):
    z: Array
    point: Point
    residual: Array


class _Steps(NamedTuple):
    iterate: _NewtonIterate
    length: Array
    has_moved: Array
    is_met: Array
    going: Array


@dataclass(frozen=True)
class DampedNewton(Shortcut):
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
