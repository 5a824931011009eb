"""A cheap starting point for other shortcuts: proximal gradient steps with momentum, in float32.

For a symmetric `M` the solution minimises `x'Mx/2 + q'x - sum(w log x)`. With the heavy-ball term of Polyak
(1964), a step of length `t` is

    u = x - t (Mx + q) + beta (x - x_last),        x = (u + sqrt(u^2 + 4 t w)) / 2.

A product with `M` costs about a fortieth of a Newton step, and on a well-conditioned matrix a few dozen of
them leave just one Newton step to take.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, generic_vector, norms, totals
from wlcp_jax._cones.interval import sum_of_pair
from wlcp_jax._problem.problem import Problem
from wlcp_jax._systems.dense import Dense

_STEPS, _BETA, _LENGTH = 24, 0.5, 1.9
"""The number of steps, their momentum and their length, as is best for a condition of about 30.

The length is in units of the largest eigenvalue's inverse, and is stable even if the estimate of that
eigenvalue is a third too low.
"""

_DIVERGING = 2 / _STEPS
"""The steps have diverged if the last is at least this share of `x`.

Steps along a direction of no curvature add `1 / _STEPS` of `x` each. Faster growth is instability.
"""

_POWER_STEPS = 4
"""The steps of the power method that estimate the largest eigenvalue."""


class Guess(NamedTuple):
    """Where the gradient steps ended, in the problem's scaled units."""

    u: Array
    """The estimate of `x - s`. It is `-q` if the steps diverged."""
    pace: Array
    """The last step as a share of `x`: tiny if they converged, and infinite if they diverged."""


def guess(problem: Problem) -> Guess:
    """Estimate the largest eigenvalue of the scaled, dense `M`, and take the gradient steps from `x = 0`."""
    M, scale = problem.task.system_as(Dense).M, problem.scale_factors
    apply = Dense((scale[:, :, None] * M * scale[:, None]).astype(jnp.float32)).stack().apply
    q, w, has_bound = problem.q.astype(jnp.float32), problem.w.astype(jnp.float32), problem.domain.is_bounded

    def power(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        return apply(carry[0]), carry[0]

    v = generic_vector(q.shape[1], q.dtype)[None] + jnp.ones_like(q) / q.shape[1]
    image, v = lax.fori_loop(0, _POWER_STEPS, power, (v, v))
    t = _LENGTH * jnp.minimum(jnp.sqrt(jnp.divide(*totals(v * v, image * image))), 1)

    def step(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, last = carry[:2]
        s = apply(x) + q
        u = x - t * s + _BETA * (x - last)
        return jnp.where(has_bound, (u + sum_of_pair(u, t * w)) / 2, u), x, s

    zero = jnp.zeros_like(q)
    following, x, s = lax.fori_loop(0, _STEPS + 1, step, (zero, zero, zero))
    change, extent = norms(following - x, x)
    u, pace = (v.astype(problem.q.dtype) for v in (jnp.where(has_bound, x - s, x), divide(change, extent)))
    bounded = pace < _DIVERGING
    return Guess(u=jnp.where(bounded, u, -problem.q), pace=jnp.where(bounded, pace, jnp.inf))
