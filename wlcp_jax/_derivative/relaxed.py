"""Finds the active set that a problem with many answers has once its bounds are relaxed a little.

Let each unweighted pair have `x >= -room` and `s >= -room`. That problem has an interior, and its answer is
next to the given answers with the least `x` and `s`: in a QP, next to the least duals. Rows that were
dependent have come apart there.

The given answer is inside the relaxed bounds, so an interior-point method can start from it. The unknown is
the change of `x`, which leaves no residual to compute, and so no rounding of `Mx + q` to hide the `room`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, norm, per_problem, rigid, select, totals, while_loop
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Iterate, Point
from wlcp_jax._derivative import round_cones
from wlcp_jax._derivative.active_set import MAX_STEPS, SIGMA, STAYS, ActiveSet
from wlcp_jax._derivative.newton import NewtonMatrix
from wlcp_jax._methods import mehrotra
from wlcp_jax._methods.mehrotra import FRACTION
from wlcp_jax._methods.newton_system import LINEAR_FAILURE, solver
from wlcp_jax._problem.problem import Problem
from wlcp_jax._systems.rotated import Rotated

_ROOM_EXPONENT = 0.75
"""A pair's room is `eps ** 0.75` of its own size.

Any more would close the small slacks of rows with large terms. Any less would be lost in the regularisation.
"""

_END_EXPONENT = 0.6
"""The path ends once the products are `eps ** 0.6` of their first values, before rounding blurs the steps.

Forces that differ by less than that share count as tied.
"""

_REGULARISATION = 2
"""The epsilons on the diagonal. The usual number would compete with the room in float32."""

_SWEEPS = 3
"""Each sweep of `_own_sizes` reaches one step further among rows whose terms are all zero."""


class RelaxedSet(NamedTuple):
    """The active set of the relaxed problems of a chunk."""

    x_moves: Array
    direction: Array | None
    """With cones, the new axes of those whose `x` has come to the surface; see `round_cones.turn`."""

    @staticmethod
    def unchanged(x_moves: Array, newton: NewtonMatrix) -> "RelaxedSet":
        has_cones = isinstance(newton.matrix.system, Rotated)
        return RelaxedSet(x_moves, jnp.zeros_like(newton.d) if has_cones else None)


class _RelaxedPath(NamedTuple):
    """The state of the interior-point iteration, for a chunk."""

    iterate: Iterate
    x_moves: Array
    """True where the last step indicates that the variable stays off its bounds at the end of the path."""
    running: Array
    steps: Array


def find(problem: Problem, point: Point, active: ActiveSet, diagonal: Array, wanted: Array) -> RelaxedSet:
    """Find the relaxed active sets of a chunk. Those that are not `wanted` are left as `active` has them.

    `point` is the given answer and `diagonal` the `d` of its Newton matrix, in the scaled units of `problem`.
    The path shrinks all the products of the start by one factor, so it is centred however much they differ.
    """
    system, eps = problem.matrix.system, epsilon(point.x)
    size = _own_sizes(problem, active)
    # In this unit each pair's two sizes are equal, which keeps the regularisation below every room.
    unit, room = jnp.sqrt(size.x) / jnp.sqrt(size.s), Point(*(eps**_ROOM_EXPONENT * v for v in size))
    domain, start = _relax(problem, point, active, room)
    if isinstance(system, Rotated):
        domain, start = round_cones.restate(system.frame, active, domain, start)
    first_products = domain.heads_only(domain.products(start))
    pair_counts = mehrotra.count_of_pairs(domain, point.x)

    def step(old: _RelaxedPath) -> _RelaxedPath:
        iterate, both = old.iterate, list(zip(domain.products(old.iterate), first_products, strict=True))
        # The mean share of their first values that the products have kept.
        share = divide(*totals(jnp.asarray(sum(divide(now, then) for now, then in both)), pair_counts))
        d = jnp.where(domain.is_bounded, domain.barrier_hessian(iterate), diagonal)
        d = jnp.minimum(d * unit * unit + _REGULARISATION * eps, rigid(d))
        solve = solver(*domain.along_barrier(system, iterate), d, unit * problem.scale_factors)
        changes = tuple(SIGMA * share * then - now for now, then in both)
        (dx,), (error,) = solve((unit * domain.dual_shift(iterate, changes))[None])
        direction = domain.direction(iterate, unit * dx, changes)
        length = FRACTION / jnp.maximum(norm(domain.shrinkage(iterate, direction)), FRACTION)
        # The indicator compares the iterate with the full step, not with the damped one.
        is_held = domain.vanishing(iterate, mehrotra.moved(iterate, direction), STAYS)[0]
        is_sound = old.running & (length > 0) & (error < LINEAR_FAILURE)
        return _RelaxedPath(
            iterate=select(is_sound, mehrotra.moved(iterate, direction, length), iterate),
            x_moves=jnp.where(is_sound & domain.is_bounded, ~is_held, old.x_moves),
            running=is_sound & (share > eps**_END_EXPONENT) & (old.steps < MAX_STEPS),
            steps=old.steps + 1,
        )

    path = _RelaxedPath(start, active.x_moves, wanted, per_problem(point.x, 0))
    end, x_moves, *_ = while_loop(lambda path: path.running, step, path, point.x.dtype)
    if isinstance(domain, round_cones.PartlyRound):
        return RelaxedSet(x_moves, domain.direction_of_held(end, x_moves))
    return RelaxedSet(x_moves, None)


def _own_sizes(problem: Problem, active: ActiveSet) -> Point:
    """Return a size for each `x[i]` and `s[i]` that does not depend on units, and is not zero.

    That of `x[i]` is about the change which would match the terms of some row. That of `s[i]` is the
    magnitude of its row, or if that is zero, what it would be with every variable at its own size.
    """
    factors = problem.scale_factors
    magnitude = factors * active.row_magnitude / problem.data_norm
    magnitude = jnp.where(magnitude > epsilon(magnitude) ** 2, magnitude, 0)  # or products would underflow

    def sweep(_: int, old: Point) -> Point:
        x = divide(1.0, factors * problem.magnitudes.apply_transposed(divide(factors, old.s)))
        return Point(x, jnp.where(old.s > 0, old.s, problem.apply_magnitudes(x)))

    sizes = lax.fori_loop(0, _SWEEPS, sweep, Point(magnitude, magnitude))
    return Point(*(round_cones.pooled(problem, jnp.where(v > 0, v, 1)) for v in sizes))


def _relax(problem: Problem, point: Point, active: ActiveSet, room: Point) -> tuple[Interval, Iterate]:
    """Return the relaxed bounds on the change of `x`, and the iterate at which that change is zero.

    Only the pairs whose weight `falls` get bounds. The others keep their part in the Newton matrix.
    """
    slack = jnp.where(active.paired & active.x_moves, problem.domain.slack_and_dual(point, problem.w)[0], 0)
    s = jnp.where(active.paired & ~active.x_moves, point.s, 0)
    slack, s = round_cones.along_axes(problem, (slack, s))
    lower, upper = problem.domain.relative_to(point.x, slack).bounds
    below, above = (jnp.where(active.falls, distance + room.x, jnp.inf) for distance in (-lower, upper))
    slacks = tuple(jnp.where(distance < jnp.inf, distance, 1) for distance in (below, above))
    duals = tuple(jnp.where(v < jnp.inf, jnp.maximum(d, 0) + room.s, 0) for v, d in ((below, s), (above, -s)))
    return Interval(-below, above), Iterate(slacks, duals, jnp.zeros_like(s))
