"""What every algorithm offers to the driver."""

from typing import ClassVar, NamedTuple

from jax import Array, lax

from wlcp_jax._arrays import first_code, some
from wlcp_jax._methods.tuning import Tuning
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import ALL_KINDS, Kinds, Outcome, Task
from wlcp_jax._status import RUNNING, Status


class Setting(NamedTuple):
    """Where a method runs: on which platform, and at which place in a tuple of methods."""

    tuning: Tuning
    first: bool
    last: bool


class Schedule(NamedTuple):
    """How a method wants a batch handed to it. `_driver.engine.Stage` explains the fields."""

    width: int
    kinds: Kinds = ALL_KINDS
    prepares: bool = False
    repeats: bool = False
    tentative: bool = False


class Method:
    """An algorithm, as a pytree of its parameters.

    A `Shortcut` proposes one answer and may fail. An `Iterative` method is tested at every step.
    """

    _max_iter: ClassVar[int] = 200
    """The default limit on iterations."""
    _tol: ClassVar[float | None] = None
    """The default tolerance, if it does not follow the dtype."""

    _is_for_curved: ClassVar[bool] = True
    """Whether it takes second-order cones or a nonlinear function."""

    def _schedule(self, task: Task, setting: Setting) -> Schedule:
        """How the engine should hand this task's problems to the method.

        Raises `ValueError` if the shape of the problem puts it outside the method's class.
        """
        raise NotImplementedError

    def _prepare(self, sample: Task) -> object:
        """Do the work that a block of problems shares, from a sample of them.

        It is called only if the `Schedule` has `prepares`, and `_solve` gets its result as `prepared`.
        """
        raise NotImplementedError

    def _solve(self, task: Task, old: Outcome, prepared: object, setting: Setting) -> Outcome:
        """Improve on `old`, for a chunk. A problem that is still `RUNNING` goes to the next method."""
        raise NotImplementedError

    def _refusal(self, needs: str) -> ValueError:
        """The error for a problem that the method cannot take. `needs` completes a sentence about it."""
        return ValueError(f"{type(self).__name__} {needs}. Use the default method, or PredictorCorrector()")


class Iterative(Method):
    """A method that tests every iterate, can record them for `trace`, and says why it fails."""

    def _iterate(self, task: Task, old: Outcome) -> tuple[Outcome, Problem]:
        """Iterate on a chunk. Returns the new outcome, and the problem as the method scaled it."""
        raise NotImplementedError

    def _schedule(self, task: Task, setting: Setting) -> Schedule:
        return Schedule(setting.tuning.loop_chunk(task.system.footprint(), setting.first))

    def _solve(self, task: Task, old: Outcome, prepared: object, setting: Setting) -> Outcome:
        new, problem = self._iterate(task, old)
        status = new.status
        if task.formulation.is_linear:
            status = first_code((_is_not_monotone(problem, new), Status.NOT_MONOTONE), otherwise=status)
        if not setting.last:  # then the next method takes the failures
            failures = Status.STALLED, Status.NOT_MONOTONE, Status.LINEAR_SOLVE_FAILED
            status = first_code(*((status == code, RUNNING) for code in failures), otherwise=status)
        return new._replace(status=status)


def _is_not_monotone(problem: Problem, outcome: Outcome) -> Array:
    """Whether a problem has failed far from an answer, and has an `M` that is not monotone.

    A problem that came within `sqrt(tol)` only lacks precision. `M` is examined only if some problem of the
    chunk has failed.
    """
    failed = (outcome.status == Status.STALLED) | (outcome.status == Status.MAX_ITERATIONS)
    failed &= ~(outcome.residual <= problem.tol**0.5)
    return lax.cond(
        some(failed), lambda: failed & ~problem.matrix.is_monotone(problem.scale_factors), lambda: failed
    )
