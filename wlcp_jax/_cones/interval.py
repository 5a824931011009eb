"""Variables that each live in an interval: free, with one bound, with two, or fixed.

With the weight `w`, a pair `(x, s)` is *complementary* if `x` is in its interval and

    s = w / (x - lower) - w / (upper - x).

At `w = 0` that means `s >= 0` at a lower bound, `s <= 0` at an upper one and `s = 0` between them. For the
usual interval `[0, inf)` it is `x * s = w`. A fixed variable may have any `s`. The weight of a variable that
is free or fixed is 0.

This class plays the part of a cone in a conic solver. It knows nothing of `M`.
"""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, rigid
from wlcp_jax._cones.box import Box, NearerBound
from wlcp_jax._cones.points import Iterate, Point, Sides
from wlcp_jax._pytrees import struct
from wlcp_jax._systems.frame import Frame
from wlcp_jax._systems.system import System

_CUBIC_STEPS = 5
"""Newton steps for the projection between two bounds. They reach float64's precision from any start."""

_MET = 64
"""A product that is within this many epsilons of its weight, relatively, counts as equal to it."""


class Linearised(NamedTuple):
    """The coefficients of the linearised complementarity condition of each variable:

        stiffness dx + slack ds = by_weight dw + by_lower d_lower + by_upper d_upper.

    For `x >= 0` this is `s dx + x ds = dw`.
    """

    slack: Array
    stiffness: Array
    by_weight: Array | float
    by_lower: Array | float
    by_upper: Array | float


