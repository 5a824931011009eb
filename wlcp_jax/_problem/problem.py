"""A chunk of problems in scaled units, as the methods and the shortcuts see it."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import divide, epsilon
from wlcp_jax._problem.task import Point, Task
from wlcp_jax._systems.base import Solver, Stack, rigid
from wlcp_jax._systems.refinement import REGULARISATION


@dataclass(frozen=True)
class Problem:
    """Vectors are `(batch, n)` and numbers `(batch, 1)`: one row a problem.

    The user's `x` is `size * unit * x` and the user's `s` is `size / unit * s`.
    """

    task: Task
    matrix: Stack
    magnitudes: Stack
    unit: Array
    size: Array
    balanced: Array
    """Whether `unit` makes the rows of `M` comparable with each other."""
    q: Array
    w: Array
    least_weight: Array
    """Up to this size a scaled weight is only rounding beside the data."""

    @property
    def free(self) -> Array:
        return self.task.free

    @property
    def tol(self) -> Array:
        return self.task.tol

    def apply(self, x: Array) -> Array:
        unit = self.unit if x.ndim == 2 else self.unit[None]
        return unit * self.matrix.apply(unit * x)

    def apply_transposed(self, x: Array) -> Array:
        return self.unit * self.matrix.apply_transposed(self.unit * x)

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
        return self._pair(x > s, larger, x, self.w)

    def split(self, u: Array, products: Array | None = None) -> Point:
        """The pair with `x - s = u` and `x * s = w`, or the given products."""
        w = self.w if products is None else products
        return self._pair(u > 0, (jnp.abs(u) + jnp.sqrt(u * u + 4 * w)) / 2, u, w)

    def answer(self, point: Point) -> Point:
        """`settle` in the user's units, which also meets a weight too small for the scaled ones."""
        x_is_larger, (x, s) = point.x > point.s, self.to_user(point)
        root = jnp.sqrt(self.task.w)
        larger = jnp.where(x_is_larger, jnp.maximum(x, root * self.unit), jnp.maximum(s, root / self.unit))
        return self._pair(x_is_larger, larger, x, self.task.w)

    def _pair(self, x_is_larger: Array, larger: Array, free_x: Array, w: Array) -> Point:
        smaller = divide(w, larger)
        x, s = jnp.where(x_is_larger, larger, smaller), jnp.where(x_is_larger, smaller, larger)
        return Point(jnp.where(self.free, free_x, x), jnp.where(self.free, 0, s))


def ratio(x: Array, s: Array, free: Array | bool) -> Array:
    """`s / x`, the diagonal of the Newton system: 0 where free, and finite even where `x = 0`."""
    return jnp.where(free, 0, jnp.minimum(divide(s, x, rigid(x)), rigid(x)))
