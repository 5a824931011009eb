"""The call that every entry point ends with: broadcasting, the limits, the solve, and the warning."""

import math
from dataclasses import replace

import jax
import numpy as np

from wlcp_jax._arrays import PyTree, Values, is_traced
from wlcp_jax._driver import primitive, solving
from wlcp_jax._driver.batch import batch_shape
from wlcp_jax._driver.solving import Solving
from wlcp_jax._entry import differentiable, limits
from wlcp_jax._entry.conversion import Argument
from wlcp_jax._messages import warn
from wlcp_jax._problem.task import ALL_KINDS, UNWEIGHTED, Kinds
from wlcp_jax._results import Result, SolveWarning


def call(model: PyTree, kinds: Kinds = ALL_KINDS) -> PyTree:
    """Solve a model whose leaves are `Argument`s, and whose problems are known to be of these `kinds`.

    A traced model takes the route that JAX can differentiate. With concrete data, a `SolveWarning` reports
    any failures.
    """
    model, rank = as_batch(model)
    work = Solving(kinds, solving.to_result)
    largest = max(v.size for v in jax.tree.leaves(work.output(model, rank)))
    limits.check_numbers("the answer", math.prod(batch_shape(model, rank)) * largest)
    # If all weights are zero, no weighted method is traced. Weights on a device are not fetched to check.
    if not isinstance(model.w, jax.Array) and not model.w.any():
        work = replace(work, kinds=kinds & UNWEIGHTED)
    result = (
        differentiable.solve(work, rank, model) if is_traced(model) else primitive.batched(work, model, rank)
    )
    if not is_traced((model, result)):
        warn_of_failures(result)
    return result


def as_batch(tree: PyTree) -> tuple[PyTree, int]:
    """Turn a pytree of `Argument`s into arrays with equally many batch axes, and return that number too."""
    arguments, structure = jax.tree.flatten(tree)
    rank = len(_checked_batch(arguments))
    return jax.tree.unflatten(structure, [_with_axes(a.value, rank + a.core) for a in arguments]), rank


def warn_of_failures(result: Result) -> None:
    if message := result._failures():
        warn(message, SolveWarning)


def _checked_batch(arguments: list[Argument]) -> tuple[int, ...]:
    """Return the shape of the batch. It raises if the leading axes do not broadcast or a limit is passed."""
    primitive.require_fixed(a.given.shape for a in arguments)
    shapes = [a.given.shape[: a.given.ndim - a.core] for a in arguments]
    try:
        shape = np.broadcast_shapes(*shapes)
    except ValueError:
        listing = ", ".join(f"{a.name} has {s}" for a, s in zip(arguments, shapes, strict=True) if s)
        raise ValueError(f"the leading (batch) axes must broadcast together, but {listing}") from None
    limits.check_batch(shape)
    for a in arguments:
        limits.check_numbers(a.name, a.given.size)
    return shape


def _with_axes(value: Values, count: int) -> Values:
    """Add leading axes of length 1 until `value` has `count` axes."""
    return value if value.ndim == count else value.reshape((1,) * (count - value.ndim) + value.shape)
