"""A chunk of problems in scaled units, as the methods see it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import divide, epsilon
from wlcp_jax._refinement import REGULARISATION
from wlcp_jax._systems.base import Solver, Stack


class Point(NamedTuple):
    x: Array
    s: Array

    def moved(self, step: Array | float, direction: "Point") -> "Point":
        return Point(self.x + step * direction.x, self.s + step * direction.s)


@dataclass(frozen=True)
class Problem:
    """Vectors are `(n, batch)` and numbers `(1, batch)`: one column a problem.

    The user's `x` is `size * unit * x` and the user's `s` is `size / unit * s`.
    """

    matrix: Stack
    magnitudes: Stack
    unit: Array
    size: Array
    balanced: Array
    """Whether `unit` makes the rows of `M` comparable with each other."""
    radius: Array
    """1, or less if the largest entries of `q` are probably loose bounds: the size of the rest."""
    q: Array
    w: Array
    lost: Array
    """The square root of each weight that underflowed in scaling, and 0 elsewhere."""
    free: Array
    tol: Array

    def apply(self, x: Array) -> Array:
        unit = self.unit if x.ndim == 2 else self.unit[None]
        return unit * self.matrix.apply(unit * x)

    def apply_transposed(self, x: Array) -> Array:
        return self.unit * self.matrix.apply_transposed(self.unit * x)

    def apply_magnitudes(self, x: Array) -> Array:
        """`|M| |x|`."""
        return self.unit * self.magnitudes.apply(self.unit * jnp.abs(x))

    def residual(self, x: Array, s: Array) -> Array:
        return self.apply(x) + self.q - s

    def factor(self, d: Array) -> Solver:
        """A solver for `M + diag(d)`, regularised so that it exists for any `d >= 0`."""
        return self.matrix.factor(d + REGULARISATION * epsilon(d), self.unit)

    def to_scaled(self, point: Point) -> Point:
        return Point(point.x / self.unit / self.size, point.s * self.unit / self.size)

    def to_user(self, point: Point) -> Point:
        return Point(point.x * self.size * self.unit, point.s * self.size / self.unit)

    def settle(self, x: Array, s: Array) -> Point:
        """Keep the larger of `x[i]` and `s[i]`, and set the other so that `x * s = w` exactly."""
        larger = jnp.maximum(jnp.maximum(x, s), jnp.sqrt(self.w))
        return self._pair(x > s, larger, x)

    def split(self, u: Array) -> Point:
        """The pair with `x - s = u` and `x * s = w`."""
        larger = (jnp.abs(u) + jnp.sqrt(u * u + 4 * self.w)) / 2
        return self._pair(u > 0, larger, u)

    def _pair(self, x_is_larger: Array, larger: Array, free_x: Array) -> Point:
        smaller = divide(self.w, larger)
        x, s = jnp.where(x_is_larger, larger, smaller), jnp.where(x_is_larger, smaller, larger)
        return Point(jnp.where(self.free, free_x, x), jnp.where(self.free, 0, s))


def ratio(x: Array, s: Array, free: Array) -> Array:
    """`s / x`, the diagonal of the Newton system: 0 where free, and finite even where `x = 0`."""
    rigid = epsilon(x) ** -3  # large enough to pin x[i], small enough not to overflow
    return jnp.where(free, 0, jnp.minimum(divide(s, x, rigid), rigid))
