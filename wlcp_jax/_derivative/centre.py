"""Finds the end of the central path along which all zero weights fall evenly to 0.

If a problem has many answers, that path ends at their analytic centre, and not at the answer that some method
found. This module gives every zero weight the value `t`, and follows the path from a `t` as large as the data
until it has all but arrived. A step that reduces `t` is called a *cut*.

The unknown is the change of `x` from the given answer, which is taken to be exact. The residuals are then
free of the rounding error of `Mx + q`, so `t` can fall far below that error.

Near the end of the path, each slack is proportional to a power of `t`. The exponent is 0 if the slack stays
positive, 1 if its dual does, and 1/2 at a kink. The *distance* of the measured exponents from those limits
says how far away the end is, in each pair's own scale.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import (
    divide,
    epsilon,
    every,
    generic_vector,
    norm,
    norms,
    per_problem,
    select,
    while_loop,
)
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Iterate, Sides
from wlcp_jax._methods import mehrotra
from wlcp_jax._methods.newton_system import NewtonSystem, unless_rounding
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.termination import ROUNDING
from wlcp_jax._systems.refinement import REGULARISATION

_FRACTION, _CUT, _MAX_STEPS = 0.99, 0.02, 300
"""The fraction to the boundary, the least factor by which a cut multiplies `t`, and the limit on steps.

About twenty steps are usual, and a block that is `1e-12` times the rest takes up to a hundred more.
"""

_NEAR_PATH = 0.5
"""`t` is cut once the iterate is off the path by less than this share of its distance from the end.

A step that cuts `t` hardly moves the iterate along a set of answers, so centring has steps of its own.
"""

_AFFORDABLE_NOISE, _STAGNANT, _NEAR_END = 1.5e-3, 0.8, 2e-3
"""These relax the goal for the distance from `sqrt(eps)` to `_NEAR_END`.

Among many answers, rounding moves the iterate ever more as `t` falls. The goal is relaxed once that relative
movement exceeds `_AFFORDABLE_NOISE`, or once a cut leaves more than the share `_STAGNANT` of the distance.
"""

_CURVATURE = 6
"""A derivative may be this many times as far from its limit as the exponents are."""

_USABLE_ERROR = 4e-3
"""If rounding stops the path at a larger estimated error than this, there is no derivative.

The true error has been up to twice this.
"""

_RAY_ROUNDING, _RAY_EXPONENT, _MAX_RAYS = 8, 0.75, 16
"""The tolerance of the test for a ray, and the most rays that are removed.

