"""The axes in which a second-order cone acts on each entry by itself, as an interval does.

For a unit vector `t` in a cone's tail, the first two axes are `(1, t) / sqrt(2)` and `(1, -t) / sqrt(2)`. The
others are across `t`, and come from Householder's reflection. With these as the columns of `Q`, a change of
`x` is `right v = Q v`, and the equations are multiplied by `left = Q'`. Coulomb's law adds a shear to `left`.
"""

from dataclasses import field, replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._systems.layout import Layout

_ROOT_OF_HALF = 0.5**0.5


class BlockMap(NamedTuple):
    """The matrix `diag(diagonal) + sum(column row')`, without the entries that join different cones."""

    layout: Layout
    diagonal: Array
    terms: list[tuple[Array, Array]]
    """The `(column, row)` pairs. Each adds a matrix of rank one to the block of every cone."""

    def __call__(self, v: Array) -> Array:
        """Multiply each vector along the last axis of `v` by this matrix."""

        def like(u: Array) -> Array:
            return jnp.broadcast_to(u, v.shape)

        parts = (
            like(column) * self.layout.spread(self.layout.sums(like(row) * v)) for column, row in self.terms
        )
        return sum(parts, like(self.diagonal) * v)

    def times(self, M: Array) -> Array:
        """The product of this matrix with the `(n, k)` matrix `M`, for one problem."""
        spread, sums = self.layout.spread, self.layout.sums
        parts = (column[:, None] * spread(sums(row[:, None] * M, 0), 0) for column, row in self.terms)
        return sum(parts, self.diagonal[:, None] * M)

    def entries(self, i: np.ndarray, j: np.ndarray) -> Array:
        """The entries at `(i, j)`, for one problem. Both indices of a pair must lie in the same cone."""
        return sum((column[i] * row[j] for column, row in self.terms), jnp.where(i == j, self.diagonal[i], 0))

    @property
    def T(self) -> "BlockMap":
        return self._replace(terms=[(row, column) for column, row in self.terms])

    def magnitudes(self) -> "BlockMap":
        """The map with each term in absolute value. It bounds the entries if the diagonal is not negative."""
        return self._replace(terms=[(jnp.abs(column), jnp.abs(row)) for column, row in self.terms])


@struct
class Frame:
    """The change of axes in every cone, as the block diagonal maps `left` and `right` and their inverses."""

    direction: Array
    """The unit vector `t` in the tail of each cone, with 0 in the heads and outside the cones."""
    shear: Array | None
    """For Coulomb's law, the gradient of the length of the tail of `s`; otherwise `None`.

    It is `-t`, or 0 where that tail is zero.
    """
    layout: Layout = field(metadata=STATIC)
    is_transposed: bool = field(default=False, metadata=STATIC)
    """Whether this frame belongs to the transpose of `M`, so that the shear is in `right`."""

    def transposed(self) -> "Frame":
        return replace(self, is_transposed=not self.is_transposed)

    @property
    def left(self) -> BlockMap:
        return (self.axes() if self.is_transposed else self._sheared()).T

    @property
    def right(self) -> BlockMap:
        return self._sheared() if self.is_transposed else self.axes()

    @property
    def left_inverse(self) -> BlockMap:
        return self.axes() if self.is_transposed else self._unsheared()

    @property
    def right_inverse(self) -> BlockMap:
        return (self._unsheared() if self.is_transposed else self.axes()).T

    def axes(self, plus: Array | float = 0.0, minus: Array | float = 0.0) -> BlockMap:
        """The matrix `Q`, with `plus` added to `(1, t)` and `minus` to `(1, -t)` in its first two columns."""
        layout, t = self.layout, self.direction
        first, second = (self._mask(layout.is_curved & (layout.place == i)) for i in (0, 1))
        leading = layout.spread(layout.sums(second * t))
        normal = (t + jnp.where(leading < 0, -second, second)) / (1 + jnp.abs(leading))
        columns = _ROOT_OF_HALF * (first + t + plus), _ROOT_OF_HALF * (first - t + minus), -normal
        return BlockMap(
            layout, 1 - first - second, list(zip(columns, (first, second, t - second * t), strict=True))
        )

    def _sheared(self) -> BlockMap:
        """`(I + shear e0') Q`, where `e0` is the unit vector of a cone's head."""
        return self.axes() if self.shear is None else self.axes(self.shear, self.shear)

    def _unsheared(self) -> BlockMap:
        """`(I - e0 shear') Q`, which is the inverse of the transpose of `_sheared`."""
        if self.shear is None:
            return self.axes()
        along = self.layout.spread(self.layout.sums(self.shear * self.direction))
        head = self._mask(self.layout.place == 0) * along
        return self.axes(-head, head)

    def _mask(self, mask: np.ndarray) -> Array:
        return jnp.where(mask, 1, jnp.zeros_like(self.direction))
