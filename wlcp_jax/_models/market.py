"""Linear Fisher markets."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax import _entry, _inputs
from wlcp_jax._arrays import divide, finite_or_zero
from wlcp_jax._entry import Argument, Options, Posed
from wlcp_jax._methods.base import Method
from wlcp_jax._models.common import constant_unless, first_fault, not_finite
from wlcp_jax._problem import Point
from wlcp_jax._results import Result, record
from wlcp_jax._status import Fault, Status
from wlcp_jax._systems.market import Market
from wlcp_jax._task import Outcome, Task


@record
class MarketSolution(Result):
    """The result of `fisher_market`, with `status`, `converged`, `iterations` and `residual`.

    Attributes:
        prices: `(..., goods)`, for one unit of each good.
        allocation: `(..., buyers, goods)`. With ties it is one of many.
        utilities: `(..., buyers)`, what each buyer's bundle is worth to them.
    """

    prices: Array
    allocation: Array
    utilities: Array

    _advice: ClassVar = {
        Status.STALLED: "the prices stopped improving. Budgets or utilities may span too many "
        "decades for this dtype; use float64 or loosen tol"
    }


def fisher_market(
    utilities: Any,
    budgets: Any = 1.0,
    supply: Any = 1.0,
    *,
    method: Method | None = None,
    start: Any = None,
    tol: Any = None,
    max_iter: Any = None,
) -> MarketSolution:
    """The prices at which every buyer spends their budget on a best bundle and every good sells out.

    Leading axes are a batch, and the result is differentiable in all three arrays.

    Args:
        utilities: `(..., buyers, goods)`, at least 0: what one unit of a good is worth to a buyer.
        budgets: a scalar or `(..., buyers)`, at least 0.
        supply: a scalar or `(..., goods)`, positive.
        start: an earlier `MarketSolution`, or `(prices, allocation)`.
        method, tol, max_iter: as for `solve`.
    """
    U, budgets, supply = _inputs.as_floats(utilities=utilities, budgets=budgets, supply=supply)
    _inputs.check_matrix("utilities", U.shape, "buyers", "goods")
    buyers, goods = U.shape[-2:]
    _inputs.refuse_if_too_large("utilities", min(buyers, goods))
    if isinstance(start, MarketSolution):
        start = start.prices, start.allocation
    if start is not None:
        prices, allocation = _entry.start_pair(start, "MarketSolution", "(prices, allocation)", U.dtype)
        _inputs.check_matrix("start[1]", allocation.shape, buyers, goods)
        start = _entry.vector("start[0]", prices, goods), Argument(allocation, "start[1]", 2)
    return _entry.call(
        _pose,
        Argument(U, "utilities", 2),
        _entry.vector("budgets", budgets, buyers, scalar=True),
        _entry.vector("supply", supply, goods, scalar=True),
        start,
        _entry.options(method, tol, max_iter, U.dtype),
    )


def _pose(
    U: Array, budgets: Array, supply: Array, start: tuple[Array, Array] | None, options: Options
) -> Posed:
    budgets, supply = jnp.broadcast_to(budgets, U.shape[:1]), jnp.broadcast_to(supply, U.shape[1:])
    fault = first_fault(
        not_finite(U, budgets, supply),
        ((U < 0).any(axis=1), Fault.NEGATIVE_UTILITY),
        (budgets < 0, Fault.NEGATIVE_BUDGET),
        (supply <= 0, Fault.BAD_SUPPLY),
        ((budgets > 0) & ~(U > 0).any(axis=1), Fault.INDIFFERENT_BUYER),
    )
    U, budgets = finite_or_zero(U), finite_or_zero(budgets)
    supply = jnp.where(jnp.isfinite(supply) & (supply > 0), supply, 1)

    # Work with shares of each good, utilities up to 1 and a mean price of 1. A buyer without a
    # budget is cut off, or could take any good that is free.
    links = (U > 0) & (budgets > 0)[:, None]
    worth = jnp.where(links, U * supply[None], 0)
    worth = divide(worth, lax.stop_gradient(worth.max(axis=1, keepdims=True, initial=0)))
    money = lax.stop_gradient(jnp.where(budgets.sum() > 0, budgets.sum() / max(len(supply), 1), 1))
    system = Market(worth.T, links.T.astype(U.dtype))
    # A slack of 1 holds at zero the variables that were cut off.
    q = system.pack(1 - system.links, (budgets <= 0).astype(U.dtype), jnp.ones_like(supply))
    spend = jnp.where(budgets > 0, budgets / money, 0)
    w = system.pack(jnp.zeros_like(U.T), spend, jnp.zeros_like(supply))
    point = None
    if start is not None:
        point = _start(system, q, start[0] * supply / money, start[1].T / supply[:, None])

    def read(out: Outcome) -> MarketSolution:
        shares, _, prices = system.unpack(out.x)
        allocation = shares.T * supply[None]
        values = prices * money / supply, allocation, jnp.sum(U * allocation, axis=1)
        return MarketSolution(*out.common(), *constant_unless(out.status == Status.SOLVED, values))

    return Posed(system, Task(q, w, jnp.zeros_like(q, bool), point, *options, fault), read)


def _start(system: Market, q: Array, prices: Array, shares: Array) -> Point:
    """The WLCP's variables for given prices and shares; each `beta` is the best price of utility."""
    best = jnp.max(divide(system.U, prices[:, None]), axis=0, initial=0)
    x = system.pack(shares * system.links, divide(1.0, best), prices)
    return Point(x, jnp.where(x.any(), jnp.maximum(system.apply(x) + q, 0), 0))