A ray must satisfy each row to `8 * eps ** 0.75` of the row's magnitude. Each ray that is found
costs a new start of the path.
"""


class Centre(NamedTuple):
    """The state of the path-following, and in the end a point close to the analytic centre.

    It is in scaled units. Vectors have shape `(batch, n)`, and numbers `(batch, 1)`.
    """

    domain: Interval
    """The bounds on the change of `x`, after any pairs without an interior have been made equalities."""
    iterate: Iterate
    t: Array
    """The value that the zero weights have at this point of the path."""
    local_scale: Array
    """The scale factors from which the next `NewtonSystem` is equilibrated."""
    exponents: Sides
    """For each slack, `d log(slack) / d log(t)`."""
    noise: Array
    """The relative amount by which the iterate is off the path or is moved by rounding, whichever is more."""
    distance: Array
    """The largest distance of an exponent from its limit."""
    distance_at_cut: Array
    """The value of `distance` when `t` was last cut."""
    softest: Array
    """The change of `x` that rounding brings about most easily, as far as the last step showed."""
    heading: Array
    """The last Newton step of `x` towards the path."""
    steps: Array
    running: Array
    escaped: Array
    """Whether the iterate has run off along a ray, so that the path must start again; see `find`."""

    @property
    def is_found(self) -> Array:
        """Whether the point is close enough to the end of the path to give a derivative."""
        error = jnp.maximum(self.noise, _extrapolation_error(self.exponents, self.distance))
        return (error <= _USABLE_ERROR) & ~self.escaped


def find(problem: Problem) -> Centre:
    """Follow the path to its end, for a chunk.

    `problem` must be stated in the change of `x` from the given answer, so that its `q` is the answer's `s`.

    The path makes every weight positive, which needs a strictly feasible point. Without one, some `x[i]` or
    `s[i]` grows without limit, since its partner is zero at every feasible point. That pair is then restated
    as an equality, which has no weight, and the path starts again.

    Rounding, or the limits on steps and rays, may end the path early, so check `Centre.is_found`.
    """

    def follow_again(carry: tuple[Centre, Array]) -> tuple[Centre, Array]:
        old, starts = carry
        domain = _find_ray(replace(problem, domain=old.domain), old.iterate.x, old.heading)[0]
        domain = select(starts > 0, domain, old.domain)
        new = _follow(replace(problem, domain=domain), _start(problem, domain, old.escaped))
        return select(old.escaped, new, old), starts + 1

    # Every problem is marked as escaped, so that the loop makes the first start too, and `_follow` is
    # compiled once. That turn ignores what `_find_ray` returns.
    wanted = per_problem(problem.q, True, bool)
    first = _start(problem, problem.domain, wanted)._replace(escaped=wanted), per_problem(problem.q, 0)
    return while_loop(lambda c: c[0].escaped & (c[1] <= _MAX_RAYS), follow_again, first, problem.q.dtype)[0]


def limits_of(exponents: Sides) -> Sides:
    """Round each exponent to the nearest of its possible limits, which are 0, 1/2 and 1."""
    return tuple(jnp.clip(jnp.round(2 * exponent) / 2, 0, 1) for exponent in exponents)


def _extrapolation_error(exponents: Sides, distance: Array) -> Array:
    """Estimate the relative error of a derivative that is extrapolated from this point to `t = 0`.

    Extrapolation squares the error, but at a kink it does no better than halve it.
    """
    is_smooth = every(jnp.all(jnp.stack(limits_of(exponents)) != 0.5, axis=0))
    error = _CURVATURE * distance
    return jnp.where(is_smooth, error**2, error)


def _start(problem: Problem, domain: Interval, running: Array) -> Centre:
    """Return the first iterate, at `t = 1`. Its products equal their weights, but it need not be feasible."""
    one, false = per_problem(problem.q, 1), per_problem(problem.q, False, bool)
    # This keeps the given answer's `x - s`, since there the change of `x` is 0 and `s = q`.
    iterate = domain.interior(-problem.q, jnp.where(problem.w > 0, problem.w, one))
    exponents = domain.on_each_side(jnp.zeros_like(problem.q))
    return Centre(
        domain=domain,
        iterate=iterate,
        t=one,
        local_scale=jnp.ones_like(problem.q),
        exponents=exponents,
        noise=one,
        distance=one,
        distance_at_cut=0 * one,  # so the goal cannot count as met before the first cut
        softest=one * generic_vector(problem.q.shape[1], one.dtype)[None],
        heading=jnp.zeros_like(problem.q),
        steps=0 * one,
        running=running,
        escaped=false,
    )


def _follow(problem: Problem, first: Centre) -> Centre:
    """Take Newton steps along the path, until each problem arrives, finds a ray or has to give up.

    Each step solves for three directions with one factorisation: the step back to the path at the present
    `t`, the tangent of the path in `log(t)`, and the response to a residual as large as rounding. The tangent
    gives the exponents, and the response estimates the noise.
    """
    domain, eps = problem.domain, epsilon(problem.q)

    # Equal rounding errors in two equal rows would not show the direction in which those trade their forces.
    uneven = 1 + generic_vector(problem.q.shape[1], problem.q.dtype)[None] / 2

    def step(old: Centre) -> Centre:
        iterate, t = old.iterate, old.t
        system = NewtonSystem.factor(problem, iterate, t, old.local_scale)
        residual = unless_rounding(problem.residual(*iterate.point), system.row_magnitude)
        residual += _pull_on_free_variables(system)
        falling = domain.on_each_side(jnp.where(problem.w > 0, 0, t))
        weights = domain.on_each_side(jnp.where(problem.w > 0, problem.w, t))
        magnitude = uneven * (system.row_magnitude + problem.apply_magnitudes(jnp.abs(old.softest)))
        equations = [
            (tuple(w - product for w, product in zip(weights, iterate.products, strict=True)), residual),
            (falling, 0 * residual),
            (tuple(0 * v for v in falling), eps / 2 * jnp.where(old.softest < 0, -magnitude, magnitude)),
        ]
        to_path, tangent, by_rounding = mehrotra.newton_directions(domain, iterate, system.solve, equations)

        exponents = tuple(d / slack for d, slack in zip(tangent.slacks, iterate.slacks, strict=True))
        off_path, rounding, distance = norms(
            _relative_size(domain, iterate, to_path),
            _relative_size(domain, iterate, by_rounding),
            _distance_from_limits(problem, exponents),
        )
        floor = jnp.maximum(rounding, ROUNDING * eps)
        is_far = _is_worth_a_cut(exponents, distance, old.distance_at_cut, rounding, floor)
        has_arrived = ~is_far & (off_path <= floor)
        escaped = _find_ray(problem, iterate.x, to_path.x)[1]
        running = ~has_arrived & ~escaped & (old.steps < _MAX_STEPS) & jnp.isfinite(off_path)

        is_near = off_path < _NEAR_PATH * jnp.minimum(distance, 1)
        cut = jnp.where(is_far & is_near, jnp.clip(rounding / (2 * _AFFORDABLE_NOISE), _CUT, 0.5), 1)
        direction = mehrotra.moved(to_path, tangent, cut - 1)
        (shrinkage,) = norms(domain.shrinkage(iterate, direction))
        length = _FRACTION / jnp.maximum(shrinkage, _FRACTION)
        moved = domain.reconciled(mehrotra.moved(iterate, direction, length)), t * (1 + length * (cut - 1))
        new = Centre(
            domain,
            *select(running, moved, (iterate, t)),
            local_scale=_next_scale(system),
            exponents=exponents,
            noise=jnp.maximum(off_path, rounding),
            distance=distance,
            distance_at_cut=jnp.where(cut < 1, distance, old.distance_at_cut),
            softest=jnp.where(domain.is_bounded, divide(by_rounding.x, rounding), 0),
            heading=to_path.x,
            steps=old.steps + 1,
            running=running,
            escaped=escaped,
        )
        return select(old.running, new, old)

    return while_loop(lambda centre: centre.running, step, first, problem.q.dtype)


def _pull_on_free_variables(system: NewtonSystem) -> Array:
    """A residual whose Newton step takes back what free variables have moved along a null space.

    The duals of redundant equalities drift there in the first steps. Their terms would then set the rounding
    and the regularisation of every row for the rest of the path. This is the regularisation times `x`, so
    along any other direction it has an effect only once `t` is tiny, and it is dropped before that.
    """
    x, eps = system.iterate.x, epsilon(system.mu)
    pull = REGULARISATION * eps * x / system.local_scale / system.local_scale
    return jnp.where(~system.problem.domain.is_bounded & (system.mu > eps**0.5), pull, 0)


def _is_worth_a_cut(exponents: Sides, distance: Array, at_cut: Array, rounding: Array, floor: Array) -> Array:
    """Whether a smaller `t` would give a better derivative. `at_cut` is the distance at the last cut."""
    is_noisy = rounding > _AFFORDABLE_NOISE
    goal = jnp.where(is_noisy | (distance > _STAGNANT * at_cut), _NEAR_END, epsilon(distance) ** 0.5)
    # A large `t` holds `x` at the centre of the whole feasible set. There the distance is small, but grows.
    has_met_goal = distance <= jnp.minimum(2 * at_cut, goal)
    # Rounding and the regularisation each put an error into the exponents that no cut takes away.
    is_at_floor = distance <= jnp.maximum(2 * floor, jnp.minimum(2 * REGULARISATION * rounding, _NEAR_END))
    # A further cut would add more noise than it takes away of the error, and might leave no derivative.
    would_lose = is_noisy & (distance < at_cut) & (_extrapolation_error(exponents, distance) <= _USABLE_ERROR)
    return ~(has_met_goal | is_at_floor | would_lose)


def _next_scale(system: NewtonSystem) -> Array:
    """Return the scale factors from which the next Newton system is equilibrated.

    An LP's matrix is unchanged if its primal scale grows as its dual scale shrinks, and a problem in the
    change of `x` has no data to settle that choice. So each pair's scale is drawn, by a geometric mean,
    towards the one at which its slack equals its dual.
    """
    scale, hessian = system.local_scale, system.hessian
    # A free variable may stand still along the path, by symmetry, and so never show its own size. It is drawn
    # towards the scale at which the entries of its row add up to 1.
    by_row = divide(1.0, system.problem.apply_magnitudes(scale), scale)
    own = jnp.where(hessian > 0, lax.rsqrt(jnp.where(hessian > 0, hessian, 1)), by_row)
    return jnp.sqrt(scale) * jnp.sqrt(own)


def _relative_size(domain: Interval, iterate: Iterate, direction: Iterate) -> Array:
    """Return, for each variable, the largest relative change that `direction` makes in a slack or a dual."""
    backwards = mehrotra.moved(direction, direction, -2.0)
    return jnp.maximum(domain.shrinkage(iterate, direction), domain.shrinkage(iterate, backwards))


def _distance_from_limits(problem: Problem, exponents: Sides) -> Array:
    """Return, for each variable, how far the exponents of its slacks are from their limits.

    A slack or a dual that is positive in the given answer is positive at the centre too, which fixes the
    limit at 0 or 1. For the other pairs the nearest limit is taken.
    """
    distance, domain = jnp.zeros_like(problem.q), problem.domain
    for present, bound, exponent, limit in zip(
        domain.sides, domain.bounds, exponents, limits_of(exponents), strict=True
    ):
        limit = jnp.where(bound != 0, 0, jnp.where(problem.q != 0, 1, limit))
        distance = jnp.maximum(distance, jnp.where(present, jnp.abs(exponent - limit), 0))
    return distance


def _find_ray(problem: Problem, change: Array, heading: Array) -> tuple[Interval, Array]:
    """Look for a ray along which the answers go on for ever, which shows that some pairs have no interior.

    The direction is the `heading`, in the entries whose `change` has become large. It is much closer to a ray
    than the change itself, and so tells one from a set of answers that is merely long.

    An `x[i]` that grows along the ray becomes free, and one whose `s[i]` grows becomes fixed. Returns the
    intervals with those changes, and whether the direction is indeed a ray.
    """
    domain = problem.domain
    is_large = (jnp.abs(change) > jnp.sqrt(norm(change))) & (problem.q == 0)
    ray = domain.recession_cone().clip(jnp.where(is_large, heading, 0))
    image = problem.apply(ray)
    rounding = _RAY_ROUNDING * epsilon(ray) ** _RAY_EXPONENT * problem.apply_magnitudes(jnp.abs(ray))
    image = jnp.where(jnp.abs(image) > rounding, domain.unless_fixed(image), 0)
    allowed = jnp.where(ray == 0, domain.clip_to_normal_cone(jnp.zeros_like(ray), image), 0)
    is_free, is_fixed = domain.is_bounded & (ray != 0), allowed != 0
    bounds = (
        jnp.where(is_fixed, 0, jnp.where(is_free, infinity, bound))
        for bound, infinity in zip(domain.bounds, (-jnp.inf, jnp.inf), strict=True)
    )
    return Interval(*bounds), every(image == allowed) & ~every(~is_free & ~is_fixed)
