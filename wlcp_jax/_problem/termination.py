"""The termination test. docs/statuses.md gives it in NumPy, for each model.

An answer has `x, s >= 0` and `x * s = w` by construction, so what is left to test is `s = Mx + q`.
Each row is held to its own terms, as in the componentwise backward error of Oettli and Prager. Terms
grow as `x` runs out along a ray, so a row is also held to the data, which does not.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import (
    divide,
    epsilon,
    every,
    norm,
    norms,
    per_problem,
    select,
    tiny,
    total,
    while_loop,
)
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Point, Task
from wlcp_jax._pytrees import struct
from wlcp_jax._systems.base import NOISE, Stack

ROUNDING = 16
"""Epsilons of a row's terms that solving for the row and evaluating it can lose."""

LARGE = 1e4
"""A row beyond this size may just be near a bound that stands for none, so it makes no other row noise."""

LOOSE_EXPONENT = 0.75
"""An answer that can get no further is `INACCURATE` up to an error of `tol ** 0.75`."""

CANCELLATION = 50
"""How many times `tol` of the data rounding may excuse, where a row is a small difference of large terms."""

_SPREAD = 4
"""Rows differ this much in how far their terms cancel, so an estimate from another row is raised by it."""

_VISIBLE = 100
"""A residual of exactly 0 is believed if the data is this many times the rounding that could hide in it."""

_WEIGHT_SLACK = 100
"""`x * (Mx + q)` is within this many times `tol` of each positive weight, unless rounding bars it."""

_LEVERAGE = 64
"""Far from an answer, a miss in one row may shift another by this many times as much, in scaled units."""

_NOISE_EXPONENTS = 0.88, 0.77, 0.66, 0.5
"""Entries under `eps ** exponent` of the largest may be noise: from 2e-14 to 1e-8 in float64."""


class Equations(NamedTuple):
    """Rows that should add up to zero. Every field is a magnitude, in the user's units."""

    miss: Array
    terms: Array
    """The sum of all that is added up."""
    given: Array
    """The part of `terms` that the data accounts for."""
    push: Array
    """The part of that which is in force: not a bound that is far from active."""
    peak: Array
    """The largest of the terms that cap a miss excused as rounding; docs/statuses.md lists them."""
    slack: Array
    """Where a weight is positive, the `s` that goes with it; elsewhere infinite."""

    def error(self, tol: Array, x: Array, may_cross: bool = False) -> Array:
        """The worst miss, as a share of its row's terms or of the data, whichever is less.

        The data is what a row's terms would be if nothing cancelled. That is estimated by the largest push,
        by the row with the least cancellation, and by the rows of the largest `x`: each sees rays that the
        others miss, and the last two are the same in any units. Two rows that `may_cross` would split their
        conflict between them, so each gets half of the data. The estimate may count a force several times, so
        where rounding excuses a miss, the data is at most the largest force and the one that meets it.
        """
        miss, terms, given, push, peak, slack = self
        x = jnp.where(given > 0, divide(jnp.abs(x), norm(x)), 0)
        largest, kept, work, effort, inexact, peak = norms(
            push, share(push, terms), x * given, x * terms, miss, peak
        )
        data = given + jnp.minimum(largest, _SPREAD * terms * jnp.minimum(kept, divide(work, effort, 1.0)))
        data = jnp.where(largest > 0, data, terms)  # without a push, nothing can be hidden
        size = jnp.minimum(jnp.minimum(terms, data / 2 if may_cross else data), _WEIGHT_SLACK * slack)
        eps = epsilon(terms)
        excused = CANCELLATION * jnp.minimum(data, 2 * peak)
        size = jnp.maximum(size, jnp.minimum(ROUNDING * eps / tol * terms, excused))
        # A computed residual is only known to within the rounding of its terms.
        rounding = jnp.where((inexact == 0) & (_VISIBLE * eps * terms <= data), 0, eps / 2 * terms)
        return norm(share(miss + rounding, size))


