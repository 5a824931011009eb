"""Soft constraints on a mechanism, as MuJoCo states them.

The forces `x` and accelerations `a` meet

    H a = force + J'x,        s = J a - aim + softness x,

where `s` pairs with `x` as in `solve` or `solve_cones`. Eliminating `a` leaves a `LowRank` problem in `x`,
which is what is solved. The derivative is that of the problem in both, whose matrix is a `Mechanism`.

MJX has rows for every contact that could occur, and zeroes those that are beyond their margin. Such a row is
called *idle* here, and the others are *live*. If there are many rows, the live ones are packed into a smaller
problem of a fixed size.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import (
    PyTree,
    epsilon,
    finite_or_zero,
    is_traced,
    matmul,
    norms,
    totals,
)
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._cones.second_order import SecondOrder
from wlcp_jax._derivative import rule, undefined
from wlcp_jax._derivative.answer import Answer
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._entry.inputs import INFINITE
from wlcp_jax._entry.options import DEFAULT_TOL, Methods
from wlcp_jax._low_rank import LowRank
from wlcp_jax._models.cones import solve_mixed
from wlcp_jax._models.lcp import solve
from wlcp_jax._results import Solution
from wlcp_jax._shortcuts.conic_newton import ConeRows, ConicNewton
from wlcp_jax._shortcuts.primal_newton import PrimalNewton, ScalarRows
from wlcp_jax._shortcuts.smoothing_path import SmoothingPath
from wlcp_jax._status import Status, is_usable
from wlcp_jax._systems.layout import Layout
from wlcp_jax._systems.mechanism import Hessian, Mechanism

_LIVE_ROWS = 16
"""The packed problem has room for two live rows to each degree of freedom, and for this many more.

These are the rows of one more face that rests on another.
"""

_PYRAMID = 4
"""The number of rows of a usual contact, if its friction cone is a pyramid."""

_WORTH_PACKING = 0.4
"""Rows are packed only if the packed problem has less than this share of them.

A larger one would not repay the occasional second solve on all the rows.
"""

_NEWTON_STEPS = 8
"""The limit on the steps of `_refine_acceleration`. Three are enough once the active set is right."""


class Counts(NamedTuple):
    """How many rows there are of each kind, which is static.

    The equalities come first, then the friction-loss rows, then the rows with `x >= 0`, and last the cones.
    """

    equalities: int
    frictions: int
    cones: tuple[int, ...] = ()
    """The size of each second-order cone."""

    def layout(self, rows: int) -> Layout:
        """Return the cones of a vector of length `rows`, in which all but the last entries are scalars."""
        return Layout((1,) * (rows - sum(self.cones)) + self.cones)

    def masks(self, rows: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the masks of the equality rows and of the friction-loss rows."""
        index = np.arange(rows) - self.equalities
        return index < 0, (index >= 0) & (index < self.frictions)


class Scene(NamedTuple):
    """The data of one state, in which the result is differentiable; see the equations above."""

    H: Array
    """`(freedoms, freedoms)`: the mass matrix."""
    force: Array
    """`(freedoms,)`: all forces but those of the constraints."""
    J: Array
    """`(rows, freedoms)`: the Jacobian of the constraints."""
    aim: Array
    """`(rows,)`: the reference acceleration of each constraint."""
    softness: Array
    """`(rows,)`: the positive diagonal that regularises the constraints."""
    friction: Array
    """`(rows,)`: the largest force of each friction-loss row."""
    w: Array | None
    """`(rows,)`: the user's weights, or `None` if they are known to be zero."""
    share: Array | None
    """`(rows,)`: the share of its weight that each row gets, or `None` if `w` is."""

    def weights(self, idle: Array) -> Array | None:
        """Return the weight of each row, which is zero in an `idle` one."""
        return None if self.w is None or self.share is None else jnp.where(idle, 0, self.w * self.share)


class Hints(NamedTuple):
    """Values that the simulator already has and that save work. They need no derivative."""

    root: Array
    """The upper triangular Cholesky factor, with `H = root' root`."""
    unconstrained: Array
    """The acceleration without constraints, `H^-1 force`."""
    start: Array | None
    """The last step's `a` as a warm start, or `None` for a cold one."""


_Motion = tuple[Array, Array, Solution]
"""The acceleration `a`, the constraint force `J'x`, and the solution of the problem in `x`."""


