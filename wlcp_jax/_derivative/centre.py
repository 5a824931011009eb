"""The end of the central path along which all zero weights fall evenly to 0.

If a problem has many answers, that path ends at their analytic centre, and not at the answer that some method
found. This module follows it from a weight `t` as large as the data, until it has all but arrived.

The unknown is the change of `x` from the given answer, which is taken to be exact. That spares the residuals
the rounding of `Mx + q`, so `t` can fall far below it.

Near its end, each slack goes as `t` to the power 0 if it stays positive, 1 if its dual does, and 1/2 at a
kink. How far the measured exponents are from those says how far the end is, in each pair's own scale.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, generic_vector, norms, per_problem, select, while_loop
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Iterate, Point, Sides
from wlcp_jax._methods import mehrotra
from wlcp_jax._methods.newton_system import NewtonSystem, unless_rounding
from wlcp_jax._problem.problem import Problem

_FRACTION, _CUT, _MAX_STEPS = 0.99, 0.02, 200
"""A step goes this share of the way to the boundary, and aims at no less than this share of `t`. Twenty to
forty are usual, and a block that is `1e-12` times the rest takes fifty more."""

_NEAR_PATH = 0.5
"""`t` is cut once the iterate is off the path by less than this share of its distance from the end. A step
that cuts `t` hardly moves it along a set of answers, so centring has steps of its own."""

_NOISE_MARGIN = 4
"""An error within this many times the effect of rounding cannot be made smaller."""

_USABLE_ERROR = 5e-3
"""A path that rounding stops with a larger error gives no derivative. This keeps that within about 1%."""

_ESCAPED, _SUSPECT, _NOISY = -0.75, -0.25, 0.03
"""A variable has escaped if it grows to `eps ** -0.75` times the answer's scale; or to `eps ** -0.25` times,
if rounding then moves the iterate by this share."""

_ESCAPES_TOGETHER, _MAX_ESCAPES = 1 / 16, 8
"""Those within this share of the largest are taken to lie on the same ray. Each ray costs a new start."""


class Centre(NamedTuple):
    """A point close to the end of the path, in scaled units."""

    domain: Interval
    """Of the change of `x`."""
    iterate: Iterate
    t: Array
    local_scale: Array
    """That of the last Newton system."""
    exponents: Sides
    """For each slack, `d log(slack) / d log(t)`."""
    noise: Array
    """The share by which rounding and the last Newton step leave the iterate in doubt."""
    error: Array
    """That, or the distance of the exponents from their limits if it is larger."""
    steps: Array
    running: Array
    escaped: Array

    @property
    def is_found(self) -> Array:
        return (self.error <= _USABLE_ERROR) & ~self.escaped


def find(problem: Problem, answer: Point) -> Centre:
    """`problem` is in the change of `x`, so its `q` is the `s` of the scaled `answer`.

    Positive weights need a strictly feasible point. Without one, some `x[i]` or `s[i]` grows without limit,
    since its partner is zero at every feasible point. That pair is then stated as an equality, which has no
    weight, and the path starts again.
    """

    def follow_again(carry: tuple[Centre, Array]) -> tuple[Centre, Array]:
        old, starts = carry
        domain = _without_escaped(old, answer, wanted=starts > 0)
        new = _follow(replace(problem, domain=domain), answer, _start(problem, domain, old.escaped))
        return select(old.escaped, new, old), starts + 1

    wanted = per_problem(problem.q, True, bool)
    first = _start(problem, problem.domain, wanted)._replace(escaped=wanted), per_problem(problem.q, 0)
    return while_loop(lambda c: c[0].escaped & (c[1] <= _MAX_ESCAPES), follow_again, first, problem.q.dtype)[
        0
    ]


def limits_of(exponents: Sides) -> Sides:
    return tuple(jnp.clip(jnp.round(2 * exponent) / 2, 0, 1) for exponent in exponents)


def _start(problem: Problem, domain: Interval, running: Array) -> Centre:
    one, false = per_problem(problem.q, 1), per_problem(problem.q, False, bool)
    iterate = domain.interior(-problem.q, jnp.where(problem.w > 0, problem.w, one))
    exponents = domain.on_each_side(jnp.zeros_like(problem.q))
    return Centre(
        domain, iterate, one, jnp.ones_like(problem.q), exponents, one, one, 0 * one, running, false
    )


def _follow(problem: Problem, answer: Point, first: Centre) -> Centre:
    domain, eps = problem.domain, epsilon(problem.q)
    generic = generic_vector(problem.q.shape[1], problem.q.dtype)[None]

    def step(old: Centre) -> Centre:
        iterate, t = old.iterate, old.t
        system = NewtonSystem.factor(problem, iterate, t, old.local_scale)
        residual = unless_rounding(problem.residual(*iterate.point), system.row_magnitude)
        falling = domain.on_each_side(jnp.where(problem.w > 0, 0, t))
        weights = domain.on_each_side(jnp.where(problem.w > 0, problem.w, t))
        equations = [
            (tuple(w - product for w, product in zip(weights, iterate.products, strict=True)), residual),
            (falling, 0 * residual),
            (tuple(0 * v for v in falling), eps * system.row_magnitude * generic),
        ]
        to_path, tangent, by_rounding = mehrotra.newton_directions(domain, iterate, system.solve, equations)

        exponents = tuple(d / slack for d, slack in zip(tangent.slacks, iterate.slacks, strict=True))
        off_path, rounding, distance, growth = norms(
            _relative_size(domain, iterate, to_path),
            _relative_size(domain, iterate, by_rounding),
            _distance_from_limits(problem, exponents),
            jnp.maximum(*_growth(domain, iterate, answer)),
        )
        floor = _NOISE_MARGIN * jnp.maximum(rounding, _NOISE_MARGIN * eps)
        is_far = distance > jnp.maximum(floor, eps**0.5)
        has_arrived = ~is_far & (off_path <= floor)
        escaped = (growth > eps**_ESCAPED) | ((growth > eps**_SUSPECT) & (rounding > _NOISY))
        running = ~has_arrived & ~escaped & (old.steps < _MAX_STEPS) & jnp.isfinite(off_path)

        is_near = off_path < _NEAR_PATH * jnp.minimum(distance, 1)
        # The distance falls with `t` as fast as rounding grows, so the two meet at this share of it.
        cut = jnp.where(is_far & is_near, jnp.maximum(jnp.sqrt(rounding / distance), _CUT), 1)
        direction = mehrotra.moved(to_path, tangent, cut - 1)
        (shrinkage,) = norms(domain.shrinkage(iterate, direction))
        length = _FRACTION / jnp.maximum(shrinkage, _FRACTION)
        moved = domain.reconciled(mehrotra.moved(iterate, direction, length)), t * (1 + length * (cut - 1))
        noise = jnp.maximum(off_path, rounding)
        new = Centre(
            domain,
            *select(running, moved, (iterate, t)),
            local_scale=system.local_scale,
            exponents=exponents,
            noise=noise,
            error=jnp.maximum(noise, distance),
            steps=old.steps + 1,
            running=running,
            escaped=escaped,
        )
        return select(old.running, new, old)

    return while_loop(lambda centre: centre.running, step, first, problem.q.dtype)


def _relative_size(domain: Interval, iterate: Iterate, direction: Iterate) -> Array:
    backwards = mehrotra.moved(direction, direction, -2.0)
    return jnp.maximum(domain.shrinkage(iterate, direction), domain.shrinkage(iterate, backwards))


def _distance_from_limits(problem: Problem, exponents: Sides) -> Array:
    """A slack or a dual that is positive in the given answer is so at the centre too."""
    distance, domain = jnp.zeros_like(problem.q), problem.domain
    for present, bound, exponent, limit in zip(
        domain.sides, domain.bounds, exponents, limits_of(exponents), strict=True
    ):
        limit = jnp.where(bound != 0, 0, jnp.where(problem.q != 0, 1, limit))
        distance = jnp.maximum(distance, jnp.where(present, jnp.abs(exponent - limit), 0))
    return distance


def _growth(domain: Interval, iterate: Iterate, answer: Point) -> Point:
    """Of `x` and of `s` in each pair, as a multiple of the answer's or of the unit, whichever is larger."""
    is_pair = domain.is_bounded & ~domain.is_fixed
    return Point(
        *(
            jnp.where(is_pair, jnp.abs(new) / jnp.maximum(jnp.abs(old), 1), 0)
            for new, old in zip(iterate.point, answer, strict=True)
        )
    )


def _without_escaped(centre: Centre, answer: Point, wanted: Array) -> Interval:
    """An `x[i]` that has escaped becomes free, and one whose `s[i]` has becomes fixed."""
    growth = _growth(centre.domain, centre.iterate, answer)
    least = _ESCAPES_TOGETHER * jnp.maximum(*norms(*growth))
    is_free, is_fixed = (wanted & (v > least) for v in growth)
    return Interval(
        *(
            jnp.where(is_fixed, 0, jnp.where(is_free, infinity, bound))
            for bound, infinity in zip(centre.domain.bounds, (-jnp.inf, jnp.inf), strict=True)
        )
    )
