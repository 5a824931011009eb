"""The termination test. docs/statuses.md gives it in NumPy, for each model.

An answer has `x, s >= 0` and `x * s = w` by construction, so what is left to test is `s = Mx + q`.
Each row is held to its own terms, as in the componentwise backward error of Oettli and Prager, so
no other row and no choice of units can excuse it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import divide, epsilon, norm, norms, per_problem, select, tiny, while_loop
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Point, Task
from wlcp_jax._systems.base import NOISE, Stack

ROUNDING = 16
"""Epsilons of a row's terms that solving for the row and evaluating it can lose."""

CANCELLATION = 50
"""How many times `tol` of the data rounding may excuse, where a row is a small difference of large terms."""

LARGE = 1e4
"""A row beyond this size may just be near a bound that stands for none, so it makes no other row noise."""

_WEIGHT_SLACK = 100
"""`x * (Mx + q)` is within this many times `tol` of each positive weight, unless rounding bars it."""

_NOISE_EXPONENTS = 0.88, 0.77, 0.66, 0.5
"""Entries under `eps ** exponent` of the largest may be noise: from 2e-14 to 1e-8 in float64."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Judge:
    """Says how good an answer is, in the terms of the user's own problem. This one is for a WLCP."""

    def error(self, problem: Problem, answer: Point) -> Array:
        """For each settled answer in the user's units: solved at `tol` or less."""
        task, (x, s) = problem.task, answer
        terms = problem.magnitudes.apply(jnp.abs(x)) + jnp.abs(task.q) + s
        residual = beyond_noise(task.matrix, x, task.matrix.apply(x) + task.q - s)
        return row_error(task, answer, residual, terms)

    def support(self, point: Point, large: Array) -> Array:
        """Where a certificate may be positive, if these scaled entries of a diverging iterate are large."""
        return point.x > jnp.maximum(point.s, large)

    def rays(self, problem: Problem, direction: Array) -> list[Array]:
        """The candidates for a certificate that a scaled direction holds."""
        return [direction]

    def objective(self, task: Task) -> Array | None:
        """If the problem minimises something: a mask of the variables whose `q` is the cost."""
        return None


def beyond_noise(M: Stack, x: Array, residual: Array) -> Array:
    """`residual`, or 0 where a change of `x[i]` that is only noise beside the rest of `x` would remove it.

    A solution may decay from row to row until it underflows, and no row of that tail can be held to its
    own terms. The roots of the diagonal make the comparison the same in any units.
    """
    root = jnp.sqrt(jnp.maximum(M.diagonal(), 0))
    return jnp.where(jnp.abs(residual) <= NOISE * root * jnp.minimum(norm(root * x), LARGE), 0, residual)


def row_error(task: Task, answer: Point, residual: Array, terms: Array, data: Array | None = None) -> Array:
    """The worst residual, as a share of its row's terms or of the data, whichever is less."""
    data, eps = data_in_force(task.q, task.w, answer) if data is None else data, epsilon(terms)
    size = jnp.minimum(terms, data)
    size = jnp.where(task.w > 0, jnp.minimum(size, _WEIGHT_SLACK * jnp.abs(answer.s)), size)
    size = jnp.maximum(size, jnp.minimum(ROUNDING * eps / task.tol * terms, CANCELLATION * data))
    # A computed residual is only known to within the rounding of its terms, unless nothing rounded.
    error, largest = norms(share(jnp.abs(residual) + eps / 2 * terms, size), residual)
    return jnp.where(largest > 0, error, 0)


def data_in_force(q: Array, w: Array, point: Point) -> Array:
    """The size of each row if nothing cancelled. Neither a slack row nor a diverging `x` raises it."""
    s = jnp.abs(point.s)
    active, weight, extent = norms(jnp.maximum(jnp.maximum(-q, q - 2 * s), 0), w, point.x)
    return active + divide(weight, extent) + jnp.abs(q) + s


def unless_adrift(problem: Problem, point: Point, error: Array) -> Array:
    """`error`, or more if a scaled point has run so far along a ray that its terms would excuse any miss."""
    eps, unit, data = epsilon(error), problem.unit, data_in_force(problem.q, problem.w, point)
    terms = unit * problem.magnitudes.apply(unit * jnp.abs(point.x))
    size = jnp.clip(ROUNDING * eps / problem.tol * terms, data, CANCELLATION * data)
    drift = norm(share(jnp.abs(problem.residual(*point)) + eps / 2 * terms, size))
    return jnp.where(drift > problem.tol, jnp.maximum(drift, error), error)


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
