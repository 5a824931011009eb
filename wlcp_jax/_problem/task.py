"""What goes into the stages and what comes out of them, in the user's units."""

import enum
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import PyTree, as_chunk, every, first_code, generic_vector, least, some
from wlcp_jax._results import History
from wlcp_jax._status import FAULT_KINDS, Fault, encode
from wlcp_jax._systems.base import Stack, System

if TYPE_CHECKING:
    from wlcp_jax._problem.termination import Judge

S = TypeVar("S", bound=System)


class Kind(enum.IntFlag):
    """What a look at the data shows about a problem."""

    WEIGHTED = 1
    """Some weight is positive."""
    ZERO_DIAGONAL = 2
    """An entry on the diagonal of `M`, or of a QP's `P`, is not positive."""


Kinds = frozenset[int]
ALL_KINDS = frozenset(range(2 ** len(Kind)))
UNWEIGHTED, POSITIVE_DIAGONAL = (frozenset(k for k in ALL_KINDS if not k & flag) for flag in Kind)
WEIGHTED = ALL_KINDS - UNWEIGHTED


def kind_of(system: System, w: Array) -> Array:
    """For one problem."""
    weighted = first_code((some(w > 0), Kind.WEIGHTED), otherwise=0)
    return weighted + first_code((~system.has_positive_diagonal(), Kind.ZERO_DIAGONAL), otherwise=0)


class Point(NamedTuple):
    x: Array
    s: Array

    def is_cold(self) -> Array:
        """A start of all zeros, as an invalid problem returns, says nothing about the solution."""
        return every((self.x == 0) & (self.s == 0))


class Task(NamedTuple):
    """The standard form: `s = Mx + q`, and `x, s >= 0` with `x * s = w`, or `s = 0` where `free`.

    A model poses one. In a chunk every leaf has a leading axis, which may have length 1 in
    `system` and `judge`.
    """

    system: System
    judge: "Judge"
    q: Array
    w: Array
    free: PyTree
    """A mask. Outside a chunk it may be `None`."""
    start: Point | None
    tol: Array
    max_iter: Array
    fault: Array
    """What the model found wrong with its own data."""

    @property
    def matrix(self) -> Stack:
        return self.system.stack()

    def system_as(self, cls: type[S]) -> S:
        assert isinstance(self.system, cls)
        return self.system

    def as_chunk(self, width: int) -> "Task":
        """From leaves with a leading axis of length `width`, or 1 where they are shared."""
        task = Task(self.system, self.judge, *as_chunk(self[2:], width))
        # A constant lets the compiler drop all that concerns free variables.
        return task._replace(free=jnp.zeros(task.q.shape, bool)) if self.free is None else task


class Outcome(NamedTuple):
    """The best answer so far. A stage leaves out the fields that it does not change."""

    x: Array
    s: Array
    status: Array
    iterations: Array
    residual: Array
    interior: Array
    """Whether a strictly feasible point is known to exist, or none is needed."""
    fault: PyTree = None
    certificate: PyTree = None
    attempt: PyTree = None
    """How often the method has started again."""
    history: History | None = None

    def common(self) -> dict[str, Array]:
        """The fields that every result has."""
        return dict(status=self.status, iterations=self.iterations, residual=self.residual, _fault=self.fault)


def find_fault(task: Task) -> Array:
    """The `Fault` of one problem."""
    q = task.q
    start = jnp.zeros_like(q) if task.start is None else task.start.x + task.start.s
    # A product shows a NaN or an infinity in M sooner than a search does. This one cannot overflow.
    image = task.system.apply(generic_vector(len(q), q.dtype) / max(len(q), 1))
    checks = [
        (~jnp.isfinite(q), encode(Fault.NOT_FINITE, task.judge.names[1])),
        (~jnp.isfinite(image), encode(Fault.NOT_FINITE, task.judge.names[0])),
        (~jnp.isfinite(task.w), encode(Fault.NOT_FINITE, "w")),
        (task.w < 0, Fault.NEGATIVE_WEIGHT),
        (~jnp.isfinite(start), Fault.BAD_START),
        (~((task.tol > 0) & jnp.isfinite(task.tol)), encode(Fault.BAD_PARAMETER, "tol")),
    ]
    # The least code stands for all entries, so none at all must come last.
    none = FAULT_KINDS
    code = least(first_code(*checks, otherwise=none))[0]
    return jnp.where(task.fault != 0, task.fault, jnp.where(code < none, code, 0))
