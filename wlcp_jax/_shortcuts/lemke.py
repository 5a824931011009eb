"""Lemke's method for an LCP, whose cost depends little on the condition or the rank of `M`.

In exact arithmetic it solves every LCP with a P-matrix or a positive matrix, every feasible monotone
one, and the friction problems of Stewart and Trinkle (1996).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.scaling import unless_loose
from wlcp_jax._problem.task import Point
from wlcp_jax._shortcuts import tableau
from wlcp_jax._shortcuts.base import Proposal


def propose(problem: Problem, budget: Array, _: Any) -> Proposal:
    unit, q = problem.unit, problem.q
    transposed = unit[:, :, None] * problem.matrix.system.M.mT * unit[:, None]  # type: ignore[attr-defined]
    lower, upper = jnp.zeros_like(q), jnp.where(problem.free, 0, jnp.full_like(q, jnp.inf))
    path = tableau.follow(transposed, q, lower, upper, budget)
    x = path.z()
    x += path.correction(problem.apply(x) + q)
    return Proposal(Point(x, jnp.zeros_like(x)), path.iterations())


def within_bounds(problem: Problem, budget: Array, _: Any) -> Proposal:
    """For a `Box`. Each variable starts at its smaller bound, and one that has none is an equation."""
    task = problem.task
    box: Any = task.system
    unit, M, q = box.unpack(problem.unit)[0], box.P.stack(), box.unpack(task.q)[0]
    lower, upper = box.limits(task.q, task.free)
    # From a loose bound, a singular M would end at an answer too large to pass the test.
    lower, upper = unless_loose(problem, lower / unit, -jnp.inf), unless_loose(problem, upper / unit, jnp.inf)
    low = jnp.where(abs(lower) == abs(upper), (q > 0) | (lower == upper), abs(lower) < abs(upper))
    corner = jnp.where(low, lower, upper)
    free = jnp.isinf(corner)
    side, corner = jnp.where(free, 0, jnp.where(low, 1, -jnp.ones_like(q))), jnp.where(free, 0, corner)
    lower, upper = (jnp.where(free, 0, bound) for bound in (lower, upper))

    transposed = unit[:, :, None] * box.P.M.mT * unit[:, None]
    path = tableau.follow(transposed, unit * (M.apply(unit * corner) + q), lower, upper, budget, side)
    x = unit * jnp.where(free, path.z(), path.v(lower, upper))
    x += unit * path.correction(unit * (M.apply(x) + q))
    side = jnp.where(free, 0, path.side[:, :-1])
    s = M.apply(x) + q
    v = jnp.concatenate([x, jnp.where(side > 0, s, 0), jnp.where(side < 0, -s, 0)], axis=1)
    return Proposal(problem.to_scaled(Point(v, jnp.zeros_like(v))), path.iterations())


def unless_monotone(problem: Problem, budget: Array, _: Any) -> Proposal:
    """For a large matrix, which the robust method solves sooner if it is monotone."""
    return propose(problem, jnp.where(problem.task.matrix.is_monotone(problem.unit), 0, budget), None)
