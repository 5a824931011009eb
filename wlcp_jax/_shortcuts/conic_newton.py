"""The method of `primal_newton` for second-order cones at `w = 0`, as MuJoCo solves its elliptic ones.

Given `v = Gy + q`, each cone has `s = v + d x`. If its tail shares one `d`, then in units of `sqrt(d)` its
`x` is the projection of `-v` on a circular cone. The slope of that projection is `-B'B` for a matrix `B` with
a block for each cone, so the Hessian in `y` is `I + (BG)'(BG)`.

MuJoCo's tails do share their `d`. Where one does not, the proposal fails the termination test, and the robust
method takes the problem.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, every, matmul, norms, select, total, totals, while_loop
from wlcp_jax._cones.points import Point
from wlcp_jax._cones.second_order import SecondOrder
from wlcp_jax._methods.method import Schedule, Setting
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import POSITIVE_DIAGONAL, UNWEIGHTED, Task
from wlcp_jax._pytrees import pytree
from wlcp_jax._shortcuts.primal_newton import MAX_STEPS, POLISHES, line_search
from wlcp_jax._shortcuts.shortcut import Proposal, Shortcut
from wlcp_jax._systems.frame import BlockMap
from wlcp_jax._systems.system import Stack
from wlcp_jax._systems.woodbury import Woodbury

_MARGIN = 0.03
"""The steps end when the linear model's relative error is this share of `sqrt(tol)`. Polishing squares it."""


class Slope(NamedTuple):
    """The vectors that define `B`, where `dx = -B'B dv`. `ConeRows.root` assembles it.

    For an `x` inside its cone, `B` is `diag(diagonal)`, and at the tip it is zero. On the surface, `first` is
    the first row of the cone's block, and the other rows are those of `diag(diagonal)` with the component
    along `direction` removed.
    """

    diagonal: Array
    first: Array
    direction: Array
    """The unit vector along the tail of an `x` on the surface of its cone, and 0 elsewhere."""


class ConeRows(NamedTuple):
    """The rows `s = v + d x` of a problem with cones. Given `v`, each cone can be solved by itself."""

    domain: SecondOrder
    d: Array

    def forces(self, v: Array) -> tuple[Array, Slope]:
        """The `x` that is complementary to `s = v + d x`, and its slope in `v`.

        In units of `sqrt(d)` it is the projection of `-v` on the cone `radius <= width * head`. An entry
        outside the curved cones is clipped to its interval.
        """
        layout, scale = self.domain.layout, lax.rsqrt(self.d)
        p, (lower, upper) = -v * scale, self.domain.bounds
        head, (t, radius) = layout.heads(p), layout.direction(p)
        width = layout.heads(scale) / layout.heads(jnp.roll(scale, -1, -1))
        is_inside, height = radius < width * head, jnp.maximum(head + width * radius, 0) / (1 + width**2)
        multiple = jnp.where(is_inside, 1, divide(width * height, radius))
        x = scale * layout.compose(jnp.where(is_inside, head, height), multiple, p)
        on_surface = jnp.where(~is_inside & (height > 0), lax.rsqrt(1 + width**2), 0)
        slope = Slope(
            diagonal=layout.compose(is_inside.astype(v.dtype), jnp.sqrt(multiple), jnp.ones_like(v)) * scale,
            first=layout.compose(on_surface, on_surface * width, t) * scale,
            direction=jnp.where(layout.spread(on_surface > 0), t, 0),
        )
        free, zero = p * scale, jnp.zeros_like(v)
        of_intervals = (
            self.domain.intervals.clip(free),
            Slope(jnp.where((lower < free) & (free < upper), scale, 0), zero, zero),
        )
        return self.domain.where_curved((x, slope), of_intervals)

    def B(self, slope: Slope) -> BlockMap:
        """The block diagonal matrix `B`."""
        layout, (diagonal, first, t) = self.domain.layout, slope
        heads = jnp.where(layout.place == 0, 1, jnp.zeros_like(t))
        return BlockMap(layout, diagonal, [(heads, first), (-t, t * diagonal)])

    def stiffness(self, slope: Slope, J: Array) -> Array:
        """The term `J'B'BJ` that the cones add to a Hessian, for one problem."""
        half = self.B(slope).times(J)
        return matmul(half.T, half)

    def times_slope(self, slope: Slope, dv: Array) -> Array:
        """`B'B dv`: to first order, the amount by which `x` falls when `v` rises by `dv`."""
        return self.B(slope).T(self.B(slope)(dv))


class _ConicState(NamedTuple):
    """The iterate `y`, its `v = Gy + q`, and the `x` and the slope that `ConeRows.forces` gives there."""

    y: Array
    v: Array
    x: Array
    slope: Slope
    spent: Array
    running: Array


