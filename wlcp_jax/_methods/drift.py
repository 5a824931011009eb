"""Parts of an answer that have drifted so far along a ray that rounding hides all of their data.

A block of the problem whose data is tiny beside the rest looks homogeneous for most of the path, and the
barrier drives it far along any ray that it then has. The termination test weighs the data's share over all
rows together, so it may not notice.
"""

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, every
from wlcp_jax._cones.points import Point
from wlcp_jax._problem.problem import Problem

_VISIBLE = 100
"""Epsilons of a row's magnitude below which a term has less than two digits."""


def find(problem: Problem, answer: Point, root_of_work: Array) -> tuple[Array, Point]:
    """Whether some part of an answer has drifted, and a start in which those variables are near 0 again.

    A variable is *anchored* if its own data, or the terms of other anchored variables, are visible above the
    rounding of its row. So is one that is still at the point of its domain that is nearest to 0. The answer
    has drifted if a variable with data in its row is not anchored. Both points are in the user's units.
    """
    task, size = problem.task, jnp.abs(answer.x)
    row_magnitude = problem.magnitudes.apply(size) + jnp.abs(task.q)
    least = _VISIBLE * epsilon(size) * row_magnitude
    data = task.domain.pooled(jnp.abs(task.q)) + task.domain.force(answer, task.w)
    nearest = task.domain.clip(jnp.zeros_like(size))
    level = jnp.sqrt(jnp.maximum(task.matrix.diagonal(), 0)) * root_of_work
    has_data = ~task.domain.is_no_data(jnp.abs(task.q), level)
    anchored = (data >= least) | (answer.x == nearest)
    if task.system.is_sparse:
        anchored |= _is_off_every_ray(problem, answer.x, row_magnitude)
    anchored = problem.reach(anchored, has_data, size, least)
    x = jnp.where(anchored, answer.x, nearest)
    return ~every(anchored | ~has_data), Point(x, task.matrix.apply(x) + task.q)


def _is_off_every_ray(problem: Problem, x: Array, row_magnitude: Array) -> Array:
    """Where the symmetric part `S` of `M` shows that a variable has not drifted, whatever its data.

    A ray has `x'Sx = 0` but for rounding, and so `Sx = 0` to half the digits, since `S` is semidefinite. The
    search would anchor these variables too, but it moves by one link for each product with `M`. Along the
    horizon of a control problem that costs far more than a sparse factorisation does.
    """
    return jnp.abs(problem.matrix.apply_symmetric_part(x)) > (_VISIBLE * epsilon(x)) ** 0.5 * row_magnitude
