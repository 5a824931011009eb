"""Plain interior-point steps: those of `mehrotra`, with none of the robust method's safeguards.

There is no embedding, no certificate and no refinement, and a symmetric matrix is factored by
Cholesky. That makes an iteration several times cheaper, and is enough for most problems that have
a solution. The start is a guess at `u = x - s`, with products raised to the square of its residual.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, every, norm, norms, select, totals, while_loop
from wlcp_jax._cones.points import Iterate
from wlcp_jax._methods import mehrotra
from wlcp_jax._methods.method import Schedule, Setting
from wlcp_jax._problem import interior
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import ALL_KINDS, POSITIVE_DIAGONAL, Task
from wlcp_jax._pytrees import pytree
from wlcp_jax._shortcuts import descent, market_path
from wlcp_jax._shortcuts.shortcut import Proposal, Shortcut
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.kkt import KKT
from wlcp_jax._systems.market_system import Market

_MAX_STEPS = 40
"""The most iterations if another method follows. They suffice for a condition of 1e8."""

_JAMMED = 1e-3
"""A problem is given up at a step shorter than this. It has no solution, or needs the robust method."""

_MARGIN = 0.1
"""The steps end when the products are within this share of `tol` of their weights.

The margin is needed since making one pair complementary disturbs other rows.
"""

_CLOSEST_EXPONENT = 0.3
"""Near the solution a step leaves only `eps ** 0.3` of the way to the boundary, which survives rounding."""

_NEARLY_AT_REST = 1e-2
"""The `descent.Guess.pace` at which the guess is about as far from the answer as it is from 0."""


class _CentralPathState(NamedTuple):
    """The state of the loop over a chunk. `spent` counts each problem's iterations."""

    iterate: Iterate
    spent: Array
    interior: Array
    """Whether some iterate has shown that a strictly feasible point exists."""
    running: Array


def _start(problem: Problem, opening: bool) -> Iterate:
    """The first iterate, from a guess at `u = x - s`: that of `descent` if `opening`, and otherwise `-q`."""
    domain = problem.domain
    u, pace = descent.guess(problem) if opening else (jnp.where(domain.is_bounded, -problem.q, 0), jnp.inf)
    residual, extent = norms(problem.residual(*domain.project(u, problem.w)), jnp.maximum(u, 0))
    start = domain.interior(u, jnp.maximum(problem.w, jnp.maximum(residual, problem.tol) ** 2))
    if not opening:
        return start
    # A Newton step can shrink x a hundredfold but only double it. So if the gradient steps left x still
    # growing, it starts far out.
    shift = jnp.where(domain.is_bounded & (pace < jnp.inf), extent * (pace / _NEARLY_AT_REST) ** 3, 0)
    return Iterate((start.x + shift,), (start.s + residual * jnp.minimum(shift, 1),))


@pytree
@dataclass(frozen=True)
class CentralPath(Shortcut):
    """Mehrotra's interior-point steps, for monotone problems that have a solution and are fairly well scaled.

    It takes every model and any weights. A QP needs a definite `P`.
    """

    def _schedule(self, task: Task, setting: Setting) -> Schedule:
        program = isinstance(task.system, KKT)
        return Schedule(setting.tuning.quick_chunk(task.system), POSITIVE_DIAGONAL if program else ALL_KINDS)

    def _propose(self, problem: Problem, budget: Array, prepared: object, setting: Setting) -> Proposal:
        if isinstance(problem.task.system, Market):
            return market_path.propose(problem, budget)
        hopeful = jnp.where(problem.balanced, jnp.minimum(budget, _MAX_STEPS), 0)
        return _follow(problem, budget if setting.last else hopeful)


def _follow(problem: Problem, budget: Array) -> Proposal:
    """Take steps until each problem has converged, has jammed or has spent its budget."""
    opening = isinstance(problem.matrix.system, Dense) and problem.domain.is_cone

    def advance(state: _CentralPathState) -> _CentralPathState:
        residual = problem.residual(*state.iterate.point)
        direction, length = _step(problem, state.iterate, residual)
        moving = state.running & (length > _JAMMED)
        iterate = select(moving, mehrotra.moved(state.iterate, direction, length), state.iterate)
        spent = state.spent + state.running.astype(jnp.int32)
        has_interior = state.interior | interior.shown_by_iterate(problem, state.iterate, residual)
        converged = _has_converged(problem, iterate, residual, length)
        return _CentralPathState(iterate, spent, has_interior, running=moving & ~converged & (spent < budget))

    spent = jnp.minimum(budget, int(opening))  # the gradient steps cost about one factorisation
    first = _CentralPathState(
        _start(problem, opening), spent, interior=jnp.zeros_like(spent, bool), running=spent < budget
    )
    last = while_loop(lambda state: state.running, advance, first, problem.q.dtype)
    return Proposal(last.iterate.point, last.spent, last.interior)


def _step(problem: Problem, iterate: Iterate, residual: Array) -> tuple[Iterate, Array]:
    """Mehrotra's corrector, which aims at the products `max(w, sigma mu)`, and the step length along it."""
    domain, weights = problem.domain, problem.domain.on_each_side(problem.w)
    solve = problem.factor(domain.barrier_hessian(iterate))

    def towards(targets: Array) -> tuple[Array, ...]:
        return jax.tree.map(jnp.subtract, domain.on_each_side(targets), iterate.products)

    (predictor,) = mehrotra.newton_directions(domain, iterate, solve, [(towards(problem.w), residual)])
    reached = mehrotra.moved(
        iterate, predictor, 1 / jnp.maximum(norm(domain.shrinkage(iterate, predictor)), 1)
    )
    gap, predicted_gap, pairs = totals(
        domain.distances(iterate, weights),
        domain.distances(reached, weights),
        mehrotra.count_of_pairs(domain, residual),
    )
    sigma = mehrotra.centring_parameter(predicted_gap, gap)

    plain = towards(jnp.maximum(problem.w, sigma * gap / jnp.maximum(pairs, 1)))
    corrected = jax.tree.map(jnp.subtract, plain, predictor.products)
    both = mehrotra.newton_directions(domain, iterate, solve, [(plain, residual), (corrected, residual)])
    limits = [1 / most for most in norms(*(domain.shrinkage(iterate, direction) for direction in both))]
    direction, limit = mehrotra.guarded(both, limits)
    fraction = jnp.clip(1 - sigma, mehrotra.FRACTION, 1 - epsilon(sigma) ** _CLOSEST_EXPONENT)
    return direction, jnp.minimum(fraction * limit, 1)


def _has_converged(problem: Problem, iterate: Iterate, last_residual: Array, length: Array) -> Array:
    """Whether the step has left little residual, and making the pairs complementary would change little.

    A step of this `length` leaves `1 - length` of the last residual, so no product with `M` is needed.
    """
    left = (1 - length) * jnp.abs(last_residual)
    converged = problem.domain.is_bounded | (left <= epsilon(left))
    for present, slack, dual in zip(problem.domain.sides, iterate.slacks, iterate.duals, strict=True):
        smaller, larger = jnp.minimum(slack, dual), jnp.maximum(slack, dual)
        change = jnp.abs(slack * dual - problem.w) + left * larger
        converged &= ~present | (change <= larger * (_MARGIN * problem.tol * smaller + epsilon(left)))
    return every(converged)
