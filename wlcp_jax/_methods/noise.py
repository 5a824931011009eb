"""Bounds of a QP that are rounding where zero was meant.

Problem files hold many, such as `x + y = -1e-15` for `x, y >= 0`. Nearly always they do no harm. But they may
contradict each other, and a proof of that is true of the data and no use to its owner.
"""

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import every, norm, total, while_loop
from wlcp_jax._problem.problem import Problem

_NOISE = 1e-12
"""In scaled units, where the largest datum is 1. It is float64's rounding in any dtype, since that is what
wrote the file."""


def may_be_in(problem: Problem, primal: Array) -> Array:
    """The bounds that are small enough to be noise."""
    return ~primal & (jnp.abs(problem.q) <= _NOISE)


def explains(problem: Problem, primal: Array, certificate: Array, wanted: Array) -> Array:
    """Whether a proof of infeasibility rests on such bounds alone, in rows that are linked to real ones.

    A tiny block that is independent of the rest has a scale of its own, so its contradiction stands.
    """
    y, is_real = jnp.abs(certificate) / problem.scale_factors, ~primal & ~may_be_in(problem, primal)
    wanted &= total(y * jnp.abs(problem.q)) <= _NOISE * norm(y)

    def is_apart(reached: Array) -> Array:
        return every(~(reached & is_real))

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        old = carry[0]
        new = old | (problem.magnitudes.apply(old.astype(y.dtype)) > 0)
        return new, wanted & ~every(new == old) & is_apart(new)

    reached, _ = while_loop(lambda carry: carry[1], spread, (y > 0, wanted), y.dtype)
    return wanted & ~is_apart(reached)
