"""A shortcut for Fisher markets: Mehrotra's steps from a feasible start, with no safeguards.

A market's factorisation is so cheap that passes over the allocation set the cost. A feasible start
is known and every wanted good sells out, so a step needs a tenth of the robust method's passes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, matmul, select
from wlcp_jax._problem import Point
from wlcp_jax._systems.market import Market, Sides

_MAX_STEPS = 60
"""Twice what real markets need."""

_FRACTION = 0.98
"""The share of the way to the boundary that a step goes."""

_LEAST_SIGMA = 1e-3
"""Some centring is always kept, since nothing here restores it once it is lost."""

_DAMPING_EXPONENT = 0.9
"""No pair is stiffer than `eps ** -0.9`, which leaves a digit or two for the rest of the matrix."""

_MARGIN = 0.5
"""Stop when rounding the iterate to the boundary would change it by this share of `tol`."""

_ENDGAME, _PROGRESS = 100, 0.7
"""Also stop within this many times `tol` if a step gains less than 30%, as rounding then bars more."""


class _State(NamedTuple):
    X: Array
    slack: Array
    """Carried along, since `p - beta * U` would round to zero before the end."""
    beta: Array
    p: Array
    error: Array
    steps: Array


def propose(market: Market, w: Array, tol: Array, max_iter: Array) -> tuple[Point, Array]:
    """For one market: an interior point close to the solution, and the factorisations used."""
    U, links, budgets = market.U, market.links, market.unpack(w)[1]
    buying, wanted = budgets > 0, links.any(axis=0)
    # Products shrink in proportion to the budgets, so that small buyers are resolved as early.
    weights = links * budgets[:, None]
    weight_sum = _total(weights)

    def step(state: _State) -> _State:
        X, slack, beta, p, _, count = state
        utility = _by_buyer(U * X)
        # A cap on theta keeps the Schur complement definite when ties make it nearly singular.
        damped = slack + X * (epsilon(X) ** _DAMPING_EXPONENT * p[None])
        over_damped, over_slack, over_X = 1 / damped, 1 / slack, divide(1.0, X)
        theta, unsold = X * over_damped, jnp.where(wanted, 1 - _by_good(X), 0)
        sides = Sides.factor(market, theta, jnp.where(buying, utility / beta, 1), jnp.where(wanted, 0, 1))

        def direction(push: Array, spend: Array) -> tuple[Array, Array, Array, Array, Array]:
            """Where `push` is the change of `X` at fixed prices, and `spend` that of `beta * utility`."""
            d_beta, dp = sides.solve(spend / beta - _by_buyer(U * push), _by_good(push) - unsold)
            d_slack = links * dp[None] - d_beta[:, None] * U
            dX = push - theta * d_slack
            shrink = jnp.maximum(-dX * over_X, -d_slack * over_slack)
            return (
                dX,
                d_slack,
                d_beta,
                dp,
                jnp.maximum(_largest(jnp.maximum(shrink, 0)), jnp.max(-d_beta / beta)),
            )

        unspent = budgets - beta * utility
        dX, d_slack, d_beta, _, shrink = direction(-theta * slack, unspent)
        reach, gap = 1 / jnp.maximum(shrink, 1), _total(X * slack)
        sigma = jnp.maximum((_total((X + reach * dX) * (slack + reach * d_slack)) / gap) ** 2, _LEAST_SIGMA)
        push = (sigma * gap / weight_sum * weights - reach * dX * d_slack - X * slack) * over_damped
        dX, d_slack, d_beta, dp, shrink = direction(push, unspent - reach * d_beta * _by_buyer(U * dX))
        length = 1 / jnp.maximum(shrink / _FRACTION, 1)
        X, slack = X + length * dX, slack + length * d_slack
        beta, p = beta + length * d_beta, p + length * dp
        # Rounding either drops a purchase or closes a slack; each is measured against its row.
        dropped = X * jnp.maximum(p[None] * divide(1.0, budgets)[:, None], 1)
        error = jnp.max(_by_buyer(jnp.minimum(dropped, slack * (1 / p)[None])))
        error = jnp.maximum(error, jnp.max(jnp.abs(divide(unspent, budgets))) * (1 - length))
        stalled = (error < _ENDGAME * tol) & (error > _PROGRESS * state.error)
        new = _State(X, slack, beta, p, jnp.where(stalled, 0, error), count + 1)
        broken = ~jnp.isfinite(error + jnp.sum(p))
        return select(broken, state._replace(error=jnp.zeros_like(error)), new)

    X = divide(weights, _by_good(weights)[None])
    beta = divide(budgets, _by_buyer(U * X), 1.0)
    p = jnp.where(wanted, 2 * jnp.max(beta[:, None] * U, axis=0), 1)
    slack = jnp.where(links > 0, p[None] - beta[:, None] * U, 1)
    X, slack, beta, p, _, count = lax.while_loop(
        lambda state: (state.error > _MARGIN * tol) & (state.steps < jnp.minimum(max_iter, _MAX_STEPS)),
        step,
        _State(X, slack, beta, p, jnp.ones_like(tol), jnp.zeros_like(max_iter)),
    )
    x = market.pack(X, jnp.where(buying, beta, 0), jnp.where(wanted, p, 0))
    return Point(
        x, market.pack(slack, jnp.where(buying, _by_buyer(U * X), 1), jnp.where(wanted, 0, 1))
    ), count


# Sums are products with ones, which are several times faster than reductions on a CPU.


def _by_buyer(v: Array) -> Array:
    return matmul(v, jnp.ones_like(v[0]))


def _by_good(v: Array) -> Array:
    return matmul(jnp.ones_like(v[:, 0]), v)


def _total(v: Array) -> Array:
    return jnp.sum(_by_good(v))


def _largest(v: Array) -> Array:
    return jnp.max(jnp.max(v, axis=0))
