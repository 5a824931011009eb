"""The robust method: which kind of step to take next, and when to give up.

Most steps follow the central path (see `mehrotra`). The others are probes, undamped steps that
leave the interior iterate alone:

- the first step of a cold start solves a least-squares problem, which sizes the start;
- a step from the latest answer finishes on its active set, or follows up a warm start;
- a step from the support of a diverging iterate sharpens a certificate of infeasibility.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax import _certificates, _termination
from wlcp_jax._arrays import epsilon, every, norm, per_column, select
from wlcp_jax._methods import mehrotra
from wlcp_jax._methods.base import Method, Report, first_status
from wlcp_jax._problem import Point, Problem, ratio
from wlcp_jax._pytrees import pytree
from wlcp_jax._status import RUNNING, Status

_JAMMED = 0.3
"""A step shorter than this sends the problem to the homogeneous embedding."""

_PATIENCE, _PROGRESS = 8, 0.9
"""Restart after this many steps without a 10% gain, or a 10% growth towards a certificate."""

_RESTARTS, _RESTART_GROWTH = 3, 1e3
"""The theory wants a start larger than the solution, so each restart is this much larger."""

_START_SHIFT, _START_FLOOR = 1.5, 0.1
"""Mehrotra's shift past the most negative entry, and the least shift as a share of the radius."""

_FINISH_AT, _FINISH_AGAIN, _SLOW = 1e-3, 1e-2, 0.05
"""Probe the active set when the answer misses by under 1e-3 and gains less than 20 times a step,
as on a degenerate problem; if that fails, wait for a further gain of 100."""

_KEEP_PROBING = 0.5
"""Probes go on while each halves the miss."""

_NEAR = 0.3
"""A start is probed first if it misses by less than this share of the data."""

_RAY_AT = 0.1
"""Probe a certificate once its weakness is below this, and at each further such factor."""

_LINEAR_FAILURE = 1e-2
"""An iterative linear solve with a larger relative residual gives no usable direction."""


class _Progress(NamedTuple):
    merit: Array
    extent: Array
    idle: Array
    restarts: Array


class _Probe(NamedTuple):
    due: Array
    point: Point
    miss: Array
    """The residual of the latest answer."""
    finish_at: Array
    ray_at: Array


class _State(NamedTuple):
    point: Point
    kappa: Array
    cold: Array
    homogeneous: Array
    progress: _Progress
    probe: _Probe


