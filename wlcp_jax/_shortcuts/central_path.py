"""Plain interior-point steps: those of `mehrotra`, with none of the robust method's safeguards.

There is no embedding, no certificate and no refinement, and a symmetric matrix is factored by
Cholesky. That makes an iteration several times cheaper, and is enough for most problems that have
a solution. The start is a guess at `u = x - s`, with products raised to the square of its residual.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, every, norms, select, while_loop
from wlcp_jax._methods import mehrotra
from wlcp_jax._methods.base import Plan, Setting
from wlcp_jax._problem import termination
from wlcp_jax._problem.problem import Problem, ratio
from wlcp_jax._problem.task import ALL_KINDS, POSITIVE_DIAGONAL, Point
from wlcp_jax._pytrees import pytree
from wlcp_jax._shortcuts import descent, market_path
from wlcp_jax._shortcuts.base import Proposal, Shortcut
from wlcp_jax._systems.base import System
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.market import Market
from wlcp_jax._systems.qp import DenseProgram, SparseProgram

_MAX_STEPS = 40
"""Enough for a condition of 1e8."""

_JAMMED = 1e-3
"""A shorter step means that there is no solution, or that it takes the robust method to reach it."""

_MARGIN = 0.1
"""Settling one entry disturbs other rows, so products must be within this share of `tol` of their weights."""

_SETTLED = 1e-2
"""The gradient steps end about as far from the answer as from 0 when their pace is this."""


class _State(NamedTuple):
    point: Point
    spent: Array
    interior: Array
    running: Array


def _start(problem: Problem, opening: bool) -> Point:
    u, pace = descent.guess(problem) if opening else (jnp.where(problem.free, 0, -problem.q), jnp.inf)
    miss, extent = norms(problem.residual(*problem.split(u)), jnp.maximum(u, 0))
    x, s = problem.split(u, jnp.maximum(problem.w, jnp.maximum(miss, problem.tol) ** 2))
    # Steps shrink x a hundredfold but only double it, so where it was still growing it starts far out.
    shift = jnp.where(problem.free | (pace == jnp.inf), 0, extent * (pace / _SETTLED) ** 3)
    return Point(x + shift, s + miss * jnp.minimum(shift, 1))


@pytree
@dataclass(frozen=True)
class CentralPath(Shortcut):
    """Mehrotra's interior-point steps, for monotone problems that have a solution and are fairly well scaled.

    It takes every model and any weights. A QP needs a definite `P`.
    """

    def _plan(self, system: System, setting: Setting) -> Plan:
        program = isinstance(system, DenseProgram | SparseProgram)
        return Plan(setting.tuning.quick_chunk(system), POSITIVE_DIAGONAL if program else ALL_KINDS)

    def _propose(self, problem: Problem, budget: Array, prepared: object, setting: Setting) -> Proposal:
        if isinstance(problem.task.system, Market):
            return market_path.propose(problem, budget)
        hopeful = jnp.where(problem.balanced, jnp.minimum(budget, _MAX_STEPS), 0)
        return _follow(problem, budget if setting.last else hopeful)


def _follow(problem: Problem, budget: Array) -> Proposal:
    opening = isinstance(problem.matrix.system, Dense)
    start = _start(problem, opening)

    def advance(state: _State) -> _State:
        point = x, s = state.point
        d, residual = ratio(x, s, problem.free), problem.residual(x, s)[None]
        solve = problem.factor(d)

        def newton(changes: Array, *_: Array) -> mehrotra.Direction:
            return mehrotra.directions(problem, point, d, solve, changes, residual)

        step = mehrotra.step(problem, point, mehrotra.nth(newton((problem.w - x * s)[None]), 0), newton)
        moving = state.running & (step.length > _JAMMED)
        point = select(moving, step.direction.of(point, step.length), point)
        spent = state.spent + state.running.astype(jnp.int32)
        # What settling would change, and what the step left of the residual.
        smaller, larger = jnp.minimum(*point), jnp.maximum(*point)
        miss = jnp.abs(point.x * point.s - problem.w) + (1 - step.length) * jnp.abs(residual[0]) * larger
        met = miss <= larger * (_MARGIN * problem.tol * smaller + epsilon(x))
        converged = every(jnp.where(problem.free, step.length == 1, met))
        interior = state.interior | termination.is_interior(problem, state.point, residual[0])
        return _State(point, spent, interior, running=moving & ~converged & (spent < budget))

    spent = jnp.minimum(budget, int(opening))  # the gradient steps cost about one factorisation
    first = _State(point=start, spent=spent, interior=jnp.zeros_like(spent, bool), running=spent < budget)
    last = while_loop(lambda state: state.running, advance, first, problem.q.dtype)
    return Proposal(last.point, last.spent, last.interior)
