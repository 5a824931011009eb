"""The engine's job for the equations of `linearisation`, which go through it as problems do.

With `z = a du` the matrix becomes `K = M + diag(b / a)`, which is that of a Newton step. Fast stages propose
a solution, a test of its backward error accepts it, and a stable factorisation (LU for a dense matrix) takes
what is left.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import PyTree, as_chunk, epsilon, every, first_code, norm
from wlcp_jax._derivative import relaxed, round_cones, singular, undefined
from wlcp_jax._derivative.linearisation import (
    Linearisation,
    LinearSolution,
    RightHandSides,
    product,
)
from wlcp_jax._derivative.newton import NewtonMatrix
from wlcp_jax._driver import engine
from wlcp_jax._driver.batch import batch_shape
from wlcp_jax._driver.engine import Stage
from wlcp_jax._driver.lanes import laid_out
from wlcp_jax._methods.tuning import Tuning
from wlcp_jax._problem.task import POSITIVE_DIAGONAL, UNWEIGHTED, WEIGHTED, Kinds, kind_of
from wlcp_jax._problem.termination import ROUNDING
from wlcp_jax._shortcuts import splitting
from wlcp_jax._status import RUNNING, Status
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.system import Stack

_MARGIN = 0.5
"""A solve is accepted if its backward error is within this share of `tol`, or is only rounding."""


class _LinearTask(NamedTuple):
    """What the engine's stages solve: `K z = r`, or the same with the transpose of `K`."""

    equations: Linearisation
    sides: RightHandSides

    def newton(self, matrix: Stack, scale: Array) -> tuple[NewtonMatrix, Array, Array]:
        """Return `K` and `r` scaled by `scale`, and the backward error at which a solve is accepted."""
        answer, active, a, b = self.equations
        goal = jnp.maximum(_MARGIN * answer.tol, ROUNDING * epsilon(scale))
        row_magnitude = jnp.where(active.x_moves, active.row_magnitude, 0)
        return NewtonMatrix.at(matrix, scale, a, b, row_magnitude), scale[None] * self.sides.r, goal


class _LinearState(NamedTuple):
    """The engine's state: the solutions `z`, and a status that is `RUNNING` until they are accepted."""

    z: Array
    status: Array
    is_singular: Array | None
    """Whether `K` is singular. A stage that accepts no singular matrix gives `None`, for no change."""
    shift: Array | None
    """`LinearSolution.shift`, which such a stage leaves unchanged too."""


def _begin(
    transposed: bool, data: tuple[Linearisation, RightHandSides]
) -> tuple[_LinearTask, _LinearState, Array]:
    """Turn one problem's equations into a system in `K`, and return its task, first state and kind.

    For the transposed equations, the solution is `z + r0`, where `r0` is `r` with zeros where `x` moves. That
    leaves `K'z = r - r0 - M'r0`.
    """
    equations, given = data
    r = given.r
    answer, x_moves = equations.answer, equations.active.x_moves[None]
    if transposed:
        image = jax.vmap(partial(product, answer.system.transposed(), answer.usable))(
            jnp.where(x_moves, 0, r)
        )
        r = jnp.where(x_moves, r, 0) - image
    status = first_code((answer.usable, RUNNING), otherwise=Status.SOLVED)
    zero = jnp.zeros_like(r)
    state = _LinearState(zero, status, jnp.zeros_like(answer.usable), shift=None if transposed else zero)
    return _LinearTask(equations, given._replace(r=r)), state, kind_of(answer.system, answer.w)


