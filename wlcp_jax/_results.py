"""What a solve returns."""

from dataclasses import dataclass
from typing import ClassVar, dataclass_transform

import jax
from jax import Array

from wlcp_jax import _messages
from wlcp_jax._arrays import is_traced
from wlcp_jax._pytrees import Class, pytree
from wlcp_jax._status import Status

_CONSTANT_FIELDS = "status", "iterations", "residual", "_fault", "certificate", "ray", "history"


class SolveError(RuntimeError):
    """Raised by `raise_for_status()` when a problem is not solved."""


class SolveWarning(RuntimeWarning):
    """Issued once by a call, outside any JAX transformation, that leaves a problem unsolved."""


@dataclass_transform(frozen_default=True)
def record(cls: Class) -> Class:
    """Make a frozen pytree of arrays."""
    dataclass(frozen=True, repr=False, eq=False)(cls)
    return pytree(cls)


@dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The fields that every result has, each with the batch shape `(...)`."""

    status: Array
    iterations: Array
    residual: Array
    _fault: Array

    _advice: ClassVar[dict[Status, str]] = {}
    """A model's own wording of some statuses."""

    @property
    def converged(self) -> Array:
        """`status == Status.SOLVED`, with shape `(...)`."""
        with jax.transfer_guard("allow"):  # the constant goes to the device
            return self.status == int(Status.SOLVED)

    def raise_for_status(self) -> None:
        """Raise `SolveError`, saying which problems failed, why and what to try, if any did."""
        if is_traced(self.status):
            raise TypeError(
                "raise_for_status() needs values, and this result is traced; return it from the "
                "transformed function first, or use `converged` inside"
            )
        if message := self._failures():
            raise SolveError(message)

    def _differentiable(self) -> dict[str, Array]:
        """The fields that have a derivative."""
        return {name: value for name, value in vars(self).items() if name not in _CONSTANT_FIELDS}

    def _failures(self) -> str:
        return _messages.failures(self.status, self._fault, self._advice, self.residual.dtype)

    def __repr__(self) -> str:
        return _messages.summary(type(self).__name__, vars(self))


@record
class Solution(Result):
    """The result of `solve`.

    Attributes:
        x, s: `(..., n)`. If unsolved, the best iterate, or zeros for invalid input.
        status: `(...)`, a `Status` as int32.
        converged: `(...)`, whether the status is `SOLVED`.
        iterations: `(...)`, the iterations spent on each problem.
        residual: `(...)`, the error of the termination test; at most `tol` when solved.
        certificate: `(..., n)`. If `INFEASIBLE`, a `y >= 0` with `M'y <= 0` and `q'y < 0`; if
            `NO_INTERIOR`, the same with `q'y = 0`; otherwise zero.
    """

    x: Array
    s: Array
    certificate: Array


@record
class History:
    """The iterates of `trace`. Row 0 is the start, and rows after `iterations` repeat the last.

    Attributes:
        x, s: `(..., max_iter + 1, n)`.
        target: the same shape; the paper's `w(mu)`, the products at which the step aimed.
        mu: `(..., max_iter + 1)`, the path parameter at which the step aimed.
        step: the length of the step that led to this row.
        feasibility: the Euclidean norm of `Mx + q - s`.
        complementarity: the Euclidean norm of `x * s - w`.
        delta: the paper's proximity measure, `|w(mu) - x * s| / mu`; 0 where `mu` is 0.
    """

    x: Array
    s: Array
    target: Array
    mu: Array
    step: Array
    feasibility: Array
    complementarity: Array
    delta: Array

    def __repr__(self) -> str:
        return _messages.summary("History", vars(self))


@record
class Trace(Solution):
    """The result of `trace`: a `Solution` with its `history`."""

    history: History
