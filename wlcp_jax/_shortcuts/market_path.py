"""For Fisher markets: the steps of Mehrotra (1992) from a feasible start, with no safeguards.

In the form of Ye (2008), with `Z = U * X` and `slack = p / U - beta`, the equations are

    Z * slack = 0,        beta * sum(Z over goods) = budgets,        sum(Z / U over buyers) = 1.

A market's factorisation is so cheap that passes over the allocation set the cost. A feasible start
is known and every wanted good sells out, so a step needs a tenth of the passes of `mehrotra`'s general
one. That is why it is written out again here.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, matmul, select
from wlcp_jax._cones.points import Point
from wlcp_jax._problem.problem import Problem
from wlcp_jax._shortcuts.shortcut import Proposal
from wlcp_jax._systems.market_system import BuyersAndGoods, Market, by_buyer, by_good

_MAX_STEPS = 60
"""The most iterations, which is twice what real markets need."""

_FRACTION = 0.99
"""The share of the way to the boundary that a step goes."""

_LEAST_SIGMA = 1e-3
"""The least centring parameter. Some centring is always kept, since nothing here restores it once lost."""

_DAMPING_EXPONENT = 0.9
"""No pair is stiffer than `eps ** -0.9`, which leaves a digit or two for the rest of the matrix."""

_MARGIN = 0.5
"""Stop when rounding the iterate to the boundary would change it by this share of `tol`."""

_ENDGAME, _PROGRESS = 100, 0.7
"""Also stop within this many times `tol` if a step gains less than 30%, as rounding then bars more."""

_NORM = 8
"""The order of the norm that stands in for a maximum in `_most`.

It is high enough to be near the maximum, and low enough that float32 rarely overflows.
"""


class _MarketState(NamedTuple):
    """The iterate of one market. `Z` and `slack` have the shape `(goods, buyers)`."""

    Z: Array
    """`U * X`: the utility that each buyer has from each good."""
    slack: Array
    """`p / U - beta`. Carried along, since that difference would round to zero before the end."""
    beta: Array
    """For each buyer, the price of a unit of utility."""
    p: Array
    """The price of each good."""
    error: Array
    """The estimated error after rounding to the boundary. A failed or stalled step sets it to 0, to stop."""
    steps: Array


def propose(problem: Problem, budget: Array) -> Proposal:
    """Follow the path of each market of a chunk in the user's units, and scale the points that it ends at."""
    point, count = problem.matrix.map(_follow, problem.task.w, problem.tol[:, 0], budget[:, 0])
    return Proposal(problem.to_scaled(point), count[:, None])


