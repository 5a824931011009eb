"""A shortcut's opening: proximal gradient steps with Barzilai and Borwein's lengths.

For a symmetric `M` the solution minimises `x'Mx/2 + q'x - sum(w log x)`. A batched product with `M`
costs about a thirtieth of a factorisation, so a few of these steps save several Newton steps.
"""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, norm, per_column, select, total
from wlcp_jax._problem import Point, Problem, positive_root

_STEPS = 16
"""Together they cost less than one Newton step."""

_FIRST_LENGTH, _LONGEST = 0.5, 20.0
"""For `M` with a unit diagonal. Longer steps suit only the flattest directions, and upset the rest."""


def improve(problem: Problem, start: Point, steps: int) -> Point:
    """A settled point with a smaller residual than the settled `start`, or else `start`."""

    def step(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, s, length = carry
        u = x - length * s
        new_x = jnp.where(problem.free, u, positive_root(u, length * problem.w))
        new_s = problem.apply(new_x) + problem.q
        dx = new_x - x
        length = jnp.clip(divide(total(dx * dx), total(dx * (new_s - s)), _FIRST_LENGTH), 0, _LONGEST)
        return new_x, new_s, length

    s = problem.apply(start.x) + problem.q
    before = norm(s - start.s)
    x, s, _ = lax.fori_loop(0, steps, step, (start.x, s, per_column(s, _FIRST_LENGTH)))
    point = problem.split(jnp.where(problem.free, x, x - s))
    return select(norm(s - point.s) < before, point, start)
