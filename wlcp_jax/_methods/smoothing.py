"""The robust method's path for problems without a barrier: those with Coulomb's law or a nonlinear `F`.

It is a smoothing Newton method (Chen and Harker, 1993; Burke and Xu, 2000). The one unknown is `z = x - s`.
The smoothed projection splits it into a pair with the products `w + t^2`, and the path is where

    G(z, t) = F(x) + regularisation t^2 x - s = 0,        with F(x) = Mx + q for a linear problem.

Any `z` is a valid iterate, so there is no ratio test, and `F` is evaluated only within the bounds. Each
iteration makes one factorisation, and uses it for Newton's correction and for the path's tangent:

1. Both are extrapolated to `t = 0`, where zeros are exact. That candidate is tested, and so are two rays.
2. `t` is cut as far as the tangent keeps the iterate near the path.
3. If no cut does, a line search along the correction lowers `G`. If that fails too, `t` is raised, since a
   problem that is not monotone has fewer false minima the smoother it is.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import (
    divide,
    epsilon,
    euclidean,
    first_code,
    norm,
    norms,
    per_problem,
    select,
    some,
    while_loop,
)
from wlcp_jax._cones.points import Point
from wlcp_jax._methods.candidate import assess, keep_best
from wlcp_jax._methods.newton_system import solver, unless_rounding
from wlcp_jax._problem import certificates, scaling
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Outcome
from wlcp_jax._problem.termination import ROUNDING
from wlcp_jax._status import RUNNING, Status

_PULL = 0.01
"""The `regularisation` in `G`. It gives the path a point for each `t`, even if the problem
has no solution."""

_NEAR = 1.0
"""An iterate is near the path if the root mean square of `G` is at most this multiple of `t`."""

_CUTS = (0.01, 0.1, 0.3, 0.5, 0.7, 0.9)
_LENGTHS = 1.0, 0.5, 0.25, 0.1, 0.03, 0.01
"""`advance` first tries to multiply `t` by each of `_CUTS`, and then these step lengths at a fixed `t`."""

_DECREASE = 0.1
"""A step must gain this share of what the linear model promises."""

_RAISE = 10.0
"""The factor by which `t` grows after a line search that fails."""

_PATIENCE = 40
"""An attempt stalls after this many iterations in which `t` has not halved its least value."""

_VANISHES = 0.6
"""An entry is zero at the end of the path if the extrapolation leaves less than this share of it."""

_FAR = 100
"""The path may end in a ray once `x` is this many times the data."""

_DAMPING, _LEAST_DAMPING = 0.05, 32
"""As in the method of Levenberg and Marquardt, the diagonal of the Newton matrix gets `_DAMPING` times the
size of `G` over that of `x`, and `_LEAST_DAMPING` epsilons more. Where `M` is singular, a step would
otherwise leap along the null space."""

_NOISE = 4
"""Epsilons of a row's magnitude that the projection and the product leave in `G`."""


class Position(NamedTuple):
    """An iterate `(z, t)` in scaled units, with the pair into which `z` splits and the residual `G(z, t)`."""

    z: Array
    t: Array
    point: Point
    G: Array


class NewtonDirections(NamedTuple):
    """The two directions that one factorisation gives at a position."""

    correction: Array
    """Newton's step in `z` towards `G = 0`, at a fixed `t`."""
    tangent: Array
    """The tangent of the path, `dz / d log(t)`."""
    tangent_of_x: Array
    """`dx / d log(t)`, from which a ray is guessed."""
    magnitude: Array
    """The magnitude of each row, `|M||x| + |q| + |s|`, which sets the rounding in `G`."""


class _SmoothingState(NamedTuple):
    """The state that the loop carries from one iteration to the next."""

    position: Position
    scale_factors: Array
    """The units of `position`. Those of a nonlinear problem change at each iteration."""
    least_t: Array
    """The value of `t` at the last gain, which is a fall to under half of the value before."""
    idle_steps: Array
    """The number of iterations since that gain."""
    outcome: Outcome


