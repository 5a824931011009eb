"""Solves a `Scene` by eliminating its accelerations, which leaves a `LowRank` problem in the forces."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import PyTree, epsilon, finite_or_zero, matmul, norms
from wlcp_jax._cones.second_order import SecondOrder
from wlcp_jax._contact.scene import Counts, Hints, Motion, Scene, idle_rows, idle_slack
from wlcp_jax._entry.inputs import INFINITE
from wlcp_jax._entry.options import Methods
from wlcp_jax._low_rank import LowRank
from wlcp_jax._models.cones import solve_mixed
from wlcp_jax._models.lcp import solve
from wlcp_jax._shortcuts.conic_newton import ConeRows
from wlcp_jax._shortcuts.primal_newton import ScalarRows
from wlcp_jax._status import Status
from wlcp_jax._systems.mechanism import Hessian

_NEWTON_STEPS = 8
"""The limit on the steps of `_refine_acceleration`. Three are enough once the active set is right."""


def find_motion(counts: Counts, scene: Scene, hints: Hints, method: Methods = None) -> Motion:
    """Eliminate `a`, solve the problem in `x`, and recover `a = H^-1 (force + J'x)`.

    With `G = J root^-1`, that problem has `M = GG' + diag(softness)` and `q = J H^-1 force - aim`. If the
    default methods stall or end inaccurate, `a` is refined afterwards, unless there are both cones and
    weights.
    """
    J, d, (equality, friction) = scene.J, scene.softness, counts.masks(len(scene.J))
    eye = jnp.eye(J.shape[1], dtype=J.dtype)
    inverse = lax.linalg.triangular_solve(hints.root.T, eye, left_side=True, lower=True)  # of root'
    Gt, idle = matmul(inverse, J.T), idle_rows(counts, scene)
    lower = jnp.where(friction, -scene.friction, jnp.where(equality, -INFINITE, jnp.zeros_like(d)))
    upper = jnp.where(friction, scene.friction, INFINITE)

    def slack(a: Array) -> Array:
        """Return `J a - aim`, which is `s` without the term in the row's own force."""
        return jnp.where(idle, idle_slack(counts, d, len(d)), matmul(J, a) - scene.aim)

    weights = scene.weights(idle)
    w = 0.0 if weights is None else weights
    layout, limit = counts.layout(len(J)), jnp.where(friction, upper, jnp.inf)
    rows = (
        ConeRows(SecondOrder(lower, limit, layout), d)
        if counts.cones
        else ScalarRows(d, w + jnp.zeros_like(d), lower, limit)
    )
    start = None
    if hints.start is not None:
        v = finite_or_zero(slack(hints.start))
        x = rows.forces(v)[0] if counts.cones else jnp.clip(-v / d, lower, upper)
        start = x, v + d * x
    free = equality if equality.any() else None
    bounds: dict[str, PyTree] = dict(lower=lower, upper=upper) if friction.any() else dict(free=free)
    problem = LowRank(Gt.T, d), slack(hints.unconstrained), w
    if counts.cones:
        solution = solve_mixed(*problem, layout, lower, upper, start, method)
    else:
        solution = solve(*problem, start=start, method=method, **bounds)
    a, force = hints.unconstrained + matmul(matmul(Gt, solution.x), inverse), matmul(solution.x, J)
    if method is None and (scene.w is None or not counts.cones):
        stalled = (solution.status == Status.STALLED) | (solution.status == Status.INACCURATE)
        a, force = _refine_acceleration(scene, rows, slack, (a, force), stalled)
    return a, force, solution


def _refine_acceleration(
    scene: Scene,
    rows: PyTree,
    slack: Callable[[Array], Array],
    given: tuple[Array, Array],
    wanted: Array,
) -> tuple[Array, Array]:
    """Improve the `given` pair of `a` and `J'x` by Newton's method in `a` itself, if that is `wanted`.

    A contact that cannot give way, as under a wheel on a fixed axle, has forces so huge that rounding hides
    their sum. The problem in `x` then stalls, and yet `a` is well determined.

    `rows` is a `ScalarRows` or a `ConeRows`, which gives the forces `x(a)` in closed form. The equation is
    `H a = force + J'x(a)`. If the steps do not converge, the given pair is returned.
    """

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, _, steps = carry
        x, theta = rows.forces(slack(a))
        unbalanced = scene.force + matmul(x, scene.J) - matmul(scene.H, a)
        da = Hessian.of(scene.H + rows.stiffness(theta, scene.J)).solve(unbalanced)
        change, size = norms(da, a + da)
        return a + da, (change <= epsilon(a) ** 0.5 * size)[0], steps + 1

    first = given[0], jnp.zeros_like(wanted), jnp.zeros_like(wanted, jnp.int32)
    a, converged, _ = lax.while_loop(lambda c: wanted & ~c[1] & (c[2] < _NEWTON_STEPS), step, first)
    return jnp.where(converged, a, given[0]), jnp.where(converged, matmul(scene.H, a) - scene.force, given[1])
