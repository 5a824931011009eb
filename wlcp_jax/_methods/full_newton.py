"""The full-Newton step algorithm, in the notation of its paper.

From Zs. Darvay and A.-Sz. Orbán, "Implementation of the Full-Newton Step Algorithm for Weighted Linear
Complementarity Problems". With `c = x0 * s0`, each iteration lowers `mu` and takes a damped step

    w_mu = (1 - mu / mu0) w + (mu / mu0) c,        s dx + x ds = w_mu - xs,        M dx - ds = -r_q.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from wlcp_jax._arrays import (
    Values,
    divide,
    epsilon,
    euclidean,
    every,
    finite_or_zero,
    first_code,
    huge,
    is_traced,
    norm,
    per_problem,
    select,
    total,
    while_loop,
)
from wlcp_jax._cones.points import Iterate, Point
from wlcp_jax._methods import history
from wlcp_jax._methods.method import Iterative
from wlcp_jax._problem import interior, scaling, termination
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Outcome, Task
from wlcp_jax._pytrees import pytree
from wlcp_jax._results import History
from wlcp_jax._status import RUNNING, Fault, Status

_CANCELLATION = 0.02
"""The sigma rule divides by `sum(c - w)`. If that is below this share of `sum|c - w|`, it
does not converge."""

_SAFE_CANCELLATION = 0.3
"""The default start is enlarged below this share, well before the limit, since the rule is slow there."""

_BOUNDARY_LIFT = 0.01
"""A zero in a given start is raised to this share of the start's mean entry."""


class _PaperState(NamedTuple):
    """An iterate with its path parameter `mu`, and the start's products `c` with their mean `mu0`."""

    x: Array
    s: Array
    mu: Array
    c: Array
    mu0: Array


class _FullNewton(Iterative):
    """The paper's loop. A subclass supplies its procedure updateOfMu."""

    rho: ArrayLike
    _max_iter = 1000
    _tol = 1e-5

    def _update_of_mu(self, state: _PaperState, w: Array) -> Array:
        """The value of `mu` at which the next step aims."""
        raise NotImplementedError

    def _iterate(self, task: Task, old: Outcome) -> tuple[Outcome, Problem]:
        problem = scaling.as_given(task)

        def tested(state: _PaperState, outcome: Outcome) -> Outcome:
            """Keep the best iterate, and end the loop where this one passes or the method cannot go on."""
            point, error = Point(state.x, state.s), _stopping_test(problem, state)
            has_interior = outcome.interior | _shows_interior(problem, point, error)
            best = select(
                error <= outcome.residual, (point, error), (Point(outcome.x, outcome.s), outcome.residual)
            )
            status = first_code(
                ((error <= problem.tol) & has_interior, Status.SOLVED),
                (~every(jnp.isfinite(state.x * state.s)), Status.STALLED),
                (outcome.iterations >= task.max_iter, Status.MAX_ITERATIONS),
                otherwise=RUNNING,
            )
            (x, s), residual = best
            return outcome._replace(x=x, s=s, status=status, residual=residual, interior=has_interior)

        def advance(
            carry: tuple[_PaperState, Outcome, History | None],
        ) -> tuple[_PaperState, Outcome, History | None]:
            state, outcome, rows = carry
            running, iterations = outcome.status == RUNNING, outcome.iterations + 1
            new, row = self._step(problem, state)
            state, outcome = select(
                running, (new, tested(new, outcome._replace(iterations=iterations))), carry[:2]
            )
            return state, outcome, history.record(problem, rows, row, iterations, running)

        state, fault = self._first_state(problem, task.start), self._fault(problem, task.start)
        row = _history_row(state, state.c, per_problem(state.c, 0))
        rows = history.record(problem, old.history, row, old.iterations, old.iterations == 0)
        blank = Outcome(
            old.x, old.s, old.status, old.iterations, per_problem(state.c, huge(state.c)), old.interior
        )
        first = select(
            fault == 0,
            tested(state, blank),
            blank._replace(status=jnp.full_like(fault, Status.INVALID_INPUT)),
        )
        _, last, rows = while_loop(
            lambda carry: carry[1].status == RUNNING, advance, (state, first, rows), state.x.dtype
        )
        return last._replace(
            x=finite_or_zero(last.x), s=finite_or_zero(last.s), fault=fault, history=rows
        ), problem

    def _first_state(self, problem: Problem, start: Point | None) -> _PaperState:
        x, s = self._start(problem, start)
        c = x * s
        mu0 = total(c) / c.shape[1]
        return _PaperState(x=x, s=s, mu=mu0, c=c, mu0=mu0)

    def _step(self, problem: Problem, state: _PaperState) -> tuple[_PaperState, history.Row]:
        """Lower `mu`, and take one damped Newton step towards the products `w_mu`."""
        (x, s, _, c, mu0), w = state, problem.w
        mu = self._update_of_mu(state, w)
        w_mu = (1 - divide(mu, mu0)) * w + divide(mu, mu0) * c
        r_q = problem.residual(x, s)
        rhs = w_mu - x * s
        x_inverse = jnp.where(problem.domain.is_bounded, 1 / x, 0)
        dx = problem.matrix.solve_once(x_inverse * s, x_inverse * rhs - r_q)
        ds = x_inverse * (rhs - s * dx)
        alpha_xs = 1 / norm(problem.domain.shrinkage(Iterate((x,), (s,)), Iterate((dx,), (ds,))))
        alpha = jnp.minimum(alpha_xs, 1)
        # With rho = 1, a blocked step would land on x = 0, where the next one is undefined.
        length = jnp.minimum(self.rho * alpha, (1 - epsilon(x) ** 0.5) * alpha_xs)
        state = state._replace(x=x + length * dx, s=s + length * ds, mu=mu)
        return state, _history_row(state, w_mu, length)

    def _start(self, problem: Problem, start: Point | None) -> Point:
        """The given start, or all ones, with zeros lifted off the boundary. A free variable has `s = 0`."""
        x, s = start or (jnp.ones_like(problem.q),) * 2
        lift = _BOUNDARY_LIFT * total(jnp.abs(x) + s) / x.shape[1]
        lift = jnp.where(lift > 0, lift, 1)
        bounded = problem.domain.is_bounded
        return Point(jnp.where(bounded & (x <= 0), lift, x), jnp.where(bounded, jnp.where(s > 0, s, lift), 0))

    def _fault(self, problem: Problem, start: Point | None) -> Array:
        """The `Fault` of each problem whose parameters are out of range or whose start is negative."""
        in_range: Values | bool = True
        for name, value in vars(self).items():
            in_range &= _in_range(name, value)
        x, s = start or (jnp.ones_like(problem.q),) * 2
        return first_code(
            (~jnp.asarray(in_range), Fault.BAD_PARAMETER),
            (~every(~problem.domain.is_bounded | (jnp.minimum(x, s) >= 0)), Fault.BAD_START),
            otherwise=Fault.NONE,
        )

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not is_traced(value) and not np.all(_in_range(name, np.asarray(value))):
                interval = "(0, 1)" if name == "theta" else "(0, 1]"
                raise ValueError(f"{name} must be in {interval}, but is {value!r}")


