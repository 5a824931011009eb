"""What every algorithm offers to the driver."""

from typing import ClassVar, NamedTuple

from wlcp_jax._methods.tuning import Tuning
from wlcp_jax._problem.task import ALL_KINDS, Kinds, Outcome, Task
from wlcp_jax._systems.base import System


class Setting(NamedTuple):
    """Where a method runs: on which platform, and at which place in a tuple of methods."""

    tuning: Tuning
    first: bool
    last: bool


class Plan(NamedTuple):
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
    _tol: ClassVar[float | None] = None
    """The default tolerance, if it does not follow the dtype."""

    def _plan(self, system: System, setting: Setting) -> Plan:
        """Raises `ValueError` if the shape of the problem puts it outside the method's class."""
        raise NotImplementedError

    def _prepare(self, sample: Task) -> object:
        """Work that a block of problems shares, if the plan asks for it."""
        raise NotImplementedError

    def _solve(self, task: Task, old: Outcome, prepared: object, setting: Setting) -> Outcome:
        """Improve on `old`, for a chunk. A problem that is still `RUNNING` goes to the next method."""
        raise NotImplementedError

    def _refusal(self, needs: str) -> ValueError:
        return ValueError(f"{type(self).__name__} {needs}. Use the default method, or PredictorCorrector()")