@struct
class Interval(Box):
    """A `Box` with its complementary pairs, and the logarithmic barrier that leads to those."""

    is_curved: ClassVar[bool] = False
    """Whether the domain has second-order cones."""

    @property
    def has_barrier(self) -> bool:
        """Whether interior-point steps apply, as they do if the pairs are those of a convex set."""
        return True

    @property
    def needs_scatter(self) -> bool:
        """Whether the domain's arithmetic scatters, which a loop that is fused into one kernel cannot do."""
        return False

    @staticmethod
    def nonnegative_unless(free: Array | None, like: Array) -> "Interval":
        """The domain `x >= 0`, except that the variables in the mask `free` have no bound."""
        return Interval() if free is None else Interval(jnp.where(free, -jnp.inf, jnp.zeros_like(like)))

    def of_holding_bound(self, point: Point, of_lower: Array, of_upper: Array) -> Array:
        """Choose `of_lower` or `of_upper` for each variable, according to which bound holds it.

        That is the nearer bound. For a fixed variable it is the one that bears the force, which is the
        lower one if `s >= 0`.
        """
        return jnp.where(
            jnp.where(self.is_fixed, point.s >= 0, self.nearer_bound(point.x).sign > 0), of_lower, of_upper
        )

    def pooled(self, magnitudes: Array) -> Array:
        """Replace each magnitude by the largest among the entries that share its unit.

        The entries of a second-order cone share one. Each interval has its own, so here nothing changes.
        """
        return magnitudes

    def to_dual(self, s: Array) -> Array:
        """The vector that is complementary to `x`. That is `s` itself, except under Coulomb's law."""
        return s

    def from_dual(self, dual: Array) -> Array:
        """The inverse of `to_dual`."""
        return dual

    # Projections.

    def project(self, z: Array, w: Array) -> Point:
        """The smoothed projection: the complementary pair with `x - s = z`."""
        bound = self.nearer_bound(z)
        distance = bound.slack(z)
        if self.is_cone:
            larger = larger_of_pair(distance, w)
            point = Point(jnp.where(self.is_bounded, larger, z), larger)
            return self.project_complementary(point, w, s_leads=distance <= 0)
        slack = _slack_between_bounds(distance, w, bound.width)
        s = bound.sign * (divide(w, slack) - _far_dual(w, slack, bound))
        # Far from its bound, x has more digits as z + s than as that bound plus the slack. The terms of s
        # decide, since between close bounds they are large and cancel.
        x = jnp.where(divide(w, slack) < slack, z + s, bound.at_slack(slack))
        x = jnp.where(w > 0, x, self.clip(z))
        s_leads = jnp.where(w > 0, jnp.abs(s) >= slack, distance <= 0)
        return self.project_complementary(Point(x, jnp.where(w > 0, s, x - z)), w, s_leads)

    def project_complementary(self, point: Point, w: Array, s_leads: Array) -> Point:
        """Make a pair exactly complementary, keeping `s` where `s_leads` and `x` elsewhere.

        The other member follows from the weight by a division. So a zero is exact, and a tiny value
        has all its digits. A free variable gets `s = 0`, and a fixed one keeps its `s`. The leading member
        is first clipped to its range. If that leaves it at 0 despite a weight, the pair fails the test.

        Between two bounds, what `s_leads` keeps is the dual of the nearer bound. `s` itself then shifts by
        the change in the dual of the farther one.
        """
        (x, s), bounded = point, self.is_bounded
        if self.is_cone:
            leading = jnp.maximum(jnp.where(s_leads, s, x), 0)
            following = divide(w, leading)
            x = jnp.where(bounded, jnp.where(s_leads, following, leading), x)
            return Point(x, jnp.where(bounded, jnp.where(s_leads, leading, following), 0))
        x, bound, s_leads = self.clip(x), self.nearer_bound(x), s_leads & bounded
        slack = bound.slack(x)
        near_dual = jnp.maximum(bound.sign * s + _far_dual(w, slack, bound), 0)
        # A small dual must not carry `x` past the farther bound.
        slack = jnp.where(s_leads, jnp.minimum(divide(w, near_dual), bound.width), slack)
        net_dual = jnp.where(w > 0, w / slack - _far_dual(w, slack, bound), jnp.where(s_leads, near_dual, 0))
        return Point(
            jnp.where(s_leads, bound.at_slack(slack), x), jnp.where(self.is_fixed, s, bound.sign * net_dual)
        )

    def rejoin(self, point: Point, w: Array, s_leads: Array) -> Point:
        """Make a scaled point complementary again after a step.

        For intervals this is `project_complementary`. A second-order cone projects `x - s` instead, which
        needs units in which `x` and `s` are comparable.
        """
        return self.project_complementary(point, w, s_leads)

    def slack_and_dual(self, point: Point, w: Array) -> tuple[Array, Array]:
        """The slack and the dual of the nearer bound, for a complementary pair.

        A free variable has the slack `|x|`.
        """
        x, s = point
        if self.is_cone:
            return jnp.abs(x), s
        bound = self.nearer_bound(x)
        slack = jnp.abs(x - bound.value)
        dual = jnp.abs(s) + _far_dual(w, slack, bound)
        return jnp.where(w > 0, divide(w, dual), slack), dual

    def force(self, point: Point, w: Array) -> Array:
        """The sum of the duals of both bounds, of which `s` is the difference."""
        if self.is_cone:
            return point.s
        bound = self.nearer_bound(point.x)
        return jnp.abs(point.s) + 2 * _far_dual(w, bound.slack(point.x), bound)

    def duals(self, point: Point, w: Array) -> Sides:
        """The duals of the lower and of the upper bounds, for a complementary pair.

        The domain must hold both bounds as arrays.
        """
        (x, s), (lower, upper) = point, self.bounds
        far_slack = jnp.where(s > 0, upper - x, x - lower)
        far = divide(w, jnp.where(jnp.isfinite(far_slack), far_slack, 0))
        return jnp.where(s > 0, s, 0) + far, jnp.where(s < 0, -s, 0) + far

    def slope(self, point: Point, w: Array) -> Array:
        """The slope `-ds / dx` along the complementary pairs, which is `s / x` for `x >= 0`.

        It is capped at `rigid`, so that it is finite at a bound. It is 0 for a free variable.
        """
        slack, stiffness = self.linearised(point, w)[:2]
        return jnp.where(
            self.is_bounded, jnp.minimum(divide(stiffness, slack, rigid(slack)), rigid(slack)), 0
        )

    def curvature(self, system: System, point: Point, w: Array) -> tuple[System, Frame | None, Array]:
        """The system in axes in which `-ds / dx` is diagonal, the frame of those axes, and that diagonal.

        Intervals need no change of axes, so their frame is `None` and the diagonal is the `slope`.
        """
        return system, None, self.slope(point, w)

    def linearised(self, point: Point, w: Array) -> Linearised:
        """How a complementary pair can move, from differentiating `slack * dual = w` at its nearer bound."""
        x, s = point
        if self.is_cone:
            return Linearised(x, s, 1.0, 0.0, 0.0)
        bound = self.nearer_bound(x)
        over_far = divide(1.0, jnp.where(self.is_fixed, 0, bound.width - bound.slack(x)))
        dual = bound.sign * s + w * over_far
        slack = jnp.where(w > 0, divide(w, dual), bound.slack(x))
        far = slack * w * over_far * over_far
        by_lower, by_upper = jnp.where(bound.sign > 0, dual, far), jnp.where(bound.sign > 0, far, dual)
        return Linearised(slack, dual + far, bound.sign * (1 - slack * over_far), by_lower, by_upper)

    # Scaling.

    def in_units(self, scale: Array) -> "Interval":
        """The intervals of `x / scale`. Each variable may have a unit of its own."""
        return self if self.is_cone else Interval(*(bound / scale for bound in self.bounds))

    def relative_to(self, x: Array, slack: Array) -> "Interval":
        """The intervals in which a step from `x` may lie, given the `slack` of `x` at its nearer bound."""
        bound = self.nearer_bound(x)
        near, far = jnp.where(self.is_bounded, slack, jnp.inf), bound.width - slack
        return Interval(-jnp.where(bound.sign > 0, near, far), jnp.where(bound.sign > 0, far, near))

    def stiffened_scale(self, scale: Array, w: Array) -> Array:
        """Reduce the scale factors of weighted variables that lie between two close bounds.

        Midway between the bounds a weight adds `8 w / width^2` to the diagonal, which may dwarf `M`. If
        `scale` gives `M` a unit diagonal, the result does so for the sum.
        """
        if self.is_cone:
            return scale
        lower, upper = self.bounds
        return scale / jnp.hypot(1, divide(jnp.sqrt(8 * w) * scale, upper - lower))

    def is_no_data(self, size: Array, level: Array) -> Array:
        """Whether a datum of this `size` counts as zero, in a row whose terms are about `level`.

        For an interval only an exact zero does.
        """
        return size == 0

    # Rays.

    def recession_cone(self) -> "Interval":
        """The cone of the directions in which `x` can move without limit."""
        if self.is_cone:
            return self
        return Interval(*(jnp.where(jnp.isfinite(bound), 0, bound) for bound in self.bounds))

    def clip_to_rays(self, x: Array) -> Array:
        """Project `x` on the directions that a certificate may take."""
        return self.recession_cone().clip(x)

    def feasibility_margin(self, dual: Array) -> Array:
        """How far `s` can move before some direction `y` of the recession cone has `y's < 0`.

        That is the `dual` of a variable with one bound. With two bounds there is no such direction, so the
        margin is infinite.
        """
        lower, upper = self.bounds
        return dual if self.is_cone else jnp.where(jnp.isfinite(upper - lower), jnp.inf, dual)

    # Interior-point steps.

    def heads_only(self, sides: Sides) -> Sides:
        """Keep the entries of the products that add up to the gap. For intervals that is all of them."""
        return sides

    def products(self, iterate: Iterate, direction: Iterate | None = None) -> Sides:
        """The products `slack * dual` of the iterate, or `d_slack * d_dual` of a direction from it."""
        return (direction or iterate).products

    def shortfalls(self, iterate: Iterate, weights: Sides) -> Sides:
        """The complementarity residuals `weight - product`, with 0 where they are only rounding."""
        pairs = zip(self.products(iterate), weights, strict=True)
        return tuple(jnp.where(jnp.abs(w - v) > _MET * epsilon(w) * w, w - v, 0) for v, w in pairs)

    def distances(self, iterate: Iterate, weights: Sides) -> Array:
        """The distance of each variable's products from their weights, summed over its sides."""
        return jnp.asarray(sum(map(jnp.abs, self.shortfalls(iterate, weights))))

    def interior(self, z: Array, products: Array) -> Iterate:
        """The iterate with `x - s = z` whose slacks and duals have these positive products."""
        products = jnp.where(self.is_bounded & ~self.is_fixed, products, 0)
        point = self.project(z, products)
        if self.is_cone:
            return Iterate((point.x,), (point.s,))
        slacks = self._slacks(self.nearer_bound(point.x), self.slack_and_dual(point, products)[0])
        duals = (dual / slack for dual, slack in zip(self.on_each_side(products), slacks, strict=True))
        return Iterate(slacks, tuple(duals), point.x)

    def reconciled(self, iterate: Iterate) -> Iterate:
        """Make `x` and its slacks agree again after rounding, keeping whichever has the most digits."""
        if self.is_cone:
            return iterate
        x, bound = iterate.x, self.nearer_bound(iterate.x)
        (lower, upper), (has_lower, has_upper) = iterate.slacks, self.sides
        is_lower = ~has_upper | (has_lower & (lower <= upper))
        value = jnp.where(has_lower | has_upper, jnp.where(is_lower, *self.bounds), bound.value)
        bound = NearerBound(jnp.where(is_lower, 1, -jnp.ones_like(x)), value, bound.width)
        slack = jnp.where(is_lower, lower, upper)
        slack_leads = (has_lower | has_upper) & (slack <= 2 * jnp.abs(x))
        x = jnp.where(slack_leads, bound.at_slack(slack), self.clip(x))
        return Iterate(self._slacks(bound, jnp.where(slack_leads, slack, bound.slack(x))), iterate.duals, x)

    def _slacks(self, bound: NearerBound, slack: Array) -> Sides:
        """The slacks of both sides, from the slack at `bound`. A side that is absent gets 1."""
        both = (jnp.where(bound.sign == sign, slack, bound.width - slack) for sign in (1, -1))
        return tuple(jnp.where(present, v, 1) for present, v in zip(self.sides, both, strict=True))

    def barrier_hessian(self, iterate: Iterate) -> Array:
        """The diagonal that the bounds add to `M` in the Newton equations: the sum of `dual / slack`.

        A fixed variable gets an entry that is large enough to pin it.
        """
        sides = zip(self.sides, iterate.slacks, iterate.duals, strict=True)
        hessian = sum(jnp.where(present, dual / slack, 0) for present, slack, dual in sides)
        return jnp.where(self.is_fixed, rigid(iterate.x), hessian)

    def along_barrier(self, system: System, iterate: Iterate) -> tuple[System, Frame | None]:
        """The system in axes in which the barrier's Hessian is diagonal, and the frame of those axes.

        Intervals need no change of axes, so their frame is `None`.
        """
        return system, None

    def times_hessian(self, iterate: Iterate, dx: Array) -> Array:
        """The product of the barrier's Hessian with `dx`, in the original axes."""
        return self.barrier_hessian(iterate) * dx

    def dual_shift(self, iterate: Iterate, changes: Sides) -> Array:
        """The change of `s` that would change the products by `changes` if `x` stood still."""
        sides = zip(self.sides, iterate.slacks, changes, strict=True)
        shifts = tuple(jnp.where(present, change / slack, 0) for present, slack, change in sides)
        return Iterate(iterate.slacks, shifts).s

    def direction(self, iterate: Iterate, dx: Array, changes: Sides) -> Iterate:
        """Recover the whole Newton direction from `dx`, by `dual d_slack + slack d_dual = change`."""
        dx = self.unless_fixed(dx)
        has_lower, *has_upper = self.sides
        d_slacks = (jnp.where(has_lower, dx, 0), jnp.where(has_upper[0], -dx, 0)) if has_upper else (dx,)
        sides = zip(self.sides, *iterate[:2], d_slacks, changes, strict=True)
        d_duals = tuple(
            jnp.where(present, (change - dual * d_slack) / slack, 0)
            for present, slack, dual, d_slack, change in sides
        )
        return Iterate(d_slacks, d_duals, None if self.is_cone else dx)

    def shrinkage(self, iterate: Iterate, direction: Iterate) -> Array:
        """For each variable, the largest share of a slack or a dual that a full step removes.

        This is the ratio test: the step meets the boundary at the inverse of the largest entry.
        """
        most = jnp.zeros_like(iterate.x)
        for present, slack, dual, d_slack, d_dual in zip(
            self.sides, *iterate[:2], *direction[:2], strict=True
        ):
            most = jnp.maximum(most, jnp.where(present, jnp.maximum(-d_slack / slack, -d_dual / dual), 0))
        return most

    def vanishing(self, iterate: Iterate, predicted: Iterate, ratio: Array | float) -> tuple[Array, Array]:
        """Masks of the variables in which a slack is on its way to zero, and in which its dual is too.

        A value counts as vanishing if `predicted` leaves less than `ratio` times what the iterate has.
        """
        slack_falls = both_fall = jnp.zeros_like(iterate.x, bool)
        for present, slack, dual, new_slack, new_dual in zip(
            self.sides, *iterate[:2], *predicted[:2], strict=True
        ):
            falls = present & (new_slack < ratio * slack)
            slack_falls, both_fall = slack_falls | falls, both_fall | (falls & (new_dual < ratio * dual))
        return slack_falls, both_fall