@struct
class Judge:
    """Says how good an answer is, in the terms of the user's own problem. This one is for a WLCP."""

    names: ClassVar[tuple[str | None, str | None]] = "M", "q"
    """The arguments that hold the task's matrix and its `q`, unless the model derived them."""

    def error(self, problem: Problem, answer: Point) -> Array:
        """For each settled answer in the user's units: solved at `tol` or less."""
        task = problem.task
        return wlcp_error(task.matrix, task.q, task.w, task.tol, answer, force=answer.s, extent=answer.x)

    def has_interior(self, problem: Problem, answer: Point) -> Array:
        """Whether an answer in the user's units shows a strictly feasible point, or none is needed."""
        task, (x, s) = problem.task, answer
        terms = problem.magnitudes.apply(jnp.abs(x)) + jnp.abs(task.q)
        return _is_inside(problem, answer, task.matrix.apply(x) + task.q - s, terms, jnp.abs(x))

    def support(self, point: Point, large: Array) -> Array:
        """Where a certificate may be positive, if these scaled entries of a diverging iterate are large."""
        return point.x > jnp.maximum(point.s, large)

    def rays(self, problem: Problem, direction: Array) -> list[Array]:
        """The candidates for a certificate that a scaled direction holds."""
        return [direction]

    def objective(self, task: Task) -> Array | None:
        """If the problem minimises something: a mask of the variables whose `q` is the cost."""
        return None


def wlcp_error(
    M: Stack,
    q: Array,
    w: Array,
    tol: Array,
    answer: Point,
    force: Array,
    extent: Array,
    held: Array | float = 0,
) -> Array:
    """The test of `s = Mx + q`. With bounds, `force` is the sum of the two terms of `s`, `extent` is `x`
    measured from the box's point nearest to 0, and `held` is the part of `|M||x|` that bounds account for."""
    (x, s), own = answer, jnp.abs(q) + force
    # A slack takes up a `q` of its own sign, however large.
    push = jnp.abs(q - jnp.clip(q, jnp.minimum(2 * s, 0), jnp.maximum(2 * s, 0))) + held
    # A solution may decay from row to row until it underflows, and no row of that tail can be held to its
    # own terms. The roots of the diagonal make its comparison with the rest the same in any units.
    root = jnp.sqrt(jnp.maximum(M.diagonal(), 0))
    head, extent = norms(jnp.minimum(root * jnp.abs(x), divide(push, root)), extent)
    miss = jnp.abs(M.apply(x) + q - s)
    return Equations(
        miss=jnp.where(miss <= NOISE * root * jnp.minimum(head, LARGE), 0, miss),
        terms=M.entrywise(jnp.abs).apply(jnp.abs(x)) + own,
        given=held + own,
        push=push + 2 * jnp.minimum(divide(w, extent), jnp.abs(s)),  # in `s`, and in the `Mx` that meets it
        peak=jnp.maximum(jnp.abs(q), force),
        slack=jnp.where(w > 0, force, jnp.inf),
    ).error(tol, x)


def needs_interior(problem: Problem) -> Array:
    """The weights that are more than rounding beside the data."""
    return (problem.task.w > 0) & (problem.w >= problem.least_weight)


def _is_inside(problem: Problem, point: Point, residual: Array, terms: Array, leverage: Array) -> Array:
    """Whether `Mx + q` is positive beyond doubt in each weighted row.

    If it could not be, `x` would lie along a ray on which the weighted `x * s` add up to `x'residual`. So
    each must exceed its own share of that sum, and all that the other rows could pass on to it.
    """
    (x, s), weighted = point, needs_interior(problem)
    doubt = jnp.abs(residual) + epsilon(x) * terms
    passed_on = total(leverage * jnp.maximum(doubt - s, 0))
    return every(~weighted | (x * s > 2 * (x * doubt + passed_on)))


