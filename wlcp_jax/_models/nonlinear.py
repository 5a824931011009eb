"""Nonlinear complementarity problems."""

import math
from collections.abc import Callable, Sequence
from typing import SupportsIndex

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wlcp_jax._arrays import PyTree, finite_or_zero
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._derivative import nonlinear_rule
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._driver.programs import compiled
from wlcp_jax._driver.solving import Model
from wlcp_jax._entry import limits
from wlcp_jax._entry.call import call
from wlcp_jax._entry.conversion import Argument, ArrayLike, as_array, cast
from wlcp_jax._entry.inputs import Inputs
from wlcp_jax._entry.options import Methods, Options, read_options
from wlcp_jax._models.common import (
    Bounds,
    Check,
    first_fault,
    not_finite,
    read_bounds,
    refuse_the_papers_methods,
)
from wlcp_jax._problem.function import Function
from wlcp_jax._problem.nonlinear_formulation import Nonlinear, linearise
from wlcp_jax._problem.task import Outcome, Task
from wlcp_jax._pytrees import struct
from wlcp_jax._results import Result, Solution
from wlcp_jax._status import Fault, is_usable
from wlcp_jax._systems.dense import Dense

_MARGIN = 0.01
"""How far a start that is on or beyond a bound is moved inside.

It is a share of the start's largest entry, or of the distance between the two bounds if that is less.
"""


def solve_nonlinear(
    F: Callable[..., Array],
    x0: ArrayLike,
    args: PyTree = (),
    w: ArrayLike = 0.0,
    *,
    lower: ArrayLike | None = 0.0,
    upper: ArrayLike | None = math.inf,
    method: Methods = None,
    start: Solution | Sequence[ArrayLike] | None = None,
    tol: ArrayLike | None = None,
    max_iter: SupportsIndex | None = None,
) -> Solution:
    """Find `x, s >= 0` with `s = F(x, *args)` and `x * s = w`.

    `x` and `s` are differentiable in `args`, `w`, the bounds, and the values that `F` closes over. To batch
    `args`, use `jax.vmap`.

    Args:
        F: from `(n,)` to `(n,)`. JAX must be able to trace it, and to differentiate it in forward mode. It is
            evaluated only within the bounds.
        x0: `(..., n)`, where the search begins. It is moved inside the bounds.
        args: a tuple of pytrees. Anything else is the one further argument.
        w, lower, upper, tol, max_iter: as for `solve`.
        method: `None`, or `PredictorCorrector()` to skip the damped Newton steps that otherwise come first.
        start: an earlier `Solution`, or `(x, s)`. Unless it is all zeros, it takes the place of `x0`.

    Returns:
        A `Solution`. It is never `INFEASIBLE`, since no proof is possible.
    """
    if not callable(F):
        raise TypeError(f"F must be a function, but is a {type(F).__name__}")
    args = jax.tree.map(_as_number, args if isinstance(args, tuple) else (args,))
    with undisturbed():
        arrays = {f"args[{i}]": v for i, v in enumerate(jax.tree.leaves(args))}
        inputs = Inputs(x0=x0, w=w, lower=lower, upper=upper, **arrays)
        first, n = inputs.read("x0", "n"), inputs.lengths["n"]
        limits.check_dense_order("F", n)
        function = Function.trace(F, jax.ShapeDtypeStruct((n,), inputs.dtype), args)
        model = _NonlinearModel(
            F=_as_arguments(function),
            x0=first,
            w=inputs.read("w", "n", scalar=True),
            bounds=read_bounds(inputs),
            start=inputs.start(start, Solution, {"x": ("n",), "s": ("n",)}, scalar=True),
            options=read_options(method, tol, max_iter, inputs.dtype),
        )
        refuse_the_papers_methods(model.options, "a nonlinear function")
        return call(model)


def _as_number(leaf: object) -> object:
    """Convert a leaf of `args` to an array. Python's own numbers stay, and so follow the dtype of `x`."""
    return leaf if type(leaf) in (bool, int, float) else as_array("args", leaf)


