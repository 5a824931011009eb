"""The base class of the fast methods, which scales a chunk and tests what they propose for it."""

from typing import NamedTuple

from jax import Array, lax

from wlcp_jax._arrays import first_code, huge, select, some
from wlcp_jax._cones.points import Point
from wlcp_jax._methods.method import Method, Setting
from wlcp_jax._problem import interior, scaling, termination
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Outcome, Task
from wlcp_jax._shortcuts.proposals import check_proposal
from wlcp_jax._status import RUNNING, Status
from wlcp_jax._systems.system import Stack


class Proposal(NamedTuple):
    """What a shortcut returns for a chunk, before it is tested."""

    point: Point | Array
    """The pair `(x, s)`, in the problem's scaled units. It may hold NaN.

    At zero weights it may instead be `x` alone, in the user's units, if each entry that should be at a bound
    is exactly there.
    """
    iterations: Array
    """The work done, in factorisations or their equivalent."""
    interior: Array | bool = False
    """Whether a strictly feasible point is known to exist."""


class Shortcut(Method):
    """A fast method without safeguards. It may propose anything, since the termination test decides.

    A subclass implements `_schedule` and `_propose`.
    """

    _is_for_curved = False

    def _propose(self, problem: Problem, budget: Array, prepared: object, setting: Setting) -> Proposal:
        """Propose an answer to each problem of a scaled chunk.

        `budget` is `(batch, 1)`: the iterations that each problem may spend. `prepared` is the result of
        `_prepare`, if the schedule asked for it.
        """
        raise NotImplementedError

    def _stack(self, task: Task, setting: Setting) -> Stack:
        """The chunk's matrices, in the form in which this method factors them. The default is the fastest."""
        return setting.tuning.quick_stack(task.system)

    def _solve(self, task: Task, old: Outcome, prepared: object, setting: Setting) -> Outcome:
        """Scale the chunk, test the proposal, and keep it where it is no worse than the old answer.

        A problem is solved if its error is within `tol`, and a strictly feasible point is known to exist or
        is not needed. The others stay `RUNNING`, for the next method.
        """
        problem = scaling.by_diagonal(task, self._stack(task, setting))
        point, spent, known = self._propose(problem, task.max_iter - old.iterations, prepared, setting)
        answer, error = check_proposal(problem, point)
        better = (error <= old.residual) & (error < huge(error))
        (x, s), residual = select(better, (answer, error), (Point(old.x, old.s), old.residual))
        known, passes = old.interior | known, error <= task.tol

        def shown() -> Array:
            linear = problem.at_answer(answer.x)
            return known | (passes & interior.shown_by_answer(linear, termination.residuals(linear, answer)))

        # Evidence of an interior takes two more products with M, so a CPU looks for it only where needed.
        if setting.tuning.branches_freely and not setting.tuning.in_lanes:
            known |= passes & interior.is_not_needed(task)
            has_interior = lax.cond(some(passes & ~known), shown, lambda: known)
        else:
            has_interior = shown()
        status = first_code(((residual <= task.tol) & has_interior, Status.SOLVED), otherwise=RUNNING)
        iterations = old.iterations + spent
        return Outcome(
            x=x, s=s, status=status, iterations=iterations, residual=residual, interior=has_interior
        )
