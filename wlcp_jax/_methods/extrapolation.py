"""From an interior iterate to the two points at which the central path may end: an answer, or a ray.

The iterates never reach a bound, yet the test and the certificates need zeros that are exact. Which values
are on their way to zero shows in the predictor, whatever their size and units. It takes such a value to
nearly 0, or to a half if its partner vanishes too, and leaves the others as they are. This is Tapia's
indicator (El-Bakry, Tapia and Zhang, 1994).

So the predictor's end point gets those zeros. Then iterative refinement, with the factorisation of this
iteration, removes the residual that they leave. A wrong guess only fails the test, and the path goes on.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import epsilon, norms, share
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Iterate, Point
from wlcp_jax._methods import mehrotra
from wlcp_jax._methods.embedding import Predictor
from wlcp_jax._methods.newton_system import NewtonSystem, unless_rounding
from wlcp_jax._problem.termination import ROUNDING, norm_by_block

_VANISHES = 0.6
"""A value vanishes if the predictor leaves less than this share of it. That is just above a half."""

_VANISHES_IN_RAY = 0.75
"""The threshold for an entry of a ray, relative to the share that the predictor leaves of the largest entry.
It is higher than `_VANISHES`, since near a ray `tau` itself may only halve."""

_TAU_FALLS, _FAR = 0.25, 100
"""The path may end in a ray if the predictor has `dtau < -0.25`, or if `x` is 100 times the data."""

_OVERSHOOT = 2
"""A predictor that removes this many times the whole of some slack or dual is too far from the answer."""

_STIFF = 2
"""Where the scaled barrier Hessian exceeds this, `x` is so close to a bound other than 0 that its rounding
would change `s` by more than the rounding of its row. At a bound of 0 that Hessian is at most 1."""

_REFINEMENTS = 2
"""The number of steps of iterative refinement. Each multiplies the error by about `mu`."""


class Limits(NamedTuple):
    """The candidates for the end of the path."""

    answer: Point
    """A complementary pair in the user's units."""
    rays: list[Array]
    """Two scaled directions in the recession cone. The first is extrapolated and refined. The second is the
    iterate as it is, for a matrix so ill-conditioned that it does not show which entries of the ray are zero.
    That one serves once `q` is only rounding beside it."""
    diverges: Array
    """Whether the rays are worth a test."""


class _Face(NamedTuple):
    """A guess at which values are zero at the end of the path."""

    domain: Interval
    w: Array
    s_leads: Array
    """Where `x` is at its bound, or as near to it as its weight allows."""
    x_is_zero: Array
    s_is_zero: Array

    def project(self, point: Point) -> Point:
        """Set the guessed zeros, and make the pair complementary."""
        point = Point(jnp.where(self.x_is_zero, 0, point.x), jnp.where(self.s_is_zero, 0, point.s))
        return self.domain.rejoin(point, self.w, self.s_leads)


class _Goal(NamedTuple):
    """A point to refine: from `start`, towards `s = Mx + q` on the `face`."""

    face: _Face
    start: Point
    q: Array
    wanted: Array
    """The problems in which refinement is worth a solve."""


def extrapolate(system: NewtonSystem, predictor: Predictor) -> Limits:
    """Guess the face of an answer and of a ray from the predictor, and refine a point on each."""
    problem, iterate, zero = system.problem, system.iterate, jnp.zeros_like(system.hessian)
    towards_answer = mehrotra.moved(iterate, predictor.affine)
    towards_ray = mehrotra.moved(iterate, predictor.direction.iterate)
    extent, overshoot = norms(iterate.x, problem.domain.shrinkage(iterate, predictor.affine))
    diverges = (predictor.direction.tau < -_TAU_FALLS) | (extent > _FAR)
    # A QP's `x` and its duals may each run along a ray of their own, at different speeds.
    primal = problem.task.formulation.primal_variables(problem.task)
    ray_ratio = _VANISHES_IN_RAY * share(*(norm_by_block(primal, v.x) for v in (towards_ray, iterate)))
    answer_face = _guess_face(system, towards_answer, problem.domain, problem.w, _VANISHES)
    ray_face = _guess_face(system, towards_ray, problem.domain.recession_cone(), zero, ray_ratio)

    # A ray solves the problem with `tau = 0`, and so without `q`.
    answer, ray = _refine(
        system,
        _Goal(answer_face, towards_answer.point, problem.q, wanted=overshoot < _OVERSHOOT),
        _Goal(ray_face, towards_ray.point, zero, wanted=diverges),
    )
    rays = [ray.x, ray_face.domain.clip(iterate.x)]
    return Limits(problem.to_answer(answer, answer_face.s_leads), rays, diverges)


def _refine(system: NewtonSystem, *goals: _Goal) -> tuple[Point, ...]:
    """Iterative refinement of `s = Mx + q` on a face, for several points with the same solves."""
    problem, q = system.problem, jnp.stack([goal.q for goal in goals])
    # A right-hand side of zero costs a sparse system no solve.
    wanted = jnp.stack(
        [jnp.broadcast_to(goal.wanted & ~problem.domain.is_fixed, goal.q.shape) for goal in goals]
    )

    def improve(_: int, points: tuple[Point, ...]) -> tuple[Point, ...]:
        x, s = (jnp.stack(parts) for parts in zip(*points, strict=True))
        magnitude = problem.apply_magnitudes(jnp.abs(x)) + jnp.abs(q)
        residual = unless_rounding(problem.apply(x) + q - s, magnitude)
        changes = map(problem.domain.unless_fixed, system.solve(jnp.where(wanted, -residual, 0)))
        return tuple(
            goal.face.project(Point(x + dx, s - problem.domain.times_hessian(system.iterate, dx)))
            for goal, (x, s), dx in zip(goals, points, changes, strict=True)
        )

    first = tuple(goal.face.project(goal.start) for goal in goals)
    return lax.fori_loop(np.int32(0), np.int32(_REFINEMENTS), improve, first)


def _guess_face(
    system: NewtonSystem, predicted: Iterate, domain: Interval, w: Array, ratio: Array | float
) -> _Face:
    """Apply Tapia's indicator: a value is zero if `predicted` leaves less than `ratio` times it.

    `domain` and `w` are the problem's own for an answer. For a ray they are its recession cone and 0.
    """
    iterate = system.iterate
    slack_vanishes, dual_too = system.problem.domain.vanishing(iterate, predicted, ratio)
    is_stiff = (w > 0) & (system.hessian * system.local_scale**2 > _STIFF)
    # An entry that is zero already cannot shrink, and the solve gives it noise.
    noise = ROUNDING * epsilon(w) * jnp.sqrt(system.mu) * system.local_scale
    before, after = (domain.pooled(jnp.abs(v.x)) for v in (iterate, predicted))
    x_vanishes = (after < jnp.maximum(ratio * before, noise)) & ~slack_vanishes
    # A weight keeps `x` off its bounds, but a zero between them may be the answer.
    may_be_zero = (w == 0) | (domain.nearer_bound(jnp.zeros_like(w)).slack(jnp.zeros_like(w)) > 0)
    return _Face(domain, w, slack_vanishes | is_stiff, x_vanishes & may_be_zero, dual_too & (w == 0))