def _as_arguments(F: Function) -> Function:
    """Wrap each array that `F` reads as an `Argument` of one problem, so that it has no batch axes."""
    jaxpr, (leaves, structure) = F.program.jaxpr, jax.tree.flatten(F)
    types: list = [v.aval for v in (*jaxpr.constvars, *jaxpr.invars[1:])]
    arrays = (cast(leaf, like.dtype) for leaf, like in zip(leaves, types, strict=True))
    return jax.tree.unflatten(structure, [Argument(v, "args", np.ndim(v)) for v in arrays])


@struct
class _NonlinearModel(Model):
    """A nonlinear problem. Its task holds `F`, with the linearisation at the start as its `M` and `q`."""

    F: Function
    x0: Array
    w: Array
    bounds: tuple[Array, Array] | None
    start: tuple[Array, Array] | None
    options: Options

    def matrices(self) -> object:
        return self  # every problem has Jacobians of its own

    def data(self) -> list:
        return jax.tree.leaves((self.F, self.w, self.bounds))

    def intervals(self) -> tuple[Array, Interval, list[Check]]:
        """Return the weights that count, the domain of `x`, and the checks of the bounds and weights."""
        if self.bounds is None:
            return jnp.broadcast_to(self.w, self.x0.shape), Interval(), []
        bounds = Bounds.read(len(self.x0), *self.bounds, self.w, self.options.tol)
        return bounds.w, bounds.as_intervals(), bounds.faults

    def pose(self) -> Task:
        """Linearise `F` at the start, moved inside the bounds. That is `x0`, unless a warm start is given."""
        (w, domain, checks), zero = self.intervals(), jnp.zeros_like(self.x0)
        x0 = _inside(domain, finite_or_zero(self.x0))
        start = Point(x0, zero)
        if self.start is not None:
            given = Point(*(v + zero for v in self.start))
            start = jax.tree.map(lambda own, other: jnp.where(given.is_cold(), own, other), start, given)
            x0 = _inside(domain, finite_or_zero(start.x))
        M, q = linearise(self.F, domain, x0)
        fault = first_fault(
            *not_finite(x0=self.x0), *checks, Check(~jnp.isfinite(q), Fault.BAD_PARAMETER, "F")
        )
        size = jnp.where(x0 == 0, _size_of(x0), x0)
        return Task(
            Dense(M),
            Nonlinear(self.F, size),
            q,
            w,
            domain,
            start,
            self.options.tol,
            self.options.max_iter,
            fault,
        )

    def read(self, task: Task | None, out: Outcome) -> Solution:
        return Solution(**out.common(), x=out.x, s=out.s, certificate=out.certificate)

    def differentiable(self, out: Outcome, through_task: Callable[[Model], Result]) -> Result:
        """Attach the derivative of `F` itself at the answer.

        The task's `M` and `q` describe `F` only at the start, so the derivative does not go through the task.
        """
        x, s = nonlinear_rule.attach(
            self.F, *_intervals(self), Point(out.x, out.s), self.options.tol, is_usable(out.status)
        )
        return self.read(None, out._replace(x=x, s=s))


_intervals = compiled(lambda model: model.intervals()[:2])


def _size_of(x: Array) -> Array:
    """Return the largest magnitude in `x`, or 1 if `x` is zero."""
    largest = jnp.max(jnp.abs(x), initial=0)
    return jnp.where(largest > 0, largest, 1)


def _inside(domain: Interval, x: Array) -> Array:
    """Clip `x` to its bounds, and move each entry that is then on a bound inside by `_MARGIN`."""
    clipped = domain.clip(x)
    bound = domain.nearer_bound(clipped)
    margin = _MARGIN * jnp.minimum(_size_of(clipped), bound.width)
    return jnp.where(domain.is_bounded & (clipped == bound.value), bound.at_slack(margin), clipped)
