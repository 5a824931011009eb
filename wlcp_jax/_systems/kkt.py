"""The KKT system of a QP: variables `x` and two-sided rows `lower <= Ax <= upper`, with a dual for each side.

    (x, y_lower, y_upper)  maps to  (Px + A'y,  Ax,  -Ax),        y = y_upper - y_lower.

In a solve with a diagonal `d` added, the duals of both sides can be eliminated. A row then acts only through
`dy = pull + theta A dx`, where `theta` is the sum of `scale^2 / d` over its sides, and `pull` comes from
their right-hand sides. A subclass solves what is left: `P dx + A'dy = r`, with the part of the diagonal that
belongs to `x` added to `P`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import PyTree, every, join, per_problem
from wlcp_jax._pytrees import STATIC
from wlcp_jax._systems.system import Stack, System


class Reduced(NamedTuple):
    """The diagonal and the scale factors of the system in which the two sides of each row are merged."""

    d: Array
    scale: Array
    """`d` and `scale` are the parts that belong to `x`."""
    theta: Array
    """For each row, the change of its dual per unit change of `Ax`, in the user's units."""
    row_scale: Array
    """For each row, the scale factor of the side that makes up most of `theta`."""


class _KKTFactors(NamedTuple):
    """What `KKT.solve` needs: the arguments of `factor`, their reduced form, and the subclass's factors."""

    scale: Array
    d: Array
    lower_leads: Array
    """Whether the lower side makes up most of `theta`."""
    reduced: Reduced
    inner: PyTree


@dataclass(frozen=True)
class KKT(System):
    """The base class of a QP's systems, which merges the two sides of each row and recovers their duals.

    `P` and `A` are systems. `has_lower` and `has_upper` are 0 for a side that a row lacks, and otherwise 1,
    or -1 in the transpose.
    """

    P: System
    A: System
    has_lower: Array
    has_upper: Array
    minus: int = field(default=-1, metadata=STATIC)
    """The sign of the negative blocks: -1, or 1 in the system of magnitudes."""

    has_exact_zeros = False

    @property
    def is_sparse(self) -> bool:
        return self.P.is_sparse

    def _factor(self, reduced: Reduced) -> PyTree:
        """Factor the reduced system. `_solve` receives the result as `inner`."""
        raise NotImplementedError

    def _solve(self, reduced: Reduced, inner: PyTree, r: Array, pull: Array) -> tuple[Array, Array, Array]:
        """Solve the reduced system for `dx` and `dy`, in the user's units.

        The third result masks the rows whose `dy` was solved for. `solve` recovers the others from `A dx`.
        """
        raise NotImplementedError

    def unpack(self, v: Array) -> tuple[Array, Array, Array]:
        """Split the last axis into the parts for `x`, for the lower sides and for the upper sides."""
        m = self.has_lower.shape[-1]
        n = v.shape[-1] - 2 * m
        return v[..., :n], v[..., n : n + m], v[..., n + m :]

    def duals(self, v: Array) -> Array:
        """The dual of each row, `y_upper - y_lower`, from a vector of all the variables."""
        _, lower, upper = self.unpack(v)
        return self.minus * self.has_lower * lower + self.has_upper * upper

    def limits(self, q: Array, equality: Array) -> tuple[Array, Array]:
        """The lower and upper bounds of the rows, which `q` holds. They are infinite where absent."""
        _, minus_lower, upper = self.unpack(q)
        lower = jnp.where(self.has_lower > 0, -minus_lower, -jnp.inf)
        return lower, jnp.where(equality, lower, jnp.where(self.has_upper > 0, upper, jnp.inf))

    def apply(self, x: Array) -> Array:
        x, y = self.unpack(x)[0], self.duals(x)
        Ax = self.A.apply(x)
        gradient = self.P.apply(x) + self.A.apply_transposed(y)
        return join(gradient, self.has_lower * Ax, self.minus * self.has_upper * Ax)

    def transposed(self) -> Self:
        """Negate the blocks that hold `A`, which transposes the matrix since `P` is symmetric."""
        return replace(self, has_lower=self.minus * self.has_lower, has_upper=self.minus * self.has_upper)

    def entrywise(self, f: Callable[[Array], Array]) -> Self:
        has_lower, has_upper = jnp.abs(self.has_lower), jnp.abs(self.has_upper)
        return replace(
            self,
            P=self.P.entrywise(f),
            A=self.A.entrywise(f),
            has_lower=has_lower,
            has_upper=has_upper,
            minus=1,
        )

    def pattern(self) -> Self:
        return replace(self.entrywise(jnp.sign), P=self.P.pattern(), A=self.A.pattern())

    def diagonal(self) -> Array:
        return jnp.pad(self.P.diagonal(), (0, 2 * len(self.has_lower)))

    def has_positive_diagonal(self) -> Array:
        return self.P.has_positive_diagonal()

    def is_curved_along(self, y: Array) -> Array:
        return self.P.is_curved_along(self.unpack(y)[0])

    def factor(self, d: Array, scale: Array) -> _KKTFactors:
        scale_x, scale_lower, scale_upper = self.unpack(scale)
        _, lower, upper = self.unpack(scale / d * scale)
        lower, upper = self.has_lower**2 * lower, self.has_upper**2 * upper
        leads = lower >= upper
        row_scale = jnp.where(leads, scale_lower, scale_upper)
        reduced = Reduced(d=self.unpack(d)[0], scale=scale_x, theta=lower + upper, row_scale=row_scale)
        return _KKTFactors(scale=scale, d=d, lower_leads=leads, reduced=reduced, inner=self._factor(reduced))

    def solve(self, factors: _KKTFactors, r: Array) -> Array:
        scale, d, lower_leads, reduced, inner = factors
        (scale_x, scale_lower, scale_upper), a, b = self.unpack(scale), self.has_lower, self.has_upper
        dx, dy, known = self._solve(reduced, inner, self.unpack(r)[0] / scale_x, self.duals(scale * (r / d)))
        Ax = self.A.apply(dx)
        _, lower, upper = self.unpack((r - scale * join(0 * dx, a * Ax, -b * Ax)) / d)
        # On the active side that quotient magnifies rounding, so it is read from dy instead.
        return join(
            dx / scale_x,
            jnp.where(known & lower_leads, a * (b * scale_upper * upper - dy) / scale_lower, lower),
            jnp.where(known & ~lower_leads, b * (a * scale_lower * lower + dy) / scale_upper, upper),
        )


def _scale_factors(system: KKT) -> tuple[Array, Array]:
    """Scale factors that give `P` and `A diag(P)^-1 A'` unit diagonals, and whether both were finite."""
    of_x = system.P.diagonal()
    of_rows = system.A.entrywise(jnp.square).apply(1 / of_x)
    x, rows = (lax.rsqrt(jnp.where((v > 0) & jnp.isfinite(v), v, 1)) for v in (of_x, of_rows))
    sides = (jnp.where(present != 0, rows, 1) for present in (system.has_lower, system.has_upper))
    return jnp.concatenate([x, *sides]), every(jnp.isfinite(jnp.concatenate([of_x, of_rows])))


class SchurStack(Stack):
    """A chunk of QPs that is scaled from the diagonal of `P`, which should be positive.

    The rows have no diagonal of their own, so they take that of the Schur complement `A diag(P)^-1 A'`.
    """

    def scale_factors(self, w: Array) -> tuple[Array, Array]:
        scale, is_finite = self.map(_scale_factors)
        return scale * jnp.ones_like(w), is_finite & per_problem(w, True, bool)
