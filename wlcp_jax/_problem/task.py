"""What goes into the stages and what comes out of them, in the user's units."""

import enum
from typing import ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import PyTree, as_chunk, first_code, generic_vector, least, some
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._pytrees import struct
from wlcp_jax._results import History
from wlcp_jax._status import FAULT_KINDS, Fault, encode
from wlcp_jax._systems.system import Stack, System

S = TypeVar("S", bound=System)


class Kind(enum.IntFlag):
    """Properties of a problem's values that decide which methods may take it."""

    WEIGHTED = 1
    """Some weight is positive."""
    ZERO_DIAGONAL = 2
    """An entry on the diagonal of `M`, or of a QP's `P`, is not positive."""


Kinds = frozenset[int]
"""A set of combinations of the flags of `Kind`, such as those that a method takes."""
ALL_KINDS = frozenset(range(2 ** len(Kind)))
UNWEIGHTED, POSITIVE_DIAGONAL = (frozenset(k for k in ALL_KINDS if not k & flag) for flag in Kind)
WEIGHTED = ALL_KINDS - UNWEIGHTED


def kind_of(system: System, w: Array) -> Array:
    """The flags of `Kind` that hold for one problem, as an int32 scalar."""
    weighted = first_code((some(w > 0), Kind.WEIGHTED), otherwise=0)
    return weighted + first_code((~system.has_positive_diagonal(), Kind.ZERO_DIAGONAL), otherwise=0)


class Objective(NamedTuple):
    """What the test needs to know of a problem that is the optimality conditions of a QP."""

    primal: Array
    """A mask of the QP's own variables, whose `q` is the cost. The others are the duals of its rows."""
    Px: Array
    """The gradient of the quadratic term, and 0 for the duals."""


@struct
class Formulation:
    """What the methods and the termination test need to know of the model that posed a task.

    This base class describes a plain WLCP, and other models override what differs. Its methods take a chunk,
    in the user's units.
    """

    names: ClassVar[tuple[str | None, str | None]] = "M", "q"
    """The user's arguments that hold `M` and `q`, for messages. A name is `None` if the model derived it."""
    always_has_interior: ClassVar[bool] = False
    """Whether every valid problem has a strictly feasible point, so that weights need no evidence of one."""
    is_linear: ClassVar[bool] = True
    zero_weights_can_move: ClassVar[bool] = True
    """False if the task's zero weights are constants, and so need no derivative."""

    def image(self, task: "Task", x: Array) -> Array:
        """The value that `s` should equal: `Mx + q`, or `F(x)` for a nonlinear problem."""
        return task.matrix.apply(x) + task.q

    def linearised(self, task: "Task", x: Array, is_answer: bool) -> "Task":
        """The task with the `M` and `q` that hold near `x`. A linear task is returned as it is.

        `is_answer` says that they are for the termination test, and not for a Newton step.
        """
        return task

    def primal_variables(self, task: "Task") -> Array | None:
        """The mask `Objective.primal`, or `None` unless the problem minimises something."""
        return None

    def objective(self, task: "Task", x: Array) -> Objective | None:
        """The parts of the objective at `x`, or `None` unless the problem minimises something."""
        return None

    def own_error(self, task: "Task", answer: Point) -> Array | float:
        """The error in the user's own equations, if rounding may set them apart from the task's."""
        return 0.0

    def parts_of_ray(self, task: "Task", ray: Array) -> list[Array]:
        """The candidates for a certificate that a ray holds, in the user's units."""
        return [ray]


