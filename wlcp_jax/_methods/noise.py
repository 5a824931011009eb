"""Bounds of a QP that are rounding where zero was meant.

Problem files hold many, such as `x + y = -1e-15` for `x, y >= 0`. Nearly always they do no harm. But they may
contradict each other, and a proof of that is true of the data and no use to its owner.
"""

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import norm, total
from wlcp_jax._problem.problem import Problem

_NOISE = 1e-12
"""A bound up to this size may be noise, in scaled units where the largest datum is 1. The level is that of
rounding in float64 whatever the dtype of the solve, since the file was written in float64."""


def may_explain(problem: Problem, certificate: Array) -> Array:
    """Whether a proof of infeasibility rests only on bounds that are small enough to be noise."""
    y = jnp.abs(certificate) / problem.scale_factors
    return total(y * jnp.abs(problem.q)) <= _NOISE * norm(y)


def find(problem: Problem, primal: Array, wanted: Array) -> Array:
    """A mask of the bounds to replace by zero, in the `wanted` problems.

    These are the bounds that are small enough to be noise, in rows that variables link to a row with a real
    bound. A tiny block that is independent of the rest has a scale of its own, so its bounds stand.
    """
    is_real = ~primal & (jnp.abs(problem.q) > _NOISE)
    is_tiny = wanted & ~primal & ~is_real & (problem.q != 0)
    return is_tiny & problem.reach(is_real, is_tiny, sizes=jnp.ones_like(problem.q), threshold=0)
