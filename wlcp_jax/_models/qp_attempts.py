"""The solves that one QP may need. Most need only the second.

1. Without its far bounds, if it has any. They often stand for no bound, and would swamp the data.
2. As given.
3. Without its objective, if that has a ray of descent. It is unbounded only if a point is feasible.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax import _pipeline
from wlcp_jax._methods.base import first_status
from wlcp_jax._problem import Point
from wlcp_jax._status import Status
from wlcp_jax._systems.qp import QuadraticProgram
from wlcp_jax._task import Outcome, Task

_RELAXED, _AS_GIVEN, _FEASIBILITY, _DONE = range(4)

_FAR = 1e6
"""The least number that people write for "no bound". A wrong guess costs only time."""

_RELAXED_ITERATIONS = 50
"""Enough for nearly every QP, and leaves most of the default budget if the guess was wrong."""

_CLEAR_SHARE = 1e-3
"""A part of a certificate counts if it has this share of the whole."""


def solve(system: QuadraticProgram, task: Task) -> Outcome:
    q = task.q
    dual = jnp.arange(len(q)) >= len(system.P)
    far = dual & ~task.free & (q >= _FAR) & (task.w == 0)
    if task.start is not None:
        far &= task.start.x == 0

    def attempt(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        old, stage = carry
        relaxed, feasibility = stage == _RELAXED, stage == _FEASIBILITY
        # Under vmap, a problem that is done still goes round with the others.
        budget = jnp.where(stage == _DONE, 0, task.max_iter - old.iterations)
        changed = task._replace(
            q=jnp.where(feasibility & ~dual, 0, q),
            w=jnp.where(feasibility, 0, task.w),
            max_iter=jnp.where(relaxed, jnp.minimum(budget, _RELAXED_ITERATIONS), budget),
        )
        dropped = far & relaxed
        fewer, changed = _without(dropped, system, changed)
        new = _pipeline.solve(fewer, changed)
        slacks = system.apply(new.x) + q
        only_ray = _has_only_ray(changed, dual, new)
        final = (new.status == Status.SOLVED) | (
            (new.status == Status.MAX_ITERATIONS) & (new.iterations >= task.max_iter)
        )
        stands = (final & jnp.all(~far | (slacks > 0))) | ((new.status == Status.INFEASIBLE) & ~only_ray)
        unbounded = feasibility & (new.status == Status.SOLVED)
        new = new._replace(
            x=jnp.where(dropped, 0, new.x),
            s=jnp.where(dropped, slacks, new.s),
            status=jnp.where(unbounded, int(Status.UNBOUNDED), new.status),
            iterations=new.iterations + old.iterations,
            residual=jnp.where(unbounded, old.residual, new.residual),
            certificate=jnp.where(unbounded, old.certificate, jnp.where(dropped, 0, new.certificate)),
        )
        return new, first_status(
            (relaxed & ~stands, _AS_GIVEN), ((stage == _AS_GIVEN) & only_ray, _FEASIBILITY), otherwise=_DONE
        )

    # A loop, so that the solver is compiled once. Zeros like the data vary as it does in shard_map.
    zero, count = jnp.zeros_like(q), jnp.zeros_like(q, jnp.int32, shape=())
    blank = Outcome(zero, zero, count, count, jnp.zeros_like(q, shape=()), count, zero, zero + 1, None)
    first = first_status((far.any(), _RELAXED), otherwise=_AS_GIVEN)
    return lax.while_loop(lambda carry: carry[1] != _DONE, attempt, (blank, first))[0]


def _without(sides: Array, system: QuadraticProgram, task: Task) -> tuple[QuadraticProgram, Task]:
    """The same QP with some sides missing, each held by a slack of 1."""
    _, lower, upper = system.unpack(sides)
    system = replace(
        system,
        has_lower=jnp.where(lower, 0, system.has_lower),
        has_upper=jnp.where(upper, 0, system.has_upper),
    )
    start = task.start and Point(task.start.x, jnp.where(sides, jnp.minimum(task.start.s, 1), task.start.s))
    return system, task._replace(q=jnp.where(sides, 1, task.q), start=start)


def _has_only_ray(task: Task, dual: Array, out: Outcome) -> Array:
    """A certificate's dual part shows that no point will do. Its primal part is a ray of descent."""
    gaps, sizes = -task.q * out.certificate, jnp.abs(out.certificate / out.unit)
    infeasible = jnp.sum(jnp.where(dual, gaps, 0)) > _CLEAR_SHARE * jnp.sum(gaps)
    no_interior = jnp.any((task.w > 0) & (sizes > _CLEAR_SHARE * jnp.max(sizes, initial=0)))
    return ((out.status == Status.INFEASIBLE) & ~infeasible) | (
        (out.status == Status.NO_INTERIOR) & ~no_interior
    )