class Task(NamedTuple):
    """The standard form: `s = Mx + q`, with `x` and `s` complementary in the `domain`, at the weights `w`.

    A model poses one. In a chunk every leaf has a leading axis, which may have length 1 in
    `system` and `formulation`.
    """

    system: System
    formulation: Formulation
    q: Array
    w: Array
    domain: Interval
    start: Point | None
    tol: Array
    max_iter: Array
    fault: Array
    """The encoded `Fault` that the model found in its own data, or 0."""

    @property
    def matrix(self) -> Stack:
        """The system as a `Stack`, which applies it to a chunk."""
        return self.system.stack()

    @property
    def is_curved(self) -> bool:
        """Whether the task has second-order cones or a nonlinear function."""
        return self.domain.is_curved or not self.formulation.is_linear

    @property
    def has_barrier(self) -> bool:
        """Whether interior-point steps apply."""
        return self.domain.has_barrier and self.formulation.is_linear

    @property
    def suits_lanes(self) -> bool:
        """Whether the task can run with the batch as the last axis; see `_driver.lanes`.

        Such a stage is one kernel, which can hold neither a user's function nor the scatter that cones of
        many different sizes need.
        """
        return self.formulation.is_linear and not self.domain.needs_scatter

    def system_as(self, cls: type[S]) -> S:
        """The system, narrowed to the class that the caller knows it to have."""
        assert isinstance(self.system, cls)
        return self.system

    def as_chunk(self, width: int) -> "Task":
        """Broadcast the task to a chunk of `width` problems. `system` and `formulation` stay shared.

        Each leaf must have a leading axis of length `width`, or 1 where the problems share it.
        """
        return Task(self.system, self.formulation, *as_chunk(self[2:], width))


class Outcome(NamedTuple):
    """The best answer so far. A stage leaves out the fields that it does not change."""

    x: Array
    s: Array
    status: Array
    iterations: Array
    residual: Array
    """The error of the answer in the termination test, or the largest float if there is no answer yet."""
    interior: Array
    """Whether a strictly feasible point is known to exist, or none is needed."""
    fault: PyTree = None
    """The encoded `Fault`, or 0; see `_status.encode`."""
    certificate: PyTree = None
    """The ray that proves `INFEASIBLE`, `NO_INTERIOR` or `UNBOUNDED`."""
    attempt: PyTree = None
    """Which attempt of the robust method is due, if the status is `AGAIN`."""
    usable: PyTree = None
    """Whether the robust method has found the answer to pass the test, or at least the normwise one."""
    root_of_work: PyTree = None
    """The size of the data that `x` uses: `sqrt(|x|'(|q| + |s|))` for a plain WLCP, in the user's units.

    It is that of the robust method's last candidate, and serves to rescale a new attempt and to detect drift.
    See `termination.Residuals.work`.
    """
    history: History | None = None

    def common(self) -> dict[str, Array]:
        """The fields that every result has."""
        return dict(status=self.status, iterations=self.iterations, residual=self.residual, _fault=self.fault)


def find_fault(task: Task) -> Array:
    """The encoded `Fault` of one problem, or 0 if its data is valid. The model's own finding comes first."""
    q = task.q
    start = jnp.zeros_like(q) if task.start is None else task.start.x + task.start.s
    # A product shows a NaN or an infinity in M sooner than a search does. This one cannot overflow.
    image = task.system.apply(generic_vector(len(q), q.dtype) / max(len(q), 1))
    checks = [
        (~jnp.isfinite(q), encode(Fault.NOT_FINITE, task.formulation.names[1])),
        (~jnp.isfinite(image), encode(Fault.NOT_FINITE, task.formulation.names[0])),
        (~jnp.isfinite(task.w), encode(Fault.NOT_FINITE, "w")),
        (task.w < 0, Fault.NEGATIVE_WEIGHT),
        (~jnp.isfinite(start), Fault.BAD_START),
        (~((task.tol > 0) & jnp.isfinite(task.tol)), encode(Fault.BAD_PARAMETER, "tol")),
    ]
    # The least code over the entries is reported, so an entry without a fault gets a code above the others.
    none = FAULT_KINDS
    code = least(first_code(*checks, otherwise=none))[0]
    return jnp.where(task.fault != 0, task.fault, jnp.where(code < none, code, 0))