def follow_path(given: Problem, z: Array, room: Array, outcome: Outcome, until_interior: Array) -> Outcome:
    """Make one attempt along the smoothing path, from `z` and `t = sqrt(room)`.

    `outcome`, `until_interior` and the statuses mean the same as in `path_following.follow_path`. No history
    is recorded.
    """
    eps = epsilon(z)

    def iterate(state: _SmoothingState) -> _SmoothingState:
        (problem, position), running = _rescaled(given, state), state.outcome.status == RUNNING
        t, x = position.t, position.point.x
        newton = linearise(problem, position)

        end = extrapolate(problem, position, newton, finds_zeros=state.outcome.iterations % 2 == 1)
        point = problem.domain.project(end, problem.w)
        answer = problem.to_answer(point, problem.s_is_larger(point))
        candidate = assess(problem.at_answer(answer.x), answer, x, is_barrier_gone=t * t < eps)
        outcome, extent = keep_best(state.outcome, candidate), norm(x)
        is_done = jnp.where(until_interior, outcome.interior, candidate.is_final)
        proof, certificate = _prove(problem, x, newton, wanted=running & (extent > _FAR))

        following = advance(problem, position, newton, wanted=running & ~is_done & (proof == RUNNING))

        has_gained = following.t < state.least_t / 2
        idle_steps = jnp.where(has_gained, 0, state.idle_steps + 1)
        # Once every row is nearly met, no tiny block is left that a smaller `t` would resolve.
        floor = jnp.where(candidate.backward_error <= problem.tol, eps * jnp.clip(extent, eps, 1), eps**2)
        stop = first_code(
            (is_done | (idle_steps > _PATIENCE) | ~(t > floor) | ~(extent < eps**-2), Status.STALLED),
            (outcome.iterations + 1 >= problem.task.max_iter, Status.MAX_ITERATIONS),
            otherwise=RUNNING,
        )
        outcome = outcome._replace(
            status=jnp.where(proof == RUNNING, stop, proof),
            iterations=outcome.iterations + 1,
            certificate=jnp.where(proof == RUNNING, outcome.certificate, certificate),
            # A path that has run off along a ray speaks against an answer that passes only normwise.
            usable=outcome.usable & ((outcome.residual <= problem.tol) | is_done | (extent * eps < 1)),
        )
        new = _SmoothingState(
            following,
            problem.scale_factors,
            jnp.where(has_gained, following.t, state.least_t),
            idle_steps,
            outcome,
        )
        return select(running, new, state)

    first = _SmoothingState(
        _start(given, z, jnp.sqrt(room)),
        given.scale_factors,
        per_problem(z, jnp.inf),
        per_problem(z, 0, jnp.int32),
        outcome,
    )
    return while_loop(lambda state: state.outcome.status == RUNNING, iterate, first, z.dtype).outcome


def _start(problem: Problem, z: Array, t: Array) -> Position:
    """The first position, at the scaled `z` and the smoothing `t`.

    A nonlinear `F` is known to be finite only at its start. So where `z` is within the bounds it is taken as
    `x`, and is shifted by the `s` that is complementary to it.
    """
    if not problem.task.formulation.is_linear:
        domain = problem.domain
        s = domain.project_complementary(
            Point(z, jnp.zeros_like(z)), _weights(problem, t), jnp.zeros_like(z, bool)
        ).s
        z = jnp.where(domain.nearer_bound(z).slack(z) > 0, z - s, z)
    return position_at(problem, z, t)


def _rescaled(given: Problem, state: _SmoothingState) -> tuple[Problem, Position]:
    """The problem and the position for this iteration. A linear problem is returned as it is.

    A nonlinear problem is linearised at each iterate and equilibrated anew, since the units that suit a far
    start soon mislead.
    """
    if given.task.formulation.is_linear:
        return given, state.position
    (x, s), factors = state.position.point, state.scale_factors
    task = given.task.formulation.linearised(
        given.task, given.task.domain.clip(x * given.data_norm * factors), is_answer=False
    )
    problem = scaling.by_ruiz(task, given.data_norm, factors)
    ratio = factors / problem.scale_factors
    return problem, position_at(
        problem, x * ratio - jnp.where(problem.domain.is_fixed, 0, s / ratio), state.position.t
    )


def _weights(problem: Problem, t: Array) -> Array:
    """The smoothed weights `w + t^2`, or 0 for a variable that is free or fixed."""
    return jnp.where(problem.domain.is_bounded & ~problem.domain.is_fixed, problem.w + t * t, 0)


def _pull(problem: Problem, x: Array, t: Array) -> Array:
    """The regularisation term of `G`, which is `_PULL t^2 x` except under Coulomb's law.

    There it acts on the dual, where it only adds to the curvature of the cones.
    """
    return -_PULL * t * t * problem.domain.from_dual(-x)


def position_at(problem: Problem, z: Array, t: Array) -> Position:
    """Split `z` by the smoothed projection, and evaluate `G(z, t)`."""
    point = problem.domain.project(z, _weights(problem, t))
    G = problem.image(point.x) + _pull(problem, point.x, t) - point.s
    return Position(z, t, point, problem.domain.unless_fixed(G))


def _distance(G: Array, magnitude: Array) -> Array:
    """The distance from the path: the root mean square of `G` without its rounding. It is NaN if `G` is."""
    return euclidean(jnp.where(jnp.abs(G) <= _NOISE * epsilon(G) * magnitude, 0, G)) / G.shape[1] ** 0.5


