"""For `M = GG' + diag(d)` with `d > 0`: Newton's method on the `r` unknowns `y = G'x`.

Given `v = Gy + q`, each row has `s = v + d x`, which fixes its `x` by itself, with the slope `-theta`. So
`y - G'x = 0` is left, the gradient of a convex function whose Hessian is `I + G' diag(theta) G`. MuJoCo's
Newton solver has this form (Todorov, 2014). At `w = 0` the function is piecewise quadratic, and a few
steps with a line search end at the exact answer.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, every, matmul, norms, select, total, totals, while_loop
from wlcp_jax._cones.interval import larger_of_pair
from wlcp_jax._cones.points import Point
from wlcp_jax._methods.method import Schedule, Setting
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Task
from wlcp_jax._pytrees import pytree
from wlcp_jax._shortcuts.shortcut import Proposal, Shortcut
from wlcp_jax._systems.woodbury import Woodbury

MAX_STEPS = 30
"""The most Newton steps, which is about twice what the central path would need."""

_FLAT, _MAX_TRIALS = 0.01, 16
"""A line search ends when the slope is this share of its first value, or after this many trials."""

_MARGIN = 0.01
"""The steps end when the linear model's error in each row is this share of `tol`, since rows may add up."""

POLISHES = 2
"""The steps of refinement in `x` itself, at the end.

`x = -v / d` has lost the digits by which `d` is small, and each step restores as many.
"""


class ScalarRows(NamedTuple):
    """The rows `s = v + d x`, each of which can be solved by itself given `v`.

    A row with a positive weight must have no upper bound.
    """

    d: Array
    w: Array
    lower: Array
    upper: Array

    def forces(self, v: Array) -> tuple[Array, Array]:
        """The `x` that is complementary to `s = v + d x` at the weight `w`, and `theta = -dx / dv`."""
        d, w, lower, upper = self
        free, gap = -v / d, self.gap(v)
        x = jnp.where(w > 0, lower + gap, jnp.clip(free, lower, upper))
        inside = (lower < free) & (free < upper)
        return x, jnp.where(w > 0, 1 / (d + w / gap / gap), jnp.where(inside, 1 / d, 0))

    def stiffness(self, theta: Array, J: Array) -> Array:
        """The term `J' diag(theta) J` that the rows add to a Hessian, for one problem."""
        return matmul(J.T, theta[:, None] * J)

    def gap(self, v: Array) -> Array:
        """The slack `x - lower` in a row with a weight, and 1 elsewhere.

        It is the positive root of `gap * (v + d * (lower + gap)) = w`, in a form that avoids cancellation.
        """
        d, w, lower, _ = self
        c = v + d * jnp.where(w > 0, lower, 0)
        larger = larger_of_pair(c, d * w)
        return jnp.where(w > 0, jnp.where(c > 0, divide(w, larger), larger / d), 1)


class _PrimalState(NamedTuple):
    """The iterate `y`, its `v = Gy + q`, and the `x` and `theta` that `ScalarRows.forces` gives there."""

    y: Array
    v: Array
    x: Array
    theta: Array
    root: Array
    """The flattened Cholesky factor of the last Hessian, which `_polish` uses again."""
    spent: Array
    running: Array


@pytree
@dataclass(frozen=True)
class PrimalNewton(Shortcut):
    """Newton's method on `y = G'x`, for a low-rank `M` with a positive diagonal term.

    It leaves a problem to the next method if `d` is lost in the rounding of `GG'`, or if a weighted variable
    has an upper bound.
    """

    def _schedule(self, task: Task, setting: Setting) -> Schedule:
        return Schedule(setting.tuning.quick_chunk(task.system))

    def _propose(self, problem: Problem, budget: Array, prepared: object, setting: Setting) -> Proposal:
        task, system = problem.task, problem.matrix.system
        assert isinstance(system, Woodbury)
        q, start = task.q, task.start
        d, lower, upper = (v + jnp.zeros_like(q) for v in (system.d, *task.domain.bounds))
        rows = ScalarRows(d, task.w, lower, upper)
        suits = (rows.d > epsilon(q) * system.lengths()) & ((rows.w == 0) | (rows.upper == jnp.inf))
        budget = jnp.where(every(suits), jnp.minimum(budget, MAX_STEPS), 0)
        v = q if start is None else jnp.where(start.is_cold(), q, start.s - rows.d * start.x)
        last = _iterate(system, q, rows, v, budget, problem.tol)
        x, gap = _polish(system, q, rows, last)
        s = jnp.where(rows.w > 0, rows.w / gap, jnp.where(last.theta > 0, 0, last.v + rows.d * last.x))
        point = select(budget > 0, problem.to_scaled(Point(x, s)), Point(0 * problem.q, problem.q))
        return Proposal(point, last.spent, interior=last.spent > 0)  # since M is definite


