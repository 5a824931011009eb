"""Linear Fisher markets."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import ClassVar, SupportsIndex

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, finite_or_zero, matmul, norm
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._derivative import undefined
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._driver.programs import compiled
from wlcp_jax._driver.solving import Model
from wlcp_jax._entry import limits
from wlcp_jax._entry.call import call
from wlcp_jax._entry.conversion import ArrayLike
from wlcp_jax._entry.inputs import Inputs
from wlcp_jax._entry.options import Methods, Options, read_options
from wlcp_jax._models import newcomers
from wlcp_jax._models.common import Check, constant_unless, first_fault, not_finite
from wlcp_jax._problem.task import Formulation, Outcome, Task
from wlcp_jax._pytrees import struct
from wlcp_jax._results import Result, record
from wlcp_jax._status import Fault, Status, is_usable
from wlcp_jax._systems.market_system import Market, by_buyer, by_good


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
        Status.STALLED: "the prices stopped improving. Budgets or utilities may span too many decades"
    }


@undisturbed()
def fisher_market(
    utilities: ArrayLike,
    budgets: ArrayLike = 1.0,
    supply: ArrayLike = 1.0,
    *,
    method: Methods = None,
    start: MarketSolution | Sequence[ArrayLike] | None = None,
    tol: ArrayLike | None = None,
    max_iter: SupportsIndex | None = None,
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
    inputs = Inputs(utilities=utilities, budgets=budgets, supply=supply)
    model = _MarketModel(
        U=inputs.read("utilities", "buyers", "goods"),
        w=inputs.read("budgets", "buyers", scalar=True),
        supply=inputs.read("supply", "goods", scalar=True),
        start=inputs.start(start, MarketSolution, {"prices": ("goods",), "allocation": ("buyers", "goods")}),
        options=read_options(method, tol, max_iter, inputs.dtype),
    )
    limits.check_dense_order("utilities", min(inputs.lengths.values()))
    return call(model)


@struct
class _MarketModel(Model):
    """A Fisher market, posed as a WLCP in the allocation `X`, a price of utility `beta`, and the prices `p`.

    For buyer `i` and good `j`, the pairs and their weights are

        X[j, i]   with  p[j] - beta[i] U[j, i]      weight 0: buyers take only goods of the best value,
        beta[i]   with  sum(U[:, i] X[:, i])        the budget: each buyer spends it,
        p[j]      with  1 - sum(X[j])               weight 0: a good with a price sells out.

    There the matrices have the shape `(goods, buyers)`, as in `Market`. The units are chosen so that each
    supply is 1, each buyer's largest utility is 1, and the mean price is 1.
    """

    U: Array
    """`(buyers, goods)`: the utilities as the user gave them."""
    w: Array
    """The budgets."""
    supply: Array
    start: tuple[Array, Array] | None
    options: Options

    def matrices(self) -> object:
        return self  # every market has factors of its own

    def _data(self) -> tuple[Array, Array, Array, Array]:
        """Return the utilities, the budgets, the supply, and the unit of money.

        Values that are not finite, and supplies that are not positive, are replaced by harmless ones. The
        unit of money is the total budget over the number of goods.
        """
        budgets = finite_or_zero(jnp.broadcast_to(self.w, self.U.shape[:1]))
        supply = jnp.broadcast_to(self.supply, self.U.shape[1:])
        money = lax.stop_gradient(jnp.where(budgets.sum() > 0, budgets.sum() / max(len(supply), 1), 1))
        return (
            finite_or_zero(self.U),
            budgets,
            jnp.where(jnp.isfinite(supply) & (supply > 0), supply, 1),
            money,
        )

    def pose(self) -> Task:
        U, budgets, supply, money = self._data()
        fault = first_fault(
            *not_finite(utilities=self.U, budgets=self.w, supply=self.supply),
            Check((U < 0).any(axis=1), Fault.NEGATIVE_UTILITY, "utilities"),
            Check(budgets < 0, Fault.NEGATIVE_BUDGET, "budgets"),
            Check(jnp.broadcast_to(self.supply, supply.shape) <= 0, Fault.BAD_SUPPLY),
            Check((budgets > 0) & ~(U > 0).any(axis=1), Fault.INDIFFERENT_BUYER),
        )
        # A buyer without a budget is cut off from all goods, since they could otherwise take any that is
        # free.
        links = (U > 0) & (budgets > 0)[:, None]
        worth = jnp.where(links, U * supply[None], 0)
        worth = divide(worth, lax.stop_gradient(worth.max(axis=1, keepdims=True, initial=0)))
        system = Market(worth.T, links.T.astype(U.dtype))
        # A slack of 1 holds at zero the variables that were cut off.
        q = system.pack(1 - system.links, (budgets <= 0).astype(U.dtype), jnp.ones_like(supply))
        w = system.pack(
            jnp.zeros_like(U.T), jnp.where(budgets > 0, budgets / money, 0), jnp.zeros_like(supply)
        )
        start = None
        if self.start is not None:
            start = _start(system, q, self.start[0] * supply / money, self.start[1].T / supply[:, None])
        return Task(
            system=system,
            formulation=_MarketFormulation(),
            q=q,
            w=w,
            domain=Interval(),
            start=start,
            fault=fault,
            tol=self.options.tol,
            max_iter=self.options.max_iter,
        )

    def read(self, task: Task, out: Outcome) -> MarketSolution:
        U, _, supply, money = constant_unless(is_usable(out.status), self._data())
        shares, _, prices = task.system_as(Market).unpack(out.x)
        allocation = shares.T * supply[None]
        values = dict(
            prices=prices * money / supply, allocation=allocation, utilities=jnp.sum(U * allocation, axis=1)
        )
        return MarketSolution(**out.common(), **constant_unless(is_usable(out.status), values))

    def differentiable(self, out: Outcome, through_task: Callable[[Model], Result]) -> Result:
        """Add the derivative in each budget that is 0, whose buyer is cut off from the task.

        What such a buyer would buy is taken off the supply for the others; see `newcomers`.
        """
        purchases = _first_purchases(self, out)
        result = through_task(replace(self, supply=self.supply - purchases.demand))
        assert isinstance(result, MarketSolution)
        return replace(result, **jax.tree.map(jnp.add, result._differentiable(), purchases.changes))


@compiled
def _first_purchases(market: _MarketModel, out: Outcome) -> newcomers.Purchases:
    """Return zeros whose tangents are the purchases of the buyers without a budget, at this equilibrium."""
    fixed = lax.stop_gradient(market)
    result, (U, budgets, supply, _) = fixed.read(fixed.pose(), out), fixed._data()
    equilibrium = newcomers.Equilibrium(U, supply, result.prices, result.allocation, market.options.tol)
    is_new = is_usable(out.status) & (budgets == 0)
    movement = undefined.movement_of(market.data())
    return newcomers.first_purchases(jnp.broadcast_to(market.w, is_new.shape), is_new, equilibrium, movement)


@struct
class _MarketFormulation(Formulation):
    """Tells the core that a market always has an interior, and adds a test of the equilibrium itself."""

    names = None, None
    always_has_interior = True
    zero_weights_can_move = False

    def own_error(self, task: Task, answer: Point) -> Array:
        """Test that every wanted good sells out, and every budget is spent on goods of the best value."""
        return task.matrix.map(_error, answer.x, task.w)


def _error(market: Market, x: Array, w: Array) -> Array:
    """Return the largest relative violation of the equilibrium conditions in one market.

    A buyer with a budget must spend it all, and only on goods with their best ratio of utility to price. One
    without must get nothing. A wanted good must have a positive price and sell out, and any other must be
    free.
    """
    (shares, _, prices), budgets = market.unpack(x), market.unpack(w)[1]
    wanted = by_good(market.links) > 0
    value = market.U * divide(1.0, prices)[:, None]
    bought = divide(jnp.min(jnp.where(shares > 0, value, jnp.inf), axis=0), jnp.max(value, axis=0))
    unspent = jnp.abs(divide(matmul(prices, shares), budgets) - 1)
    buyers = jnp.where(budgets > 0, jnp.maximum(unspent, 1 - bought), by_buyer(shares))
    goods = jnp.where(wanted, jnp.where(prices > 0, jnp.abs(by_good(shares) - 1), 1), jnp.sign(prices))
    return norm(jnp.concatenate([buyers, goods]))


def _start(system: Market, q: Array, prices: Array, shares: Array) -> Point:
    """Return the WLCP's start for given prices and shares. All zeros stay a cold start.

    Each buyer's `beta` is the lowest price at which they can buy a unit of utility.
    """
    best = jnp.max(divide(system.U, prices[:, None]), axis=0, initial=0)
    x = system.pack(shares * system.links, divide(1.0, best), prices)
    return Point(x, jnp.where(x.any(), jnp.maximum(system.apply(x) + q, 0), 0))
