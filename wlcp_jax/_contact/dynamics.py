"""The motion of a `Scene`, with its derivative.

The solve sees only the forces. The derivative is that of the problem in forces and accelerations together,
whose matrix is a `Mechanism`.
"""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax

from wlcp_jax._arrays import matmul
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._cones.second_order import SecondOrder
from wlcp_jax._contact.packing import solve_live_rows
from wlcp_jax._contact.scene import Counts, Hints, Motion, Scene, idle_rows, idle_slack
from wlcp_jax._derivative import rule, undefined
from wlcp_jax._derivative.answer import Answer
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._entry.options import DEFAULT_TOL
from wlcp_jax._status import is_usable
from wlcp_jax._systems.mechanism import Mechanism


def constrain(counts: Counts, scene: Scene, hints: Hints) -> Motion:
    """Solve for the accelerations and constraint forces of one state, differentiably in `scene`."""
    return _constrain(counts, scene, lax.stop_gradient(hints))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _constrain(counts: Counts, scene: Scene, hints: Hints) -> Motion:
    return solve_live_rows(counts, scene, hints)


@partial(_constrain.defjvp, symbolic_zeros=True)
def _constrain_jvp(counts: Counts, primals: tuple, tangents: tuple) -> tuple:
    """Differentiate `_constrain` by differentiating `_differentiable`, which has the same values."""
    (scene, hints), w_moves = primals, bool(rule.moving_leaves(tangents[0].w))
    with undisturbed(primals):
        return rule.jvp_of_moving(partial(_differentiable, counts, hints, w_moves), scene, tangents[0])


def _differentiable(counts: Counts, hints: Hints, w_moves: bool, scene: Scene) -> Motion:
    """Return the results of `_constrain`, with the derivative of the problem in `a` and `x` together.

    In that problem `a` is free, and its rows are `H a - J'x - force = 0`. `w_moves` says whether the
    derivative is taken in the user's weights.
    """
    a, force, solution = _constrain(counts, lax.stop_gradient(scene), hints)
    (equality, friction), idle, zero = counts.masks(len(scene.J)), idle_rows(counts, scene), jnp.zeros_like(a)
    # A friction-loss row is given only the bound that holds it, as the sign of `s` shows. Which bound is
    # active is then clear even if the row's limit is 0.
    lower = jnp.where(
        friction & (solution.s >= 0), -scene.friction, jnp.where(equality | friction, -jnp.inf, 0)
    )
    upper = jnp.where(friction & (solution.s <= 0), scene.friction, jnp.inf)
    system, usable = Mechanism(scene.H, scene.J, scene.softness), is_usable(solution.status)
    bounds = jnp.concatenate([zero - jnp.inf, lower]), jnp.concatenate([zero + jnp.inf, upper])
    weights, layout = scene.weights(idle), counts.layout(len(a) + len(idle))
    answer = Answer(
        system=system,
        q=jnp.concatenate([-scene.force, jnp.where(idle, idle_slack(counts, a, len(idle)), -scene.aim)]),
        w=jnp.concatenate([zero, jnp.zeros_like(scene.aim) if weights is None else weights]),
        domain=SecondOrder(*bounds, layout) if counts.cones else Interval(*bounds),
        point=Point(jnp.concatenate([a, solution.x]), jnp.concatenate([zero, solution.s])),
        tol=jnp.asarray(DEFAULT_TOL[a.dtype.name], a.dtype),
        usable=usable,
    )
    # The forces are unique, so a zero weight needs its limit only at a kink, and there that is infinite.
    (a, x), (_, s) = map(system.unpack, rule.attach(answer, takes_limit=False))
    H, applied, moving = jax.tree.map(lambda v: jnp.where(usable, v, 0), (scene.H, scene.force, a))
    balance = matmul(H, moving) - applied  # this is `J'x`, without the rounding of huge forces
    values = a, force + (balance - lax.stop_gradient(balance)), x, s
    if w_moves:
        assert scene.w is not None and scene.share is not None
        at_kink = layout.pooled(rule.zero_weights_at_kinks(answer))
        at_kink = system.unpack(at_kink)[1] & (scene.share > 0)
        values = undefined.where(at_kink.any(), values, undefined.movement_of(jnp.where(at_kink, scene.w, 0)))
    a, force, x, s = undefined.where(~usable, values, undefined.movement_of(scene))
    return a, force, replace(solution, x=x, s=s)
