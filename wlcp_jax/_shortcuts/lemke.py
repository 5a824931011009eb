"""Lemke's method for an LCP, whose cost depends little on the condition or the rank of `M`.

In exact arithmetic it solves every LCP with a P-matrix or a positive matrix, every feasible monotone
one, and the friction problems of Stewart and Trinkle (1996).
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, norms
from wlcp_jax._cones.points import Point
from wlcp_jax._methods.method import Schedule, Setting
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.scaling import unless_loose
from wlcp_jax._problem.task import UNWEIGHTED, Task
from wlcp_jax._pytrees import pytree
from wlcp_jax._shortcuts import dual_qp, tableau
from wlcp_jax._shortcuts.shortcut import Proposal, Shortcut
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.qp_system import DenseProgram

_CORRECTIONS = 3
"""The steps of iterative refinement for a problem with bounds.

There `x` comes as a bound plus a change, which leaves a small entry with the rounding of that bound. Each
correction restores as many digits as the tableau has.
"""


@pytree
@dataclass(frozen=True)
class Lemke(Shortcut):
    """Complementary pivoting, for `w = 0` and dense data.

    It takes an LCP, with or without bounds, or a QP or LP, on which it pivots as a dual active-set method
    does. It is the fastest method up to an order of a few hundred, whatever the condition.
    """

    def _schedule(self, task: Task, setting: Setting) -> Schedule:
        match task.system:
            case Dense(M):
                return Schedule(setting.tuning.tableau_chunk(M.shape[-1]), UNWEIGHTED)
            case DenseProgram(Dense(P), Dense(A)):
                shared = len(P) == len(A) == 1
                width = setting.tuning.active_set_chunk(
                    dual_qp.count_rows(task), 0 if shared else P.shape[-1], dual_qp.capacity(task)
                )
                return Schedule(width, UNWEIGHTED, prepares=shared)
        raise self._refusal("needs a dense M or a dense QP")

    def _prepare(self, sample: Task) -> dual_qp.Dual:
        return dual_qp.prepare(sample)

    def _propose(self, problem: Problem, budget: Array, prepared: object, setting: Setting) -> Proposal:
        tuning = setting.tuning
        if isinstance(problem.task.system, DenseProgram):
            dual = prepared if isinstance(prepared, dual_qp.Dual) else dual_qp.prepare(problem.task)
            return dual_qp.propose(problem, budget, dual, tuning)
        return (_plain if problem.domain.is_cone else _within_bounds)(problem, budget, tuning.branches_freely)


class LemkeUnlessMonotone(Lemke):
    """Lemke's method for a large matrix. It skips a monotone one, which the robust method solves sooner."""

    def _schedule(self, task: Task, setting: Setting) -> Schedule:
        return Schedule(setting.tuning.quick_chunk(task.system), UNWEIGHTED)

    def _propose(self, problem: Problem, budget: Array, prepared: object, setting: Setting) -> Proposal:
        budget = jnp.where(problem.task.matrix.is_monotone(problem.scale_factors), 0, budget)
        return super()._propose(problem, budget, prepared, setting)


def _plain(problem: Problem, budget: Array, branches_freely: bool) -> Proposal:
    """Solve an LCP whose variables are non-negative or free, and refine the answer once.

    The tableau's `z` is `x` and its `v` is `s`. The row of a free variable has both bounds at 0.
    """
    scale, q = problem.scale_factors, problem.q
    transposed = scale[:, :, None] * problem.task.system_as(Dense).M.mT * scale[:, None]
    lower, upper = jnp.zeros_like(q), jnp.where(problem.domain.is_bounded, jnp.full_like(q, jnp.inf), 0)
    path = tableau.follow(transposed, q, lower, upper, budget, branches_freely)
    x = path.z()
    x = _without_noise(x + path.correction(problem.apply(x) + q), q)
    return Proposal(Point(path.unless_cut_short(x), jnp.zeros_like(x)), path.iterations())


def _within_bounds(problem: Problem, budget: Array, branches_freely: bool) -> Proposal:
    """Solve an LCP with general bounds on `x`.

    Each variable starts at the bound that is smaller in magnitude. It is then the tableau's `v`, and its `s`
    is `z`. A variable without bounds starts at 0, and its row is an equation.
    """
    task, scale = problem.task, problem.scale_factors
    M, q, (lower, upper) = task.matrix, task.q, task.domain.bounds
    # From a loose bound, a singular M would end at an answer too large to pass the test.
    lower, upper = (
        unless_loose(problem, lower / scale, -jnp.inf),
        unless_loose(problem, upper / scale, jnp.inf),
    )
    low = jnp.where(abs(lower) == abs(upper), (q > 0) | (lower == upper), abs(lower) < abs(upper))
    corner = jnp.where(low, lower, upper)
    free = jnp.isinf(corner)
    side, corner = jnp.where(free, 0, jnp.where(low, 1, -jnp.ones_like(q))), jnp.where(free, 0, corner)
    lower, upper = (jnp.where(free, 0, bound) for bound in (lower, upper))

    transposed = scale[:, :, None] * task.system_as(Dense).M.mT * scale[:, None]
    path = tableau.follow(
        transposed, scale * (M.apply(scale * corner) + q), lower, upper, budget, branches_freely, side
    )
    x = scale * jnp.where(free, path.z(), path.v(lower, upper))
    x = lax.fori_loop(0, _CORRECTIONS, lambda _, x: x + scale * path.correction(scale * (M.apply(x) + q)), x)
    # A dual that is as large as the data puts x exactly on its bound. The test then finds its true value.
    side = jnp.where(free, 0, path.side[:, :-1])
    x = _without_noise(x / scale / problem.data_norm, problem.q)
    return Proposal(Point(path.unless_cut_short(x), side), path.iterations())


def _without_noise(x: Array, q: Array) -> Array:
    """Set to zero the entries of `x` that are only rounding.

    A degenerate basic variable comes out as rounding, and a row of such variables needs exact zeros. But an
    entry that is not far below the least non-zero entry of `q` may be the true answer to it, and is kept.
    """
    largest, inverse_of_least = norms(x, divide(1.0, q))
    noise = jnp.minimum(epsilon(x) * largest, divide(epsilon(x) ** 0.5, inverse_of_least))
    return jnp.where(jnp.abs(x) <= noise, 0, x)
