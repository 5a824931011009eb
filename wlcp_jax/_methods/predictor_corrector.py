"""The robust method, and how it recovers from an attempt that leaves a problem undecided.

An attempt is one run of `path_following.follow_path`, or of `smoothing.follow_path` if the problem has no
barrier. Each `Attempt` names one way to set it up:

    WARM --> COLD --> REFIT                      while there is no answer that passes the test
      any of those --> RESET                     if a part of the answer has drifted along a ray
     any of the four --> DROP_NOISE              if a QP is infeasible only by noise in its bounds
     any of the five --> SEEK_INTERIOR           if positive weights still lack their evidence
      any of the six --> CHECK_FEASIBILITY       if a QP has a ray of descent

All but `SEEK_INTERIOR` share the budget of `max_iter`. A shortcut's answer that lacks only the evidence goes
straight to that.

A problem that is due for another attempt has the status `AGAIN`, and the engine hands it back. So the loop is
compiled once, and the problems that need it again are packed together.
"""

import enum
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, every, finite_or_zero, first_code, huge, norm, select, share, total
from wlcp_jax._cones.points import Point
from wlcp_jax._methods import drift, noise, path_following, smoothing
from wlcp_jax._methods.method import Iterative, Schedule, Setting
from wlcp_jax._problem import interior, scaling
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Outcome, Task
from wlcp_jax._pytrees import pytree
from wlcp_jax._status import AGAIN, RUNNING, Status

_CLOSE = 1e-2
"""An earlier method's answer with a smaller error is a better start than any other."""


class Attempt(enum.IntEnum):
    """The ways to set up an attempt, in the order in which they can follow each other.

    The code compares them by that order. The last two solve an auxiliary problem, and not the user's.
    """

    NONE = 0
    """No further attempt is due."""
    WARM = 1
    """Start from an earlier method's answer or the user's start. Without either, `COLD` comes first."""
    COLD = 2
    """Start from a point as large as the data that drives `x`."""
    REFIT = 3
    """Start from a point as large as the data that the last attempt found to be in force. A huge
    cost that the answer avoids makes the cold start so large that rounding hides the rest, and this
    start is free of it."""
    RESET = 4
    """Start from the last answer, with the part that `drift` found put back near 0. The start's products are
    then as small as that part's data, so it does not drift again."""
    DROP_NOISE = 5
    """Start as `COLD`, with zeros in place of the bounds that `noise` finds. The test reads those too."""
    SEEK_INTERIOR = 6
    """Solve with large weights in place of the positive ones. That answer lies well inside the feasible set,
    and if there is no such point, the large weights bring out the ray that proves it."""
    CHECK_FEASIBILITY = 7
    """Solve without costs and weights, since a ray of descent makes a QP unbounded only if it is feasible."""


@pytree
@dataclass(frozen=True)
class PredictorCorrector(Iterative):
    """The robust method alone, without the shortcuts of the default path.

    It takes Mehrotra's predictor-corrector steps in a homogeneous embedding. It needs no feasible start and
    no parameter, takes any weights and bounds, makes one factorisation an iteration, and proves
    infeasibility. Under Coulomb's law or with a nonlinear function, it follows the same path by smoothing
    Newton steps.
    """

    def _schedule(self, task: Task, setting: Setting) -> Schedule:
        return super()._schedule(task, setting)._replace(repeats=True)

    def _iterate(self, task: Task, old: Outcome) -> tuple[Outcome, Problem]:
        """Run the attempt that is due for each problem, and decide its status or its next attempt.

        `task` is the user's problem, and `problem.task` is the one that this attempt poses.
        """
        attempt = _due_attempt(task, old)
        problem = _pose(task, old, attempt)
        is_auxiliary = attempt >= Attempt.SEEK_INTERIOR
        seeking = attempt == Attempt.SEEK_INTERIOR
        iterations = jnp.where(seeking, 0, old.iterations)  # the search has a budget of its own
        # An auxiliary problem must not compete with the user's best answer, which `_recover` puts back. The
        # fields that are `None` are left as they were.
        initial = old._replace(
            status=first_code(
                (iterations >= problem.task.max_iter, Status.MAX_ITERATIONS), otherwise=RUNNING
            ),
            iterations=iterations,
            residual=jnp.where(is_auxiliary, huge(old.residual), old.residual),
            usable=(old.usable | (old.residual <= task.tol)) & ~is_auxiliary,
            interior=old.interior | interior.is_not_needed(task),
            fault=None,
            attempt=None,
        )
        z, room = _start(problem, old, attempt)
        if task.has_barrier:
            # That check follows the finding of a ray, so its drift is certain and says nothing of the answer.
            can_drift = attempt != Attempt.CHECK_FEASIBILITY
            new = path_following.follow_path(problem, z, room, initial, seeking, can_drift)
        else:
            new = smoothing.follow_path(problem, z, room, initial, seeking)
        has_drifted, reset = drift.find(problem, Point(new.x, new.s), new.root_of_work)
        # A nonlinear problem has no fixed `M` along which to drift; its `own_error` catches a runaway `x`.
        has_drifted &= new.usable & ~is_auxiliary & task.formulation.is_linear
        # The reset point takes the place of a drifted answer, marked as unusable. `RESET` starts from it.
        restart = (
            reset.x,
            reset.s,
            jnp.full_like(new.residual, huge(new.residual)),
            jnp.zeros_like(new.usable),
        )
        x, s, residual, usable = select(has_drifted, restart, (new.x, new.s, new.residual, new.usable))
        new = new._replace(x=x, s=s, residual=residual, usable=usable)
        return _recover(task, old, new, attempt, has_drifted, _is_noise(problem, new, attempt)), problem