def _iterate(
    system: Woodbury, q: Array, rows: ScalarRows, v: Array, budget: Array, tol: Array
) -> _PrimalState:
    """Take Newton steps with a line search, from `y = 0` and the given `v`.

    The `v` of a warm start is not `Gy + q` for that `y`. The first step removes the difference, so it is
    taken in full.
    """
    stack, r = system.stack(), system.Gt.shape[-2]
    scale = jnp.sqrt(system.diagonal())  # entries of `x` are compared in the units that make this 1

    def newton(system: Woodbury, y: Array, x: Array, theta: Array) -> tuple[Array, Array, Array]:
        root = system.decompose(theta)
        dy = system.substitute(root, matmul(system.Gt, x) - y)
        return root.ravel(), dy, matmul(dy, system.Gt)

    def advance(old: _PrimalState) -> _PrimalState:
        # At `y = 0` a warm start leaves `offset = v - q`. The step takes it away, so it starts from `x`
        # linearised at `v = q`, and has `dv = G dy - offset`.
        offset = jnp.where(old.spent == 0, old.v - q, 0)
        root, dy, dv = stack.map(newton, old.y, old.x + old.theta * offset, old.theta)
        dv -= offset
        x, theta = rows.forces(old.v + dv)
        # The full step is the last if every row keeps its slope, and every clipped row its bound. It is also
        # the last if the error of the linear model is negligible, as when rounding flips a degenerate row.
        model_error, size = norms(scale * (x - old.x + old.theta * dv), scale * x)
        same_piece = (jnp.abs(theta - old.theta) <= jnp.sqrt(tol) * theta) & ((theta > 0) | (x == old.x))
        converged = every(same_piece) | (model_error <= _MARGIN * tol * size)

        def rows_at(length: Array) -> list[Array]:
            x, theta = rows.forces(old.v + length * dv)
            return totals(x * dv, theta * dv * dv)

        wanted = old.running & ~converged & every(offset == 0)
        length = line_search(old.y, dy, total(old.theta * dv * dv), rows_at, wanted)
        y, v = old.y + length * dy, old.v + length * dv
        can_continue = ~every(v == old.v) & jnp.isfinite(model_error)
        (x, theta), spent = rows.forces(v), old.spent + 1
        # `_polish` uses `root` again, so a row keeps the slope that went into it even if rounding has moved
        # it across its bound. The slope of a weighted row is continuous, and needs no such care.
        theta = jnp.where(converged & (rows.w == 0), old.theta, theta)
        return select(
            old.running,
            _PrimalState(y, v, x, theta, root, spent, ~converged & can_continue & (spent < budget)),
            old,
        )

    # `q` stands in for `theta`, for its shape alone. Some systems pad their factor.
    factor_size = jax.eval_shape(lambda: stack.map(type(system).decompose, q)).size // len(q)
    y, root = (jnp.zeros_like(q, shape=(len(q), length)) for length in (r, factor_size))
    first = _PrimalState(y, v, *rows.forces(v), root, jnp.zeros_like(budget), running=budget > 0)
    return while_loop(lambda state: state.running, advance, first, q.dtype)


def line_search(
    y: Array, dy: Array, stiffness: Array, rows_at: Callable[[Array], list[Array]], wanted: Array
) -> Array:
    """The length at which the slope along the step is zero, by Newton's method within a bracket.

    At the length `t` that slope is `(y + t dy)'dy - x'dv`. `rows_at` gives `x'dv` and `dv' theta dv` at a
    length, and `stiffness` is the second of those at 0. The length is 1 where no search is `wanted`.
    """
    along, curvature = totals(y * dy, dy * dy)
    flat = _FLAT * (curvature + stiffness)

    def trial(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        length, low, high, going, trials = carry
        by_rows, stiffness = rows_at(length)
        slope = along + length * curvature - by_rows
        low, high = jnp.where(slope < 0, length, low), jnp.where(slope < 0, high, length)
        guess = length - slope / (curvature + stiffness)
        guess = jnp.where((low < guess) & (guess < high), guess, (low + high) / 2)
        going &= (jnp.abs(slope) > flat) & (trials < _MAX_TRIALS) & jnp.isfinite(guess)
        return jnp.where(going, guess, length), low, high, going, trials + 1

    one = jnp.ones_like(along)
    first: tuple[Array, ...] = one, 0 * one, jnp.inf * one, wanted, jnp.zeros_like(one, jnp.int32)
    return while_loop(lambda carry: carry[3], trial, first, dy.dtype)[0]


def _polish(system: Woodbury, q: Array, rows: ScalarRows, last: _PrimalState) -> tuple[Array, Array]:
    """Refine `x` itself, with the last factor of the Hessian. Returns `x` and its `ScalarRows.gap`."""
    stack, r, weighted = system.stack(), system.Gt.shape[-2], rows.w > 0

    def solve(system: Woodbury, theta: Array, root: Array, residual: Array) -> Array:
        return system.solve((jnp.ones_like(theta), theta, root.reshape(r, -1)), residual)

    def step(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, gap = carry
        dx = stack.map(solve, last.theta, last.root, rows.w / gap - stack.apply(x) - q)
        return jnp.clip(x + dx, rows.lower, rows.upper), jnp.where(weighted, gap + dx, 1)

    return lax.fori_loop(0, POLISHES, step, (last.x, rows.gap(last.v)))
