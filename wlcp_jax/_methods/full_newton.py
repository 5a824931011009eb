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
    first_code,
    is_traced,
    norm,
    per_problem,
    total,
)
from wlcp_jax._methods.attempts import Iterative
from wlcp_jax._methods.loop import Report
from wlcp_jax._methods.mehrotra import shrinkage
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Point
from wlcp_jax._pytrees import pytree
from wlcp_jax._status import RUNNING, Fault, Status

_CANCELLATION = 0.02
"""The sigma rule divides by sum(c - w). Below this share of sum|c - w|, it does not converge."""

_SAFE_CANCELLATION = 0.3
"""The default start moves well before that, since the rule is already slow there."""

_BOUNDARY_LIFT = 0.01
"""A zero in a given start is raised to this share of the start's mean entry."""


class _State(NamedTuple):
    x: Array
    s: Array
    mu: Array
    c: Array
    mu0: Array


class _FullNewton(Iterative[_State]):
    """The paper's loop. A subclass supplies its procedure updateOfMu."""

    rho: ArrayLike
    _scaled = False
    _max_iter = 1000
    _tol = 1e-5

    def _update_of_mu(self, state: _State, w: Array) -> Array:
        raise NotImplementedError

    def _init(self, problem: Problem, start: Point | None) -> tuple[_State, Report]:
        x, s = self._start(problem, start)
        c = x * s
        mu0 = total(c) / c.shape[1]
        state = _State(x=x, s=s, mu=mu0, c=c, mu0=mu0)
        return state, _report(state, c, per_problem(c, 0))

    def _may_be_solved(self, problem: Problem, state: _State) -> Array:
        return self._judge(problem, state, Point(state.x, state.s))[1] <= problem.tol

    def _step(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        (x, s, _, c, mu0), w, free = state, problem.w, problem.free
        mu = self._update_of_mu(state, w)
        w_mu = (1 - divide(mu, mu0)) * w + divide(mu, mu0) * c
        r_q = problem.residual(x, s)
        rhs = w_mu - x * s
        x_inverse = jnp.where(free, 0, 1 / x)
        dx = problem.matrix.solve_once(x_inverse * s, x_inverse * rhs - r_q)
        ds = x_inverse * (rhs - s * dx)
        alpha_xs = 1 / norm(shrinkage(free, Point(x, s), dx, ds))
        alpha = jnp.minimum(alpha_xs, 1)
        # With rho = 1, a blocked step would land on x = 0, where the next one is undefined.
        length = jnp.minimum(self.rho * alpha, (1 - epsilon(x) ** 0.5) * alpha_xs)
        state = state._replace(x=x + length * dx, s=s + length * ds, mu=mu)
        return state, _report(state, w_mu, length)

    def _judge(self, problem: Problem, state: _State, answer: Point) -> tuple[Point, Array]:
        """The paper's stopping test: the larger of its two relative residuals, in Euclidean norms."""
        complementarity = euclidean(answer.x * answer.s - problem.w) / (1 + euclidean(state.c))
        feasibility = euclidean(problem.residual(*answer)) / (1 + euclidean(problem.q))
        return answer, norm(jnp.concatenate([complementarity, feasibility], axis=1))

    def _start(self, problem: Problem, start: Point | None) -> Point:
        x, s = start or (jnp.ones_like(problem.q),) * 2
        lift = _BOUNDARY_LIFT * total(jnp.abs(x) + s) / x.shape[1]
        lift = jnp.where(lift > 0, lift, 1)
        x = jnp.where(problem.free | (x > 0), x, lift)
        return Point(x, jnp.where(problem.free, 0, jnp.where(s > 0, s, lift)))

    def _fault(self, problem: Problem, start: Point | None) -> Array:
        in_range: Values | bool = True
        for name, value in vars(self).items():
            in_range &= _in_range(name, value)
        x, s = start or (jnp.ones_like(problem.q),) * 2
        return first_code(
            (~jnp.asarray(in_range), Fault.BAD_PARAMETER),
            (~every(problem.free | (jnp.minimum(x, s) >= 0)), Fault.BAD_START),
            otherwise=Fault.NONE,
        )

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not is_traced(value) and not np.all(_in_range(name, np.asarray(value))):
                interval = "(0, 1)" if name == "theta" else "(0, 1]"
                raise ValueError(f"{name} must be in {interval}, but is {value!r}")


def _in_range(name: str, value: Values) -> Values:
    return (value > 0) & (value < 1 if name == "theta" else value <= 1)


def _report(state: _State, w_mu: Array, length: Array) -> Report:
    point = Point(state.x, state.s)
    return Report(
        answer=point,
        status=first_code((~every(jnp.isfinite(state.x * state.s)), Status.STALLED), otherwise=RUNNING),
        certificate=jnp.zeros_like(state.x),
        iterate=point,
        mu=state.mu,
        target=w_mu,
        step=length,
    )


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

    def _update_of_mu(self, state: _State, w: Array) -> Array:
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

    def _update_of_mu(self, state: _State, w: Array) -> Array:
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
        state, _ = self._init(problem, start)
        unusable = _cancels(state.c, problem.w, _CANCELLATION) & ~self._may_be_solved(problem, state)
        return first_code((unusable & (fault == 0), Fault.SIGMA_START), otherwise=fault)


def _cancels(c: Array, w: Array, share: float) -> Array:
    rounding = epsilon(c) ** 0.5 * total(c)
    return jnp.abs(total(c) - total(w)) <= jnp.maximum(share * total(jnp.abs(c - w)), rounding)