def constrain(counts: Counts, scene: Scene, hints: Hints) -> _Motion:
    """Solve for the accelerations and constraint forces of one state, differentiably in `scene`."""
    return _constrain(counts, scene, lax.stop_gradient(hints))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _constrain(counts: Counts, scene: Scene, hints: Hints) -> _Motion:
    """Solve on the live rows alone if that pays, and on all the rows otherwise.

    Rows are packed only under a trace. The packed problem gets one fast method. If that fails, or the live
    rows do not fit, the state is solved again on all its rows with the default methods.
    """
    live, groups = ~_idle(counts, scene), _groups(counts, *scene.J.shape)
    if sum(group.room * group.size for group in groups) >= _WORTH_PACKING * len(live) or not is_traced(scene):
        return _solve(counts, scene, hints)
    index, place, overflows = _packing(groups, live)

    def pack(v: Array, idle: float = 0) -> Array:
        return v.at[index].get(mode="fill", fill_value=idle)

    w, share = jax.tree.map(pack, (scene.w, scene.share))
    J, aim, softness, friction = pack(scene.J), pack(scene.aim), pack(scene.softness, 1), pack(scene.friction)
    packed = scene._replace(J=J, aim=aim, softness=softness, friction=friction, w=w, share=share)
    cones = tuple(group.size for group in groups[1:] for _ in range(group.room))
    method = (ConicNewton() if w is None else SmoothingPath()) if cones else PrimalNewton()
    a, force, part = _solve(counts._replace(cones=cones), packed, hints, method)
    idle_s = _idle_slack(counts, part.s, len(live))
    x, s = (
        jnp.where(live, v.at[place].get(mode="clip"), idle) for v, idle in ((part.x, 0), (part.s, idle_s))
    )
    first = a, force, replace(part, x=x, s=s, certificate=jnp.zeros_like(x))

    # A loop of at most one turn is a branch that `vmap` does not turn into a select. The states of a batch
    # that are already solved get zeroed rows, so that they take no step in it.
    def on_all_rows(carry: tuple[_Motion, Array]) -> tuple[_Motion, Array]:
        J, aim = (jnp.where(carry[1], v, 0) for v in (scene.J, scene.aim))
        return _solve(counts, scene._replace(J=J, aim=aim), hints), jnp.zeros_like(carry[1])

    left = ~part.converged | overflows
    return lax.while_loop(lambda carry: carry[1], on_all_rows, (first, left))[0]


class _Group(NamedTuple):
    """A run of rows that become live in sets of one size: single rows, or whole cones."""

    sets: int
    """The number of sets in the run."""
    size: int
    """The number of rows in each set."""
    room: int
    """The number of sets that the packed problem can hold."""


