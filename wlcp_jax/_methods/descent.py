"""A shortcut's opening: proximal gradient steps with Polyak's momentum, in float32.

For a symmetric `M` the solution minimises `x'Mx/2 + q'x - sum(w log x)`. A batched product with `M`
costs about a fortieth of a Newton step, and a few dozen of them usually leave just one to take.
"""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import generic_vector, norm, select, total
from wlcp_jax._problem import Point, Problem

_STEPS, _MOMENTUM, _LENGTH = 24, 0.5, 1.9
"""The best choice for a condition of about 30. The length is in units of the largest eigenvalue's
inverse, and is stable even if the estimate of that eigenvalue is a third too low."""

_POWER_STEPS = 4
"""Enough for that estimate."""


def improve(problem: Problem, start: Point, wanted: Array) -> Point:
    """A settled point with a smaller residual than the settled `start`, or else `start`."""
    apply = problem.matrix.rough_product(problem.unit)
    q, w, x0, s0 = (v.astype(jnp.float32) for v in (problem.q, problem.w, *start))

    def power(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return apply(carry[0]), carry[0]

    v = generic_vector(q.T)[:, None] + jnp.ones_like(q) / len(q)
    image, v = lax.fori_loop(0, _POWER_STEPS, power, (v, v))
    length = _LENGTH * jnp.minimum(jnp.sqrt(total(v * v) / total(image * image)), 1)

    def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, last = carry
        u = x - length * (apply(x) + q) + _MOMENTUM * (x - last)
        return jnp.where(problem.free, u, (u + jnp.sqrt(u * u + 4 * length * w)) / 2), x

    x, _ = lax.fori_loop(0, jnp.where(wanted, _STEPS, 0), step, (x0, x0))
    s = apply(x) + q
    point = problem.split(jnp.where(problem.free, x, x - s).astype(start.x.dtype))
    closer = norm(s - point.s.astype(s.dtype)) < norm(apply(x0) + q - s0)
    return select(closer, point, start)
