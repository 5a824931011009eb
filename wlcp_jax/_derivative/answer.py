"""A problem together with its answer, which is all that a derivative may depend on."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import as_chunk, divide, epsilon, every, finite_or_zero, norm
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._problem import scaling
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Formulation, Outcome, Task
from wlcp_jax._status import is_usable
from wlcp_jax._systems.system import System

_NEGLIGIBLE_EXPONENT = 0.5
"""The share in `Answer._size_of_x` is `sqrt(eps)`, which leaves the diagonal of `M` half of its digits."""


class Answer(NamedTuple):
    """A problem `s = Mx + q` in standard form and the `point` that a solve returned, in the user's units."""

    system: System
    q: Array
    w: Array
    domain: Interval
    point: Point
    tol: Array
    usable: Array
    """Whether the status is `SOLVED` or `INACCURATE`, so that the point has a derivative."""

    @staticmethod
    def of(task: Task, outcome: Outcome) -> "Answer":
        point = Point(outcome.x, outcome.s)
        return Answer(task.system, task.q, task.w, task.domain, point, task.tol, is_usable(outcome.status))

    def as_chunk(self, width: int) -> "Answer":
        """Broadcast every leaf but those of `system` to a chunk of `width` problems.

        Each leaf must have a leading axis of length `width`, or of length 1 if the problems share it.
        """
        return Answer(self.system, *as_chunk(self[1:], width))

    def scaled(self, row_magnitude: Array) -> Problem:
        """Equilibrate a chunk, in units in which the largest work `|x[i]| * row_magnitude[i]` is 1."""
        none = jnp.zeros_like(self.tol, jnp.int32)
        task = Task(self.system, Formulation(), self.q, self.w, self.domain, None, self.tol, none, none)
        root_of_work = norm(jnp.sqrt(self._size_of_x(row_magnitude)) * jnp.sqrt(row_magnitude))
        return scaling.by_sinkhorn(task, finite_or_zero(root_of_work), self.point.x)

    def _size_of_x(self, row_magnitude: Array) -> Array:
        """Return `|x|`, with a floor if there are no weights and in each row `x[i]` or `q[i]` is negligible.

        That is so when a QP is held at the origin. The work is then only rounding, and in such units the
        diagonal of `M` would vanish beside the rest. The floor applies where `s[i] = 0`, and is a small share
        of the `x[i]` whose own term would balance its row.
        """
        (x, s), diagonal = self.point, jnp.abs(self.system.stack().diagonal())
        small_term = epsilon(x) ** _NEGLIGIBLE_EXPONENT * row_magnitude
        floor = jnp.where(s == 0, divide(small_term, diagonal), 0)
        is_negligible = every((self.w == 0) & ((jnp.abs(self.q) <= small_term) | (jnp.abs(x) <= floor)))
        return jnp.maximum(jnp.abs(x), jnp.where(is_negligible, floor, 0))


class Changes(NamedTuple):
    """The tangents of a problem's data. A field is `None` if that part of the data is constant."""

    image: Array | None
    """The tangent of `Mx + q` at a fixed `x`, which is `dM x + dq`."""
    w: Array | None
    lower: Array | None
    upper: Array | None