def linearise(problem: Problem, position: Position, damping: Array | float = 0.0) -> NewtonDirections:
    """Factor the Newton matrix, and solve for the correction and the tangent.

    `damping` is added to the diagonal, on top of the method's own.
    """
    _, t, (x, s), G = position
    domain, factors, weights = problem.domain, problem.scale_factors, _weights(problem, t)
    magnitude = domain.pooled(
        problem.apply_magnitudes(domain.pooled(jnp.abs(x))) + jnp.abs(problem.q) + jnp.abs(s)
    )
    system, frame, slope = domain.curvature(problem.matrix.system, position.point, weights)
    # A step that chased the rounding of large rows would never resolve a tiny one. Until only those are left,
    # it keeps that rounding, since to drop a part of `G` would take the rest out of the range of `M`.
    distance, (extent, largest) = _distance(G, magnitude), norms(x, magnitude)
    G = jnp.where(distance > epsilon(t) * largest, G, unless_rounding(G, _NOISE * magnitude))
    shift = _PULL * t * t + _DAMPING * distance / jnp.maximum(extent, 1) + _LEAST_DAMPING * epsilon(t)
    shift += damping

    # There are two right-hand sides. The correction removes `G`. The tangent removes what `G` gains with
    # `log(t)` at a fixed `x`, through the regularisation and through the change of `s` with its weight.
    gains = jnp.stack([G, 2 * _pull(problem, x, t)])
    sides = jnp.stack([-gains[0], divide(2 * t * t * s, weights) - gains[1]])
    dx = domain.unless_fixed(solver(system, frame, slope + shift, factors)(sides)[0])

    # `ds` is taken from the linear equations, since near a bound only they give it accurately.
    ds = problem.apply(dx) + gains
    dz = (1 - shift[None]) * dx - (ds if frame is None else frame.right(frame.left(ds)))
    dz = jnp.where(domain.is_bounded & ~domain.is_fixed, dz, dx)
    return NewtonDirections(dz[0], dz[1], dx[1], magnitude)


def extrapolate(problem: Problem, position: Position, newton: NewtonDirections, finds_zeros: Array) -> Array:
    """Estimate the `z` at the end of the path, where `t = 0`.

    Most entries approach their limits as `t^2`, so the end is half the tangent away. At a kink they go as
    `t`, and a half of them is left. That shows them to be zero, as in `extrapolation`. But an entry that
    drifts among many answers may fall as fast, so the robust method sets `finds_zeros` only for every
    second candidate.
    """
    domain, z = problem.domain, position.z + newton.correction - newton.tangent / 2
    least = jnp.maximum(_VANISHES * domain.pooled(jnp.abs(position.z)), ROUNDING * epsilon(z) * position.t)
    is_empty = newton.magnitude == jnp.abs(position.point.s)  # such a row leaves its `x` to the barrier
    is_zero = (domain.pooled(jnp.abs(z)) < least) | (is_empty & (domain.pooled(jnp.abs(problem.q)) == 0))
    return jnp.where(is_zero & (problem.w == 0) & finds_zeros, 0, z)


def _prove(problem: Problem, x: Array, newton: NewtonDirections, wanted: Array) -> tuple[Array, Array]:
    """Look for a certificate in the `wanted` problems, as `certificates.find` does. A nonlinear one has none.

    Along a ray `x` grows as `1 / t^2`. Its tangent is free of the part that stays bounded, so it is the
    better ray and is tried before `x` itself.
    """
    if not problem.task.formulation.is_linear:
        return per_problem(x, RUNNING, jnp.int32), jnp.zeros_like(x)

    def search() -> tuple[Array, Array]:
        grows = problem.domain.pooled(jnp.abs(x)) > jnp.sqrt(norm(x))
        rays = [problem.domain.clip_to_rays(jnp.where(grows, v, 0)) for v in (-newton.tangent_of_x, x)]
        return certificates.find(problem, rays, wanted)

    return lax.cond(some(wanted), search, lambda: (per_problem(x, RUNNING, jnp.int32), jnp.zeros_like(x)))


def advance(problem: Problem, old: Position, newton: NewtonDirections, wanted: Array) -> Position:
    """Move each `wanted` problem to its next position, which is the first acceptable one of these trials:

    1. Each cut of `t`, with a step along the correction and the tangent. It must end near the path.
    2. Each length of the correction at the same `t`. It must lower `G` enough.
    3. A larger `t` at the same `z`, which is always accepted.
    """
    trials = [(cut, 1) for cut in _CUTS] + [(1, length) for length in _LENGTHS] + [(_RAISE, 0)]
    table, before = jnp.array(trials, old.z.dtype), _distance(old.G, newton.magnitude)

    def attempt(carry: tuple[Position, Array, Array]) -> tuple[Position, Array, Array]:
        chosen, searching, number = carry
        cut, length = table[number]
        z = old.z + jnp.where(length > 0, length * (newton.correction + (cut - 1) * newton.tangent), 0)
        new = position_at(problem, z, cut * old.t)
        goal = jnp.where(cut < 1, _NEAR * new.t, (1 - _DECREASE * length) * before)
        will_do = (_distance(new.G, newton.magnitude) <= goal) | (cut > 1)
        return select(searching & will_do, new, chosen), searching & ~will_do, number + 1

    return lax.while_loop(lambda carry: some(carry[1]), attempt, (old, wanted, jnp.int32(0)))[0]
