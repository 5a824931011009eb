"""The list of stages, cheapest first. docs/method.md describes each."""

import enum
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import as_chunk, first_code, huge, select, some
from wlcp_jax._driver.engine import Stage
from wlcp_jax._driver.finish import finish
from wlcp_jax._driver.tuning import IN_TURN, Tuning
from wlcp_jax._problem import scaling, termination
from wlcp_jax._problem.task import Outcome, Point, Task
from wlcp_jax._shortcuts import central_path, dual_lemke, lemke, market_path, pivoting, splitting
from wlcp_jax._shortcuts.base import Propose
from wlcp_jax._status import RUNNING, Status
from wlcp_jax._systems.box import Box
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.market import Market
from wlcp_jax._systems.qp import DenseProgram
from wlcp_jax._systems.sparse import Sparse


class Kind(enum.IntFlag):
    """What a look at the data shows about a problem."""

    WEIGHTED = 1
    """Some weight is positive."""
    FLAT = 2
    """The diagonal of `M`, or of a QP's `P`, is not positive."""


ALL_KINDS = frozenset(range(2 ** len(Kind)))
_UNWEIGHTED, _CURVED = (frozenset(k for k in ALL_KINDS if not k & flag) for flag in Kind)
_CURVED_UNWEIGHTED, _CURVED_WEIGHTED = _CURVED & _UNWEIGHTED, _CURVED - _UNWEIGHTED


@dataclass(frozen=True)
class Stages:
    kinds: frozenset[int] = ALL_KINDS
    """The kinds that the batch may hold. A stage for others is not traced."""
    record: bool = False
    """Whether to keep a history, which only the loop can."""

    def __call__(self, task: Task, count: int, tuning: Tuning) -> list[Stage]:
        if task.q.shape[-1] == 0:
            return []
        stages = [] if self.record or task.method is not None else _shortcuts(task, count, tuning)
        stages = [stage for stage in stages if self.kinds & (stage.kinds or ALL_KINDS)]
        widths = tuning.last_widths(task.system.footprint(), count, bool(stages))
        return [*stages, Stage(finish, widths, repeats=True)]


def _shortcuts(task: Task, count: int, tuning: Tuning) -> list[Stage]:
    system, warm = task.system, task.start is not None
    factoring = tuning.quick_chunk(system)

    def stage(propose: Propose, kinds: Any, width: int = factoring, prepare: Any = None) -> Stage:
        return Stage(_Shortcut(propose, tuning), (width,), kinds, prepare)

    def tableau_width(n: int) -> int:
        return IN_TURN if n <= tuning.pivot_in_turn else tuning.matrix_chunk(n * n)

    if isinstance(system, Market):
        return [] if warm else [stage(market_path.propose, ALL_KINDS)]

    if isinstance(system, DenseProgram):
        m, n = system.A.M.shape[-2:]
        if not 0 < m <= 2 * tuning.tableau_order:
            exact = stage(pivoting.propose, _CURVED_UNWEIGHTED)
        elif len(system.P.M) == len(system.A.M) == 1:
            exact = stage(
                dual_lemke.propose, _CURVED_UNWEIGHTED, tableau_width(max(m, n)), dual_lemke.prepare
            )
        else:
            exact = stage(dual_lemke.propose, _CURVED_UNWEIGHTED, tuning.matrix_chunk(m * m))
        return [
            *[stage(pivoting.resume, _CURVED)] * warm,
            exact,
            stage(central_path.propose, _CURVED_WEIGHTED),
        ]

    if isinstance(system, Dense):
        n = system.M.shape[-1]
        small, shared = n <= tuning.tableau_order, len(system.M) == 1 and count >= tuning.min_batch
        kinds = ALL_KINDS - _UNWEIGHTED if small else ALL_KINDS
        split = stage(splitting.propose, kinds, tuning.splitting_chunk(n), splitting.prepare)
        polish = Stage(_Shortcut(pivoting.resume, tuning, polishes=True), (factoring,), _CURVED)
        return [
            *[split._replace(tentative=small)] * shared,  # where polishing follows, a miss may still pay
            *[polish] * (shared and not small),  # a large inverse's rounding can leave a near miss
            *[stage(pivoting.resume, _CURVED)] * warm,
            *[stage(lemke.propose, _UNWEIGHTED, tableau_width(n))] * small,
            *[stage(pivoting.propose, _CURVED_UNWEIGHTED)] * (not small),
            stage(central_path.propose, _CURVED_WEIGHTED if small else _CURVED),
            *[stage(lemke.unless_monotone, _UNWEIGHTED)] * (not small),
        ]

    if isinstance(system, Box) and isinstance(system.P, Dense):
        n = system.P.M.shape[-1]
        small = n <= tuning.tableau_order
        return [
            *[stage(pivoting.resume, _CURVED)] * warm,
            *[stage(lemke.within_bounds, _UNWEIGHTED, tableau_width(n))] * small,
            stage(central_path.propose, _CURVED_WEIGHTED if small else _CURVED),
        ]

    return [
        *[stage(pivoting.resume, _CURVED)] * (warm and not system.iterative),
        *[stage(central_path.propose, _CURVED)] * (isinstance(system, Sparse) and system.has_quick_factor),
    ]


def kind_of(task: Task) -> Array:
    """For one problem."""
    weighted = first_code((some(task.w > 0), Kind.WEIGHTED), otherwise=0)
    return weighted + first_code((~task.system.is_curved(), Kind.FLAT), otherwise=0)


@dataclass(frozen=True)
class _Shortcut:
    """The step of a stage that runs a shortcut. Its proposal is solved only if it passes the test."""

    propose: Propose
    tuning: Tuning
    polishes: bool = False
    """Whether to start from an earlier answer, if a Newton step, which squares its error, would solve it."""

    def __call__(self, task: Task, old: Outcome, prepared: Any) -> Outcome:
        width = len(old.status)
        task, old = task.as_chunk(width), as_chunk(old, width)
        if self.polishes:
            near = old.residual**2 <= task.tol
            task = task._replace(start=Point(jnp.where(near, old.x, 0), jnp.where(near, old.s, 0)))
        problem = scaling.quickly(task, self.tuning.quick_stack(task.system))
        point, spent, interior = self.propose(problem, task.max_iter - old.iterations, prepared)
        answer, error = termination.judge_proposal(problem, point)
        (x, s), residual = select(
            (error <= old.residual) & (error < huge(error)),
            (answer, error),
            (Point(old.x, old.s), old.residual),
        )
        interior = old.interior | interior | ((error <= task.tol) & task.judge.has_interior(problem, answer))
        status = first_code(((residual <= task.tol) & interior, Status.SOLVED), otherwise=RUNNING)
        iterations = old.iterations + spent
        return Outcome(x=x, s=s, status=status, iterations=iterations, residual=residual, interior=interior)