def _follow(market: Market, w: Array, tol: Array, max_iter: Array) -> tuple[Point, Array]:
    """Follow the path of one market. Returns an interior point near the solution, and the iterations used."""
    U, links, budgets = market.U, market.links, market.unpack(w)[1]
    buying, wanted, cost = budgets > 0, by_good(links) > 0, divide(1.0, U)
    # Products shrink in proportion to the budgets, so that small buyers are resolved as early.
    weight_sum = jnp.sum(matmul(links, budgets))

    def step(state: _MarketState) -> _MarketState:
        Z, slack, beta, p, _, count = state
        utility, sold = by_buyer(Z), by_good(Z * cost)
        unsold, unspent = jnp.where(wanted, 1 - sold, 0), budgets - beta * utility
        # A cap on theta keeps the Schur complement definite when ties make it nearly singular.
        over_damped = 1 / (slack + Z * cost * cost * (epsilon(Z) ** _DAMPING_EXPONENT * p[:, None]))
        theta = Z * over_damped
        buyers, goods = jnp.where(buying, utility / beta, 1), jnp.where(wanted, 0, jnp.ones_like(p))
        sides = BuyersAndGoods.factor(theta * cost, (buyers, theta), (goods, theta * cost * cost))

        def slack_change(d_beta: Array, dp: Array) -> Array:
            return cost * dp[:, None] - links * d_beta[None]

        # The predictor, in which `d_slack = ratio * slack` and so `dZ = -(1 + ratio) * Z`, but for damping.
        d_beta, dp = sides.solve(unspent / beta + utility, -sold - unsold)
        ratio = slack_change(d_beta, dp) * over_damped
        reach = 1 / _most(jnp.maximum(1 + ratio, -ratio), -d_beta / beta)
        products, second_order = Z * slack, -(1 + ratio) * ratio
        gap, curvature = jnp.sum(by_good(products)), jnp.sum(by_good(products * second_order))
        sigma = jnp.maximum((1 - reach + reach**2 * curvature / gap) ** 3, _LEAST_SIGMA)

        # The corrector, where `at_fixed_prices` is the change of Z at fixed prices.
        target = links * (sigma * gap / weight_sum * budgets)[None]
        trust = jnp.sqrt(reach)  # a blocked predictor overstates the second-order terms
        at_fixed_prices = (target - products * (1 + trust * second_order)) * over_damped
        spend = unspent - reach * d_beta * (unspent - utility * d_beta) / beta
        d_beta, dp = sides.solve(
            spend / beta - by_buyer(at_fixed_prices), by_good(at_fixed_prices * cost) - unsold
        )
        d_slack = slack_change(d_beta, dp)
        dZ = at_fixed_prices - theta * d_slack
        shrink = jnp.maximum(-divide(dZ, Z), -d_slack / slack)
        length = 1 / _most(shrink / _FRACTION, -d_beta / beta / _FRACTION)
        sound = (length > 0) & jnp.isfinite(jnp.sum(dp))
        moved = Z + length * dZ, slack + length * d_slack, beta + length * d_beta, p + length * dp
        Z, slack, beta, p = select(sound, moved, (Z, slack, beta, p))

        # Rounding either drops a purchase or closes a slack; each is measured against its row.
        dropped = Z * cost * jnp.maximum(p[:, None] * divide(1.0, budgets)[None], 1)
        error = jnp.max(by_buyer(jnp.minimum(dropped, slack * (1 / beta)[None])))
        error = jnp.maximum(error, jnp.max(jnp.abs(divide(unspent, budgets))) * (1 - length))
        stalled = (error < _ENDGAME * tol) & (error > _PROGRESS * state.error)
        return _MarketState(
            Z=Z, slack=slack, beta=beta, p=p, error=jnp.where(sound & ~stalled, error, 0), steps=count + 1
        )

    # The feasible start shares each good among those who want it, in proportion to their budgets. Its prices
    # are twice the least that would keep every slack non-negative.
    Z = U * divide(1.0, matmul(links, budgets))[:, None] * budgets[None]
    beta = divide(budgets, by_buyer(Z), 1.0)
    p = jnp.where(wanted, 2 * jnp.max(beta[None] * U, axis=1), 1)
    slack = jnp.where(links > 0, cost * p[:, None] - beta[None], 1)
    Z, slack, beta, p, _, count = lax.while_loop(
        lambda state: (state.error > _MARGIN * tol) & (state.steps < jnp.minimum(max_iter, _MAX_STEPS)),
        step,
        _MarketState(
            Z=Z, slack=slack, beta=beta, p=p, error=jnp.ones_like(tol), steps=jnp.zeros_like(max_iter)
        ),
    )
    x = market.pack(Z * cost, jnp.where(buying, beta, 0), jnp.where(wanted, p, 0))
    slack = jnp.where(links > 0, slack * U, 1)
    s = market.pack(slack, jnp.where(buying, by_buyer(Z), 1), jnp.where(wanted, 0, jnp.ones_like(p)))
    return Point(x, s), count


def _most(matrix: Array, vector: Array) -> Array:
    """A close upper bound on the largest of 1 and all the entries of both arrays.

    It takes a norm of the matrix's rows, which on a CPU is six times as fast as a maximum.
    """
    excess = jnp.max(by_good(jnp.maximum(matrix - 1, 0) ** _NORM)) ** (1 / _NORM)
    return jnp.maximum(1 + excess, jnp.max(vector))
