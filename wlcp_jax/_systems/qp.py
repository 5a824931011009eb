"""The optimality conditions of a QP, factored with its least active rows eliminated."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import diagonal_of, divide, every, matmul
from wlcp_jax._systems import lapack
from wlcp_jax._systems.base import System


def kept_rows(variables: int, rows: int) -> int:
    """Eliminating an active row squares the condition. Even at a degenerate vertex, twice as many
    rows as variables nearly always hold those that matter."""
    return min(rows, 2 * variables)


class _Factors(NamedTuple):
    unit: Array
    d: Array
    theta: Array
    """For each row: how its dual answers its value, in the user's units."""
    lower_leads: Array
    """Whether the lower side makes up most of `theta`."""
    kept: Array
    kkt_unit: Array
    kkt: lapack.Factors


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

    has_quick_factor = True
    has_exact_zeros = False

    def unpack(self, v: Array) -> tuple[Array, Array, Array]:
        m, n = self.A.shape[-2:]
        return v[..., :n], v[..., n : n + m], v[..., n + m :]

    def duals(self, v: Array) -> Array:
        """One for each row: `y_upper - y_lower`."""
        _, lower, upper = self.unpack(v)
        return self.minus * self.has_lower * lower + self.has_upper * upper

    def limits(self, q: Array, free: Array) -> tuple[Array, Array]:
        """The lower and upper bounds that `q` holds, infinite where they are absent."""
        _, minus_lower, upper = self.unpack(q)
        lower = jnp.where(self.has_lower > 0, -minus_lower, -jnp.inf)
        return lower, jnp.where(self.unpack(free)[1], lower, jnp.where(self.has_upper > 0, upper, jnp.inf))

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
        return jnp.pad(diagonal_of(self.P), (0, 2 * len(self.A)))

    def is_curved(self) -> Array:
        return every(diagonal_of(self.P) > 0)[0]

    def factor(self, d: Array, unit: Array) -> _Factors:
        (m, n), A = self.A.shape, self.A
        unit_x, unit_lower, unit_upper = self.unpack(unit)
        _, lower, upper = self.unpack(unit / d * unit)
        lower, upper = self.has_lower**2 * lower, self.has_upper**2 * upper
        theta, lower_leads = lower + upper, lower >= upper
        kept, H = jnp.arange(m, dtype=jnp.int32), self.P
        if kept_rows(n, m) < m:
            kept = lax.top_k(theta * matmul(A * A, unit_x**2), kept_rows(n, m))[1]
            H += matmul(A.T, theta.at[kept].set(0)[:, None] * A)
        row_unit = jnp.where(lower_leads, unit_lower, unit_upper)[kept]
        rows = jnp.where(theta[kept][:, None] > 0, A[kept], 0)
        K = jnp.block([[H, -rows.T], [rows, jnp.zeros((len(kept),) * 2, A.dtype)]])
        kkt_unit = jnp.concatenate([unit_x, row_unit])
        kkt_d = jnp.concatenate([d[:n], divide(row_unit, theta[kept], 1.0) * row_unit])
        K, t = lapack.shifted(K, jnp.where(kkt_d > 0, kkt_d, 1), kkt_unit)
        return _Factors(
            unit=unit,
            d=d,
            theta=theta,
            lower_leads=lower_leads,
            kept=kept,
            kkt_unit=t * kkt_unit,
            kkt=lapack.lu(K),
        )

    def solve(self, factors: _Factors, r: Array) -> Array:
        unit, d, theta, lower_leads, kept, kkt_unit, kkt = factors
        n = self.A.shape[1]
        # The two sides of a row act through their dual, dy = pull + theta A dx.
        pull = self.duals(unit * (r / d))
        top = r[:n] / unit[:n] - matmul(pull.at[kept].set(0), self.A)
        bottom = -divide(pull, theta)[kept]
        z = kkt_unit * lapack.lu_solve(kkt, (kkt_unit * jnp.concatenate([top, bottom]))[None])[0]
        Ax = matmul(self.A, z[:n])
        sides = (r - unit * jnp.concatenate([0 * z[:n], self.has_lower * Ax, -self.has_upper * Ax])) / d
        # On the active side that quotient magnifies rounding, so it is read from dy instead.
        (_, lower, upper), (_, unit_lower, unit_upper) = self.unpack(sides), self.unpack(unit)
        dy = jnp.zeros_like(theta).at[kept].set(-z[n:])
        known = jnp.zeros_like(theta, bool).at[kept].set(True) & (theta > 0)
        a, b = self.has_lower, self.has_upper
        return jnp.concatenate(
            [
                z[:n] / unit[:n],
                jnp.where(known & lower_leads, a * (b * unit_upper * upper - dy) / unit_lower, lower),
                jnp.where(known & ~lower_leads, b * (a * unit_lower * lower + dy) / unit_upper, upper),
            ]
        )

    def footprint(self) -> int:
        m, n = self.A.shape[-2:]
        return (n + kept_rows(n, m)) ** 2 + m
