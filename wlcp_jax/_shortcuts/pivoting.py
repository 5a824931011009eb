"""Newton's method on `u = x - s`, with `x * s = w` kept exactly. A step solves

    (M + diag(s / x)) dx = -(Mx + q - s),

and splits the new `u = x - (Mx + q)` into `x` and `s`. At zero weights this is block principal
pivoting (Kostreva, 1978), which ends with an exact answer; at positive weights it converges
quadratically. It can cycle or diverge, so it needs a good start and gives up early.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import count, norm, per_problem, select, some
from wlcp_jax._cones.points import Point
from wlcp_jax._methods.method import Schedule, Setting
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import POSITIVE_DIAGONAL, Outcome, Task
from wlcp_jax._shortcuts import descent
from wlcp_jax._shortcuts.proposals import check_proposal
from wlcp_jax._shortcuts.shortcut import Proposal, Shortcut
from wlcp_jax._systems.dense import Dense

_MAX_FACTORISATIONS = 12
"""The most factorisations, which is about what an interior-point method would need from the start."""

_SETBACKS = 2
"""How many factorisations may fail to improve on the least residual before a problem is given up."""

_REUSE = 0.1
"""Factors are reused while each step cuts the residual to this share.

That must hold for over a quarter of the running problems of the chunk.
"""


class _PivotIterate(NamedTuple):
    """A complementary point, with its residual `Mx + q - s` and the maximum norm of that."""

    point: Point
    residual: Array
    residual_norm: Array
    running: Array
    reusing: Array
    """Whether the last step gained enough for the problem to take another with the same factors."""


class _PivotingState(NamedTuple):
    """The state of the outer loop, each turn of which makes one factorisation."""

    iterate: _PivotIterate
    spent: Array
    least_norm: Array
    """The least norm of the residual that any turn has ended with."""
    setbacks: Array
    """How many turns have failed to lower `least_norm`."""


@dataclass(frozen=True)
class Pivoting(Shortcut):
    """Pivoting from a cold start.

    A dense `M` starts from the gradient steps of `descent`. A QP starts from zero, so that its first step
    goes to the unconstrained minimum, which pays if few rows are active.
    """

    def _schedule(self, task: Task, setting: Setting) -> Schedule:
        return Schedule(setting.tuning.quick_chunk(task.system), POSITIVE_DIAGONAL)

    def _propose(self, problem: Problem, budget: Array, prepared: object, setting: Setting) -> Proposal:
        if not isinstance(problem.matrix.system, Dense):
            return _iterate(problem, Point(jnp.zeros_like(problem.q), jnp.zeros_like(problem.q)), budget)
        opening = jnp.minimum(budget, 1)  # the gradient steps cost about one factorisation
        point, spent, _ = _iterate(
            problem, problem.domain.project(descent.guess(problem).u, problem.w), budget - opening
        )
        return Proposal(point, spent + opening)


class WarmStart(Pivoting):
    """Pivoting from the task's start. It skips a problem whose start is all zeros."""

    def _propose(self, problem: Problem, budget: Array, prepared: object, setting: Setting) -> Proposal:
        assert problem.task.start is not None
        start = problem.to_scaled(problem.task.start)
        pair = problem.domain.project(start.x - jnp.where(problem.domain.is_bounded, start.s, 0), problem.w)
        return _iterate(problem, pair, jnp.where(start.is_cold(), 0, budget))


class Polish(WarmStart):
    """Pivoting from an earlier method's answer, if a Newton step, which squares its error, would solve it."""

    def _solve(self, task: Task, old: Outcome, prepared: object, setting: Setting) -> Outcome:
        near = old.residual**2 <= task.tol
        start = Point(jnp.where(near, old.x, 0), jnp.where(near, old.s, 0))
        return super()._solve(task._replace(start=start), old, prepared, setting)


def _iterate(problem: Problem, start: Point, budget: Array) -> Proposal:
    """Take Newton steps from `start`, until each problem passes the termination test or is given up."""
    # Without a usable diagonal, pivoting mostly meets singular matrices.
    budget = jnp.where(problem.balanced, jnp.minimum(budget, _MAX_FACTORISATIONS), 0)

    def assess(point: Point, running: Array, old_norm: Array) -> _PivotIterate:
        residual = problem.residual(*point)
        residual_norm = norm(residual)
        running &= (check_proposal(problem, point)[1] > problem.tol) & jnp.isfinite(residual_norm)
        return _PivotIterate(
            point, residual, residual_norm, running, reusing=running & (residual_norm < _REUSE * old_norm)
        )

    def factor_and_step(state: _PivotingState) -> _PivotingState:
        old = state.iterate
        solve, few = problem.factor(problem.domain.slope(old.point, problem.w)), count(old.running) // 4

        def step(old: _PivotIterate) -> _PivotIterate:
            x = old.point.x - solve(old.residual)
            u = jnp.where(problem.domain.is_bounded, x - problem.apply(x) - problem.q, x)
            point = problem.domain.project(u, problem.w)
            return assess(select(old.reusing, point, old.point), old.running, old.residual_norm)

        new = lax.while_loop(lambda it: count(it.reusing) > few, step, old._replace(reusing=old.running))
        spent = state.spent + old.running.astype(jnp.int32)
        setbacks = state.setbacks + (new.residual_norm >= state.least_norm).astype(jnp.int32)
        return _PivotingState(
            iterate=new._replace(running=new.running & (spent < budget) & (setbacks <= _SETBACKS)),
            spent=spent,
            least_norm=jnp.minimum(state.least_norm, new.residual_norm),
            setbacks=setbacks,
        )

    first, zero = assess(start, budget > 0, per_problem(start.x, 0)), jnp.zeros_like(budget)
    state = _PivotingState(iterate=first, spent=zero, least_norm=first.residual_norm + jnp.inf, setbacks=zero)
    state = lax.while_loop(lambda state: some(state.iterate.running), factor_and_step, state)
    return Proposal(state.iterate.point, state.spent)
