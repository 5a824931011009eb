"""The engine's job for a solve: pose each model, run its methods, and read the answer back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import PyTree, as_chunk, first_code, huge
from wlcp_jax._driver import engine
from wlcp_jax._driver.batch import batch_shape
from wlcp_jax._driver.lanes import laid_out
from wlcp_jax._driver.platforms import CPU
from wlcp_jax._driver.routing import default_methods
from wlcp_jax._methods.method import Method, Setting
from wlcp_jax._methods.tuning import Tuning
from wlcp_jax._problem.task import ALL_KINDS, Kinds, Outcome, Task, find_fault, kind_of
from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._results import History, Result
from wlcp_jax._shortcuts.splitting import Splitting
from wlcp_jax._status import RUNNING, Fault, Status


@struct
class Options:
    """The options of a solve, which every model carries with its data."""

    methods: tuple[Method, ...]
    """The methods that the user named, in order. It is empty for the default route."""
    tol: Array
    max_iter: Array
    history_length: int | None = field(default=None, metadata=STATIC)
    """The number of iterates that `trace` has room to record, or `None` to record none."""


class Model:
    """One of the public problems, as a pytree of its data. `pose` and `read` see one problem, not a batch."""

    w: Array
    options: Options
    start: object

    def matrices(self) -> object:
        """Return the part of the data that it pays for a group of problems to share."""
        raise NotImplementedError

    def pose(self) -> Task:
        """State the problem in the standard form that the methods solve."""
        raise NotImplementedError

    def read(self, task: Task, out: Outcome) -> Result:
        """Turn the outcome of the posed task into the model's own result."""
        raise NotImplementedError

    def differentiable(self, out: Outcome, through_task: Callable[["Model"], Result]) -> Result:
        """Return the result with its derivative attached.

        `through_task` poses a model, attaches the derivative rule to the answer and reads it back. A model
        overrides this method if it needs more than that, or another rule.
        """
        return through_task(self)

    def data(self) -> list:
        """Return the leaves in which the result has a derivative, which are all but the start and options."""
        fields = jax.tree_util.tree_leaves_with_path(self)
        return [leaf for (first, *_), leaf in fields if first.name not in ("start", "options")]


class _Posed(NamedTuple):
    """The engine's task for a solve: the problem in standard form, and the methods that the user named."""

    task: Task
    methods: tuple[Method, ...]


@dataclass(frozen=True)
class Solving:
    """The `primitive.Work` that solves a batch of models."""

    kinds: Kinds
    """The kinds of problem that the batch may hold. A method that takes none of them is not traced."""
    end: Callable[[Model, _Posed, Outcome], PyTree]
    """Makes the output: `to_result` for the model's own, `to_outcome` for the standard form, or `to_both`."""

    @property
    def job(self) -> engine.Job:
        return engine.Job(_begin, self._stages, self.end, _matrices)

    def output(self, model: Model, rank: int) -> PyTree:
        return self.job.output(model, rank)

    def run(self, model: Model, rank: int, tuning: Tuning, eager: bool) -> PyTree:
        if any(isinstance(method, Splitting) for method in model.options.methods):
            tuning = replace(tuning, min_group=2)
        return self.job.run(model, rank, tuning, eager)

    def _stages(self, posed: _Posed, sharing: int, tuning: Tuning) -> list[engine.Stage]:
        """Make a stage of each named method, or of each on the default route, that takes one of `self.kinds`.

        `sharing` is the number of problems that share a matrix. A method that cannot take a task of this
        shape raises `ValueError`.
        """
        task, named = posed
        if task.q.shape[-1] == 0:
            return []
        tuning = tuning.for_block(task.system, batch_shape(posed, 1)[0]) if task.suits_lanes else tuning
        route = [(method, ALL_KINDS) for method in named] or default_methods(task, sharing, tuning)
        stages: list[engine.Stage] = []
        for index, (method, offered) in enumerate(route):
            if task.is_curved and not method._is_for_curved:
                raise method._refusal("takes neither cones nor a nonlinear function")
            # `last` refers to the whole route, since the stages that follow are not known yet.
            setting = Setting(tuning, first=not stages, last=index == len(route) - 1)
            width, kinds, prepares, repeats, tentative = method._schedule(task, setting)
            step = _MethodStep(index if named else method, setting)
            if kinds := kinds & offered & self.kinds:
                prepare = _Preparation(step) if prepares else None
                stages += [laid_out(engine.Stage(step, width, kinds, prepare, repeats, tentative), tuning)]
        return stages


