"""The scaling of Nesterov and Todd (1997), which lets an interior-point step treat `x` and `s` alike.

It is the symmetric `W` that maps a second-order cone to itself and has `W x = W^-1 s`. For that common point
`v`, the Jordan product of `v` with itself takes the place of `x * s`, and `W^2` that of `s / x`. With
`det(x) = x[0]^2 - norm(x[1:])^2`, the formulas are those of L. Vandenberghe, "The CVXOPT linear and quadratic
cone program solvers" (2010).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import divide, epsilon
from wlcp_jax._systems.layout import Layout


def root_of_determinant(layout: Layout, x: Array) -> Array:
    """`sqrt(det(x))` for each cone, with a floor for a point that rounding has put on the surface."""
    head, radius = layout.polar(x)
    return jnp.sqrt(jnp.maximum(head - radius, epsilon(x) * head)) * jnp.sqrt(head + radius)


def shrinkage(layout: Layout, x: Array, dx: Array) -> Array:
    """The ratio test for each cone: the inverse of the step along `dx` at which `x` meets the surface.

    It is 0 if `x` never does.
    """
    root = layout.spread(root_of_determinant(layout, x))
    x, dx = x / root, dx / root
    head = layout.heads(x * dx) - layout.sums(layout.tails(x * dx))
    tail = dx - layout.spread((head + layout.heads(dx)) / (layout.heads(x) + 1)) * x
    return jnp.maximum(layout.polar(tail)[1] - head, 0)


class Scaling(NamedTuple):
    """The matrix `W`, held as its eigenvectors and eigenvalues in each cone.

    It multiplies `(1, t)` by `size * boost`, `(1, -t)` by `size / boost`, and any vector that is orthogonal
    to both by `size`. The fields `size`, `boost` and `determinant` have one entry for each cone.
    """

    layout: Layout
    t: Array
    """A unit vector in the tail of each cone, with 0 in the head."""
    size: Array
    boost: Array
    determinant: Array
    """`det(v)`, for the scaled point `v = W x`."""

    @staticmethod
    def at(layout: Layout, x: Array, s: Array) -> "Scaling":
        """The scaling for a pair in the interior of the cones."""
        of_x, of_s = root_of_determinant(layout, x), root_of_determinant(layout, s)
        x, s = x / layout.spread(of_x), s / layout.spread(of_s)
        t, length = layout.direction(s - x)
        length /= jnp.sqrt(2 + 2 * jnp.maximum(layout.sums(x * s), 1))
        return Scaling(layout, t, jnp.sqrt(of_s) / jnp.sqrt(of_x), length + jnp.hypot(1, length), of_x * of_s)

    def __call__(self, u: Array, power: int = 1) -> Array:
        """`W^power u`."""
        layout, size, boost = self.layout, self.size**power, self.boost**power
        head, along = layout.heads(u), layout.sums(self.t * u)
        plus, minus = boost * (head + along) / 2, (head - along) / boost / 2
        tail = u + self.t * layout.spread(plus - minus - along)
        return layout.spread(size) * jnp.where(layout.place == 0, layout.spread(plus + minus), tail)

    def eigenvalues_of_square(self) -> Array:
        """The eigenvalues of `W^2`, in the order of the axes of the `Frame` whose direction is `t`."""
        return self.layout.along_axes(
            (self.size * self.boost) ** 2, (self.size / self.boost) ** 2, self.size**2
        )

    def dual_shift(self, x: Array, change: Array) -> Array:
        """The change of `s` that would change the product by `change` if `x` stood still.

        It is `W y`, for the `y` whose Jordan product with `v = W x` is `change`.
        """
        layout, v = self.layout, self(x)
        head = (layout.heads(v * change) - layout.sums(layout.tails(v * change))) / self.determinant
        tail = divide(change - layout.spread(head) * v, layout.spread(layout.heads(v)))
        return self(jnp.where(layout.place == 0, layout.spread(head), tail))