def _end(
    transposed: bool, data: tuple[Linearisation, RightHandSides], task: _LinearTask, state: _LinearState
) -> LinearSolution:
    """Recover the solution from `z`, and say for each right-hand side whether the matrix is singular.

    `du[i]` is `z[i]` where `x[i]` moves, and `(r - Mz)[i]` elsewhere. `_begin` explains the transposed case.
    """
    (answer, active, *_), (r, if_singular, _) = data
    assert state.is_singular is not None
    x_moves, is_singular = active.x_moves[None], jnp.broadcast_to(state.is_singular, r.shape[:1])
    if transposed:
        return LinearSolution(state.z + jnp.where(x_moves, 0, r), None, is_singular)
    r = r if if_singular is None else jnp.where(state.is_singular, if_singular, r)
    image = jax.vmap(partial(product, answer.system, answer.usable))(state.z)
    return LinearSolution(jnp.where(x_moves, state.z, r - image), state.shift, is_singular)


def _stages(transposed: bool, task: _LinearTask, sharing: int, tuning: Tuning) -> list[Stage]:
    """List the stages for a block, cheapest first.

    The splitting applies if many problems share a dense `M`, and each has one right-hand side. Quick
    factorisations follow where the system and the platform have them. `_stable` finishes every problem that
    is left.
    """
    system, (count, n) = task.equations.answer.system, task.sides.r.shape[-2:]
    if n == 0:
        return []
    footprint = system.footprint() + count * n
    tuning, stages = tuning.for_block(system, batch_shape(task, 1)[0]), []
    if isinstance(system, Dense) and sharing >= tuning.min_batch and count == 1 and not tuning.in_lanes:
        kinds = POSITIVE_DIAGONAL & WEIGHTED if n <= tuning.small_order else POSITIVE_DIAGONAL
        steps = (
            _ChunkStep(_split, transposed),
            tuning.splitting_chunk(n),
            kinds,
            _ChunkStep(_prepare, transposed),
        )
        stages += [Stage(*steps, tentative=True)]

    def quick(tuning: Tuning, kinds: Kinds) -> Stage:
        width = tuning.quick_chunk(system, (count - 1) * n)
        return laid_out(Stage(_ChunkStep(_quick, transposed, tuning), width, kinds), tuning)

    if tuning.for_active_sets().inverts(system) and not tuning.inverts(system) and count == 1:
        stages += [quick(tuning.for_active_sets(), POSITIVE_DIAGONAL & UNWEIGHTED)]
    if tuning.in_lanes or (
        tuning.tests_symmetry(system) if isinstance(system, Dense) else system.has_quick_factor
    ):
        stages += [quick(tuning, POSITIVE_DIAGONAL)]
    return [*stages, Stage(_ChunkStep(_stable, transposed), tuning.loop_chunk(footprint, first=not stages))]


JOBS = [
    engine.Job(partial(_begin, t), partial(_stages, t), partial(_end, t), lambda data: data[0].answer.system)
    for t in (False, True)
]
"""The engine's jobs, indexed by whether the equations are transposed."""


@dataclass(frozen=True)
class _ChunkStep:
    """Adapts `f` to the engine, as a stage's `step` or, if it is called without a state, as its `prepare`.

    `M` is transposed here, one chunk at a time, so that the whole batch is never copied.
    """

    f: Callable[..., PyTree]
    transposed: bool
    tuning: Tuning | None = None

    def __call__(
        self, task: _LinearTask, old: _LinearState | None = None, prepared: splitting.Reflector | None = None
    ) -> PyTree:
        answer, (width,) = task.equations.answer, batch_shape(task, 1)
        answer = answer._replace(system=answer.system.transposed()) if self.transposed else answer
        given = jax.tree.map(lambda v: v.swapaxes(0, 1), as_chunk(task.sides, width))
        task = _LinearTask(Linearisation(answer.as_chunk(width), *as_chunk(task.equations[1:], width)), given)
        if old is None:
            return self.f(task)
        z, accepted, is_singular, shift = self.f(task, self.tuning or prepared)
        z, shift = jax.tree.map(lambda v: v.swapaxes(0, 1), (z, shift))
        return _LinearState(z, first_code((accepted, Status.SOLVED), otherwise=RUNNING), is_singular, shift)


class _LinearAttempt(NamedTuple):
    """What a stage finds for a chunk. The last two fields are as in `_LinearState`."""

    z: Array
    accepted: Array
    is_singular: Array | None = None
    shift: Array | None = None