def sum_of_pair(z: Array, w: Array) -> Array:
    """`x + s` for the non-negative pair with `x - s = z` and `x * s = w`. It is a smoothed `|z|`."""
    return jnp.sqrt(z * z + 4 * w)


def larger_of_pair(z: Array, w: Array) -> Array:
    """The larger member of the non-negative pair with `x - s = z` and `x * s = w`.

    Compute the smaller one as `w` divided by this, which avoids cancellation.
    """
    return (jnp.abs(z) + sum_of_pair(z, w)) / 2


def _far_dual(w: Array, slack: Array, bound: NearerBound) -> Array:
    """The dual of the farther bound, from the slack of the nearer one."""
    return divide(w, jnp.where(w > 0, bound.width - slack, 0))


def _slack_between_bounds(distance: Array, w: Array, width: Array | float) -> Array:
    """The slack of the smoothed projection on an interval with two bounds, which is the root of

        slack - distance = w / slack - w / (width - slack).

    `distance` is that of `z` from the nearer bound, so it is at most `width / 2`, and the last term is smooth
    there. Each step replaces that term by its tangent, and solves the quadratic that is left.
    """

    def improve(_: int, slack: Array) -> Array:
        room = jnp.where(w > 0, width - slack, jnp.inf)
        slope = w / room / room
        offset = distance - w / room + slope * slack
        # This is `larger_of_pair`, in a form that does not overflow beside a huge bound.
        larger = (jnp.abs(offset) + jnp.hypot(offset, 2 * jnp.sqrt((1 + slope) * w))) / 2
        return jnp.where(offset > 0, larger / (1 + slope), divide(w, larger))

    return lax.fori_loop(np.int32(0), np.int32(_CUBIC_STEPS), improve, jnp.zeros_like(distance))
