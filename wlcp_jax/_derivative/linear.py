"""The linear solve behind every derivative: `(M diag(a) + diag(b)) du = r`, in the user's units.

With `z = a du` the matrix is `K = M + diag(b / a)`, that of a Newton step. As in a solve, fast stages
propose, a test of the residual accepts, and LU takes what is left.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import PyTree, as_chunk, epsilon, every, first_code, norm
from wlcp_jax._derivative.newton import Newton
from wlcp_jax._derivative.units import balancing_unit
from wlcp_jax._driver import engine
from wlcp_jax._driver.batch import batch_shape
from wlcp_jax._driver.engine import Stage
from wlcp_jax._driver.lanes import laid_out
from wlcp_jax._driver.primitive import batched
from wlcp_jax._methods.tuning import Tuning
from wlcp_jax._problem.task import POSITIVE_DIAGONAL, UNWEIGHTED, WEIGHTED, Kinds, kind_of
from wlcp_jax._problem.termination import ROUNDING
from wlcp_jax._shortcuts import splitting
from wlcp_jax._status import RUNNING, Status
from wlcp_jax._systems.base import Stack, System
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.refinement import REGULARISATION

_MARGIN = 0.5
"""A solve is accepted at this share of `tol`, or at the rounding of its terms if that is more."""

_DOUBTFUL = 1 / 256
"""A matrix may be singular if its regularisation bears this share of a generic right-hand side."""


class Linearisation(NamedTuple):
    system: System
    a: Array
    b: Array
    x_moves: Array
    """Where `a` is 1. Elsewhere `b` is."""
    terms: Array
    q: Array
    w: Array
    x: Array
    """These four only give the rows their sizes."""
    tol: Array
    usable: Array


class _Task(NamedTuple):
    equations: Linearisation
    r: Array
    """The right-hand sides that share a factorisation: `(k, n)`, or in a chunk `(k, batch, n)`."""

    def newton(self, matrix: Stack, unit: Array) -> tuple[Newton, Array, Array]:
        """The matrix and the right-hand sides in these units, and the error at which a solve is accepted."""
        equations = self.equations
        goal = jnp.maximum(_MARGIN * equations.tol, ROUNDING * epsilon(unit))
        return Newton.at(matrix, unit, equations.a, equations.b, equations.terms), unit[None] * self.r, goal


class _State(NamedTuple):
    z: Array
    status: Array


def solve(equations: Linearisation, r: Array, transposed: bool) -> Array:
    """`du` for one problem, or under `vmap` a batch. Where not usable, the matrix is the identity."""
    return batched(_Work(transposed), (equations, r))


def product(system: System, usable: Array, v: Array) -> Array:
    """`M v`. Both ends are masked, so that a NaN in `M` gets out in neither mode."""
    return jnp.where(usable, system.apply(jnp.where(usable, v, 0)), 0)


@dataclass(frozen=True)
class _Work:
    transposed: bool

    def output(self, tree: tuple[Linearisation, Array], rank: int) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(tree[1].shape[rank:], tree[1].dtype)

    def run(self, tree: tuple[Linearisation, PyTree], rank: int, tuning: Tuning, eager: bool) -> Array:
        """Axes along which only `r` varies, as in a Jacobian, share one factorisation."""
        equations, r = tree
        shape, matrices, n = batch_shape(tree, rank), batch_shape(equations, rank), r.shape[-1]
        own = [axis for axis in range(rank) if matrices[axis] != shape[axis]]
        behind, xp = range(rank - len(own), rank), r.__array_namespace__()
        moved = xp.moveaxis(xp.broadcast_to(r, (*shape, n)), own, tuple(behind))
        if n == 0:
            return xp.broadcast_to(r, (*shape, n))
        task = _Task(equations, moved.reshape(*matrices, -1, n))
        du = _JOBS[self.transposed].run(task, rank, tuning, eager)
        return xp.moveaxis(du.reshape(moved.shape), tuple(behind), own)


def _begin(transposed: bool, data: _Task) -> tuple[_Task, _State, Array]:
    equations, r = data
    system, x_moves = equations.system, equations.x_moves[None]
    if transposed:
        image = jax.vmap(partial(product, system.transposed(), equations.usable))(jnp.where(x_moves, 0, r))
        r = jnp.where(x_moves, r, 0) - image
    status = first_code((equations.usable, RUNNING), otherwise=Status.SOLVED)
    return _Task(equations, r), _State(jnp.zeros_like(r), status), kind_of(system, equations.w)


def _end(transposed: bool, data: _Task, _: _Task, state: _State) -> Array:
    """`du[i]` is `z[i]` where `x` moves, and `(r - Mz)[i]` elsewhere."""
    (equations, r), x_moves = data, data.equations.x_moves[None]
    if transposed:
        return state.z + jnp.where(x_moves, 0, r)
    image = jax.vmap(partial(product, equations.system, equations.usable))(state.z)
    return jnp.where(x_moves, state.z, r - image)


def _stages(transposed: bool, task: _Task, sharing: int, tuning: Tuning) -> list[Stage]:
    system, (sides, n) = task.equations.system, task.r.shape[-2:]
    footprint = system.footprint() + sides * n
    tuning, stages = tuning.for_block(system, batch_shape(task, 1)[0]), []
    if isinstance(system, Dense) and sharing >= tuning.min_batch and sides == 1 and not tuning.in_lanes:
        kinds = POSITIVE_DIAGONAL & WEIGHTED if n <= tuning.small_order else POSITIVE_DIAGONAL
        steps = _Step(_split, transposed), tuning.splitting_chunk(n), kinds, _Step(_prepare, transposed)
        stages += [Stage(*steps, tentative=True)]

    def quick(tuning: Tuning, kinds: Kinds) -> Stage:
        width = tuning.quick_chunk(system, (sides - 1) * n)
        return laid_out(Stage(_Step(_quick, transposed, tuning), width, kinds), tuning)

    if tuning.for_active_sets().inverts(system) and not tuning.inverts(system) and sides == 1:
        stages += [quick(tuning.for_active_sets(), POSITIVE_DIAGONAL & UNWEIGHTED)]
    if tuning.in_lanes or (
        tuning.tests_symmetry(system) if isinstance(system, Dense) else system.has_quick_factor
    ):
        stages += [quick(tuning, POSITIVE_DIAGONAL)]
    return [*stages, Stage(_Step(_stable, transposed), tuning.loop_chunk(footprint, first=not stages))]


_JOBS = [
    engine.Job(partial(_begin, t), partial(_stages, t), partial(_end, t), lambda data: data.equations.system)
    for t in (False, True)
]


@dataclass(frozen=True)
class _Step:
    """Calls `f` on a chunk. A chunk at a time is transposed, so that no batch is copied."""

    f: Callable[..., PyTree]
    transposed: bool
    tuning: Tuning | None = None

    def __call__(
        self, task: _Task, old: _State | None = None, prepared: splitting.Reflector | None = None
    ) -> PyTree:
        system, *rest = task.equations
        *rest, r = as_chunk([*rest, task.r], batch_shape(task, 1)[0])
        task = _Task(
            Linearisation(system.transposed() if self.transposed else system, *rest), r.swapaxes(0, 1)
        )
        if old is None:
            return self.f(task)
        z, accepted = self.f(task, self.tuning or prepared)
        return _State(z.swapaxes(0, 1), first_code((accepted, Status.SOLVED), otherwise=RUNNING))


def _prepare(task: _Task) -> splitting.Reflector:
    system, a, b = task.equations[:3]
    assert isinstance(system, Dense)
    return splitting.prepare_linear(system.M[0], (b / a).T, ((a > 0) & (b > 0)).T)


def _split(task: _Task, shared: splitting.Reflector) -> tuple[Array, Array]:
    """The splitting cannot tell a singular matrix, so it takes only those that are known not to be."""
    system, a, b = task.equations[:3]
    unit = shared.unit.T * jnp.ones_like(a)
    newton, r, goal = task.newton(system.stack(), unit)
    regular = shared.definite | every(b > 0)
    z = splitting.solve_linear(shared, newton.d.T, jnp.where(regular, r[0], 0).T, goal.T).T[None]
    return unit[None] * z, regular & (newton.residual(r, z)[1][0] <= goal)


def _quick(task: _Task, tuning: Tuning) -> tuple[Array, Array]:
    matrix = tuning.quick_stack(task.equations.system)
    unit, balanced = matrix.units(task.equations.w)
    newton, r, goal = task.newton(matrix, unit)
    z, error, _ = newton.solve(newton.factor(), newton.with_probe(r), goal)
    regular = REGULARISATION * epsilon(z) * norm(z[-1]) < _DOUBTFUL
    return unit[None] * z[:-1], balanced & regular & (jnp.max(error, axis=0) <= goal)


def _stable(task: _Task, prepared: None) -> tuple[Array, Array]:
    equations, matrix = task.equations, task.equations.system.stack()
    unit = balancing_unit(matrix, equations.q, equations.w, equations.x_moves, equations.x)
    newton, r, goal = task.newton(matrix, unit)
    if equations.system.iterative:
        z, error, _ = newton.solve(newton.factor(), r, goal)
        # The status is fixed by now, so NaN is the one way left to say that this failed.
        z = jnp.where(error <= jnp.sqrt(goal)[None], z, jnp.nan)
    else:
        z = newton.least_squares(r, goal)
    return unit[None] * z, jnp.ones_like(goal, bool)