def _in_range(name: str, value: Values) -> Values:
    """Whether a parameter is valid: `theta` must be in (0, 1), and the others in (0, 1]."""
    return (value > 0) & (value < 1 if name == "theta" else value <= 1)


def _stopping_test(problem: Problem, state: _PaperState) -> Array:
    """The larger of the paper's two relative residuals, in Euclidean norms."""
    complementarity = euclidean(state.x * state.s - problem.w) / (1 + euclidean(state.c))
    feasibility = euclidean(problem.residual(state.x, state.s)) / (1 + euclidean(problem.q))
    return norm(jnp.concatenate([complementarity, feasibility], axis=1))


def _shows_interior(problem: Problem, point: Point, error: Array) -> Array:
    """Whether the iterate is evidence of a strictly feasible point.

    The paper assumes that there is such a point. Without one, its test would pass far along a ray.
    """
    by_iterate = interior.shown_by_iterate(problem, Iterate((point.x,), (point.s,)), problem.residual(*point))
    by_answer = interior.shown_by_answer(problem, termination.residuals(problem, point))
    return by_iterate | (by_answer & (error <= problem.tol))


def _history_row(state: _PaperState, w_mu: Array, length: Array) -> history.Row:
    return history.Row(Point(state.x, state.s), (state.x * state.s,), w_mu, state.mu, length)


@pytree
@dataclass(frozen=True)
class FullNewtonTheta(_FullNewton):
    """The paper's first rule: `mu` shrinks by the factor `1 - theta` at each iteration.

    Args:
        theta: in (0, 1); a scalar, or `(...)` to give each problem of a batch its own.
        rho: in (0, 1], the share of each step that is taken; 1 is the undamped full-Newton step.
    """

    theta: ArrayLike
    rho: ArrayLike = 0.95

    def _update_of_mu(self, state: _PaperState, w: Array) -> Array:
        return (1 - self.theta) * state.mu


@pytree
@dataclass(frozen=True)
class FullNewtonSigma(_FullNewton):
    """The paper's second rule: `mu` is `sigma` times the value that fits the current `x's`.

    The rule divides by `sum(x0 * s0) - sum(w)`. The default start moves if that is small; a given
    start that makes it small is `INVALID_INPUT`.

    Args:
        sigma: in (0, 1], though 1 never converges; a scalar or `(...)`.
        rho: in (0, 1], the share of each step that is taken; 1 is the undamped full-Newton step.
    """

    sigma: ArrayLike
    rho: ArrayLike = 0.95

    def _update_of_mu(self, state: _PaperState, w: Array) -> Array:
        x, s, _, c, mu0 = state
        return self.sigma * mu0 * divide(total(x * s) - total(w), total(c) - total(w))

    def _start(self, problem: Problem, start: Point | None) -> Point:
        x, s = super()._start(problem, start)
        if start is not None:
            return Point(x, s)
        # Products of twice the largest weight leave nothing to cancel.
        too_small = _cancels(x * s, problem.w, _SAFE_CANCELLATION)
        factor = jnp.where(too_small, jnp.sqrt(2 * jnp.maximum(norm(problem.w), 1)), 1)
        return Point(factor * x, factor * s)

    def _fault(self, problem: Problem, start: Point | None) -> Array:
        fault = super()._fault(problem, start)
        if start is None:
            return fault
        state = self._first_state(problem, start)
        unusable = _cancels(state.c, problem.w, _CANCELLATION) & (
            _stopping_test(problem, state) > problem.tol
        )
        return first_code((unusable & (fault == 0), Fault.SIGMA_START), otherwise=fault)


def _cancels(c: Array, w: Array, share: float) -> Array:
    """Whether the sigma rule's denominator `sum(c - w)` is within `share` of its terms, or near rounding."""
    rounding = epsilon(c) ** 0.5 * total(c)
    return jnp.abs(total(c) - total(w)) <= jnp.maximum(share * total(jnp.abs(c - w)), rounding)
