"""A fast method without safeguards. It may propose anything, since the termination test decides."""

from typing import NamedTuple

from jax import Array, lax

from wlcp_jax._arrays import first_code, huge, select, some
from wlcp_jax._cones.points import Point
from wlcp_jax._methods.method import Method, Setting
from wlcp_jax._problem import interior, scaling, termination
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Outcome, Task
from wlcp_jax._shortcuts.rounding import check_proposal
from wlcp_jax._status import RUNNING, Status
from wlcp_jax._systems.system import Stack


class Proposal(NamedTuple):
    point: Point | Array
    """In the problem's units. Or at zero weights only `x`, in the user's, if each entry that should be at a
    bound is exactly so. It may hold NaN."""
    iterations: Array
    """The work done, in factorisations or their equivalent."""
    interior: Array | bool = False
    """Whether a strictly feasible point is known to exist."""


class Shortcut(Method):
    _is_for_curved = False

    def _propose(self, problem: Problem, budget: Array, prepared: object, setting: Setting) -> Proposal:
        """`budget` is the iterations that each problem may spend."""
        raise NotImplementedError

    def _stack(self, task: Task, setting: Setting) -> Stack:
        return setting.tuning.quick_stack(task.system)

    def _solve(self, task: Task, old: Outcome, prepared: object, setting: Setting) -> Outcome:
        problem = scaling.by_diagonal(task, self._stack(task, setting))
        point, spent, known = self._propose(problem, task.max_iter - old.iterations, prepared, setting)
        answer, error = check_proposal(problem, point)
        better = (error <= old.residual) & (error < huge(error))
        (x, s), residual = select(better, (answer, error), (Point(old.x, old.s), old.residual))
        known, passes = old.interior | known, error <= task.tol

        def shown() -> Array:
            linear = problem.at_answer(answer.x)
            return known | (passes & interior.shown_by_answer(linear, termination.residuals(linear, answer)))

        # The evidence takes two more products with M, so a CPU looks for it only where it is needed.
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
