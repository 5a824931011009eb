"""Soft constraints on a mechanism, as MuJoCo states them. The forces `x` and accelerations `a` meet

    H a = force + J'x,        s = J a - aim + softness x,

where `s` pairs with `x` as in `solve`. Eliminating `a` leaves a `LowRank` problem in `x`.

The derivative eliminates `x` instead. Stiff rows hold `a` nearly still, and its change as a sum of the
changes of their forces would lose the digits by which they are stiff.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import (
    PyTree,
    diagonal_of,
    divide,
    epsilon,
    finite_or_zero,
    is_traced,
    matmul,
    norms,
    totals,
)
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._entry.inputs import INFINITE
from wlcp_jax._entry.options import Methods
from wlcp_jax._low_rank import LowRank
from wlcp_jax._models.lcp import solve
from wlcp_jax._results import Solution
from wlcp_jax._shortcuts.primal_newton import PrimalNewton, Rows
from wlcp_jax._status import Status, is_usable
from wlcp_jax._systems import lapack

_LIVE_ROWS = 16
"""Room is made for two live rows to a degree of freedom, and for these of one more face on another."""

_WORTH_PACKING = 0.4
"""The largest share of the rows to which they are packed. More would not repay the odd second solve."""

_NEWTON_STEPS = 8
"""Two are enough once the rows that bear a force are the right ones."""

_SOLVES = 3
"""The sum that is factored rounds away some of `H` beside stiff rows. Each further solve restores as much."""


class Counts(NamedTuple):
    """Of the first two kinds of row. The rest have `x >= 0`."""

    equalities: int
    frictions: int

    def masks(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        index = np.arange(rows) - self.equalities
        return index < 0, (index >= 0) & (index < self.frictions)


class Scene(NamedTuple):
    H: Array
    force: Array
    J: Array
    aim: Array
    softness: Array
    friction: Array
    """The largest force of each friction row."""
    w: Array | None


class Hints(NamedTuple):
    """What saves work, and needs no derivative."""

    root: Array
    """Upper triangular, with `H = root' root`."""
    unconstrained: Array
    """`H^-1 force`."""
    start: Array | None
    """The last step's `a`."""


_Answer = tuple[Array, Array, Solution]
"""`a`, `J'x`, and the solution of the problem in `x`."""


def constrain(counts: Counts, scene: Scene, hints: Hints) -> _Answer:
    return _constrain(counts, scene, lax.stop_gradient(hints))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _constrain(counts: Counts, scene: Scene, hints: Hints) -> _Answer:
    """If there are many rows, first on the live ones alone, and on all only if that does not do."""
    (rows, freedoms), live = scene.J.shape, ~_idle(counts, scene)
    room = sum(counts) + _LIVE_ROWS + 2 * freedoms
    if room > _WORTH_PACKING * rows or not is_traced(scene):
        return _solve(counts, scene, hints)

    place = jnp.cumsum(live, dtype=jnp.int32)
    index = totals((place[None] <= np.arange(room, dtype=np.int32)[:, None]).astype(jnp.int32))[0][:, 0]

    def pack(v: Array, idle: float = 0) -> Array:
        return v.at[index].get(mode="fill", fill_value=idle)

    w = None if scene.w is None else pack(scene.w)
    J, aim, softness, friction = pack(scene.J), pack(scene.aim), pack(scene.softness, 1), pack(scene.friction)
    packed = scene._replace(J=J, aim=aim, softness=softness, friction=friction, w=w)
    a, force, part = _solve(counts, packed, hints, PrimalNewton())
    x, s = (jnp.where(live, v.at[place - 1].get(mode="clip"), idle) for v, idle in ((part.x, 0), (part.s, 1)))
    first = a, force, replace(part, x=x, s=s, certificate=jnp.zeros_like(x))

    # A loop of at most one turn is a branch that `vmap` keeps. The states that are done take no step in it.
    def on_all_rows(carry: tuple[_Answer, Array]) -> tuple[_Answer, Array]:
        J, aim = (jnp.where(carry[1], v, 0) for v in (scene.J, scene.aim))
        return _solve(counts, scene._replace(J=J, aim=aim), hints), jnp.zeros_like(carry[1])

    left = ~part.converged | (place[-1] > room)
    return lax.while_loop(lambda carry: carry[1], on_all_rows, (first, left))[0]


def _solve(counts: Counts, scene: Scene, hints: Hints, method: Methods = None) -> _Answer:
    J, d, (equality, friction) = scene.J, scene.softness, counts.masks(len(scene.J))
    eye = jnp.eye(J.shape[1], dtype=J.dtype)
    inverse = lax.linalg.triangular_solve(hints.root.T, eye, left_side=True, lower=True)  # of root'
    Gt, idle = matmul(inverse, J.T), _idle(counts, scene)
    lower = jnp.where(friction, -scene.friction, jnp.where(equality, -INFINITE, jnp.zeros_like(d)))
    upper = jnp.where(friction, scene.friction, INFINITE)

    def slack(a: Array) -> Array:
        """Without the row's own force. A slack of 1 holds an idle row's force at zero."""
        return jnp.where(idle, 1, matmul(J, a) - scene.aim)

    start = None
    if hints.start is not None:
        v = finite_or_zero(slack(hints.start))
        x = jnp.clip(-v / d, lower, upper)
        start = x, v + d * x
    w = 0.0 if scene.w is None else jnp.where(idle, 0, scene.w)
    free = equality if equality.any() else None
    bounds: dict[str, PyTree] = dict(lower=lower, upper=upper) if friction.any() else dict(free=free)
    solution = solve(LowRank(Gt.T, d), slack(hints.unconstrained), w, start=start, method=method, **bounds)
    a, force = hints.unconstrained + matmul(matmul(Gt, solution.x), inverse), matmul(solution.x, J)
    if method is None:
        rows = Rows(d, w + jnp.zeros_like(d), lower, jnp.where(friction, upper, jnp.inf))
        stalled = (solution.status == Status.STALLED) | (solution.status == Status.INACCURATE)
        a, force = _refine_acceleration(scene, rows, slack, (a, force), stalled)
    return a, force, solution


