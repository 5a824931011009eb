"""The formulation of a task with `s = F(x)`, whose `M` and `q` linearise `F` at some point.

An answer must pass the usual test, for the linearisation at that answer. This cannot show what lies farther
away, so `own_error` adds checks that tell a root from a place where `F` is merely small.
"""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import epsilon, every, generic_vector, matmul, norm, norms, share, tiny, totals
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._problem.function import Function
from wlcp_jax._problem.task import Formulation, Task
from wlcp_jax._problem.termination import ROUNDING
from wlcp_jax._pytrees import struct
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.system import Stack

_PROBES = 2
"""The directions in which `own_error` probes `F`. A row's terms may cancel along one, but
hardly along two."""


def just_inside(domain: Interval, x: Array) -> Array:
    """Move `x` off any bound by a tiny step, so that a power such as `sqrt(x)` has a finite slope there."""
    bound = domain.nearer_bound(x)
    step = jnp.minimum(epsilon(x) * jnp.abs(x) + tiny(x) ** 0.5, bound.width / 2)
    return x + lax.stop_gradient(jnp.where(domain.is_bounded & (x == bound.value), bound.sign * step, 0))


def linearise(F: Function, domain: Interval, x: Array, skips_bounds: bool = False) -> tuple[Array, Array]:
    """The Jacobian `M` of one problem at `x`, and the `q` for which `Mx + q = F(x)`.

    With `skips_bounds`, a variable at its bound counts as a constant, and its column of `M` is zero. Such a
    variable has no rounding, and its slope, which may be huge, must not make a residual look small.
    """
    inside = just_inside(domain, x)
    M = F.jacobian(inside)
    M = jnp.where(((inside == x) & ~domain.is_fixed)[None], M, 0) if skips_bounds else M
    return M, F(x) - matmul(M, x)


@struct
class Nonlinear(Formulation):
    """The formulation of a nonlinear complementarity problem, which evaluates `F` in place of `Mx + q`."""

    F: Function
    x0: Array
    """The start, which gives each variable a size even where it is zero."""

    names = None, None
    is_linear = False

    def image(self, task: Task, x: Array) -> Array:
        return Stack(self.F).map(Function.__call__, x)

    def linearised(self, task: Task, x: Array, is_answer: bool) -> Task:
        M, q = Stack(self.F).map(lambda F, domain, x: linearise(F, domain, x, is_answer), task.domain, x)
        if is_answer:  # where `F` is homogeneous, as prices often make it, `q` is only rounding
            q = jnp.where(
                jnp.abs(q) <= ROUNDING / 2 * epsilon(q) * Dense(jnp.abs(M)).stack().apply(jnp.abs(x)), 0, q
            )
        return task._replace(system=Dense(M), q=q)

    def own_error(self, task: Task, answer: Point) -> Array:
        """An error that is large where `F` is small at the answer without having a root there.

        `F` is probed at points farther out. The row of a variable that may have run off must change there,
        and by far more than its residual. That fails where `F` has died away, and beside a pole, whose slope
        inflates the row's magnitude.

        The error is also infinite if `x` has grown so far that rounding hides every constant in `F`.
        """
        (x, s), domain, eps = answer, task.domain, epsilon(answer.x)
        magnitude, residual = (
            task.matrix.entrywise(jnp.abs).apply(jnp.abs(x)),
            jnp.abs(task.matrix.apply(x) + task.q - s),
        )
        outward = jnp.where(x < 0, -1, jnp.ones_like(x)) * (jnp.abs(x) + jnp.abs(self.x0))
        has_room = domain.clip(x + outward) == x + outward
        shares = 0.5 + 0.4 * generic_vector(_PROBES * x.shape[1], x.dtype).reshape(_PROBES, 1, -1)

        def probe(share_of_step: Array) -> Array:
            change = jnp.abs(
                self.image(task, domain.clip(x + share_of_step * jnp.where(has_room, outward, -outward))) - s
            )
            return jnp.where(jnp.isnan(change), jnp.inf, change)

        change = jnp.max(lax.map(probe, shares), axis=0)
        is_loose = has_room & (x != 0) & (just_inside(domain, x) == x)
        errors = jnp.where(
            change <= eps**0.5 * magnitude, jnp.inf, jnp.sqrt(task.tol) * share(residual, change)
        )
        work, whole = totals(jnp.abs(x) * (jnp.abs(task.q) + jnp.abs(s)), jnp.abs(x) * magnitude)
        extent, first_extent = norms(x, self.x0 + 0 * x)
        has_run_off = (
            (work <= ROUNDING * eps * whole) & (extent * eps**0.5 > first_extent) & ~every(magnitude == 0)
        )
        return jnp.where(has_run_off, jnp.inf, norm(jnp.where(is_loose, errors, 0)))
