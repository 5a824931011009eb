"""How a solve can end."""

import enum
from typing import Any

from jax import Array


class Status(enum.IntEnum):
    """The outcome of one problem. Results hold these as int32, so they compare inside `jit`."""

    SOLVED = 0
    """The returned numbers pass the termination test on the data as given, but for noise that would make a
    QP's bounds contradict each other. Positive weights also have evidence of a strictly feasible point."""
    INFEASIBLE = 1
    """No point meets the constraints; the result's `certificate` proves it."""
    MAX_ITERATIONS = 2
    """`max_iter` was reached."""
    INVALID_INPUT = 3
    """A value of this problem is NaN, infinite or out of range."""
    STALLED = 4
    """The iterates stopped improving before they passed the test, or before that evidence was found."""
    NOT_MONOTONE = 5
    """Unsolved, and `M` is not monotone; for a QP, `P` is not convex."""
    NO_INTERIOR = 6
    """Positive weights cannot be met, since no point is strictly feasible."""
    UNBOUNDED = 7
    """The objective of a QP has no lower bound."""
    LINEAR_SOLVE_FAILED = 8
    """The Krylov solver for a sparse `M` did not converge."""
    INACCURATE = 9
    """The answer passes the usual normwise test, but not that of `SOLVED`. It has a derivative."""

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """The status of one problem is an array, which has no hash."""
        is_code = getattr(value, "shape", None) == () and value.dtype.kind in "iu"
        return cls(int(value)) if is_code else None


RUNNING, AGAIN = -1, -2
"""The internal statuses of an unfinished problem, which never reach a result. A `RUNNING` problem goes on to
the next method. One that is marked `AGAIN` goes back to the same method for another attempt."""


def is_usable(status: Array) -> Array:
    """Whether a problem has an answer, and so a derivative."""
    return (status == Status.SOLVED) | (status == Status.INACCURATE)


class Fault(enum.IntEnum):
    """The cause of an `INVALID_INPUT` status, which `_messages` puts into words.

    `GAVE_UP` is the exception. It goes with `STALLED`, when the methods that the user named leave no answer.
    """

    NONE = 0
    NOT_FINITE = 1
    NEGATIVE_WEIGHT = 2
    BAD_START = 3
    BAD_PARAMETER = 4
    SIGMA_START = 5
    NEGATIVE_UTILITY = 6
    NEGATIVE_BUDGET = 7
    BAD_SUPPLY = 8
    INDIFFERENT_BUYER = 9
    BAD_BOUND = 10
    DEPENDENT_EQUATIONS = 11
    NOT_CONVEX = 12
    CROSSED_BOUNDS = 13
    OUTSIDE_METHOD = 14
    GAVE_UP = 15


FAULT_KINDS = 16
"""A fault is stored as one integer, `kind + FAULT_KINDS * place`. The place is the index of the buyer or row
at fault. If the fault also names an argument, the place is `~(argument + _MAX_ARGUMENTS * index)`, which is
negative. Here `argument` is the position of the name in `_ARGUMENTS`."""

_MAX_ARGUMENTS = 32
_ARGUMENTS = (
    *("M", "q", "w", "lower", "upper", "tol", "P", "c", "A", "Q", "R", "a"),
    *("utilities", "budgets", "supply", "penalty", "bounds", "free", "mu", "x0", "F", "parameters"),
)
"""The arguments that a fault can name. Stored results refer to them by position, so a new name goes last."""


def encode(kind: Fault, argument: str | None = None, index: Array | int = 0) -> Array | int:
    """Pack a fault, with the argument and the index that it blames, into one integer; see `FAULT_KINDS`."""
    place = index if argument is None else ~(_ARGUMENTS.index(argument) + _MAX_ARGUMENTS * index)
    return int(kind) + FAULT_KINDS * place


def decode(fault: int) -> tuple[Fault, str | None, int]:
    """The kind, the argument's name if there is one, and the index that `encode` packed."""
    place, kind = divmod(fault, FAULT_KINDS)
    if place >= 0:
        return Fault(kind), None, place
    index, argument = divmod(~place, _MAX_ARGUMENTS)
    return Fault(kind), _ARGUMENTS[argument], index
