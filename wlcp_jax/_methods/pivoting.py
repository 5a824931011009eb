"""A shortcut: Newton's method on `u = x - s`, with `x * s = w` kept exactly.

At zero weights this is block principal pivoting, and ends with an exact answer. At positive weights
it converges quadratically. It can cycle or diverge, so it gives up early.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax import _termination
from wlcp_jax._arrays import norm, per_column, select, some, total
from wlcp_jax._problem import Point, Problem, ratio

_MAX_FACTORISATIONS = 12
"""About what the predictor-corrector would need from the start."""

_SETBACKS = 2
"""Steps that may fail to lower the residual before a problem is given up."""

_REUSE = 0.1
"""Factors are used again while a step shrinks the residual this much for a quarter of the chunk."""


class _State(NamedTuple):
    point: Point
    residual: Array
    miss: Array
    error: Array
    running: Array
    reusing: Array


def _number(mask: Array) -> Array:
    return total(mask.T.astype(jnp.int32))[0, 0]


def propose(
    problem: Problem, start: Point, count: Array, budget: Array, quorum: float
) -> tuple[Point, Array, Array, Array]:
    """From a settled `start`: a settled point, its error, the iteration count, and whether to go on.

    It returns once the problems that go on are no more than the share `quorum` of the chunk.
    """
    budget = jnp.minimum(budget, _MAX_FACTORISATIONS)

    def assess(point: Point, running: Array, old_miss: Array) -> _State:
        residual, error = problem.residual(*point), _termination.error(problem, point)
        miss = norm(residual)
        running &= (error > problem.tol) & jnp.isfinite(miss)
        return _State(point, residual, miss, error, running, running & (miss < _REUSE * old_miss))

    def factor_and_step(carry: tuple) -> tuple:
        state, count, least, setbacks = carry
        count += state.running.astype(jnp.int32)
        solve = problem.factor(ratio(state.point.x, state.point.s, problem.free))
        few = _number(state.running) // 4

        def step(state: _State) -> _State:
            x = state.point.x - solve(state.residual)
            point = problem.split(jnp.where(problem.free, x, x - problem.apply(x) - problem.q))
            return assess(select(state.reusing, point, state.point), state.running, state.miss)

        state = lax.while_loop(
            lambda s: _number(s.reusing) > few, step, state._replace(reusing=state.running)
        )
        setbacks += (state.miss >= least).astype(jnp.int32)
        running = state.running & (count < budget) & (setbacks <= _SETBACKS)
        return state._replace(running=running), count, jnp.minimum(least, state.miss), setbacks

    def quorate(carry: tuple) -> Array:
        running = carry[0].running
        return (_number(running) > int(quorum * running.size)) | some(running & (carry[1] == count))

    state = assess(start, budget > count, per_column(start.x, 0))
    first = state, count, state.miss + jnp.inf, jnp.zeros_like(count)
    state, spent, _, _ = lax.while_loop(quorate, factor_and_step, first)
    return state.point, state.error, spent, state.running
