"""The skew matrix of a Fisher market, never formed. It is factored through its smaller side."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_solve

from wlcp_jax._arrays import divide, epsilon, matmul
from wlcp_jax._systems.base import System

_FLOOR_EXPONENT = 0.72
"""The elimination divides by `d`, so `d` is kept above `eps ** 0.72`, where refinement still works."""


class Sides(NamedTuple):
    """The equations for `(beta, p)` that are left when the allocation is eliminated, factored."""

    coupling: Array
    pivots: Array
    """Of the larger side, which is eliminated next."""
    cholesky: Array
    """Of the smaller side's Schur complement."""

    @staticmethod
    def factor(market: "Market", theta: Array, buyers: Array, goods: Array) -> "Sides":
        """`1 / theta`, `buyers` and `goods` are the three parts of the added diagonal."""
        U, links = market.U, market.links
        coupling, by_buyer, by_good = theta * U * links, theta * U * U, theta * links * links
        if len(buyers) >= len(goods):
            return Sides(coupling, *_eliminate(coupling, by_buyer, by_good, buyers, goods))
        return Sides(coupling.T, *_eliminate(coupling.T, by_good.T, by_buyer.T, goods, buyers))

    def solve(self, buyers: Array, goods: Array) -> tuple[Array, Array]:
        swap = len(buyers) < len(goods)
        larger, smaller = (goods, buyers) if swap else (buyers, goods)
        smaller = cho_solve((self.cholesky, True), smaller + matmul(larger / self.pivots, self.coupling))
        larger = (larger + matmul(self.coupling, smaller)) / self.pivots
        return (smaller, larger) if swap else (larger, smaller)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Market(System):
    """Variables `(X, beta, p)` map to `(links * p - beta * U, sum(U * X), -sum(links * X))`.

    `links` is 1 where `U` is positive and 0 elsewhere; supplies are 1.
    """

    U: Array
    links: Array
    minus: int = field(default=-1, metadata={"static": True})
    """1 in the system of magnitudes, which is symmetric."""

    def unpack(self, v: Array) -> tuple[Array, Array, Array]:
        buyers, goods = self.U.shape
        pairs = buyers * goods
        return v[:pairs].reshape(buyers, goods), v[pairs : pairs + buyers], v[pairs + buyers :]

    @staticmethod
    def pack(X: Array, beta: Array, p: Array) -> Array:
        return jnp.concatenate([X.ravel(), beta, p])

    def apply(self, x: Array) -> Array:
        X, beta, p = self.unpack(x)
        slack = self.links * p[None] + self.minus * beta[:, None] * self.U
        return self.pack(slack, jnp.sum(self.U * X, axis=1), self.minus * jnp.sum(self.links * X, axis=0))

    def transposed(self) -> "Market":
        return replace(self, U=self.minus * self.U, links=self.minus * self.links)

    def entrywise(self, f: Callable[[Array], Array]) -> "Market":
        return Market(f(jnp.abs(self.U)), f(jnp.abs(self.links)), minus=1)

    def natural_unit(self, w: Array) -> Array:
        """Sizes from a guess: each buyer spends on the goods in proportion to their utility."""
        budgets, U = self.unpack(w)[1], self.U
        budgets = jnp.where(budgets > 0, budgets, 1)
        p = matmul(divide(budgets, U.sum(axis=1)), U)
        p = jnp.where(p > 0, p, 1)
        beta = divide(1.0, jnp.max(U / p[None], axis=1, initial=0), 1.0)
        share = jnp.minimum(budgets[:, None] / p[None], 1)
        return self.pack(jnp.sqrt(share / p[None]), beta / jnp.sqrt(budgets), jnp.sqrt(p))

    def factor(self, d: Array, unit: Array) -> tuple[Array, Array, Sides]:
        pairs, buyers, goods = self.unpack(jnp.maximum(d, epsilon(d) ** _FLOOR_EXPONENT) / unit**2)
        return unit, 1 / pairs, Sides.factor(self, 1 / pairs, buyers, goods)

    def solve(self, factors: tuple[Array, Array, Sides], r: Array) -> Array:
        unit, theta, sides = factors
        pairs, buyers, goods = self.unpack(r / unit)
        push = theta * pairs
        beta, p = sides.solve(
            buyers - jnp.sum(push * self.U, axis=1), goods + jnp.sum(push * self.links, axis=0)
        )
        return self.pack(theta * (pairs - self.links * p[None] + beta[:, None] * self.U), beta, p) / unit

    def footprint(self) -> int:
        return self.U.shape[-2] * self.U.shape[-1]


def _eliminate(
    coupling: Array, by_row: Array, by_column: Array, rows: Array, columns: Array
) -> tuple[Array, Array]:
    """The pivots of the rows, and the Cholesky factor of the columns' Schur complement."""
    pivots = rows + matmul(by_row, jnp.ones_like(columns, by_row.dtype))
    # One huge term often makes up a pivot. Summing the others keeps what subtracting it would lose.
    dominant = by_row > pivots[:, None] * 0.75
    others = rows + matmul(jnp.where(dominant, 0, by_row), jnp.ones_like(columns, by_row.dtype))
    rest = jnp.where(dominant, others[:, None], pivots[:, None] - by_row)
    diagonal = columns + matmul(1 / pivots, by_column * rest)
    schur = -matmul(coupling.T, coupling * (1 / pivots)[:, None])
    return pivots, jnp.linalg.cholesky(jnp.where(jnp.eye(len(columns), dtype=bool), diagonal[None], schur))
