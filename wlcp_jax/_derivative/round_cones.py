"""The second-order cones that `relaxed` cannot treat as scalar pairs along fixed axes.

Where `s` is at its tip, `x` may move anywhere in its cone, so the axes turn on the way to the relaxed answer.
Such a cone is called *round* here. The path holds it in the user's own axes, and all else along the axes of
the given answer. `K` is the same in any axes of a round cone, since its diagonal is zero there.
"""

from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wlcp_jax._arrays import Tree, epsilon, select
from wlcp_jax._cones import nesterov_todd
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Iterate, Sides
from wlcp_jax._cones.second_order import SecondOrder
from wlcp_jax._derivative.active_set import ActiveSet
from wlcp_jax._problem.problem import Problem
from wlcp_jax._pytrees import struct
from wlcp_jax._systems.frame import Frame
from wlcp_jax._systems.rotated import Rotated
from wlcp_jax._systems.system import System

_DEPTH_EXPONENT = 0.25
"""A round cone is relaxed until the smaller eigenvalue of `x` is `eps ** 0.25` of the larger.

In the user's axes the smaller is a difference, which the usual room would leave without digits.
"""


@struct
class _PartialFrame(Frame):
    """A change of axes in only the `chosen` cones. The `direction` must be zero in the others."""

    chosen: Array | bool = True

    @staticmethod
    def of(frame: Frame, chosen: Array, direction: Array) -> "_PartialFrame":
        return _PartialFrame(jnp.where(chosen, direction, 0), None, frame.layout, chosen=chosen)

    def _mask(self, mask: np.ndarray) -> Array:
        return jnp.where(self.chosen, super()._mask(mask), 0)


@struct
class PartlyRound(SecondOrder):
    """A domain of cones where `is_round` holds, and of intervals elsewhere."""

    is_round: Array | bool = True

    def where_curved(self, in_cones: Tree, in_intervals: Tree) -> Tree:
        return select(jnp.asarray(self.is_round), in_cones, in_intervals)

    def heads_only(self, sides: Sides) -> Sides:
        return self.where_curved(super().heads_only(sides), sides)

    def along_barrier(self, system: System, iterate: Iterate) -> tuple[System, Frame | None]:
        assert isinstance(system, Rotated)
        frame = _PartialFrame.of(system.frame, jnp.asarray(self.is_round), self._scaling(iterate).t)
        return _with_axes(system, frame), frame

    def vanishing(self, iterate: Iterate, predicted: Iterate, ratio: Array | float) -> tuple[Array, Array]:
        """In a round cone, the first mask is for the axes of `along_barrier`.

        It holds on the first axis if `x` is on its way to the surface, and on all if that is to the tip.
        """
        layout, x, new = self.layout, iterate.slacks[0], predicted.slacks[0]
        to_surface = layout.spread(nesterov_todd.shrinkage(layout, x, new - x) > 1 - ratio)
        to_tip = layout.spread(layout.heads(new < ratio * x))
        slack_falls, both_fall = self.intervals.vanishing(iterate, predicted, ratio)
        return self.where_curved(to_tip | (to_surface & (layout.place == 0)[None]), slack_falls), both_fall

    def direction_of_held(self, iterate: Iterate, x_moves: Array) -> Array:
        """The `Frame.direction` of the round cones whose first axis is held, and zero elsewhere."""
        is_held = self.is_round & self.layout.spread(self.layout.heads(~x_moves))
        return jnp.where(is_held, self._scaling(iterate).t, 0)


def pooled(problem: Problem, sizes: Array) -> Array:
    """Give all the axes of each cone, if the problem has any, the largest of their sizes."""
    system = problem.matrix.system
    if not isinstance(system, Rotated):
        return sizes
    return system.frame.layout.pooled(sizes)


def along_axes(problem: Problem, eigenvalues: Tree) -> Tree:
    """Turn the eigenvalues of any cones into their coordinates along the axes, which are unit vectors."""
    system = problem.matrix.system
    if not isinstance(system, Rotated):
        return eigenvalues
    return jax.tree.map(lambda v: jnp.where(system.frame.layout.is_curved, v / 2**0.5, v), eigenvalues)


def with_one_unit_each(problem: Problem) -> Problem:
    """Give all the axes of each cone the least of their scale factors, so that they can turn."""
    if not isinstance(problem.matrix.system, Rotated):
        return problem
    factors = 1 / pooled(problem, 1 / problem.scale_factors)
    return replace(problem, scale_factors=factors, q=factors * problem.task.q / problem.data_norm)


def restate(frame: Frame, active: ActiveSet, domain: Interval, start: Iterate) -> tuple[PartlyRound, Iterate]:
    """Turn the relaxed intervals and their start, which are along the axes of `frame`, into round cones.

    A cone is round if it has no weight and its `x` moves along every axis. Its two eigenvalues must have the
    same room, as `pooled` gives them, so that the relaxation is along its head.
    """
    layout = frame.layout
    is_round = layout.is_curved[None] & layout.spread(
        layout.heads(active.falls) & ~layout.maxima(~active.x_moves)
    )
    to_user = _PartialFrame.of(frame, is_round, frame.direction).right
    x, upper = start.slacks
    larger, smaller = (layout.spread(layout.sums(jnp.where(layout.place == i, x, 0))) for i in (0, 1))
    # Raising both eigenvalues equally keeps the axes.
    x += jnp.where(is_round, jnp.maximum(epsilon(x) ** _DEPTH_EXPONENT * larger - smaller, 0), 0)
    # Along the axes past the second, the true coordinates are zero.
    sides, is_across = ((x, upper), start.duals), is_round & (layout.place > 1)[None]
    slacks, duals = ((to_user(jnp.where(is_across, 0, of_lower)), of_upper) for of_lower, of_upper in sides)
    # Every entry of a round cone must count as bounded. Its steps read the slacks, and not the bound.
    lower = jnp.where(is_round, 0, domain.bounds[0])
    return PartlyRound(lower, domain.upper, layout, is_round=is_round), Iterate(slacks, duals, start.position)


def turned(system: Rotated, direction: Array) -> Array:
    """Return the mask of the cones in which `direction` is not zero."""
    return system.frame.layout.pooled(direction != 0)


def turn(system: Rotated, direction: Array) -> tuple[Rotated, Callable, Callable]:
    """Give the `turned` cones new axes. Returns the new system, and the maps into those axes and back."""
    chosen = turned(system, direction)
    old, new = (_PartialFrame.of(system.frame, chosen, t) for t in (system.frame.direction, direction))
    return _with_axes(system, new), lambda v: new.left(old.right(v)), lambda v: old.left(new.right(v))


def _with_axes(system: Rotated, frame: _PartialFrame) -> Rotated:
    direction = jnp.where(frame.chosen, frame.direction, system.frame.direction)
    return replace(system, frame=replace(system.frame, direction=direction))
