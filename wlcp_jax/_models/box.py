"""A WLCP with two-sided bounds, posed with a free `x` and a dual for each bound.

lower <= x <= upper,        s = Mx + q = w / (x - lower) - w / (upper - x).
"""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, finite_or_zero, norm, tiny
from wlcp_jax._models.common import Bounds, first_fault, not_finite, start_of_rows, without_noise
from wlcp_jax._problem.certificates import exactness
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Outcome, Point, Task
from wlcp_jax._problem.termination import Judge, wlcp_error
from wlcp_jax._pytrees import struct
from wlcp_jax._status import Status
from wlcp_jax._systems.box import Box, Identity


def pose(task: Task, lower: Array, upper: Array) -> Task:
    """Add the bounds to the task of the same problem without them. They do not hold where `free`."""
    if task.free is not None:
        lower, upper = jnp.where(task.free, -jnp.inf, lower), jnp.where(task.free, jnp.inf, upper)
    bounds = Bounds.read(len(task.q), lower, upper, task.w, task.tol)
    system = Box(task.system, Identity(), *bounds.present.astype(task.q.dtype))
    q, w, free = bounds.beside(task.q)
    start = task.start and start_of_rows(system, q, w, free, task.start.x, -task.start.s)
    fault = first_fault(*not_finite(q=task.q), *bounds.faults)
    return task._replace(system=system, judge=_Judge(), q=q, w=w, free=free, start=start, fault=fault)


def read(task: Task, out: Outcome) -> Outcome:
    """The outcome for `x` and `s` alone."""
    box = task.system_as(Box)

    def plain(v: Array) -> Point:
        return Point(box.unpack(v)[0], -box.duals(v))

    # The values are those that were judged, and the derivatives those of the task's own variables.
    judged = lax.stop_gradient(_settle(box, task.q, task.w, task.free, Point(out.x, out.s))[0])
    x, s = (
        jnp.where(out.status != Status.INVALID_INPUT, finite_or_zero(value), 0) + (v - lax.stop_gradient(v))
        for value, v in zip(judged, plain(out.x), strict=True)
    )
    y, history = box.unpack(out.certificate)[0], out.history
    if history is not None:
        rows = jax.vmap(plain)(history.x)
        history = replace(history, x=rows.x, s=rows.s, target=jnp.maximum(*box.unpack(history.target)[1:]))
    return out._replace(x=x, s=s, certificate=divide(y, jnp.max(jnp.abs(y), initial=0)), history=history)


def _settle(box: Box, q: Array, w: Array, free: Array, answer: Point) -> tuple[Point, Array]:
    """An `x` within the bounds and the `s` that goes with it, so that only `s = Mx + q` is left to test.

    Also gives the force: the sum of the two terms of `s`.
    """
    (lower, upper), w = box.limits(q, free), jnp.maximum(*box.unpack(w)[1:])
    x, s, (_, above, below) = box.unpack(answer.x)[0], -box.duals(answer.x), box.unpack(answer.s)
    above, below = jnp.where(box.has_lower > 0, above, jnp.inf), jnp.where(box.has_upper > 0, below, jnp.inf)
    low = jnp.where(w > 0, above <= below, (s > 0) | (lower == upper))
    slack = jnp.where(w > 0, jnp.minimum(above, below), 0)
    from_bound = jnp.where(low, lower + slack, upper - slack)
    # A slack has more digits than x, unless it cancels its bound.
    held = jnp.where(w > 0, jnp.abs(from_bound) >= slack / 2, low | (s < 0))
    x = jnp.where(jnp.abs(x) < tiny(x) / epsilon(x), 0, x)  # its miss would underflow, unseen
    x = jnp.where(held, from_bound, jnp.clip(x, lower, upper))
    above = jnp.where(held, jnp.where(low, slack, upper - lower - slack), x - lower)
    below = jnp.where(held, jnp.where(low, upper - lower - slack, slack), upper - x)
    up, down = w / jnp.maximum(above, 0), w / jnp.maximum(below, 0)
    return Point(x, jnp.where(w > 0, up - down, s)), jnp.where(w > 0, up + down, jnp.abs(s))


@struct
class _Judge(Judge):
    """The test of a WLCP, measured from the point of the box that is nearest to 0."""

    def error(self, problem: Problem, answer: Point) -> Array:
        task = problem.task
        box = task.system_as(Box)
        (x, s), force = task.matrix.map(_settle, task.q, task.w, task.free, answer)
        M, q, w = box.P.stack(), box.unpack(task.q)[0], jnp.maximum(*box.unpack(task.w)[1:])
        lower, upper = box.limits(task.q, task.free)
        least, gap = jnp.clip(0, lower, upper), jnp.minimum(x - lower, upper - x)
        # Along a null vector x may drift to a far bound, which so counts for no more than the largest force.
        sizes, reached = M.entrywise(jnp.abs), jnp.maximum(jnp.abs(x - least) - 2 * gap, 0)
        largest = norm(jnp.maximum(jnp.abs(q), force))
        held = sizes.apply(jnp.abs(least)) + jnp.minimum(sizes.apply(reached), largest)
        return wlcp_error(M, q, w, task.tol, Point(x, s), force, x - least, held) + norm(0 * force)

    def support(self, point: Point, large: Array) -> Array:
        """A variable that does not diverge is held, by its duals."""
        return point.s <= jnp.maximum(point.x, large)

    def rays(self, problem: Problem, direction: Array) -> list[Array]:
        """A direction in which `x` is unbounded, with the duals that best answer it."""
        box = problem.task.system_as(Box)
        fixed = box.unpack(problem.free)[1]
        y = box.unpack(problem.unit * direction)[0]
        y = jnp.where(jnp.where(y < 0, box.has_lower, box.has_upper) + fixed.astype(y.dtype) > 0, 0, y)
        M = box.P.stack()
        terms = M.entrywise(jnp.abs).apply_transposed(jnp.abs(y))
        # A dual that answered mere rounding would bring its bound into the proof.
        image = without_noise(M.apply_transposed(y), exactness(y) / 2 * terms)
        lower, upper = jnp.where(fixed, -image, jnp.maximum(-image, 0)), jnp.maximum(image, 0)
        return [jnp.concatenate([y, box.has_lower * lower, box.has_upper * upper], axis=1) / problem.unit]