@dataclass(frozen=True)
class _MethodStep:
    """A stage's `step` that runs a method on a chunk."""

    method: Method | int
    """A default method, or the index of a named one, whose parameters are arrays and so cannot be static."""
    setting: Setting

    def chunk(self, posed: _Posed, width: int) -> tuple[Method, Task]:
        """Return the method and the task, broadcast to a chunk of `width` problems."""
        method = as_chunk(posed.methods[self.method], width) if isinstance(self.method, int) else self.method
        return method, posed.task.as_chunk(width)

    def __call__(self, posed: _Posed, old: Outcome, prepared: object) -> Outcome:
        method, task = self.chunk(posed, len(old.status))
        return method._solve(task, as_chunk(old, len(old.status)), prepared, self.setting)


@dataclass(frozen=True)
class _Preparation:
    """A stage's `prepare` that calls the method's `_prepare` on a sample of the block."""

    step: _MethodStep

    def __call__(self, sample: _Posed) -> object:
        method, task = self.step.chunk(sample, max(len(v) for v in jax.tree.leaves(sample)))
        return method._prepare(task)


def _begin(model: Model) -> tuple[_Posed, Outcome, Array]:
    """Pose one model and check its data. Returns the engine's task, a blank outcome and the problem's kind.

    A problem with a fault is `INVALID_INPUT` at once, and a valid one of order 0 is `SOLVED`.
    """
    task = model.pose()
    fault, zero, count = find_fault(task), jnp.zeros_like(task.q), jnp.int32(0)
    history, rows = None, model.options.history_length
    if rows is not None:
        vectors, numbers = jnp.zeros((rows, len(zero)), zero.dtype), jnp.zeros(rows, zero.dtype)
        history = History(*[vectors] * 3, *[numbers] * 5)
    blank = Outcome(
        x=jnp.where(fault == 0, task.domain.clip(zero), 0),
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
        usable=jnp.asarray(False),
        root_of_work=jnp.zeros((), zero.dtype),
        history=history,
    )
    return _Posed(task, model.options.methods), blank, kind_of(task.system, task.w)


def to_outcome(_: Model, posed: _Posed, outcome: Outcome) -> Outcome:
    """Return the outcome, with a final status for a problem that the named methods left `RUNNING`.

    That is `INVALID_INPUT` if none of them takes its kind, `MAX_ITERATIONS` if its iterations are spent, and
    otherwise `STALLED`. The default route leaves no problem running.
    """
    task, methods = posed
    if not methods:
        return outcome
    chunk, setting = jax.tree.map(lambda v: v[None], task), Setting(CPU, first=True, last=True)
    kinds = frozenset().union(*(method._schedule(chunk, setting).kinds for method in methods))
    left, kind = outcome.status == RUNNING, kind_of(task.system, task.w)
    outside, spent = left & ~engine.suits(kinds, kind), left & (outcome.iterations >= task.max_iter)
    cases = (outside, Status.INVALID_INPUT), (spent, Status.MAX_ITERATIONS), (left, Status.STALLED)
    causes = (outside, Fault.OUTSIDE_METHOD), (left & ~spent, Fault.GAVE_UP)
    fault = first_code(*causes, otherwise=outcome.fault)
    return outcome._replace(status=first_code(*cases, otherwise=outcome.status), fault=fault)


def to_result(model: Model, posed: _Posed, outcome: Outcome) -> Result:
    """Return the model's own result for one problem."""
    return read(model, posed.task, to_outcome(model, posed, outcome))


def to_both(model: Model, posed: _Posed, outcome: Outcome) -> tuple[Result, Outcome]:
    """Return the model's result, and also the outcome in standard form, which a derivative needs."""
    outcome = to_outcome(model, posed, outcome)
    return read(model, posed.task, outcome), outcome._replace(history=None)


def read(model: Model, task: Task, outcome: Outcome) -> Result:
    """Call `model.read`, after filling the unused rows of a history with copies of the last iterate."""
    if outcome.history is not None:
        held = jnp.minimum(jnp.arange(len(outcome.history.mu), dtype=jnp.int32), outcome.iterations)
        outcome = outcome._replace(history=jax.tree.map(lambda rows: rows[held], outcome.history))
    return model.read(task, outcome)


def _matrices(model: Model) -> object:
    return model.matrices()
