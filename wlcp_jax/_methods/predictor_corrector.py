"""The robust method: which kind of step to take next, and when to give up.

Each problem is in one `Phase`, and every phase costs one factorisation:

    START --> PATH --(a short step)--> EMBEDDED

`START` solves a least-squares problem, which sizes the first iterate as Mehrotra (1992) does. `PATH`
takes the steps of `mehrotra`, and `EMBEDDED` takes them in the `embedding`. Between two of those
steps may come probes, undamped steps that leave the interior iterate alone:

- a probe from the latest answer finishes on its active set, or follows up a warm start;
- a probe from the support of a diverging iterate sharpens a certificate of infeasibility;
- a last one before a stall starts the free variables from 0. Far bounds draw them along the null space,
  until rounding hides every answer, and this finds the least one on the same active set.
"""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import divide, epsilon, first_code, norm, norms, per_problem, select, totals
from wlcp_jax._methods import embedding, mehrotra
from wlcp_jax._methods.attempts import Iterative
from wlcp_jax._methods.loop import Report
from wlcp_jax._problem import certificates, termination
from wlcp_jax._problem.problem import Problem, ratio
from wlcp_jax._problem.task import Point
from wlcp_jax._pytrees import pytree
from wlcp_jax._status import RUNNING, Status

_JAMMED = 0.3
"""A step shorter than this sends the problem to the embedding."""

_PATIENCE, _PROGRESS, _GROWTH = 8, 0.9, 2.0
"""Give up after this many steps without a 10% gain, or a doubling towards a certificate."""

_START_SHIFT, _START_FLOOR = 1.5, 0.1
"""Mehrotra's shift past the most negative entry, and the least shift."""

_FINISH_AT, _FINISH_AGAIN, _SLOW = 1e-3, 1e-2, 0.05
"""Probe the active set when the answer misses by under 1e-3 and gains less than 20 times a step,
as on a degenerate problem; if that fails, wait for a further gain of 100."""

_KEEP_PROBING = 0.5
"""Probes go on while each halves the miss."""

_NEAR = 0.3
"""A start is probed first if it misses by less than this share of the data."""

_RAY_AT = 30.0
"""Probe for a certificate once `x` is this many times the data, and at each further such factor."""

_NEARLY, _TRIES = 1e-3, 4
"""A ray whose negative entries are under this share of its largest is probed again, a few times."""

_LINEAR_FAILURE = 1e-2
"""An iterative linear solve with a larger relative residual gives no usable direction."""


class Phase(enum.IntEnum):
    START = 0
    PATH = 1
    EMBEDDED = 2


class _Progress(NamedTuple):
    merit: Array
    """The least residual or root of `mu` so far."""
    extent: Array
    """The largest `x` so far."""
    idle: Array


class _Probe(NamedTuple):
    due: Array
    point: Point
    miss: Array
    """The residual of the latest answer, or 0 before a probe for a certificate."""
    tries: Array
    """How often that probe may still be repeated."""
    finish_at: Array
    ray_at: Array
    shift: Array
    """Added to the diagonal in a probe for a certificate."""


class _State(NamedTuple):
    phase: Array
    point: Point
    kappa: Array
    progress: _Progress
    probe: _Probe


