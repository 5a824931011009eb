"""The linear solve behind every derivative: `(M diag(a) + diag(b)) du = r`, in scaled units.

With `z = a du` the matrix is `K = M + diag(b / a)`, that of a Newton step. As in a solve, quick stages
propose, a residual test accepts, and LU takes what is left.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import as_chunk, divide, epsilon, first_code, generic_vector, norm, norms, some
from wlcp_jax._driver import engine
from wlcp_jax._driver.batch import batch_shape
from wlcp_jax._driver.engine import Stage
from wlcp_jax._driver.primitive import batched
from wlcp_jax._driver.tuning import Tuning
from wlcp_jax._problem import scaling
from wlcp_jax._problem.problem import ratio
from wlcp_jax._shortcuts import splitting
from wlcp_jax._status import RUNNING, Status
from wlcp_jax._systems.base import Solver, Stack, System
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.refinement import REGULARISATION, refine

_ACCEPT_EXPONENT = 0.5
"""A proposal passes at a relative residual of `eps ** 0.5`: 1e-8 in float64."""

_ROUNDING = 64
"""It also passes with a residual of this many epsilons of the solution, which no method can better."""

_SPLITTING_EXPONENT = 0.6
"""The splitting aims lower, since its change per step understates its residual."""

_SINGULAR_EXPONENT = -0.75
"""A matrix counts as singular if it magnifies a vector by `eps ** -0.75`: 5e11 in float64."""

_FILTER_EXPONENT, _FILTER_ORDER = 0.5, 4
"""Eigenvalues far below `eps ** 0.5` are dropped; those 100 times above it are kept to 1e-8."""

_SPLIT, _FLAT, _WEIGHTED, _UNWEIGHTED = range(4)
"""The kinds of problem: solved without a factorisation; without a positive diagonal; and the others."""


class Equations(NamedTuple):
    system: System
    unit: Array
    a: Array
    b: Array
    q: Array
    w: Array
    """These two only help to scale a matrix that its diagonal does not balance."""
    solved: Array
    iterations: Array


class _Task(NamedTuple):
    system: System
    unit: Array
    d: Array
    q: Array
    w: Array
    r: Array
    """Shape `(k, n)`: the right-hand sides that share a factorisation."""


class _State(NamedTuple):
    z: Array
    status: Array


def solve(equations: Equations, r: Array, transposed: bool) -> Array:
    """`du` for one problem, or under `vmap` a batch. Where not solved, the matrix is the identity."""
    return batched(_Work(transposed), (equations, r))


def product(system: System, unit: Array, solved: Array, v: Array) -> Array:
    """The scaled `M v`. Both ends are masked, so that a NaN in `M` gets out in neither mode."""
    return jnp.where(solved, unit * system.apply(unit * jnp.where(solved, v, 0)), 0)


@dataclass(frozen=True)
class _Work:
    transposed: bool

    def output(self, tree: tuple[Equations, Array], rank: int) -> Any:
        return jax.ShapeDtypeStruct(tree[1].shape[rank:], tree[1].dtype)

    def run(self, tree: tuple[Equations, Any], rank: int, tuning: Tuning, eager: bool) -> Array:
        """Axes along which only `r` varies, as in a Jacobian, share one factorisation."""
        equations, r = tree
        shape, matrices, n = batch_shape(tree, rank), batch_shape(equations, rank), r.shape[-1]
        own = [axis for axis in range(rank) if matrices[axis] != shape[axis]]
        behind, xp = range(rank - len(own), rank), r.__array_namespace__()
        moved = xp.moveaxis(xp.broadcast_to(r, (*shape, n)), own, tuple(behind))
        if n == 0:
            return xp.broadcast_to(r, (*shape, n))
        du = engine.run(
            _JOBS[self.transposed], (equations, moved.reshape(*matrices, -1, n)), rank, tuning, eager
        )
        return xp.moveaxis(du.reshape(moved.shape), tuple(behind), own)


def _inverses(equations: Equations) -> tuple[Array, Array]:
    """Each `du[i]` is read from the larger of `a[i]` and `b[i]`: as `z / a`, or as `(r - Mz) / b`."""
    by_a = equations.a >= equations.b
    over_a = divide(1.0, jnp.where(by_a, equations.a, 0))
    over_b = divide(1.0, jnp.where(by_a, 0, equations.b))
    return over_a[None], over_b[None]


def _begin(transposed: bool, data: tuple[Equations, Array]) -> tuple[_Task, _State, Array]:
    equations, r = data
    system, unit, a, b, q, w, solved, iterations = equations
    if transposed:
        over_a, over_b = _inverses(equations)
        r = over_a * r - jax.vmap(partial(product, system.transposed(), unit, solved))(over_b * r)
    status = first_code((solved, RUNNING), otherwise=Status.SOLVED)
    cases = (iterations == 0, _SPLIT), (~system.is_curved(), _FLAT), (some(w > 0), _WEIGHTED)
    kind = first_code(*cases, otherwise=_UNWEIGHTED)
    return _Task(system, unit, ratio(a, b, b == 0), q, w, r), _State(jnp.zeros_like(r), status), kind


def _end(transposed: bool, data: tuple[Equations, Array], _: _Task, state: _State) -> Array:
    (equations, r), (over_a, over_b) = data, _inverses(data[0])
    if transposed:
        return state.z + over_b * r
    image = jax.vmap(partial(product, equations.system, equations.unit, equations.solved))(state.z)
    return over_a * state.z + over_b * (r - image)


def _stages(transposed: bool, task: _Task, count: int, tuning: Tuning) -> list[Stage]:
    system, (sides, n) = task.system, task.r.shape[-2:]
    footprint = system.footprint() + sides * n
    stages = []
    if isinstance(system, Dense) and len(system.M) == 1 and count >= tuning.min_batch and sides == 1:
        width = (tuning.splitting_chunk(n),)
        stages += [Stage(_Step(_split, transposed), width, frozenset({_SPLIT}), _Step(_prepare, transposed))]

    def quick(tuning: Tuning, *kinds: int) -> Stage:
        width = tuning.quick_chunk(system, (sides - 1) * n)
        return Stage(_Step(_quick, transposed, tuning), (width,), frozenset(kinds))

    if tuning.for_active_sets().inverts(system) and not tuning.inverts(system) and sides == 1:
        stages += [quick(tuning.for_active_sets(), _UNWEIGHTED)]
    if system.has_quick_factor:
        stages += [quick(tuning, _SPLIT, _WEIGHTED, _UNWEIGHTED)]
    return [*stages, Stage(_Step(_robust, transposed), tuning.last_widths(footprint, count, bool(stages)))]


_JOBS = [
    engine.Job(partial(_begin, t), partial(_stages, t), partial(_end, t), lambda data: data[0].system)
    for t in (False, True)
]


@dataclass(frozen=True)
class _Step:
    """Calls `f` on a chunk. A chunk at a time is transposed, so that no batch is copied."""

    f: Any
    transposed: bool
    tuning: Tuning | None = None

    def __call__(self, task: _Task, old: _State | None = None, prepared: Any = None) -> Any:
        system, width = task.system.transposed() if self.transposed else task.system, batch_shape(task, 1)[0]
        unit, d, q, w, r = as_chunk(task[1:], width)
        task = _Task(system=system, unit=unit, d=d, q=q, w=w, r=jnp.swapaxes(r, 0, 1))
        if old is None:
            return self.f(task)
        z, accepted = self.f(task, self.tuning or prepared)
        return _State(jnp.swapaxes(z, 0, 1), first_code((accepted, Status.SOLVED), otherwise=RUNNING))


def _apply(matrix: Stack, unit: Array, z: Array) -> Array:
    return unit[None] * matrix.apply(unit[None] * z)


def _prepare(task: _Task) -> splitting.Splitting:
    known = (task.d > 0) & (task.d < 1 / epsilon(task.d))
    return splitting.prepare_linear(task.system.M[0], (task.d / task.unit**2).T, known.T)  # type: ignore[attr-defined]


def _split(task: _Task, prepared: splitting.Splitting) -> tuple[Array, Array]:
    unit, d, r, eps = task.unit, task.d, task.r[0], epsilon(task.r)
    guess = splitting.solve_linear(prepared, (d / unit**2).T, (r / unit).T, eps**_SPLITTING_EXPONENT).T
    z, weight = guess / unit, lax.rsqrt(1 + d)
    miss, size = norms(weight * (r - unit * task.system.stack().apply(guess) - d * z), weight * r)
    return z[None], miss <= eps**_ACCEPT_EXPONENT * size


def _with_probe(matrix: Stack, unit: Array, d: Array, r: Array) -> tuple[Array, Array, Array]:
    """Solve with a generic vector beside `r`. Gives `z`, that vector's residual, and its growth.

    The vector shows a singular matrix whatever `r` is, so the solve stays linear in `r`.
    """
    probe = generic_vector(d.shape[1], d.dtype)[None] * jnp.ones_like(d)
    solver = matrix.factor(d + REGULARISATION * epsilon(d), unit)
    z, error = refine(partial(_apply, matrix, unit), solver, jnp.concatenate([r, probe[None]]), d)
    return z[:-1], error[-1], norm(z[-1])


def _quick(task: _Task, tuning: Tuning) -> tuple[Array, Array]:
    matrix, eps = tuning.quick_stack(task.system), epsilon(task.d)
    unit, balanced = matrix.units(task.w)
    z, error, growth = _in_units(unit, task, partial(_with_probe, matrix))
    accurate = error <= jnp.maximum(eps**_ACCEPT_EXPONENT, _ROUNDING * eps * growth)
    return z, balanced & accurate & (growth < eps**_SINGULAR_EXPONENT)


def _in_units(unit: Array, task: _Task, f: Any) -> tuple:
    """`f(unit, d, r)`, whose first result is `z`, for the same equations in other units."""
    change = unit / task.unit
    pinned = task.d >= ratio(jnp.zeros_like(unit), unit, False)
    z, *rest = f(
        unit, jnp.where(pinned, task.d, ratio(1 / change, task.d * change, False)), change[None] * task.r
    )
    return change[None] * z, *rest


def _robust(task: _Task, _: Any) -> tuple[Array, Array]:
    matrix, eps = task.system.stack(), epsilon(task.d)

    def by_krylov(unit: Array, d: Array, r: Array) -> tuple[Array]:
        z, error = refine(partial(_apply, matrix, unit), matrix.factor(d + REGULARISATION * eps, unit), r, d)
        # The status is fixed by now, so NaN is the one way left to say that this failed.
        return (jnp.where(error <= eps**_ACCEPT_EXPONENT, z, jnp.nan),)

    def by_factors(unit: Array, d: Array, r: Array) -> tuple[Array]:
        z, error, growth = _with_probe(matrix, unit, d, r)
        singular = (error > eps ** (_ACCEPT_EXPONENT / 2)) | (growth > eps**_SINGULAR_EXPONENT)

        def mend() -> Array:
            return jnp.where(singular[None], _least_norm(matrix, unit, d, r), z)

        return (lax.cond(some(singular), mend, lambda: z),)

    unit = scaling.balancing_unit(matrix, task.q, task.w)
    (z,) = _in_units(unit, task, by_krylov if task.system.iterative else by_factors)
    return z, jnp.ones_like(task.d[:, :1], bool)


def _least_norm(matrix: Stack, unit: Array, d: Array, r: Array) -> Array:
    """The pseudo-inverse of a singular `K`, from solves with `K + shift I`.

    A monotone `K` has the null space of its transpose, so `shift (K + shift I)^-1` keeps that space
    and shrinks everything else.
    """
    shift = epsilon(d) ** _FILTER_EXPONENT
    solver: Solver = matrix.factor(d + shift, unit)

    def without_null_part(v: Array) -> Array:
        return v - lax.fori_loop(0, _FILTER_ORDER, lambda _, v: shift * solver(v), v)

    z, _ = refine(partial(_apply, matrix, unit), solver, without_null_part(r), d)
    return without_null_part(z)
