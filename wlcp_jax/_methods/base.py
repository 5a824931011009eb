"""What the loop asks of a method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import norm
from wlcp_jax._problem import Point, Problem
from wlcp_jax._status import RUNNING


class Report(NamedTuple):
    """A method's account of its latest iterate. Every field has one column a problem."""

    answer: Point
    """What to return if the solve ends here."""
    error: Array
    """The problem is solved at `tol` or less."""
    status: Array
    """`RUNNING`, or the reason why the method cannot go on."""
    certificate: Array
    iterate: Point
    mu: Array
    target: Array
    """The products `x * s` at which the step aimed."""
    step: Array


class Method:
    """An algorithm, as a pytree of its parameters. `_init` and `_step` are pure.

    Both return the method's own state and a `Report`. A step makes one factorisation.
    """

    _scaled: ClassVar[bool]
    """Whether the method works in scaled units or on the data as given."""
    _max_iter: ClassVar[int]
    _tol: ClassVar[float | None] = None
    """The default tolerance, if it does not follow the dtype."""

    def _fault(self, problem: Problem, start: Point | None) -> Array | int:
        """The `Fault` of each column for which the parameters or the start will not do."""
        return 0

    def _init(self, problem: Problem, start: Point | None) -> tuple[Any, Report]:
        raise NotImplementedError

    def _step(self, problem: Problem, state: Any) -> tuple[Any, Report]:
        raise NotImplementedError


def boundary_step(free: Array, point: Point, direction: Point) -> Array:
    """The longest step that keeps `x` and `s` non-negative; infinite if nothing blocks."""
    shrink = jnp.maximum(-direction.x / point.x, -direction.s / point.s)
    return 1 / norm(jnp.where(free | (shrink < 0), 0, shrink))


def first_status(*cases: tuple[Array, int], otherwise: Array | int = RUNNING) -> Array:
    """For each column, the code of the first case whose condition holds."""
    code = jnp.asarray(otherwise, jnp.int32)
    for condition, value in reversed(cases):
        code = jnp.where(condition, int(value), code)
    return code
