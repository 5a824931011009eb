"""The call that every entry point ends with: broadcasting, the derivative, and the warning."""

import math
from dataclasses import replace
from functools import partial

import jax
import numpy as np
from jax import lax

from wlcp_jax._arrays import PyTree, Values, is_traced
from wlcp_jax._derivative import rule, undefined
from wlcp_jax._derivative.answer import Answer
from wlcp_jax._driver import batch, engine, primitive, solving
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._driver.sharding import on_each_device
from wlcp_jax._driver.solving import Model, Solving
from wlcp_jax._driver.tuning import MEMORY_ENTRIES
from wlcp_jax._messages import warn
from wlcp_jax._problem.task import ALL_KINDS, UNWEIGHTED, Kinds, Outcome
from wlcp_jax._results import Result, SolveWarning
from wlcp_jax._status import is_usable


def call(model: PyTree, kinds: Kinds = ALL_KINDS) -> PyTree:
    """Solve a model whose leaves are `Argument`s, and whose problems are known to be of these `kinds`."""
    arguments, structure = jax.tree.flatten(model)
    shapes = [a.value.shape[: a.value.ndim - a.core] for a in arguments]
    primitive.require_fixed(a.value.shape for a in arguments)
    try:
        rank = len(np.broadcast_shapes(*shapes))
    except ValueError:
        listing = ", ".join(f"{a.name} has {s}" for a, s in zip(arguments, shapes, strict=True) if s)
        raise ValueError(f"the leading (batch) axes must broadcast together, but {listing}") from None
    w = model.w.value  # weights on a device are not fetched to see
    work = Solving(kinds if isinstance(w, jax.Array) or w.any() else kinds & UNWEIGHTED, read=True)
    leaves = [_with_rank(a.value, rank - len(s)) for a, s in zip(arguments, shapes, strict=True)]
    model = jax.tree.unflatten(structure, leaves)
    result = _solve(work, rank, model) if is_traced(model) else primitive.batched(work, model, rank)
    if not is_traced((model, result)) and (message := result._failures()):
        warn(message, SolveWarning)
    return result


def _with_rank(value: Values, missing: int) -> Values:
    return value.reshape((1,) * missing + value.shape) if missing else value


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(work: Solving, rank: int, model: Model) -> Result:
    return primitive.batched(work, model, rank)


def _solve_jvp(work: Solving, rank: int, primals: tuple, tangents: tuple) -> tuple[Result, Result]:
    differentiable = partial(on_each_device, _differentiable, replace(work, read=False), rank=rank)
    with undisturbed(primals):
        return rule.jvp_of_moving(differentiable, primals[0], tangents[0])


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _differentiable(work: Solving, model: Model, rank: int) -> Result:
    """The same results, by steps that JAX can differentiate."""

    state, own = engine.shapes(work.job, model, rank).state_entries, batch.entries(model, rank, shared=False)
    limit = max(MEMORY_ENTRIES // max(state + own, 1), 1)
    if math.prod(batch.batch_shape(model, rank)) <= limit:
        return _at_once(work, model, rank)
    return _by_blocks(work, model, rank, limit, keep=state <= 5 * own)


def _at_once(work: Solving, model: Model, rank: int) -> Result:
    outcome = primitive.batched(work, lax.stop_gradient(model), rank)
    return batch.over(_attach_and_read, (model, outcome), rank)


@partial(jax.jit, static_argnames=("work", "rank", "limit", "keep"))
def _by_blocks(work: Solving, model: Model, rank: int, limit: int, keep: bool) -> Result:
    """For a huge batch. Answers far larger than their data are not kept, but found again.

    Without `jit`, a bare `jax.grad` would compile the loop over blocks at every call.
    """
    solve = jax.checkpoint(partial(_at_once, work, rank=1), policy=primitive.is_call if keep else None)
    return batch.in_blocks(solve, model, rank, limit)


def _attach_and_read(pair: tuple[Model, Outcome]) -> Result:
    model, outcome = pair

    def through_task(model: Model) -> Result:
        task = _pose(model)
        x, s = rule.attach(Answer.of(task, outcome), task.formulation.zero_weights_can_move)
        return _read(model, task, outcome._replace(x=x, s=s))

    return _undefined_unless_usable(model, model.differentiable(outcome, through_task))


@jax.jit
def _undefined_unless_usable(model: Model, result: Result) -> Result:
    movement = undefined.movement_of(model.data())
    return replace(result, **undefined.where(~is_usable(result.status), result._differentiable(), movement))


_pose = jax.jit(lambda model: model.pose())
_read = jax.jit(solving.read)
