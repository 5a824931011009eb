"""Soft constraints on a mechanism, as MuJoCo states them.

The forces `x` and accelerations `a` meet

    H a = force + J'x,        s = J a - aim + softness x,

where `s` pairs with `x` as in `solve` or `solve_cones`.

MJX has rows for every contact that could occur, and zeroes those that are beyond their margin. Such a row is
called *idle* here, and the others are *live*.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wlcp_jax._results import Solution
from wlcp_jax._systems.layout import Layout


class Counts(NamedTuple):
    """How many rows there are of each kind, which is static.

    The equalities come first, then the friction-loss rows, then the rows with `x >= 0`, and last the cones.
    """

    equalities: int
    frictions: int
    cones: tuple[int, ...] = ()
    """The size of each second-order cone."""

    def layout(self, rows: int) -> Layout:
        """Return the cones of a vector of length `rows`, in which all but the last entries are scalars."""
        return Layout((1,) * (rows - sum(self.cones)) + self.cones)

    def masks(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the masks of the equality rows and of the friction-loss rows."""
        index = np.arange(rows) - self.equalities
        return index < 0, (index >= 0) & (index < self.frictions)


class Scene(NamedTuple):
    """The data of one state, in which the result is differentiable; see the equations above."""

    H: Array
    """`(freedoms, freedoms)`: the mass matrix."""
    force: Array
    """`(freedoms,)`: all forces but those of the constraints."""
    J: Array
    """`(rows, freedoms)`: the Jacobian of the constraints."""
    aim: Array
    """`(rows,)`: the reference acceleration of each constraint."""
    softness: Array
    """`(rows,)`: the positive diagonal that regularises the constraints."""
    friction: Array
    """`(rows,)`: the largest force of each friction-loss row."""
    w: Array | None
    """`(rows,)`: the user's weights, or `None` if they are known to be zero."""
    share: Array | None
    """`(rows,)`: the share of its weight that each row gets, or `None` if `w` is."""

    def weights(self, idle: Array) -> Array | None:
        """Return the weight of each row, which is zero in an `idle` one."""
        return None if self.w is None or self.share is None else jnp.where(idle, 0, self.w * self.share)


class Hints(NamedTuple):
    """Values that the simulator already has and that save work. They need no derivative."""

    root: Array
    """The upper triangular Cholesky factor, with `H = root' root`."""
    unconstrained: Array
    """The acceleration without constraints, `H^-1 force`."""
    start: Array | None
    """The last step's `a` as a warm start, or `None` for a cold one."""


Motion = tuple[Array, Array, Solution]
"""The acceleration `a`, the constraint force `J'x`, and the solution of the problem in `x`."""


def idle_rows(counts: Counts, scene: Scene) -> Array:
    """Return a mask of the limits and contacts that MJX has zeroed because they are beyond their margin.

    A cone is idle only if all its rows are zero.
    """
    equality, friction = counts.masks(len(scene.J))
    is_empty = ~equality & ~friction & ~scene.J.any(axis=1) & (scene.aim == 0)
    layout = counts.layout(len(scene.J))
    return ~layout.pooled(~is_empty) if counts.cones else is_empty


def idle_slack(counts: Counts, like: Array, rows: int) -> Array:
    """Return the `s` that holds an idle row's force at zero: 1, or 0 in the tail of a cone."""
    return jnp.asarray(counts.layout(rows).place == 0, like.dtype)
