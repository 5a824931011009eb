"""Lemke's method for an LCP, whose cost depends little on the condition or the rank of `M`.

In exact arithmetic it solves every LCP with a P-matrix or a positive matrix, every feasible monotone
one, and the friction problems of Stewart and Trinkle (1996).
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from wlcp_jax._problem.problem import Problem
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


def unless_monotone(problem: Problem, budget: Array, _: Any) -> Proposal:
    """For a large matrix, which the robust method solves sooner if it is monotone."""
    return propose(problem, jnp.where(problem.task.matrix.is_monotone(problem.unit), 0, budget), None)
