"""The engine's job for a solve: pose each model, run the stages, and read the answer back."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import first_code, huge
from wlcp_jax._driver import engine
from wlcp_jax._driver.stages import Stages, kind_of
from wlcp_jax._driver.tuning import Tuning
from wlcp_jax._problem.task import Outcome, Task, find_fault
from wlcp_jax._results import History
from wlcp_jax._status import RUNNING, Status


@dataclass(frozen=True)
class Solving:
    """Work for `primitive.batched`, on a batch of models."""

    stages: Stages
    read: bool
    """Whether the output is the model's result, or the outcome in standard form."""

    @property
    def job(self) -> engine.Job:
        return engine.Job(_begin, self.stages, read if self.read else _outcome, _matrices)

    def output(self, model: Any, rank: int) -> Any:
        return engine.shapes(self.job, model, rank).output

    def run(self, model: Any, rank: int, tuning: Tuning, eager: bool) -> Any:
        return engine.run(self.job, model, rank, tuning, eager)


def _begin(model: Any) -> tuple[Task, Outcome, Array]:
    task = model.pose()
    fault, zero, count = find_fault(task), jnp.zeros_like(task.q), jnp.int32(0)
    history, rows = None, model.options.history_length
    if rows is not None:
        vectors, numbers = jnp.zeros((rows, len(zero)), zero.dtype), jnp.zeros(rows, zero.dtype)
        history = History(*[vectors] * 3, *[numbers] * 5)
    blank = Outcome(
        x=zero,
        s=zero,
        status=first_code(
            (fault != 0, Status.INVALID_INPUT), otherwise=RUNNING if len(zero) else Status.SOLVED
        ),
        iterations=count,
        residual=jnp.asarray(huge(zero) if len(zero) else 0, zero.dtype),
        interior=jnp.asarray(False),
        fault=fault,
        certificate=zero,
        attempt=count,
        history=history,
    )
    return task, blank, kind_of(task)


def read(model: Any, task: Task, outcome: Outcome) -> Any:
    if outcome.history is not None:
        held = jnp.minimum(jnp.arange(len(outcome.history.mu), dtype=jnp.int32), outcome.iterations)
        outcome = outcome._replace(history=jax.tree.map(lambda rows: rows[held], outcome.history))
    return model.read(task, outcome)


def _outcome(_model: Any, _task: Task, outcome: Outcome) -> Outcome:
    return outcome


def _matrices(model: Any) -> Any:
    return model.matrices()
