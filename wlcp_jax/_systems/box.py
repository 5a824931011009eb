"""A matrix `P` with bounds on its variables. The bounds only add to the diagonal of what is factored."""

from collections.abc import Callable
from dataclasses import replace
from typing import Self

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import PyTree, divide
from wlcp_jax._pytrees import struct
from wlcp_jax._systems.base import System
from wlcp_jax._systems.kkt import KKT, Reduced


@struct
class Identity(System):
    def apply(self, x: Array) -> Array:
        return x

    def transposed(self) -> Self:
        return self

    def entrywise(self, f: Callable[[Array], Array]) -> Self:
        return self


@struct
class Box(KKT):
    """`A` is the `Identity`, and `P` need not be symmetric."""

    has_quick_factor = True
    has_exact_zeros = True  # its judge puts x on each bound that pushes

    @property
    def iterative(self) -> bool:
        return self.P.iterative

    def transposed(self) -> Self:
        return replace(super().transposed(), P=self.P.transposed())

    def _factor(self, reduced: Reduced) -> PyTree:
        return self.P.factor(reduced.d + reduced.theta * reduced.unit**2, reduced.unit)

    def _solve(self, reduced: Reduced, inner: PyTree, r: Array, pull: Array) -> tuple[Array, Array, Array]:
        unit = reduced.unit
        z = self.P.solve(inner, unit * (r - pull))
        return unit * z, r - self.P.apply(unit * z) - reduced.d * z / unit, reduced.theta * unit**2 > 1

    def adjust_unit(self, unit: Array, q: Array, w: Array) -> Array:
        """Midway between two bounds a weight adds `8 w / width^2` to the diagonal, which may dwarf `P`."""
        (unit_x, *sides), (_, minus_lower, upper) = self.unpack(unit), self.unpack(q)
        weight = jnp.minimum(*self.unpack(w)[1:])  # 0 unless there are two
        stiffer = jnp.hypot(1, divide(jnp.sqrt(8 * weight) * unit_x, minus_lower + upper))
        return jnp.concatenate([unit_x / stiffer, *(side * stiffer for side in sides)], axis=1)

    def is_monotone(self, unit: Array) -> Array:
        return self.P.is_monotone(self.unpack(unit)[0])

    def footprint(self) -> int:
        return self.P.footprint() + 3 * self.has_lower.shape[-1]
