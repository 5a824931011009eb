"""The optimality conditions of a QP, factored with its least active rows eliminated."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import matmul
from wlcp_jax._systems import dense
from wlcp_jax._systems.base import System


def kept_rows(variables: int, rows: int) -> int:
    """Eliminating an active row squares the condition. Even at a degenerate vertex, twice as many
    rows as variables nearly always hold those that matter."""
    return min(rows, 2 * variables)


class _Factors(NamedTuple):
    unit: Array
    lower: Array
    """The inverse diagonal of the lower sides, in the user's units."""
    upper: Array
    kept: Array
    kkt_unit: Array
    kkt: dense.Factors


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuadraticProgram(System):
    """Variables `(x, y_lower, y_upper)` map to `(Px - A'(y_lower - y_upper), Ax, -Ax)`.

    `has_lower` and `has_upper` are 0 for a side that a row lacks, and 1 otherwise. `P` is symmetric.
    """

    P: Array
    A: Array
    has_lower: Array
    has_upper: Array
    minus: int = field(default=-1, metadata={"static": True})
    """1 in the system of magnitudes, which is symmetric."""

    def unpack(self, v: Array) -> tuple[Array, Array, Array]:
        m, n = self.A.shape
        return v[:n], v[n : n + m], v[n + m :]

    def duals(self, v: Array) -> Array:
        """One for each row: `y_upper - y_lower`."""
        _, lower, upper = self.unpack(v)
        return self.minus * self.has_lower * lower + self.has_upper * upper

    def apply(self, x: Array) -> Array:
        x, y = self.unpack(x)[0], self.duals(x)
        Ax = matmul(self.A, x)
        gradient = matmul(self.P, x) + matmul(y, self.A)
        return jnp.concatenate([gradient, self.has_lower * Ax, self.minus * self.has_upper * Ax])

    def transposed(self) -> "QuadraticProgram":
        return replace(self, has_lower=self.minus * self.has_lower, has_upper=self.minus * self.has_upper)

    def entrywise(self, f: Callable[[Array], Array]) -> "QuadraticProgram":
        return replace(jax.tree.map(lambda leaf: f(jnp.abs(leaf)), self), minus=1)

    def diagonal(self) -> Array:
        return jnp.pad(jnp.diagonal(self.P), (0, 2 * len(self.A)))

    def factor(self, d: Array, unit: Array) -> _Factors:
        (m, n), A = self.A.shape, self.A
        unit_x, unit_lower, unit_upper = self.unpack(unit)
        _, lower, upper = self.unpack(unit**2 / d)
        theta = self.has_lower**2 * lower + self.has_upper**2 * upper
        kept, H = jnp.arange(m, dtype=jnp.int32), self.P
        if kept_rows(n, m) < m:
            kept = lax.top_k(theta * matmul(A * A, unit_x**2), kept_rows(n, m))[1]
            H += matmul(A.T, theta.at[kept].set(0)[:, None] * A)
        row_unit = jnp.where(self._lower_leads(lower, upper), unit_lower, unit_upper)[kept]
        rows = jnp.where(theta[kept][:, None] > 0, A[kept], 0)
        K = jnp.block([[H, -rows.T], [rows, jnp.zeros((len(kept),) * 2, A.dtype)]])
        kkt_unit = jnp.concatenate([unit_x, row_unit])
        kkt_d = jnp.concatenate([d[:n], jnp.where(theta[kept] > 0, row_unit**2 / theta[kept], 1)])
        return _Factors(unit, lower, upper, kept, kkt_unit, dense.lu_factor(K, kkt_d, kkt_unit))

    def solve(self, factors: _Factors, r: Array) -> Array:
        unit, lower, upper, kept, kkt_unit, kkt = factors
        r_x, r_lower, r_upper = self.unpack(r / unit)
        a, b, n = self.has_lower, self.has_upper, len(r_x)
        # The two sides of a row act through v = a dy_lower - b dy_upper = pull - theta A dx.
        theta, pull = a * a * lower + b * b * upper, a * lower * r_lower - b * upper * r_upper
        top = r_x + matmul(pull.at[kept].set(0), self.A)
        bottom = jnp.where(theta > 0, pull / theta, 0)[kept]
        z = kkt_unit * dense.lu_solve(kkt, kkt_unit * jnp.concatenate([top, bottom]))
        Ax = matmul(self.A, z[:n])
        dy_lower, dy_upper = lower * (r_lower - a * Ax), upper * (r_upper + b * Ax)
        # On the active side that product magnifies rounding, so it is read from v instead.
        v = (a * dy_lower - b * dy_upper).at[kept].set(z[n:])
        known, leads = jnp.zeros_like(v, bool).at[kept].set(True), self._lower_leads(lower, upper)
        return (
            jnp.concatenate(
                [
                    z[:n],
                    jnp.where(known & leads & (a != 0), a * (v + b * dy_upper), dy_lower),
                    jnp.where(known & ~leads & (b != 0), b * (a * dy_lower - v), dy_upper),
                ]
            )
            / unit
        )

    def _lower_leads(self, lower: Array, upper: Array) -> Array:
        return self.has_lower**2 * lower >= self.has_upper**2 * upper

    def footprint(self) -> int:
        m, n = self.A.shape[-2:]
        return (n + kept_rows(n, m)) ** 2 + m
