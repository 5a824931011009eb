"""The two ways in which the methods hold a primal-dual point."""

from typing import NamedTuple

from jax import Array

from wlcp_jax._arrays import every

Sides = tuple[Array, ...]
"""One array for the lower bounds and, if the variables can have them, one for the upper bounds."""


class Point(NamedTuple):
    """The variables `x`, and the `s` that should equal `Mx + q`."""

    x: Array
    s: Array

    def is_cold(self) -> Array:
        """Whether a start is all zeros, as an invalid problem returns, and so says nothing of the answer."""
        return every((self.x == 0) & (self.s == 0))


class Iterate(NamedTuple):
    """An iterate of an interior-point method, or a direction in which one moves.

    Each bound has a positive slack and a positive dual. A bound that is absent has the dual 0.
    """

    slacks: Sides
    """The distances from the bounds. Close to a bound they have more digits than `x` has."""
    duals: Sides
    """The multipliers of the bounds. `s` is that of the lower bound minus that of the upper one."""
    position: Array | None = None
    """`x`, or `None` if every bound is a lower bound of 0, so that `x` is its own slack."""

    @property
    def x(self) -> Array:
        return self.slacks[0] if self.position is None else self.position

    @property
    def s(self) -> Array:
        lower, *upper = self.duals
        return lower - upper[0] if upper else lower

    @property
    def point(self) -> Point:
        return Point(self.x, self.s)

    @property
    def products(self) -> Sides:
        """The complementarity products `slack * dual` on each side."""
        return tuple(slack * dual for slack, dual in zip(self.slacks, self.duals, strict=True))
