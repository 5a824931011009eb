"""What the driver asks of a shortcut."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jax import Array

from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Point


class Proposal(NamedTuple):
    point: Point
    """In the problem's units. It may be anything, NaN included: the termination test decides."""
    iterations: Array
    """The work done, in factorisations or their equivalent."""
    interior: Array | bool = False
    """Whether an iterate on the way was strictly feasible."""


Propose = Callable[[Problem, Array, Any], Proposal]
"""From a chunk, the iterations that each problem may spend, and what the shortcut's own `prepare` made
for the batch, if it has one."""
