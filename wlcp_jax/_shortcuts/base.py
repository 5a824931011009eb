"""What the driver asks of a shortcut."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from wlcp_jax._arrays import epsilon, some
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Point

_SINGULAR_EXPONENT = 0.75
"""A step `eps ** -0.75` times its right-hand side takes a condition of 5e11, or 2e5 in float32."""


class Proposal(NamedTuple):
    point: Point
    """In the problem's units. It may be anything, NaN included: the termination test decides."""
    iterations: Array
    """The work done, in factorisations or their equivalent."""


Propose = Callable[[Problem, Array, Any], Proposal]
"""From a chunk, the iterations that each problem may spend, and what the shortcut's own `prepare` made
for the batch, if it has one."""


def runs_away(problem: Problem, pull: Array, change: Array) -> Array:
    """Whether a Newton step of size `change`, for a right-hand side of size `pull`, follows a ray.

    Where no point is strictly feasible, a positive weight drives `x` out until rounding passes for a
    solution. A shortcut must give up before that, since only the robust method can prove that there is none.
    Without weights such a step only shows a singular matrix, and may well lead to an answer.
    """
    return some(problem.w > 0) & (pull < epsilon(pull) ** _SINGULAR_EXPONENT * change)
