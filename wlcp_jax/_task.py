"""What goes into the pipeline and what comes out of it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import norm
from wlcp_jax._methods.base import Method, first_status
from wlcp_jax._problem import Point, Problem
from wlcp_jax._results import History
from wlcp_jax._scaling import scale
from wlcp_jax._status import Fault
from wlcp_jax._systems.base import Stack


class Task(NamedTuple):
    """All of a problem but its system, in the user's units."""

    q: Array
    w: Array
    free: Array
    start: Point | None
    method: Method | None
    tol: Array
    max_iter: Array
    fault: Array
    """What a model found wrong with its own data."""


class Outcome(NamedTuple):
    x: Array
    s: Array
    status: Array
    iterations: Array
    residual: Array
    fault: Array
    certificate: Array
    unit: Array
    """The scaling of the variables, for the derivative."""
    history: History | None

    def common(self) -> tuple[Array, Array, Array, Array]:
        """The fields that every result begins with."""
        return self.status, self.iterations, self.residual, self.fault


def scaled_problem(matrix: Stack, task: Task, thorough: bool) -> tuple[Problem, Point | None]:
    """A chunk and its start, in scaled units."""
    problem = scale(matrix, task.q, task.w, task.free, task.tol, thorough)
    return problem, task.start and problem.to_scaled(task.start)


def find_fault(task: Task) -> Array:
    """The `Fault` of each column of a chunk, as far as its vectors show."""
    start = jnp.zeros_like(task.q) if task.start is None else task.start.x + task.start.s
    entries = first_status(
        (~(jnp.isfinite(task.q) & jnp.isfinite(task.w)), Fault.NOT_FINITE),
        (task.w < 0, Fault.NEGATIVE_WEIGHT),
        (~jnp.isfinite(start), Fault.BAD_START),
        (~((task.tol > 0) & jnp.isfinite(task.tol)), Fault.BAD_PARAMETER),
        otherwise=Fault.NONE,
    )
    found = norm(entries.astype(task.q.dtype)).astype(jnp.int32)
    return jnp.where(task.fault != 0, task.fault, found)