def _prepare(task: _LinearTask) -> splitting.Reflector:
    """Invert the splitting's matrix once for a block, scaled to suit a sample of the diagonals `b / a`."""
    answer, _, a, b = task.equations
    assert isinstance(answer.system, Dense)
    return splitting.prepare_linear(answer.system.M[0], (b / a).T, ((a > 0) & (b > 0)).T)


def _split(task: _LinearTask, shared: splitting.Reflector) -> _LinearAttempt:
    """Solve by the splitting iteration, with the inverse that the block shares.

    The splitting cannot detect a singular matrix, so it takes only matrices that are known to be regular.
    """
    answer, _, a, b = task.equations
    scale = shared.scale.T * jnp.ones_like(a)
    newton, r, goal = task.newton(answer.system.stack(), scale)
    regular = shared.definite | every(b > 0)
    z = splitting.solve_linear(shared, newton.d.T, jnp.where(regular, r[0], 0).T, goal.T).T[None]
    return _LinearAttempt(scale[None] * z, regular & (newton.residual(r, z)[1][0] <= goal))


def _quick(task: _LinearTask, tuning: Tuning) -> _LinearAttempt:
    """Solve with the platform's fastest factorisation, which need not be stable.

    The solution is accepted only if the cheap scaling balances the rows, the probe shows no sign of a
    singular matrix, and every backward error meets the goal.
    """
    matrix = tuning.quick_stack(task.equations.answer.system)
    scale, balanced = matrix.scale_factors(task.equations.answer.w)
    newton, r, goal = task.newton(matrix, scale)
    z, is_accepted = newton.solve_if_regular(r, goal)
    return _LinearAttempt(scale[None] * z, balanced & is_accepted)


def _stable(task: _LinearTask, prepared: None) -> _LinearAttempt:
    """Solve with full equilibration and the system's own factorisation, as the last stage.

    A singular matrix goes through `singular`, unless the system is solved by iteration. The result is
    always accepted, but it is NaN if its backward error exceeds the square root of the goal: rounding can
    keep a sound solve from the goal itself, but one with half the digits has failed. That error is
    componentwise for an iterative solve, and normwise otherwise. This stage has nothing `prepared`.
    """
    (answer, active, _, _), (_, if_singular, of_shift) = task
    problem = round_cones.with_one_unit_each(answer.scaled(active.row_magnitude))
    scale, is_singular, shift = problem.scale_factors, None, None
    newton, r, goal = task.newton(answer.system.stack(), scale)
    if answer.system.iterative:
        solved = newton.solve(newton.factor(), r, goal)
        z, error = solved.z, solved.error
    else:
        # The path needs `M` itself, even if the equations are transposed.
        matrix = (answer.system if of_shift is None else answer.system.transposed()).stack()
        problem = replace(problem, matrix=matrix, magnitudes=matrix.entrywise(jnp.abs))
        relax = partial(relaxed.find, problem, problem.to_scaled(answer.point), active, newton.d)
        unit_of_shift = jnp.where(active.x_moves, 1 / scale, scale)[None]
        if_singular = r if if_singular is None else scale[None] * if_singular
        sides = r, if_singular, None if of_shift is None else unit_of_shift * of_shift
        z, shift, error, is_singular, *_ = singular.solve(newton, sides, goal, active.x_moves, relax)
        shift = unit_of_shift * shift if of_shift is None else None
    # The forward solve has already returned its status, so NaN is the one way left to say that this failed.
    # A right-hand side of zero still gives 0, so that a problem which a loss masks out does no harm.
    given = r if of_shift is None else jnp.abs(r) + jnp.abs(of_shift)
    z = jnp.where(error <= jnp.sqrt(goal)[None], z, undefined.unless_zero(True, norm(given)))
    return _LinearAttempt(scale[None] * z, jnp.ones_like(goal, bool), is_singular, shift)
