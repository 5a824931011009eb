"""Equilibration: units in which a problem is well scaled, whatever units it came in.

With a diagonal `U` of scale factors and a number `data_norm`, the scaled problem has `U M U`,
`U q / data_norm` and `w / data_norm^2`. It is as monotone as the given one, and no entry of its `q` or `w`
exceeds 1.

A large entry of `q` that a bound takes up, such as a 1e19 that stands for no bound, does not count towards
`data_norm`. Its row gets a smaller scale factor instead, which brings that entry to 1.
"""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, norm, norms, some
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Task
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.system import Stack, System

SWEEPS = 32
"""The limit on Sinkhorn's sweeps. It undoes units that differ by fourteen decades between variables."""

_CONVERGED = 1.2
"""The sweeps end when none changes a scale factor by more than this. They only choose a start."""

_RUIZ_SWEEPS = 4
"""A few sweeps do. Each takes the square root of the imbalance, and the next Newton step goes
on from there."""

_LOOSE = 1e3
"""A bound is loose beyond this many times the data that drives `x`."""


def as_given(task: Task) -> Problem:
    """The problem without scaling, so that its units are the user's."""
    one = jnp.ones_like(task.tol)
    return _scaled(task, task.matrix, jnp.ones_like(task.q), one, balanced=one > 0)


def by_diagonal(task: Task, matrix: Stack) -> Problem:
    """Scale for the shortcuts, by the factors that the system suggests. A plain `M` gets a unit diagonal.

    `matrix` is the task's matrix, in the form in which the shortcut will factor it.
    """
    factors, balanced = matrix.scale_factors(task.w)
    factors = _alike_in_cones(task, task.domain.stiffened_scale(factors, task.w))
    driving, whole = norms(_driving_data(task, factors), factors * task.q)
    whole = jnp.where((driving > 0) | (whole > 0), jnp.maximum(driving, whole), 1)
    data_norm = jnp.where((driving > 0) & (whole > _LOOSE * driving), driving, whole)
    return _scaled(task, matrix, _within_data_norm(task, factors, data_norm), data_norm, balanced)


def by_sinkhorn(task: Task, given_norm: Array, x: Array | None = None) -> Problem:
    """Scale for the robust method, by Sinkhorn's iteration.

    The non-zeros in each row of `|M|` get a mean of 1, unless that row's `q` would then exceed 1. The
    `data_norm` is `given_norm` where that is positive, and elsewhere the norm of the data that drives `x`. If
    no data does, it is the least non-zero entry of the scaled `|q|`.

    The data alone cannot say which rows bind, and so whether a small coefficient bears a large force. If the
    answer `x` is given, no factor falls so low that the scaled entry of `x` exceeds 1.
    """
    matrix = task.matrix
    magnitudes, entries = matrix.entrywise(jnp.abs), matrix.map(_entries_in_rows, jnp.ones_like(task.q))

    def data_norm_in(factors: Array) -> Array:
        driving, inverse_of_least = norms(_driving_data(task, factors), divide(1.0, factors * task.q))
        own_norm = jnp.where(driving > 0, driving, divide(1.0, inverse_of_least, 1.0))
        return jnp.where(given_norm > 0, given_norm, own_norm)

    def sweep(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        factors, data_norm, going, sweeps = carry
        row_mean = divide(factors * magnitudes.apply_symmetric_part(factors), entries)
        if not task.has_barrier:  # smoothing steps do best if no entry on the diagonal exceeds 1
            row_mean = jnp.maximum(row_mean, factors * jnp.abs(matrix.diagonal()) * factors)
        excess = task.domain.pooled(jnp.maximum(row_mean, factors * jnp.abs(task.q) / data_norm))
        # The first turn only finds the norm, and a problem that has converged is left as it is.
        change = jnp.where(
            going & (sweeps > 0) & (not task.system.always_balanced), divide(1.0, excess, 1.0), 1
        )
        if x is not None and not task.system.always_balanced:
            change = jnp.maximum(change, divide(x, given_norm * factors) ** 2)
        factors *= jnp.sqrt(change)
        going = (sweeps == 0) | (norm(jnp.maximum(change, 1 / change)) > _CONVERGED**2)
        return factors, data_norm_in(factors), going, sweeps + 1

    one = jnp.ones_like(task.tol)
    first = _alike_in_cones(task, matrix.scale_factors(task.w)[0]), one, one > 0, jnp.int32(0)
    factors, data_norm, *_ = lax.while_loop(lambda c: some(c[2] & (c[3] <= SWEEPS)), sweep, first)
    return _scaled(task, matrix, _within_data_norm(task, factors, data_norm), data_norm, balanced=one > 0)


def by_ruiz(task: Task, data_norm: Array, factors: Array) -> Problem:
    """Scale a dense Jacobian, which changes at each step, by a few of Ruiz's sweeps.

    They bring the largest entry of each row and column towards 1. They start from the factors that give a
    unit diagonal, or from `factors` where the diagonal is 0.
    """
    sizes, diagonal = jnp.abs(task.system_as(Dense).M), jnp.abs(task.matrix.diagonal())
    sizes = (sizes + sizes.mT) / 2

    def sweep(_: int, factors: Array) -> Array:
        largest = factors * norm(sizes * factors[:, None])[..., 0]
        return factors * lax.rsqrt(jnp.where(largest > 0, largest, 1))

    first = jnp.where(diagonal > 0, lax.rsqrt(diagonal), factors)
    return _scaled(task, task.matrix, lax.fori_loop(0, _RUIZ_SWEEPS, sweep, first), data_norm, data_norm > 0)


def unless_loose(problem: Problem, bound: Array, absent: float) -> Array:
    """Replace a bound on `x / scale_factors` by `absent`, an infinity of its sign, where it is loose."""
    return jnp.where(jnp.sign(absent) * bound > _LOOSE * problem.data_norm, absent, bound)


def _entries_in_rows(system: System, ones: Array) -> Array:
    """For each variable, the mean of the numbers of non-zeros in its row and in its column.

    Entries that are only noise are left out. If they were counted, there might be no scaling that gives
    every row a mean of 1.
    """
    pattern = system.pattern()
    return (pattern.apply(ones) + pattern.apply_transposed(ones)) / 2


def _driving_data(task: Task, factors: Array) -> Array:
    """The sizes of the data that drives `x` away from 0.

    A weight counts by its root, since the square of a norm may underflow or overflow.
    """
    forced = jnp.maximum(jnp.abs(task.domain.clip(jnp.zeros_like(task.q))) / factors, jnp.sqrt(task.w))
    return jnp.maximum(factors * task.domain.driving_part(task.q), forced)


def _within_data_norm(task: Task, factors: Array, data_norm: Array) -> Array:
    """Reduce the scale factors of the rows in which the scaled `q` would exceed 1."""
    size = task.domain.pooled(jnp.abs(task.q))
    return jnp.where(factors * size > data_norm, data_norm / size, factors)


def _alike_in_cones(task: Task, factors: Array) -> Array:
    """Give all entries of a second-order cone the least of their factors, since they must share a unit."""
    return -task.domain.pooled(-factors)


def _scaled(task: Task, matrix: Stack, factors: Array, data_norm: Array, balanced: Array) -> Problem:
    """The `Problem` that these scale factors and this norm make of the task."""
    return Problem(
        task=task,
        matrix=matrix,
        magnitudes=task.matrix.entrywise(jnp.abs),
        scale_factors=factors,
        data_norm=data_norm,
        balanced=balanced,
        q=factors * task.q / data_norm,
        w=task.w / data_norm / data_norm,
        domain=task.domain.in_units(factors * data_norm),
    )