@pytree
@dataclass(frozen=True)
class PredictorCorrector(Iterative[_State]):
    """The robust interior-point method alone, without the shortcuts of the default path.

    It needs no feasible start and no parameter, takes zero and positive weights and free variables,
    makes one factorisation an iteration, and proves infeasibility.
    """

    _scaled = True

    def _init(self, problem: Problem, start: Point | None) -> tuple[_State, Report]:
        one, zero = jnp.where(problem.free, 0, jnp.ones_like(problem.q)), per_problem(problem.q, 0)
        start = start or Point(0 * one, 0 * one)
        cold = start.is_cold()
        answer = problem.settle(start.x, jnp.where(cold, problem.q, start.s))
        miss = norm(problem.residual(*answer))
        point = select(cold, Point(one, one), _lift(problem, start, miss))
        state = _State(
            phase=first_code((cold, Phase.START), otherwise=Phase.PATH),
            point=point,
            kappa=zero + 1,
            progress=_Progress(merit=zero + jnp.inf, extent=zero, idle=zero.astype(jnp.int32)),
            probe=_Probe(
                due=~cold & (miss < _NEAR),
                point=answer,
                miss=miss,
                tries=zero.astype(jnp.int32),
                finish_at=zero + _FINISH_AT,
                ray_at=zero + _RAY_AT,
                shift=zero,
            ),
        )
        return state, Report(
            answer=answer,
            status=per_problem(zero, RUNNING, jnp.int32),
            certificate=0 * one,
            iterate=point,
            mu=_mu(problem, point),
            target=point.x * point.s,
            step=zero,
        )

    def _may_be_solved(self, problem: Problem, state: _State) -> Array:
        return state.probe.miss <= problem.tol

    def _step(self, problem: Problem, state: _State) -> tuple[_State, Report]:
        probing, starting = state.probe.due, state.phase == int(Phase.START)
        on_path = ~probing & ~starting
        base = select(probing, state.probe.point, state.point)
        embedded = on_path & (state.phase == int(Phase.EMBEDDED))
        # A little damping of the free variables keeps the least-squares start bounded.
        d = jnp.where(starting & problem.free, epsilon(base.x) ** 0.5, ratio(*base, problem.free))
        d += jnp.where(probing & (state.probe.miss == 0), state.probe.shift, 0)
        change = jnp.where(starting, 0, problem.w - base.x * base.s)
        equations = embedding.factor(problem, base, d, change, state.kappa, embedded, embedded | probing)
        embedded = equations.embedded
        step = mehrotra.step(
            problem, base, equations.predictor, equations.newton, state.kappa, embedded, ~probing
        )

        # The undamped step meets s = Mx + q, and may be a little negative.
        full = select(embedded | starting, equations.affine, step.direction).of(base)
        full = Point(full.x, jnp.where(probing, problem.apply(full.x) + problem.q, full.s))
        answer = problem.settle(*full)

        length = step.length
        moved, tau = step.direction.of(base, length), 1 + length * step.direction.dtau
        point = select(starting, _shift(problem, full), state.point)
        point = select(on_path, Point(moved.x / tau, moved.s / tau), point)
        mu = _mu(problem, point)
        kappa = jnp.where(embedded, (state.kappa + length * step.direction.dkappa) / tau, mu)

        diverged = state.progress.extent > epsilon(mu) ** -0.5
        proved, certificate = certificates.prove(problem, equations.ray, probing | diverged)
        miss, residual, extent = norms(problem.residual(*answer), problem.residual(*point), point.x)
        progress = _watch(state.progress, jnp.maximum(residual, jnp.sqrt(mu)), extent, length, on_path)
        failed = on_path & (equations.linear_error > _LINEAR_FAILURE) & problem.matrix.system.iterative
        status = first_code(
            (failed, Status.LINEAR_SOLVE_FAILED),
            (progress.idle > _PATIENCE, Status.STALLED),
            otherwise=RUNNING,
        )
        probe = _plan(problem, state.probe, point, extent, answer, miss, equations.ray, on_path)
        jammed, stalling = on_path & (length < _JAMMED), on_path & (progress.idle == _PATIENCE)
        state = _State(
            phase=first_code((starting, Phase.PATH), (jammed, Phase.EMBEDDED), otherwise=state.phase),
            point=point,
            kappa=jnp.where(probing, state.kappa, kappa),
            progress=progress,
            probe=_unless_stalling(problem, probe, stalling),
        )
        return state, Report(
            answer=answer,
            status=jnp.where(proved == RUNNING, status, proved),
            certificate=certificate,
            iterate=select(probing, full, point),
            mu=step.mu,
            target=step.target,
            step=jnp.where(on_path, length, 1),
        )

    def _judge(self, problem: Problem, state: _State, answer: Point) -> tuple[Point, Array]:
        miss, extent = norms(problem.residual(*answer), answer.x)
        near = miss <= _FINISH_AT * jnp.maximum(extent, 1)
        return termination.judge_without_noise(problem, answer, near)


def _mu(problem: Problem, point: Point) -> Array:
    return divide(
        *totals(mehrotra.excess(point.x * point.s, problem.w), (~problem.free).astype(point.x.dtype))
    )


def _shift(problem: Problem, point: Point) -> Point:
    """Move a least-squares point well inside, and above the weights, where the method is surest."""
    x, s = point
    worst = norm(jnp.where(problem.free, 0, jnp.minimum(jnp.minimum(x, s), 0)))
    shift, root = jnp.maximum(_START_SHIFT * worst, _START_FLOOR), jnp.sqrt(problem.w)
    inside = Point(jnp.maximum(x + shift, root), jnp.maximum(s + shift, root))
    return select(problem.free, Point(x, jnp.zeros_like(s)), inside)