def _groups(counts: Counts, rows: int, freedoms: int) -> list[_Group]:
    """Divide the rows into groups: first the single rows, and then each run of cones of equal size.

    A cone counts as `_PYRAMID` rows of the available room, as the same contact would with a pyramidal cone.
    """
    single, room = rows - sum(counts.cones), _LIVE_ROWS + 2 * freedoms
    runs = [(len(list(run)), size) for size, run in groupby(counts.cones)]
    first = _Group(
        single, 1, min(single, counts.equalities + counts.frictions + (freedoms if runs else room))
    )
    return [first, *(_Group(count, size, min(count, room // _PYRAMID)) for count, size in runs)]


def _packing(groups: list[_Group], live: Array) -> tuple[Array, Array, Array]:
    """Assign the live rows to places in the packed problem, keeping their order and their groups.

    Returns:
        The row that fills each place, or the out-of-range `len(live)` if it is empty; the place of each row,
        which has a meaning only for live ones; and whether some live row did not fit.
    """
    indices, places, overflows, row, taken = [], [], jnp.asarray(False), 0, 0
    for count, size, room in filter(lambda group: group.sets, groups):
        rank, within = (
            jnp.cumsum(live[row : row + count * size : size], dtype=jnp.int32),
            np.arange(size, dtype=np.int32)[None],
        )
        (index,) = totals((rank[None] <= np.arange(room, dtype=np.int32)[:, None]).astype(jnp.int32))
        indices.append(jnp.where(index < count, row + size * index + within, len(live)).ravel())
        places.append((taken + size * (rank[:, None] - 1) + within).ravel())
        overflows, row, taken = overflows | (rank[-1] > room), row + count * size, taken + room * size
    return jnp.concatenate(indices), jnp.concatenate(places), overflows


def _idle_slack(counts: Counts, like: Array, rows: int) -> Array:
    """Return the `s` that holds an idle row's force at zero: 1, or 0 in the tail of a cone."""
    return jnp.asarray(counts.layout(rows).place == 0, like.dtype)


def _solve(counts: Counts, scene: Scene, hints: Hints, method: Methods = None) -> _Motion:
    """Eliminate `a`, solve the problem in `x`, and recover `a = H^-1 (force + J'x)`.

    With `G = J root^-1`, that problem has `M = GG' + diag(softness)` and `q = J H^-1 force - aim`. If the
    default methods stall or end inaccurate, `a` is refined afterwards, unless there are both cones and
    weights.
    """
    J, d, (equality, friction) = scene.J, scene.softness, counts.masks(len(scene.J))
    eye = jnp.eye(J.shape[1], dtype=J.dtype)
    inverse = lax.linalg.triangular_solve(hints.root.T, eye, left_side=True, lower=True)  # of root'
    Gt, idle = matmul(inverse, J.T), _idle(counts, scene)
    lower = jnp.where(friction, -scene.friction, jnp.where(equality, -INFINITE, jnp.zeros_like(d)))
    upper = jnp.where(friction, scene.friction, INFINITE)

    def slack(a: Array) -> Array:
        """Return `J a - aim`, which is `s` without the term in the row's own force."""
        return jnp.where(idle, _idle_slack(counts, d, len(d)), matmul(J, a) - scene.aim)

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


def _idle(counts: Counts, scene: Scene) -> Array:
    """Return a mask of the limits and contacts that MJX has zeroed because they are beyond their margin.

    A cone is idle only if all its rows are zero.
    """
    equality, friction = counts.masks(len(scene.J))
    is_empty = ~equality & ~friction & ~scene.J.any(axis=1) & (scene.aim == 0)
    layout = counts.layout(len(scene.J))
    return ~layout.spread(layout.maxima(~is_empty)) if counts.cones else is_empty


@partial(_constrain.defjvp, symbolic_zeros=True)
def _constrain_jvp(counts: Counts, primals: tuple, tangents: tuple) -> tuple:
    """Differentiate `_constrain` by differentiating `_differentiable`, which has the same values."""
    (scene, hints), w_moves = primals, bool(rule.moving_leaves(tangents[0].w))
    with undisturbed(primals):
        return rule.jvp_of_moving(partial(_differentiable, counts, hints, w_moves), scene, tangents[0])


def _differentiable(counts: Counts, hints: Hints, w_moves: bool, scene: Scene) -> _Motion:
    """Return the results of `_constrain`, with the derivative of the problem in `a` and `x` together.

    In that problem `a` is free, and its rows are `H a - J'x - force = 0`. `w_moves` says whether the
    derivative is taken in the user's weights.
    """
    a, force, solution = _constrain(counts, lax.stop_gradient(scene), hints)
    (equality, friction), idle, zero = counts.masks(len(scene.J)), _idle(counts, scene), jnp.zeros_like(a)
    # A friction-loss row is given only the bound that holds it, as the sign of `s` shows. Which bound is
    # active is then clear even if the row's limit is 0.
    lower = jnp.where(
        friction & (solution.s >= 0), -scene.friction, jnp.where(equality | friction, -jnp.inf, 0)
    )
    upper = jnp.where(friction & (solution.s <= 0), scene.friction, jnp.inf)
    system, usable = Mechanism(scene.H, scene.J, scene.softness), is_usable(solution.status)
    bounds = jnp.concatenate([zero - jnp.inf, lower]), jnp.concatenate([zero + jnp.inf, upper])
    weights, layout = scene.weights(idle), counts.layout(len(a) + len(idle))
    answer = Answer(
        system=system,
        q=jnp.concatenate([-scene.force, jnp.where(idle, _idle_slack(counts, a, len(idle)), -scene.aim)]),
        w=jnp.concatenate([zero, jnp.zeros_like(scene.aim) if weights is None else weights]),
        domain=SecondOrder(*bounds, layout) if counts.cones else Interval(*bounds),
        point=Point(jnp.concatenate([a, solution.x]), jnp.concatenate([zero, solution.s])),
        tol=jnp.asarray(DEFAULT_TOL[a.dtype.name], a.dtype),
        usable=usable,
    )
    # The forces are unique, so a zero weight needs its limit only at a kink, and there that is infinite.
    (a, x), (_, s) = map(system.unpack, rule.attach(answer, takes_limit=False))
    H, applied, moving = jax.tree.map(lambda v: jnp.where(usable, v, 0), (scene.H, scene.force, a))
    balance = matmul(H, moving) - applied  # this is `J'x`, without the rounding of huge forces
    values = a, force + (balance - lax.stop_gradient(balance)), x, s
    if w_moves:
        assert scene.w is not None and scene.share is not None
        at_kink = layout.spread(layout.maxima(rule.zero_weights_at_kinks(answer)))
        at_kink = system.unpack(at_kink)[1] & (scene.share > 0)
        values = undefined.where(at_kink.any(), values, undefined.movement_of(jnp.where(at_kink, scene.w, 0)))
    a, force, x, s = undefined.where(~usable, values, undefined.movement_of(scene))
    return a, force, replace(solution, x=x, s=s)