def _due_attempt(task: Task, old: Outcome) -> Array:
    """The `Attempt` that each problem makes now: the one that `_recover` chose, or else its first."""
    has_start = old.residual < _CLOSE
    if task.start is not None:
        has_start |= ~task.start.is_cold()
    # A shortcut's answer that passes the test is here only for want of a strictly feasible point.
    first = first_code(
        (old.residual <= task.tol, Attempt.SEEK_INTERIOR), (has_start, Attempt.WARM), otherwise=Attempt.COLD
    )
    return jnp.where(old.status == AGAIN, old.attempt, first)


def _pose(task: Task, old: Outcome, attempt: Array) -> Problem:
    """The scaled problem that this attempt solves."""
    seeking, checking = attempt == Attempt.SEEK_INTERIOR, attempt == Attempt.CHECK_FEASIBILITY
    q, primal = task.q, task.formulation.primal_variables(task)
    if primal is not None:
        q = jnp.where(checking & primal, 0, q)
    if task.formulation.is_linear and not task.domain.is_cone:
        # Between two bounds any `s` is feasible, so that row's `q` has no bearing on the interior. But it
        # could set a scale far beyond the bounds, at which rounding would hide the evidence.
        q = jnp.where(seeking & (task.domain.feasibility_margin(q) == jnp.inf), 0, q)
    refitted_norm = jnp.where(
        attempt == Attempt.REFIT, finite_or_zero(old.root_of_work) / q.shape[1] ** 0.5, 0
    )
    to_scale = task._replace(q=q, w=jnp.where(seeking | checking, 0, task.w))
    problem = scaling.by_sinkhorn(to_scale, refitted_norm)

    # The weights of `SEEK_INTERIOR` are 1 in scaled units. Where `q` drives `x` far out they are `-q'x`, so
    # that `s` is still near 1.
    descent = -total(problem.q * problem.to_scaled(Point(old.x, old.s)).x)
    w = jnp.where(seeking & (task.w > 0), jnp.maximum(finite_or_zero(descent), 1), problem.w)
    posed = to_scale._replace(
        w=jnp.where(seeking, w * problem.data_norm**2, to_scale.w),
        max_iter=jnp.where(seeking, Iterative._max_iter, task.max_iter),
    )
    if primal is not None:
        dropped = noise.find(problem, primal, attempt == Attempt.DROP_NOISE)
        posed = posed._replace(q=jnp.where(dropped, 0, q))
        problem = replace(problem, q=jnp.where(dropped, 0, problem.q))
    return replace(problem, task=posed, w=w)


def _is_noise(problem: Problem, new: Outcome, attempt: Array) -> Array:
    """Whether an attempt has proved a QP infeasible, but only by what may be noise in its bounds."""
    primal = problem.task.formulation.primal_variables(problem.task)
    wanted = (new.status == Status.INFEASIBLE) & (attempt < Attempt.DROP_NOISE)
    if primal is None:
        return jnp.zeros_like(wanted)
    return wanted & noise.may_explain(problem, new.certificate)


