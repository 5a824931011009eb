"""A QP's rows and the bounds on its variables, as the intervals of `x` and of the duals.

Each side of a hard row has a dual in `[0, inf)`, and an equality has one free dual. A soft row adds `penalty`
times its violation to the objective, which only bounds its duals by `penalty`. It needs no slack variable.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, finite_or_zero
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._cones.second_order import SecondOrder
from wlcp_jax._entry.inputs import INFINITE
from wlcp_jax._models.common import Bounds, Check
from wlcp_jax._problem.task import Task
from wlcp_jax._problem.termination import ROUNDING
from wlcp_jax._status import Fault
from wlcp_jax._systems.kkt import KKT


class Constraints(NamedTuple):
    """The constraints of one QP: its rows, which may be soft, and the bounds on its variables."""

    rows: Bounds
    penalty: Array | None
    """`(m,)`: the price of violating each row, or `None` if every row is hard."""
    w: Array
    """`(m,)`: the rows' weights. Unlike `rows.w` it keeps those of equalities, which count if soft."""
    bounds: Bounds | None
    """The bounds on `x`, or `None` if it is free."""

    def faults(self) -> list[Check]:
        """Return the checks of all the bounds, penalties and weights."""
        checks = list(self.rows.faults)
        if self.bounds is not None:
            checks += [
                c._replace(argument="bounds") if c.kind == Fault.BAD_BOUND else c for c in self.bounds.faults
            ]
        if self.penalty is not None:
            checks += [Check(~(self.penalty >= 0), Fault.BAD_PARAMETER, "penalty")]
            checks += [
                Check(self.rows.equality & (self.penalty < INFINITE) & ~(self.w >= 0), Fault.NEGATIVE_WEIGHT)
            ]
        return checks

    def pose(self, c: Array) -> tuple[Array, Array, Interval]:
        """Return the task's `q`, `w` and domain, given the cost `c` of `x`.

        Each has `n + 2m` entries: for `x`, for the duals of the lower sides, and for those of the upper
        sides.
        """
        rows, zero = self.rows, jnp.zeros_like(c)
        # A missing side gets a slack of 1, which holds its dual at zero.
        q = jnp.concatenate(
            [c, *(jnp.where(*side, 1) for side in zip(rows.present, rows.offsets, strict=True))]
        )
        w_of_x, is_free = (
            zero if self.bounds is None else self.bounds.w,
            (rows.equality, jnp.zeros_like(rows.equality)),
        )
        if self.penalty is None and self.bounds is None:
            w = jnp.concatenate([w_of_x, *(jnp.where(present, rows.w, 0) for present in rows.present)])
            lower = jnp.concatenate(
                [zero - jnp.inf, *(jnp.where(v, -jnp.inf, jnp.zeros_like(rows.w)) for v in is_free)]
            )
            return q, w, Interval(lower)
        of_x = (zero - jnp.inf, zero + jnp.inf) if self.bounds is None else self.bounds.as_intervals().bounds
        parts = zip((w_of_x, *of_x), *map(self._duals, rows.present, is_free), strict=True)
        w, lower, upper = map(jnp.concatenate, parts)
        return q, w, Interval(lower, upper)

    def _duals(self, present: Array, is_equality: Array) -> tuple[Array, Array, Array]:
        """Return the weights, lower bounds and upper bounds of the duals of one side of the rows.

        A dual lies in `[0, penalty]`, or for an equality in `[-penalty, penalty]`. A hard row's penalty is
        infinite.
        """
        w, upper = jnp.where(present, self.rows.w, 0), jnp.full_like(self.w, jnp.inf)
        if self.penalty is not None:
            is_soft = present & (self.penalty >= 0) & (self.penalty < INFINITE)
            w, upper = jnp.where(is_soft, self.w, w), jnp.where(is_soft, self.penalty, upper)
        lower = jnp.where(is_equality, -upper, 0)
        # As a penalty falls to 0, a weight holds the dual midway between its bounds. At a penalty of 0 the
        # dual is therefore fixed at that midpoint, which gives it the right derivative there.
        is_held, middle = (upper == 0) & (w > 0), (finite_or_zero(lower) + finite_or_zero(upper)) / 2
        return jnp.where(is_held, 0, w), jnp.where(is_held, middle, lower), jnp.where(is_held, middle, upper)


def start(task: Task, x: Array, y: Array) -> Point:
    """Turn a QP's warm start `(x, y)` into a start for its task.

    `y` has a dual for each row, and then one for each bound on `x`. A row's dual is split between its two
    sides, and the slacks are computed from the data.
    """
    system, domain = task.system_as(KKT), task.domain
    y_of_rows, y_of_bounds = jnp.split(y, [len(system.has_lower)])
    v = jnp.concatenate([x, -system.has_lower * y_of_rows, system.has_upper * y_of_rows])
    s = system.apply(v) + task.q
    if domain.is_cone:
        s = jnp.where(domain.is_bounded, jnp.maximum(s, 0), 0)
        point = Point(jnp.where((task.w > 0) & (s > 0), divide(task.w, s), domain.clip(v)), s)
    else:
        s = s.at[: len(y_of_bounds)].set(-y_of_bounds)
        v = domain.clip(v)
        s = jnp.where(task.w > 0, s, domain.clip_to_normal_cone(v, s))
        point = Point(v, jnp.where(domain.is_bounded, s, 0))
    given = x.any() | y.any()  # all zeros is a cold start
    return Point(*(jnp.where(given, part, 0) for part in point))


def cost_of_constraints(task: Task, answer: Point, is_x: Array) -> Array:
    """Return what the penalties and the logarithms add to the objective, leaving out any logarithm of zero.

    `is_x` marks the QP's own variables, whose slacks are their distances from their bounds. The other
    variables are the duals of rows, and a row's slacks are the multipliers of that dual's bounds. The
    multiplier of its lower bound is the room in the row, and that of its penalty is the row's violation.
    """
    domain, w = task.domain, task.w

    # At a degenerate vertex, a row that bears no force may have only rounding for its slack.
    system, x, q = lax.stop_gradient((task.system, answer.x, task.q))
    magnitude = jnp.where(is_x, jnp.abs(x), system.entrywise(jnp.abs).apply(jnp.abs(x)) + jnp.abs(q))
    rounding = jnp.where(w > 0, 0, ROUNDING * epsilon(w) * magnitude)

    def log(slack: Array) -> Array:
        return jnp.log(jnp.where(slack > rounding, slack, 1))

    if domain.is_cone:
        cost = -w * log(jnp.where(is_x, answer.x, answer.s))
    else:
        cost = jnp.zeros_like(w)
        for sign, bound, dual in zip((1, -1), domain.bounds, domain.duals(answer, w), strict=True):
            is_finite, bound = jnp.isfinite(bound), finite_or_zero(jnp.asarray(bound))
            slack = jnp.where(w > 0, divide(w, dual), sign * (answer.x - bound))
            of_side = jnp.where(is_x, w * log(slack), w * log(dual) + sign * bound * dual)
            cost -= jnp.where(is_finite, of_side, 0)
    if isinstance(domain, SecondOrder):  # the barrier of a cone is half the logarithm of its determinant
        s = domain.eigenvalues(answer, w).s
        cost = domain.where_curved(jnp.where(domain.layout.place < 2, -w * log(s) / 2, 0), cost)
    return jnp.sum(cost)
