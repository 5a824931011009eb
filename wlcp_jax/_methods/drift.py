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
    least = _VISIBLE * epsilon(size) * (problem.magnitudes.apply(size) + jnp.abs(task.q))
    data = task.domain.pooled(jnp.abs(task.q)) + task.domain.force(answer, task.w)
    nearest = task.domain.clip(jnp.zeros_like(size))
    level = jnp.sqrt(jnp.maximum(task.matrix.diagonal(), 0)) * root_of_work
    has_data = ~task.domain.is_no_data(jnp.abs(task.q), level)
    anchored = problem.reach((data >= least) | (answer.x == nearest), has_data, size, least)
    x = jnp.where(anchored, answer.x, nearest)
    return ~every(anchored | ~has_data), Point(x, task.matrix.apply(x) + task.q)