def _start(problem: Problem, old: Outcome, attempt: Array) -> tuple[Array, Array]:
    """The scaled start of an attempt: `z = x - s`, and the `room` by which its products exceed their weights.

    A warm start gets the square of its residual, with a floor, so that it can move far enough to remove that
    residual. A cold start is at the point of the domain that is nearest to 0, with a room of 1.
    """
    task, earlier = problem.task, Point(old.x, old.s)
    resetting = attempt == Attempt.RESET
    given = problem.to_scaled(
        earlier if task.start is None else select((old.residual < _CLOSE) | resetting, earlier, task.start)
    )
    z = given.x - jnp.where(problem.domain.is_bounded, problem.domain.to_dual(given.s), 0)
    residual = norm(problem.residual(problem.domain.clip(given.x), problem.domain.project(z, problem.w).s))
    room = jnp.maximum(residual, jnp.where(resetting, epsilon(z), epsilon(z) ** 0.5)) ** 2
    is_warm = ((attempt == Attempt.WARM) | resetting) & jnp.isfinite(room)
    z = jnp.where(is_warm, z, problem.domain.clip(jnp.zeros_like(z)))
    return z, jnp.where(is_warm, room, 1)


def _recover(
    task: Task, old: Outcome, new: Outcome, attempt: Array, has_drifted: Array, is_noise: Array
) -> Outcome:
    """Give each problem the status that its attempt has earned, or `AGAIN` with the attempt that is due next.

    `old` and `new` are the outcomes before and after the attempt. The module's docstring shows which attempt
    may follow which.
    """
    seeking, checking = attempt == Attempt.SEEK_INTERIOR, attempt == Attempt.CHECK_FEASIBILITY
    proved = (new.status == Status.INFEASIBLE) | (new.status == Status.NO_INTERIOR)
    is_unbounded = checking & ~proved & (new.residual <= task.tol)

    # An auxiliary problem's answer is not the user's, but an unbounded QP returns the feasible point.
    x, s = select(seeking | (checking & ~is_unbounded), (old.x, old.s), (new.x, new.s))
    iterations = jnp.where(seeking, old.iterations, new.iterations)
    residual, usable = select(seeking | checking, (old.residual, old.usable), (new.residual, new.usable))
    # `follow_path` clears `usable` if `x` diverges. But a refitted scale may be far too small, so that growth
    # says nothing against an earlier answer.
    usable |= old.usable & (attempt == Attempt.REFIT) & ~has_drifted
    has_answer = (residual <= task.tol) | usable
    verdict = first_code(
        (is_unbounded, Status.UNBOUNDED),
        (seeking & ~proved & ~(has_answer & new.interior), Status.STALLED),
        otherwise=new.status,
    )
    stands = has_answer & new.interior & ~proved & ~checking
    verdict = jnp.where(
        stands, first_code((residual <= task.tol, Status.SOLVED), otherwise=Status.INACCURATE), verdict
    )

    primal = task.formulation.primal_variables(task)
    descends = proved & ~checking & (primal is not None and every(primal | (new.certificate == 0)))
    undecided = ~seeking & ~checking & ~proved & (has_answer | (new.status == Status.STALLED))
    can_restart = (residual > task.tol) & (attempt < Attempt.REFIT) & (iterations < task.max_iter)
    following = first_code(
        (descends, Attempt.CHECK_FEASIBILITY),
        (is_noise, Attempt.DROP_NOISE),
        (has_drifted & ~proved & (attempt < Attempt.RESET), Attempt.RESET),
        (undecided & can_restart & (attempt == Attempt.WARM), Attempt.COLD),
        (undecided & can_restart, Attempt.REFIT),
        (undecided & ~new.interior, Attempt.SEEK_INTERIOR),
        otherwise=Attempt.NONE,
    )
    certificate = jnp.where(proved | is_unbounded, share(new.certificate, norm(new.certificate)), 0)
    return new._replace(
        x=finite_or_zero(x),
        s=finite_or_zero(s),
        status=jnp.where(following == Attempt.NONE, verdict, AGAIN),
        iterations=iterations,
        residual=residual,
        usable=usable,
        certificate=certificate,
        attempt=following,
    )
