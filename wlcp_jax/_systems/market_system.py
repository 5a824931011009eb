"""The skew matrix of a Fisher market, which is never formed.

A factorisation eliminates the allocation, and then the buyers or the goods, whichever are more. That leaves a
dense matrix of the order of the smaller side.
"""

from collections.abc import Callable
from dataclasses import field, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from wlcp_jax._arrays import divide, epsilon, join, matmul
from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._systems.system import System

_FLOOR_EXPONENT = 0.72
"""The elimination divides by `d`, so `d` is kept above `eps ** 0.72`, where refinement still works."""

_DOMINANT = 0.75
"""A term dominates a sum if it has this share of it. The share is above a half, so at most one term does."""


def by_buyer(v: Array) -> Array:
    """Sum a `(goods, buyers)` matrix over the goods, which gives a number for each buyer.

    The sum is a product with ones, which is several times faster than a reduction on a CPU.
    """
    return matmul(jnp.ones_like(v, shape=v.shape[:1]), v)


def by_good(v: Array) -> Array:
    """Sum a `(goods, buyers)` matrix over the buyers, which gives a number for each good."""
    return matmul(v, jnp.ones_like(v, shape=v.shape[1:]))


class BuyersAndGoods(NamedTuple):
    """The equations for `(beta, p)` that are left when the allocation is eliminated, factored."""

    coupling: Array
    """The block that joins the sides, of shape `(smaller side, larger side)`, multiplied by `scale`."""
    scale: Array
    """The inverse square roots of the larger side's pivots. That side is eliminated next."""
    cholesky: Array
    """The lower Cholesky factor of the smaller side's Schur complement."""

    @staticmethod
    def factor(coupling: Array, buyers: tuple[Array, Array], goods: tuple[Array, Array]) -> "BuyersAndGoods":
        """Factor `[[diag(b), -coupling'], [-coupling, diag(g)]]`, where `coupling` is `(goods, buyers)`.

        `buyers` and `goods` give the diagonals `b` and `g`, each as a vector and a matrix of terms whose sums
        are added to it. `coupling` must be the entrywise geometric mean of those two matrices.
        """
        (larger, larger_terms), (smaller, smaller_terms) = buyers, goods
        if len(larger) < len(smaller):
            return BuyersAndGoods.factor(coupling.T, (smaller, smaller_terms.T), (larger, larger_terms.T))
        pivots = larger + by_buyer(larger_terms)
        # One huge term often makes up a pivot. Summing the others keeps what subtracting it would lose.
        dominant = larger_terms > _DOMINANT * pivots[None]
        others = larger + by_buyer(jnp.where(dominant, 0, larger_terms))
        rest = jnp.where(dominant, others[None], pivots[None] - larger_terms)
        diagonal, scale = smaller + matmul(smaller_terms * rest, 1 / pivots), lax.rsqrt(pivots)
        coupling *= scale[None]
        schur = jnp.where(jnp.eye(len(smaller), dtype=bool), diagonal[None], -matmul(coupling, coupling.T))
        return BuyersAndGoods(coupling, scale, lax.linalg.cholesky(schur, symmetrize_input=False))

    def solve(self, buyers: Array, goods: Array) -> tuple[Array, Array]:
        """Solve for the right-hand sides of the buyers and of the goods. Returns `beta` and `p`."""
        swap = len(buyers) < len(goods)
        larger, smaller = (goods, buyers) if swap else (buyers, goods)
        smaller = cho_solve((self.cholesky, True), smaller + matmul(self.coupling, self.scale * larger))
        larger = self.scale * (self.scale * larger + matmul(smaller, self.coupling))
        return (smaller, larger) if swap else (larger, smaller)


@struct
class Market(System):
    """Variables `(X, beta, p)` map to `(links * p - beta * U, sum(U * X), -sum(links * X))`.

    `links` is 1 where `U` is positive and 0 elsewhere; supplies are 1. Matrices have the shape
    `(goods, buyers)`, since buyers are usually many and a long last axis vectorises better.
    """

    U: Array
    links: Array
    minus: int = field(default=-1, metadata=STATIC)
    """The sign of the negative blocks: -1, or 1 in the system of magnitudes, which is symmetric."""

    always_balanced = True

    def unpack(self, v: Array) -> tuple[Array, Array, Array]:
        """Split a vector into the parts for the `(goods, buyers)` allocation `X`, for `beta` and for `p`."""
        goods, buyers = self.U.shape
        pairs = goods * buyers
        return v[:pairs].reshape(goods, buyers), v[pairs : pairs + buyers], v[pairs + buyers :]

    @staticmethod
    def pack(X: Array, beta: Array, p: Array) -> Array:
        return join(X.ravel(), beta, p)

    def apply(self, x: Array) -> Array:
        X, beta, p = self.unpack(x)
        slack = self.links * p[:, None] + self.minus * beta[None] * self.U
        return self.pack(slack, by_buyer(self.U * X), self.minus * by_good(self.links * X))

    def transposed(self) -> "Market":
        return replace(self, U=self.minus * self.U, links=self.minus * self.links)

    def entrywise(self, f: Callable[[Array], Array]) -> "Market":
        return Market(f(jnp.abs(self.U)), f(jnp.abs(self.links)), minus=1)

    def diagonal(self) -> Array:
        return jnp.zeros_like(self.U, shape=(self.U.size + sum(self.U.shape),))

    def has_positive_diagonal(self) -> Array:
        return jnp.asarray(False)

    def natural_scale(self, w: Array) -> Array:
        """Scale factors from a guess: each buyer spends on the goods in proportion to their utility."""
        budgets, U = self.unpack(w)[1], self.U
        budgets = jnp.where(budgets > 0, budgets, 1)
        p = matmul(U, divide(budgets, by_buyer(U)))
        p = jnp.where(p > 0, p, 1)
        beta = divide(1.0, jnp.max(U / p[:, None], axis=0, initial=0), 1.0)
        share = jnp.minimum(budgets[None] / p[:, None], 1)
        return self.pack(jnp.sqrt(share / p[:, None]), beta / jnp.sqrt(budgets), jnp.sqrt(p))

    def factor(self, d: Array, scale: Array) -> tuple[Array, Array, BuyersAndGoods]:
        pairs, buyers, goods = self.unpack(jnp.maximum(d, epsilon(d) ** _FLOOR_EXPONENT) / scale**2)
        theta, U, links = 1 / pairs, self.U, self.links
        sides = BuyersAndGoods.factor(
            theta * U * links, (buyers, theta * U * U), (goods, theta * links * links)
        )
        return scale, theta, sides

    def solve(self, factors: tuple[Array, Array, BuyersAndGoods], r: Array) -> Array:
        scale, theta, sides = factors
        pairs, buyers, goods = self.unpack(r / scale)
        at_fixed_prices = theta * pairs
        beta, p = sides.solve(
            buyers - by_buyer(at_fixed_prices * self.U), goods + by_good(at_fixed_prices * self.links)
        )
        return self.pack(theta * (pairs - self.links * p[:, None] + beta[None] * self.U), beta, p) / scale

    def footprint(self) -> int:
        return self.U.shape[-2] * self.U.shape[-1]
