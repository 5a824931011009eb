"""What the loop asks of a method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Point


class Report(NamedTuple):
    """A method's account of its latest iterate. Every field has one row a problem."""

    answer: Point
    """What to return if the solve ends here, in the problem's units."""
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
    """Whether the method works in scaled units, and can start again in others, or on the data as given."""
    _takes_bounds: ClassVar[bool] = False
    _max_iter: ClassVar[int]
    _tol: ClassVar[float | None] = None
    """The default tolerance, if it does not follow the dtype."""

    def _fault(self, problem: Problem, start: Point | None) -> Array:
        """The `Fault` of each problem for which the parameters or the start will not do."""
        return jnp.zeros_like(problem.tol, jnp.int32)

    def _init(self, problem: Problem, start: Point | None) -> tuple[Any, Report]:
        raise NotImplementedError

    def _may_be_solved(self, problem: Problem, state: Any) -> Array:
        """Whether the first state is close enough to be judged before any step."""
        raise NotImplementedError

    def _step(self, problem: Problem, state: Any) -> tuple[Any, Report]:
        raise NotImplementedError

    def _judge(self, problem: Problem, state: Any, answer: Point) -> tuple[Point, Array]:
        """The answer in the user's units, and its error. It is solved at `tol` or less."""
        raise NotImplementedError


def shrinkage(free: Array, point: Point, dx: Array, ds: Array) -> Array:
    """The share of `x[i]` or `s[i]` that a full step removes. Its largest entry limits the step."""
    x, s, free = (jnp.broadcast_to(v, dx.shape) for v in (*point, free))
    return jnp.where(free, 0, jnp.maximum(jnp.maximum(-dx / x, -ds / s), 0))
