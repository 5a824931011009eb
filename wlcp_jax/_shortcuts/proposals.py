"""Rounds the point that a shortcut proposes to a complementary answer, and tests that answer."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, norm, per_problem, select, while_loop
from wlcp_jax._cones.points import Point
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.termination import check_solution

_NOISE_EXPONENTS = 0.88, 0.77, 0.66, 0.5
"""Entries under `eps ** exponent` of the largest may be noise: from 2e-14 to 1e-8 in float64."""


class _Search(NamedTuple):
    """The best answer that `_checked_without_noise` has found so far, and its error."""

    answer: Point
    error: Array
    level: Array
    """The index of the next threshold of noise to try, which is the same for the whole chunk."""
    going: Array


def check_proposal(problem: Problem, point: Point | Array) -> tuple[Point, Array]:
    """The answer that a `Proposal.point` stands for, in the user's units, and its error."""
    if not isinstance(point, Point):
        task = problem.task
        answer = Point(point, task.domain.clip_to_normal_cone(point, task.matrix.apply(point) + task.q))
        return answer, check_solution(problem, answer)
    if problem.task.system.has_exact_zeros:
        return _checked(problem, point)
    return _checked_without_noise(problem, point)


def _checked(problem: Problem, point: Point) -> tuple[Point, Array]:
    """Make a scaled point complementary by keeping the larger of each pair. Returns that and its error."""
    answer = problem.to_answer(point, problem.s_is_larger(point))
    return answer, check_solution(problem.at_answer(answer.x), answer)


def _checked_without_noise(problem: Problem, point: Point) -> tuple[Point, Array]:
    """If the point fails, try it again with ever more of its smallest entries at zero.

    A QP's `x` is free, so an entry that a row holds at zero comes out as noise, and that row passes only if
    the zero is exact. Which entries are noise cannot be known, so the test decides among a few levels.
    """
    largest, unweighted = norm(point.x), problem.task.w == 0
    levels = jnp.array([0, *(epsilon(largest) ** power for power in _NOISE_EXPONENTS)], largest.dtype)
    small = unweighted & (jnp.maximum(jnp.abs(point.x), point.s) <= levels[-1] * largest)
    has_noise = norm(jnp.where(small, point.x, 0)) > 0

    def try_level(old: _Search) -> _Search:
        is_noise = unweighted & (jnp.abs(point.x) <= levels[old.level] * largest)
        answer, error = _checked(problem, point._replace(x=jnp.where(is_noise, 0, point.x)))
        better = (old.level == 0) | (old.going & (error < old.error))
        answer, error = select(better, (answer, error), (old.answer, old.error))
        return _Search(answer, error, old.level + 1, has_noise & (error > problem.tol))

    first = _Search(point, largest, jnp.int32(0), per_problem(largest, True, bool))
    last = while_loop(
        lambda search: search.going & (search.level < len(levels)), try_level, first, largest.dtype
    )
    return last.answer, last.error
