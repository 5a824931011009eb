"""The geometry of a box: which bounds each variable has, which is the nearer, and the projection on them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wlcp_jax._cones.points import Sides
from wlcp_jax._pytrees import struct

Mask = Array | np.bool_


class NearerBound(NamedTuple):
    """The bound that is nearer to each variable. A free variable is taken to have one at 0."""

    sign: Array | float
    """1 for a lower bound, and -1 for an upper one."""
    value: Array | float
    width: Array | float
    """The distance to the other bound, which may be infinite."""

    def slack(self, x: Array) -> Array:
        """The distance of `x` from this bound, which is positive on the feasible side."""
        return self.sign * (x - self.value)

    def at_slack(self, slack: Array) -> Array:
        """The `x` that has this slack."""
        return self.value + self.sign * slack


@struct
class Box:
    """The bounds of each variable, which are infinite where they are absent.

    `None` stands for the usual bound, so that the compiler drops all that concerns other ones. If `upper` is
    `None`, each `lower` is 0 or `-inf`, and the intervals are cones. Otherwise both are arrays.
    """

    lower: Array | None = None
    upper: Array | None = None

    @property
    def is_cone(self) -> bool:
        """Whether each variable is known, while tracing, to be either non-negative or free."""
        return self.upper is None

    @property
    def bounds(self) -> tuple[Array | float, Array | float]:
        """The lower and the upper bounds, with 0 and infinity in place of `None`."""
        return 0.0 if self.lower is None else self.lower, np.inf if self.upper is None else self.upper

    @property
    def is_fixed(self) -> Mask:
        return np.False_ if self.is_cone else jnp.equal(*self.bounds)

    @property
    def sides(self) -> tuple[Mask, ...]:
        """Masks of the variables that have a slack at a lower bound, and at an upper one.

        A fixed variable has neither. If the intervals are cones, there is only the first mask.
        """
        if self.upper is None:
            return (np.True_ if self.lower is None else self.lower == 0,)
        return tuple(jnp.isfinite(bound) & ~self.is_fixed for bound in self.bounds)

    @property
    def is_bounded(self) -> Mask:
        """Which variables have a bound, and so are not free."""
        lower, upper = self.bounds
        return self.sides[0] if self.is_cone else jnp.isfinite(lower) | jnp.isfinite(upper)

    def nearer_bound(self, x: Array) -> NearerBound:
        """The bound that is nearer to each entry of `x`. A tie goes to the lower one."""
        if self.is_cone:
            return NearerBound(1.0, 0.0, np.inf)
        lower, upper = self.bounds
        is_lower = x - lower <= upper - x
        value = jnp.where(self.is_bounded, jnp.where(is_lower, lower, upper), 0)
        return NearerBound(jnp.where(is_lower, 1, -jnp.ones_like(x)), value, upper - lower)

    def clip(self, x: Array) -> Array:
        """The exact projection on the intervals."""
        return jnp.maximum(x, self.bounds[0]) if self.is_cone else jnp.clip(x, *self.bounds)

    def clip_to_normal_cone(self, x: Array, s: Array) -> Array:
        """The value nearest to `s` that is complementary to `x` at a weight of 0."""
        lower, upper = self.bounds
        return jnp.where(jnp.where(s > 0, x == lower, x == upper), s, 0)

    def driving_part(self, q: Array) -> Array:
        """The part of `|q|` that drives `x` away from the point of the domain that is nearest to 0.

        It is 0 where `q` only presses that point against a bound, since `s` then takes it up.
        """
        return jnp.abs(q - self.clip_to_normal_cone(self.clip(jnp.zeros_like(q)), q))

    def unlimited_part(self, slope: Array) -> Array:
        """The part of `slope` for which `slope * x` has no upper limit over the domain."""
        return jnp.where(jnp.isinf(self.maximiser(slope)), slope, 0)

    def maximiser(self, slope: Array) -> Array:
        """The bound at which `slope * x` is largest. It is infinite where that product has no limit."""
        lower, upper = self.bounds
        return jnp.where(slope > 0, upper, lower + jnp.zeros_like(slope))

    def on_each_side(self, values: Array) -> Sides:
        """An array for each side, which holds `values` where the bound exists and 0 elsewhere."""
        return tuple(jnp.where(present, values, 0) for present in self.sides)

    def unless_fixed(self, residual: Array) -> Array:
        """Zero the entries of fixed variables. Their rows are no equations, as `s` takes up any value."""
        return jnp.where(self.is_fixed, 0, residual)
