"""The derivative of a market in a budget that is zero.

Such a buyer spends their first money on the goods of the best value at the present prices. To the other
buyers, that is a fall in the supply of those goods.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, matmul
from wlcp_jax._derivative import undefined

_TIE = 4
"""Values within this many times `tol` of the best are taken to equal it."""


class Equilibrium(NamedTuple):
    """One solved market, in the user's units. `utilities` and `allocation` have shape `(buyers, goods)`."""

    utilities: Array
    supply: Array
    prices: Array
    allocation: Array
    tol: Array


class Purchases(NamedTuple):
    """The effect of the newcomers, who are the buyers whose budgets rise from zero."""

    demand: Array
    """`(goods,)`: how much of each good they buy in all."""
    changes: dict[str, Array]
    """What is to be added to each field of the `MarketSolution`, by name."""


@jax.custom_jvp
def first_purchases(budgets: Array, is_new: Array, market: Equilibrium, movement: Array) -> Purchases:
    """Return zeros, whose tangents are what the newcomers buy with the tangents of their budgets.

    `is_new` is a mask of the newcomers, and `movement` is `undefined.movement_of` the market's data.
    """
    changes = dict(prices=market.prices, allocation=market.allocation, utilities=budgets)
    zero = undefined.movement_of((budgets, market, movement))
    return jax.tree.map(lambda v: jnp.broadcast_to(zero, v.shape), Purchases(market.prices, changes))


@partial(first_purchases.defjvp, symbolic_zeros=True)
def _first_purchases_jvp(primals: tuple, tangents: tuple) -> tuple[Purchases, Purchases]:
    """Spend the tangent of each newcomer's budget at the present prices.

    A derivative that does not exist is NaN if it is used. That is so for the allocation and utility of a
    newcomer who wants a free good, since they jump, and for the price of a free good that several newcomers
    want.
    """
    (_, is_new, market, movement), zeros = primals, first_purchases(*primals)
    if undefined.is_zero(tangents[0]):
        return zeros, jax.tree.map(jnp.zeros_like, zeros)
    # The rates below are constants, so they give no second derivative.
    money = jnp.where(is_new, tangents[0], 0) * undefined.where(is_new, jnp.ones_like(tangents[0]), movement)

    # A good that nobody else wants is free. A newcomer who wants any such goods bids only for those, and gets
    # the whole supply of them.
    free_worth = jnp.where(
        is_new[:, None] & (market.prices == 0)[None], market.utilities * market.supply[None], 0
    )
    bids, jumps = _as_shares(free_worth), free_worth.any(axis=1)
    is_contested = (free_worth > 0).sum(axis=0) > 1
    amounts = money[:, None] * jnp.where(jumps[:, None], 0, divide(_spending(market), market.prices[None]))
    changes = dict(
        prices=matmul(money, bids) / market.supply + undefined.if_used(is_contested, matmul(money, bids)),
        allocation=amounts + undefined.if_used(free_worth > 0, money[:, None] * bids),
        utilities=jnp.sum(market.utilities * amounts, axis=1) + undefined.if_used(jumps, money),
    )
    return zeros, Purchases(amounts.sum(axis=0), changes)


def _spending(market: Equilibrium) -> Array:
    """Return the share of each buyer's first money that goes to each good, with shape `(buyers, goods)`.

    It goes to the goods with the best utility for the price. Goods that are linked by their buyers rise in
    price together. So that a tie stays a tie, the money is divided among such groups in proportion to their
    total price, and equally among the best goods within a group.
    """
    value = divide(market.utilities, market.prices[None])
    best = (value > 0) & (value >= (1 - _TIE * market.tol) * value.max(axis=1, keepdims=True, initial=0))
    best, group = best.astype(value.dtype), _groups(market.allocation > 0)
    total = jax.ops.segment_sum(market.prices * market.supply, group, len(group))[group]
    best_in_group = jax.ops.segment_sum(best.T, group, len(group))[group].T
    return _as_shares(divide(best * total[None], best_in_group))


def _groups(bought: Array) -> Array:
    """Label each good with the lowest index of a good to which a chain of purchases links it.

    These are the connected components of the bipartite graph `bought`, which has shape `(buyers, goods)`.
    """
    count = bought.shape[1]

    def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        group = carry[0]
        of_buyer = jnp.min(jnp.where(bought, group[None], count), axis=1, initial=count)
        new = jnp.minimum(group, jnp.min(jnp.where(bought, of_buyer[:, None], count), axis=0, initial=count))
        return new, (new < group).any()

    first = jnp.arange(count, dtype=jnp.int32) + jnp.zeros_like(bought, jnp.int32, shape=())
    return lax.while_loop(lambda carry: carry[1], spread, (first, bought.any()))[0]


def _as_shares(v: Array) -> Array:
    """Scale each row to add up to 1. A row of zeros stays zero."""
    return divide(v, v.sum(axis=1, keepdims=True))
