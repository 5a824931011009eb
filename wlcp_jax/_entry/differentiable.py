"""A solve that JAX can differentiate: the engine finds the answer, and the rule gives it a derivative."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from wlcp_jax._arrays import is_traced, tiny
from wlcp_jax._derivative import concrete, rule, undefined
from wlcp_jax._derivative.answer import Answer
from wlcp_jax._driver import batch, engine, primitive, solving
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._driver.platforms import MEMORY_ENTRIES
from wlcp_jax._driver.programs import compiled
from wlcp_jax._driver.sharding import mesh_of, on_each_device
from wlcp_jax._driver.solving import Model, Solving
from wlcp_jax._problem.task import Outcome
from wlcp_jax._results import Result
from wlcp_jax._status import is_usable

_KEPT_RATIO = 5
"""Answers are kept for the backward pass if a problem's state is within this many times its own data.

The state is a few vectors, so it passes this test even if that data is one vector.
"""


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def solve(work: Solving, rank: int, model: Model) -> Result:
    """Solve a batch of models with `rank` leading axes, and return results that JAX can differentiate."""
    return primitive.batched(work, model, rank)


def _solve_jvp(work: Solving, rank: int, primals: tuple, tangents: tuple) -> tuple[Result, Result]:
    """Differentiate a solve: by `concrete` if the data is concrete and on no mesh, and else step by step."""
    (model,), (tangent,) = primals, tangents
    with undisturbed(model):
        if not is_traced(model) and mesh_of(model) is None:
            return _concrete_jvp(replace(work, end=solving.to_both), rank, model, tangent)
        differentiable = partial(
            on_each_device, _differentiable, replace(work, end=solving.to_outcome), rank=rank
        )
        return rule.jvp_of_moving(differentiable, model, tangent)


solve.defjvp(_solve_jvp, symbolic_zeros=True)


def _concrete_jvp(work: Solving, rank: int, model: Model, tangent: Model) -> tuple[Result, Result]:
    """Solve a concrete batch, and give its results their tangents through one linear primitive.

    The weights can be read here, so the limit in zero weights is left out if they are all positive.
    """
    result, outcome = primitive.batched(work, model, rank)
    values = _values if np.any(np.asarray(model.w) < tiny(model.w)) else _values_at_positive_weights
    limit = _blocks(work, model, rank).size
    changes = concrete.tangent(values, (model, outcome), tangent, result._differentiable(), rank, limit)
    return result, replace(jax.tree.map(_symbolic_zero, result), **changes)


def _symbolic_zero(value: jax.Array) -> SymbolicZero:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def _values(pair: tuple[Model, Outcome], has_zero_weights: bool = True) -> dict[str, jax.Array]:
    """Return the differentiable fields of one problem's result, as a function of its model and outcome."""
    return _attach_and_read(pair, has_zero_weights)._differentiable()


_values_at_positive_weights = partial(_values, has_zero_weights=False)


class _Blocks(NamedTuple):
    """How a batch is divided to bound the memory of its derivative."""

    size: int
    """The most problems whose derivative is taken at once."""
    keep_answers: bool
    """Whether to store the answers for the backward pass.

    Answers that are far larger than their data are found again instead.
    """


def _blocks(work: Solving, model: Model, rank: int) -> _Blocks:
    state, own = engine.shapes(work.job, model, rank).state_entries, batch.entries(model, rank, shared=False)
    return _Blocks(max(MEMORY_ENTRIES // max(state + own, 1), 1), state <= _KEPT_RATIO * own)


def _differentiable(work: Solving, model: Model, rank: int) -> Result:
    """Compute the results of `solve` by steps that JAX can differentiate, in blocks if the batch is huge."""
    blocks = _blocks(work, model, rank)
    if math.prod(batch.batch_shape(model, rank)) <= blocks.size:
        return _at_once(work, model, rank)
    return _by_blocks(work, rank, blocks, model)


def _at_once(work: Solving, model: Model, rank: int) -> Result:
    """Solve with gradients stopped, and then attach the derivative to each answer."""
    outcome = primitive.batched(work, lax.stop_gradient(model), rank)
    return batch.over(_attach_and_read, (model, outcome), rank)


@partial(compiled, static=3)
def _by_blocks(work: Solving, rank: int, blocks: _Blocks, model: Model) -> Result:
    """Apply `_at_once` to a huge batch block by block, each under `jax.checkpoint`.

    It is compiled because a bare `jax.hessian` would otherwise compile the loop at every call.
    """
    policy = primitive.is_call if blocks.keep_answers else None
    return batch.in_blocks(
        jax.checkpoint(partial(_at_once, work, rank=1), policy=policy), model, rank, blocks.size
    )


def _attach_and_read(pair: tuple[Model, Outcome], has_zero_weights: bool = True) -> Result:
    """Return one problem's result with its derivative, from its model and the outcome of its solve."""
    model, outcome = pair

    def through_task(model: Model) -> Result:
        task = _pose(model)
        takes_limit = has_zero_weights and task.formulation.zero_weights_can_move
        x, s = rule.attach(Answer.of(task, outcome), takes_limit)
        return _read(model, task, outcome._replace(x=x, s=s))

    return _undefined_unless_usable(model, model.differentiable(outcome, through_task))


@compiled
def _undefined_unless_usable(model: Model, result: Result) -> Result:
    """Mark the derivatives of the result as undefined, unless its status is `SOLVED` or `INACCURATE`."""
    movement = undefined.movement_of(model.data())
    return replace(result, **undefined.where(~is_usable(result.status), result._differentiable(), movement))


_pose = compiled(lambda model: model.pose())
_read = compiled(solving.read)