def _lift(problem: Problem, start: Point, miss: Array) -> Point:
    """Raise the products of a warm start to about the square of its residual, to give it room."""
    x, s = start
    product = jnp.maximum(problem.w, jnp.maximum(miss, epsilon(x)) ** 2)
    larger = jnp.maximum(jnp.maximum(x, s), jnp.sqrt(product))
    smaller = jnp.maximum(jnp.minimum(x, s), product / larger)
    inside = select(x > s, Point(larger, smaller), Point(smaller, larger))
    return select(problem.free, Point(x, jnp.zeros_like(s)), inside)


def _watch(old: _Progress, merit: Array, extent: Array, length: Array, on_path: Array) -> _Progress:
    """Record the progress of the interior iterate."""
    # Long steps that gain little are held back by the regularisation, which other units may cure.
    closer = on_path & (merit < jnp.minimum(_PROGRESS, 1 - length / 2) * old.merit)
    # Past this extent, rounding would hide any solution.
    further = on_path & (extent > _GROWTH * old.extent) & (extent * epsilon(extent) < 1)
    idle = jnp.where(closer | further, 0, old.idle + on_path.astype(jnp.int32))
    return _Progress(
        merit=jnp.where(closer | further, merit, old.merit),  # growth raises it, so gains count afresh
        extent=jnp.where(further, extent, old.extent),
        idle=jnp.where(jnp.isfinite(merit + extent), idle, _PATIENCE + 1),
    )


def _plan(
    problem: Problem,
    old: _Probe,
    point: Point,
    extent: Array,
    answer: Point,
    miss: Array,
    found: Array,
    on_path: Array,
) -> _Probe:
    """Decide whether the next step is a probe, and from where. `found` is the ray that this step gave."""
    finish = on_path & (miss < old.finish_at) & (miss > _SLOW * old.miss)
    again = old.due & (miss < _KEEP_PROBING * old.miss)
    ray = on_path & ~finish & (extent > old.ray_at)
    # If the ray or its image is a little negative, those entries change sides.
    inside = problem.free | (old.point.s == 0)
    pair = Point(jnp.where(inside, found, 0), jnp.where(inside, 0, problem.apply(found)))
    flaw, length = norms(jnp.where(problem.free, 0, jnp.minimum(pair.x + pair.s, 0)), found)
    noise = certificates.exactness(miss) * length
    sharpen = (old.tries > 0) & (flaw > noise) & (flaw < _NEARLY * length)
    judge = problem.task.judge
    mended = jnp.where(pair.x + pair.s < -noise, ~inside, judge.support(pair, flaw))
    # At first: the entries of a certificate grow with the largest, and the others stay near 1.
    support = problem.free | jnp.where(sharpen, mended, judge.support(point, jnp.sqrt(extent)))
    x = jnp.where(sharpen, jnp.where(problem.free, found, jnp.maximum(found, flaw)), point.x)
    on_support = Point(jnp.where(support, x, 0), jnp.where(support, 0, point.s))
    # A shift as small as rounding can turn a ray within the null space. A far iterate bears a larger one.
    turned = old.due & (old.miss == 0) & (flaw >= _NEARLY * length)
    return _Probe(
        due=finish | again | ray | sharpen,
        point=select(ray | sharpen, on_support, answer),
        miss=jnp.where(ray | sharpen, 0, miss),
        tries=jnp.where(ray, _TRIES, jnp.where(sharpen, old.tries - 1, 0)),
        finish_at=jnp.where(finish, _FINISH_AGAIN * miss, old.finish_at),
        ray_at=jnp.where(ray, _RAY_AT * extent, old.ray_at),
        shift=jnp.where(turned, epsilon(miss) * jnp.sqrt(extent), old.shift),
    )


def _unless_stalling(problem: Problem, probe: _Probe, stalling: Array) -> _Probe:
    """The planned probe, or the last one. A probe for a certificate keeps its `x`, which is the ray."""
    x = jnp.where(stalling & (probe.miss > 0) & problem.free, 0, probe.point.x)
    return probe._replace(due=probe.due | stalling, point=Point(x, probe.point.s))