def _refine_acceleration(
    scene: Scene, rows: Rows, slack: Callable[[Array], Array], given: tuple[Array, Array], wanted: Array
) -> tuple[Array, Array]:
    """`a` and `J'x` by Newton's method in `a` itself, if that converges from the `given` ones.

    A contact that cannot give way, as under a wheel on a fixed axle, has forces so huge that rounding hides
    their sum. The problem in `x` then stalls, and yet `a` is well determined.
    """

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        a, _, steps = carry
        x, theta = rows.answer(slack(a))
        da = _solve_hessian(scene.H, scene.J, theta, scene.force + matmul(x, scene.J) - matmul(scene.H, a))
        change, size = norms(da, a + da)
        return a + da, (change <= epsilon(a) ** 0.5 * size)[0], steps + 1

    first = given[0], jnp.zeros_like(wanted), jnp.zeros_like(wanted, jnp.int32)
    a, converged, _ = lax.while_loop(lambda c: wanted & ~c[1] & (c[2] < _NEWTON_STEPS), step, first)
    return jnp.where(converged, a, given[0]), jnp.where(converged, matmul(scene.H, a) - scene.force, given[1])


def _idle(counts: Counts, scene: Scene) -> Array:
    """MJX zeroes a limit or contact that is beyond its margin."""
    equality, friction = counts.masks(len(scene.J))
    return ~equality & ~friction & ~scene.J.any(axis=1) & (scene.aim == 0)


@_constrain.defjvp
def _constrain_jvp(counts: Counts, primals: tuple, tangents: tuple) -> tuple:
    with undisturbed(primals):
        return _differentiate(counts, primals, tangents)


def _differentiate(counts: Counts, primals: tuple, tangents: tuple) -> tuple:
    """Each row has `dx = own - theta J da`, which leaves `H + J' diag(theta) J` to solve with."""
    a, _, solution = outputs = _constrain(counts, *primals)
    usable, idle = is_usable(solution.status), _idle(counts, primals[0])
    given = primals[0], tangents[0], a, solution.x, solution.s
    scene, change, a, x, s = jax.tree.map(lambda v: jnp.where(usable, v, 0), given)
    J, (equality, friction) = scene.J, counts.masks(len(x))
    w, dw = (0.0, 0.0) if scene.w is None else (scene.w, change.w)

    moves = usable & jnp.where(friction, jnp.abs(x) < scene.friction, equality | (x > 0))
    over_x = divide(1.0, jnp.where(moves & ~equality & ~friction, x, 0))
    barrier = w * over_x * over_x
    theta = divide(1.0, jnp.where(moves, scene.softness + barrier, 0))
    pushed = matmul(change.J, a) - change.aim + change.softness * x
    held = jnp.where(friction, -jnp.sign(s) * change.friction, divide(dw, jnp.where(idle, 0, s)))
    own = jnp.where(moves, theta * (dw * over_x - pushed), held)

    H, unbalanced = (
        jnp.where(usable, scene.H, np.eye(len(a), dtype=a.dtype)),
        change.force - matmul(change.H, a),
    )
    da = _solve_hessian(H, J, theta, unbalanced + matmul(x, change.J) + matmul(own, J))
    dx = own - theta * matmul(J, da)
    ds = jnp.where(moves, dw * over_x - barrier * dx, pushed + matmul(J, da) + scene.softness * dx)
    changes = replace(jax.tree.map(_zero_tangent, solution), x=dx, s=jnp.where(idle, 0, ds))
    return outputs, (da, matmul(H, da) - unbalanced, changes)


def _solve_hessian(H: Array, J: Array, theta: Array, r: Array) -> Array:
    def product(v: Array) -> Array:
        return matmul(H, v) + matmul(theta * matmul(J, v), J)

    K = lax.stop_gradient(H + matmul(J.T, theta[:, None] * J))
    unit = lax.rsqrt(diagonal_of(K))
    factors = lapack.lu(unit[:, None] * K * unit[None])

    def refined(product: Callable[[Array], Array], r: Array) -> Array:
        def correct(_: int, v: Array) -> Array:
            return v + unit * lapack.lu_solve(factors, (unit * (r - product(v)))[None])[0]

        return lax.fori_loop(np.int32(0), np.int32(_SOLVES), correct, jnp.zeros_like(r))

    return lax.custom_linear_solve(product, r, refined, symmetric=True)


def _zero_tangent(v: Array) -> Array | np.ndarray:
    return jnp.zeros_like(v) if v.dtype.kind == "f" else np.zeros(v.shape, jax.dtypes.float0)