@pytree
@dataclass(frozen=True)
class ConicNewton(Shortcut):
    """Newton's method on `y = G'x`, for a low-rank `M` and second-order cones at `w = 0`.

    A problem whose `d` is lost in the rounding of `GG'` is left to the next method.
    """

    _is_for_curved = True

    def _schedule(self, task: Task, setting: Setting) -> Schedule:
        tuning, system = setting.tuning, task.system
        width = (
            tuning.matrix_chunk(system.footprint())
            if task.domain.needs_scatter
            else tuning.quick_chunk(system)
        )
        return Schedule(width, UNWEIGHTED & POSITIVE_DIAGONAL)

    def _propose(self, problem: Problem, budget: Array, prepared: object, setting: Setting) -> Proposal:
        task, system = problem.task, problem.matrix.system
        assert isinstance(system, Woodbury) and isinstance(task.domain, SecondOrder)
        cones, q, start = ConeRows(task.domain, system.d + jnp.zeros_like(task.q)), task.q, task.start
        budget = jnp.where(every(cones.d > epsilon(q) * system.lengths()), jnp.minimum(budget, MAX_STEPS), 0)
        v = q if start is None else jnp.where(start.is_cold(), q, start.s - cones.d * start.x)
        last = _iterate(system, q, cones, v, budget, problem.tol)
        point = problem.to_scaled(_polish(system, q, cones, last))
        point = problem.domain.rejoin(point, problem.w, problem.s_is_larger(point))
        return Proposal(select(budget > 0, point, Point(0 * problem.q, problem.q)), last.spent)


def _solver(system: Woodbury, cones: ConeRows, slope: Slope) -> Callable[[Array, Array], tuple[Array, Array]]:
    """Factor the Hessian `I + (BG)'(BG)`, and return a function that gives Newton steps with it.

    The function maps `x` and `y` to `G dy` and `dy`, where `Hessian dy = G'x - y`.
    """

    def decompose(system: Woodbury, cones: ConeRows, slope: Slope) -> Array:
        is_live = (slope.diagonal != 0) | (slope.first != 0)
        return replace(system, Gt=cones.B(slope)(system.Gt)).decompose(is_live.astype(cones.d.dtype))

    def substitute(system: Woodbury, root: Array, x: Array, y: Array) -> tuple[Array, Array]:
        dy = system.substitute(root, matmul(system.Gt, x) - y)
        return matmul(dy, system.Gt), dy

    return partial(Stack(system).map, substitute, Stack(system).map(decompose, cones, slope))


def _iterate(system: Woodbury, q: Array, cones: ConeRows, v: Array, budget: Array, tol: Array) -> _ConicState:
    """Take Newton steps with a line search, from `y = 0` and the given `v`.

    A projection on a cone is not piecewise linear, so unlike those of `primal_newton` the steps never become
    exact. They stop at an error of about `sqrt(tol)`, and `_polish` finds the remaining digits.
    """
    scale = jnp.sqrt(system.diagonal())  # entries of `x` are compared in the units that make this 1

    def advance(old: _ConicState) -> _ConicState:
        # A warm start leaves `offset = v - (Gy + q)`. The step takes it away, so `dv = G dy - offset`.
        # That step needs no line search.
        offset = jnp.where(old.spent == 0, old.v - q, 0)
        solve = _solver(system, cones, old.slope)
        dv, dy = solve(old.x + cones.times_slope(old.slope, offset), old.y)
        dv -= offset
        x, predicted_drop = cones.forces(old.v + dv)[0], cones.times_slope(old.slope, dv)
        model_error, size = norms(scale * (x - old.x + predicted_drop), scale * x)
        is_near = model_error <= _MARGIN * jnp.sqrt(tol) * size

        def rows_at(length: Array) -> list[Array]:
            x, slope = cones.forces(old.v + length * dv)
            return totals(x * dv, cones.B(slope)(dv) ** 2)

        length = line_search(
            old.y, dy, total(predicted_drop * dv), rows_at, old.running & ~is_near & every(offset == 0)
        )
        y, v, spent = old.y + length * dy, old.v + length * dv, old.spent + 1
        running = ~is_near & ~every(v == old.v) & jnp.isfinite(model_error) & (spent < budget)
        return select(old.running, _ConicState(y, v, *cones.forces(v), spent, running), old)

    y = jnp.zeros_like(q, shape=(len(q), system.Gt.shape[-2]))
    first = _ConicState(y, v, *cones.forces(v), jnp.zeros_like(budget), running=budget > 0)
    return while_loop(lambda state: state.running, advance, first, q.dtype)


def _polish(system: Woodbury, q: Array, cones: ConeRows, last: _ConicState) -> Point:
    """Refine the answer by Newton steps in `x` and `s` themselves, with the slope of the last iterate.

    They restore the digits that `x` lost in the division by a small `d`.
    """
    solve = _solver(system, cones, last.slope)

    def step(_: int, point: Point) -> Point:
        residual = system.stack().apply(point.x) + q - point.s
        dv = residual + solve(-cones.times_slope(last.slope, residual), jnp.zeros_like(last.y))[0]
        dx = -cones.times_slope(last.slope, dv)
        return Point(point.x + dx, point.s + dv + cones.d * dx)

    return lax.fori_loop(0, POLISHES, step, Point(last.x, last.v + cones.d * last.x))