def is_interior(problem: Problem, iterate: Point, residual: Array) -> Array:
    """Whether a scaled iterate is surely strictly feasible. Its terms are bounded, to spare a product."""
    rows = problem.unit * problem.magnitudes.apply(problem.unit)
    extent = jnp.maximum(norm(iterate.x), 1)
    # A probe may leave x negative, or a slack in an equation. Both are misses.
    stray = jnp.abs(jnp.where(problem.free, iterate.s, jnp.minimum(iterate.x, 0)))
    iterate = Point(jnp.maximum(iterate.x, 0), jnp.where(problem.free, 0, iterate.s))
    residual = jnp.abs(residual) + stray
    return _is_inside(problem, iterate, residual, rows * extent + jnp.abs(problem.q), _LEVERAGE * extent)


def share(miss: Array, size: Array) -> Array:
    """`miss / size`, where nothing misses nothing."""
    return miss / jnp.maximum(size, tiny(size))


def judge(problem: Problem, point: Point, noise: Array | None = None) -> tuple[Point, Array]:
    """The answer that a scaled point stands for, in the user's units, and its error.

    Unweighted entries up to `noise`, in scaled units, become zero.
    """
    task, (x, s) = problem.task, problem.answer(point)
    unweighted = task.w == 0
    if noise is not None:
        x = jnp.where(unweighted & (jnp.abs(point.x) <= noise), 0, x)
    slack = task.matrix.apply(x) + task.q
    least = 0 if noise is None else noise * problem.size / problem.unit
    s = jnp.where(unweighted & (x == 0) & ~task.free, jnp.where(slack > least, slack, 0), s)
    # The dtype's range must hold both factors of each weight.
    lost = norm(jnp.where(unweighted | (jnp.minimum(x, s) > 0), 0 * (x + s), jnp.inf))
    return Point(x, s), task.judge.error(problem, Point(x, s)) + lost


def noise_level(like: Array, rung: Array) -> Array:
    """Rung 0 takes nothing for noise, and each of the `RUNGS - 1` others takes more."""
    return jnp.array([0, *(epsilon(like) ** power for power in _NOISE_EXPONENTS)], like.dtype)[rung]


RUNGS = len(_NOISE_EXPONENTS) + 1


class _Search(NamedTuple):
    answer: Point
    error: Array
    rung: Array
    hopeful: Array


def judge_without_noise(problem: Problem, point: Point, near: Array | bool = True) -> tuple[Point, Array]:
    """As `judge`, but if a point that is `near` fails, also try it with its smallest entries at zero.

    A row whose terms should all vanish passes only if they are exactly zero. Which small entries
    are noise cannot be known, so the test decides among a few levels.
    """
    largest = norm(point.x)
    small = jnp.maximum(jnp.abs(point.x), point.s) <= noise_level(largest, jnp.int32(RUNGS - 1)) * largest
    noisy = norm(jnp.where(small & (problem.task.w == 0), jnp.abs(point.x) + jnp.abs(point.s), 0)) > 0

    def climb(old: _Search) -> _Search:
        answer, error = judge(problem, point, noise_level(largest, old.rung) * largest)
        better = (old.rung == 0) | (old.hopeful & (error < old.error))
        answer, error = select(better, (answer, error), (old.answer, old.error))
        return _Search(answer, error, old.rung + 1, near & noisy & (error > problem.tol))

    first = _Search(point, largest, jnp.int32(0), per_problem(largest, True, bool))
    last = while_loop(lambda search: search.hopeful & (search.rung < RUNGS), climb, first, largest.dtype)
    return last.answer, last.error


def judge_proposal(problem: Problem, point: Point) -> tuple[Point, Array]:
    """For a shortcut's point, which is searched for noise only if its system cannot give exact zeros."""
    return (judge if problem.task.system.has_exact_zeros else judge_without_noise)(problem, point)