@pytree
@dataclass(frozen=True)
class PredictorCorrector(Method):
    """The robust interior-point method alone, without the shortcuts of the default path.

    It needs no feasible start and no parameter, takes zero and positive weights and free variables,
    makes one factorisation an iteration, and proves infeasibility.
    """

    _scaled = True
    _max_iter = 200

    def _init(self, problem: Problem, start: Point | None) -> tuple[_State, Report]:
        nothing = jnp.zeros_like(problem.q)
        zero, count = per_column(nothing, 0), per_column(nothing, 0, jnp.int32)
        start = start or Point(nothing, nothing)
        # All zeros, as an invalid problem returns, says nothing about the solution.
        cold = every((start.x == 0) & (start.s == 0))
        answer = problem.settle(start.x, jnp.where(cold, problem.q, start.s))
        miss = norm(problem.residual(*answer))
        point = select(cold, _centre(problem, _radius(problem, count)), _lift(problem, start, miss))
        # Giving up on a warm start leads to the ordinary cold one, and is not counted.
        progress = _Progress(zero + jnp.inf, zero, count, jnp.where(cold, count, -1))
        probe = _Probe(~cold & (miss < _NEAR), answer, zero + jnp.inf, zero + _FINISH_AT, zero + _RAY_AT)
        state = _State(point, zero + 1, cold, jnp.zeros_like(cold), progress, probe)
        error, mu = _termination.error(problem, answer), mehrotra.gap(problem, point)
        return state, Report(answer, error, count + RUNNING, nothing, point, mu, point.x * point.s, zero)

    def _step(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        probing, cold = state.probe.due, state.cold
        base = select(probing, state.probe.point, state.point)
        # A little damping of the free variables keeps the least-squares start bounded.
        d = jnp.where(cold & problem.free, epsilon(base.x) ** 0.5, ratio(*base, problem.free))
        step = mehrotra.step(problem, base, d, state.kappa, state.homogeneous, probing, cold)
        full = Point(step.full.x, jnp.where(probing, problem.apply(step.full.x) + problem.q, step.full.s))
        answer = problem.settle(*full)

        on_path = ~probing & ~cold
        radius = _radius(problem, state.progress.restarts)
        point = select(on_path, step.point, select(cold, _shift(problem, full, radius), state.point))
        progress, stuck = _watch(problem, state.progress, point, on_path)
        diverged = _certificates.has_diverged(progress.extent / jnp.maximum(radius, 1))
        ray = _certificates.check(problem, step.ray, diverged)
        probe = _plan(problem, state.probe, point, answer, ray.weakness, on_path, stuck)

        status = first_status(
            (ray.proves_infeasible, Status.INFEASIBLE),
            (ray.proves_no_interior, Status.NO_INTERIOR),
            (
                on_path & (step.linear_error > _LINEAR_FAILURE) & problem.matrix.system.iterative,
                Status.LINEAR_SOLVE_FAILED,
            ),
            (progress.restarts > _RESTARTS, Status.STALLED),
        )
        jammed = on_path & (step.length < _JAMMED)
        state = _State(
            select(stuck, _centre(problem, _radius(problem, progress.restarts)), point),
            jnp.where(on_path, step.kappa, jnp.where(cold, mehrotra.gap(problem, point), state.kappa)),
            stuck,
            jnp.where(stuck, progress.restarts > 0, state.homogeneous | jammed),
            progress,
            probe,
        )
        iterate, length = select(probing, full, point), jnp.where(on_path, step.length, 1)
        error = _termination.error(problem, answer)
        return state, Report(answer, error, status, ray.y, iterate, step.mu, step.target, length)


def _radius(problem: Problem, restarts: Array) -> Array:
    return jnp.where(restarts > 0, _RESTART_GROWTH ** restarts.astype(problem.q.dtype), problem.radius)


def _centre(problem: Problem, radius: Array) -> Point:
    s = jnp.maximum(radius, problem.q)
    return Point(jnp.where(problem.free, 0, radius**2 / s), jnp.where(problem.free, 0, s))


def _shift(problem: Problem, point: Point, radius: Array) -> Point:
    """Move a least-squares point well inside, and above the weights, where the method is surest."""
    x, s = point
    worst = norm(jnp.where(problem.free, 0, jnp.minimum(jnp.minimum(x, s), 0)))
    shift, root = jnp.maximum(_START_SHIFT * worst, _START_FLOOR * radius), jnp.sqrt(problem.w)
    slack = jnp.maximum(problem.q / radius, 1)  # keeps the product of a loose row like the others
    inside = Point(jnp.maximum(x + shift, root) / slack, jnp.maximum(s + shift, root))
    return select(problem.free, Point(x, jnp.zeros_like(s)), inside)


def _lift(problem: Problem, start: Point, miss: Array) -> Point:
    """Raise the products of a warm start to about the square of its residual, to give it room."""
    x, s = start
    miss = jnp.maximum(miss, epsilon(x))
    product = jnp.maximum(problem.w, miss**2)
    larger = jnp.maximum(jnp.maximum(x, s), jnp.sqrt(product))
    smaller = jnp.maximum(jnp.minimum(x, s), product / larger)
    inside = select(x > s, Point(larger, smaller), Point(smaller, larger))
    return select(problem.free, Point(x, jnp.zeros_like(s)), inside)


def _watch(problem: Problem, old: _Progress, point: Point, on_path: Array) -> tuple[_Progress, Array]:
    """Record the progress of the interior iterate, and say whether it must restart."""
    merit = jnp.maximum(norm(problem.residual(*point)), jnp.sqrt(mehrotra.gap(problem, point)))
    extent = norm(point.x)
    closer = on_path & (merit < _PROGRESS * old.merit)
    further = on_path & (_PROGRESS * extent > old.extent) & jnp.isfinite(extent)
    idle = jnp.where(closer | further, 0, old.idle + on_path.astype(jnp.int32))
    stuck = (idle > _PATIENCE) | ~jnp.isfinite(merit + extent)
    # Growth raises the merit, so gains are counted afresh from there.
    new = _Progress(
        jnp.where(closer | further, merit, old.merit),
        jnp.where(further, extent, old.extent),
        idle,
        old.restarts,
    )
    zero = jnp.zeros_like(merit)
    return select(stuck, _Progress(zero + jnp.inf, zero, jnp.zeros_like(idle), old.restarts + 1), new), stuck


def _plan(
    problem: Problem, old: _Probe, point: Point, answer: Point, weakness: Array, on_path: Array, stuck: Array
) -> _Probe:
    """Decide whether the next step is a probe, and from where."""
    miss = norm(problem.residual(*answer))
    finish = on_path & (miss < old.finish_at) & (miss > _SLOW * old.miss)
    again = old.due & (miss < _KEEP_PROBING * old.miss)
    ray = on_path & ~finish & (weakness < old.ray_at)
    # Entries that vanish beside the largest are not part of the certificate.
    least = jnp.maximum(point.s, _RAY_AT * jnp.sqrt(weakness) * norm(point.x))
    support = problem.free | (point.x > least)
    on_support = Point(jnp.where(support, point.x, 0), jnp.where(support, 0, point.s))
    return _Probe(
        (finish | again | ray) & ~stuck,
        select(ray, on_support, answer),
        jnp.where(ray, 0, miss),
        jnp.where(stuck, _FINISH_AT, jnp.where(finish, _FINISH_AGAIN * miss, old.finish_at)),
        jnp.where(stuck, _RAY_AT, jnp.where(ray, _RAY_AT * weakness, old.ray_at)),
    )
