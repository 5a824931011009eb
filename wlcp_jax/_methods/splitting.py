"""A shortcut for one `M` and many `q` or `w`: Peaceman-Rachford splitting.

In units where a typical solution has `x = s`, put `u = x - s` and `v = x + s`. Then `x * s = w` says
`v = sqrt(u^2 + 4w)`, and `s = Mx + q` says `u = R(v - q) - q` with `R = 2 (M + I)^-1 - I`. Neither
map expands distances if `M` is monotone, so they are applied in turn. `R` is formed once, and each
step is one matrix product for the whole chunk.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, matmul, norm, per_column
from wlcp_jax._problem import Point, Problem

SAMPLE = 16
"""Problems from which the typical solution is estimated."""

_PILOT_ROUNDS, _PILOT_STEPS = 3, 6
"""Each round inverts a matrix, and takes a few steps on the sample to improve the units."""

_STEPS_PER_CHECK = 4
"""A check of convergence costs about as much as a step."""

_MAX_STEPS = 400
"""By then Newton's method would have been cheaper."""

_PATIENCE, _PROGRESS = 4, 0.5
"""A problem is left to the next method when this many checks have not halved its change."""

_MARGIN = 0.2
"""The change of a step, as a share of `tol`, at which an answer reliably passes the test."""

_ZERO_WEIGHT_RATIO = 0.5
"""At a zero weight `s / x` is 0 or infinite; this share of the diagonal of `M` serves both."""


class Splitting(NamedTuple):
    unit: Array
    """Shape `(n, 1)`; the user's `x` is `unit * x`."""
    R: Array


def _splitting(M: Array, unit: Array) -> Splitting:
    eye = jnp.eye(len(M), dtype=M.dtype)
    return Splitting(unit, 2 * jnp.linalg.inv(unit * M * unit.T + eye) - eye)


def _diagonal_unit(M: Array) -> Array:
    diagonal = jnp.diagonal(M)[:, None]
    return lax.rsqrt(jnp.where(diagonal > 0, _ZERO_WEIGHT_RATIO * diagonal, 1))


def _typical_unit(M: Array, d: Array, known: Array) -> Array:
    """The unit in which the geometric mean of `d = s / x` over the columns is 1."""
    log_unit = -jnp.log(d) / 2
    log_unit = jnp.where(known & jnp.isfinite(log_unit), log_unit, jnp.log(_diagonal_unit(M)))
    return jnp.exp(jnp.mean(log_unit, axis=1, keepdims=True))


def _sum_from_difference(u: Array, w: Array, free: Array) -> Array:
    return jnp.where(free, u, jnp.sqrt(u * u + 4 * w))


def prepare(M: Array, q: Array, w: Array, free: Array) -> Splitting:
    """Fit the units to a sample of the problems, given as columns in the user's units."""

    def refit(i: Array, carry: tuple[Splitting, Array, Array]) -> tuple[Splitting, Array, Array]:
        _, x, s = carry
        known = (w > 0) & (i > 0)
        unit, R = splitting = _splitting(M, _typical_unit(M, s / x, known))
        offset = unit * q

        def step(_: int, u: Array) -> Array:
            return matmul(R, _sum_from_difference(u, w, free) - offset) - offset

        u = lax.fori_loop(0, _PILOT_STEPS, step, x / unit - s * unit)
        v = _sum_from_difference(u, w, free)
        return splitting, (v + u) / 2 * unit, (v - u) / 2 / unit

    start = Splitting(_diagonal_unit(M), M), jnp.zeros_like(q), jnp.zeros_like(q)
    return lax.fori_loop(0, _PILOT_ROUNDS, refit, start)[0]


def _iterate(
    R: Array, reflect: Callable[[Array], Array], offset: Array | float, u: Array, goal: Array | float, steps: Array | int
) -> tuple[Array, Array]:
    """Repeat `u = R reflect(u) + offset` until it settles. Gives the last `u`, and the one before."""

    def advance(carry: tuple) -> tuple:
        u, _, running, best, idle, count = carry
        for _ in range(_STEPS_PER_CHECK):
            old, u = u, matmul(R, reflect(u)) + offset
        change = divide(norm(u - old), norm(u) + norm(reflect(u)))
        gained = change < _PROGRESS * best
        idle = jnp.where(gained, 0, idle + 1)
        count += _STEPS_PER_CHECK
        running &= (change > goal) & (idle < _PATIENCE) & (count < steps)
        return u, old, running, jnp.where(gained, change, best), idle, count

    start = u, u, per_column(u, True, bool) & (steps > 0), per_column(u, jnp.inf), per_column(u, 0, jnp.int32), 0
    return lax.while_loop(lambda c: jnp.any(c[2]), advance, start)[:2]


def propose(splitting: Splitting, problem: Problem, start: Point | None, max_iter: Array) -> Point:
    """A settled point, in the problem's units. One iteration of the budget buys a few steps."""
    unit = splitting.unit / problem.unit
    q, w, free = unit * problem.q, problem.w, problem.free
    u = jnp.zeros_like(q) if start is None else start.x / unit - start.s * unit
    steps = jnp.minimum(max_iter, _MAX_STEPS // _STEPS_PER_CHECK) * _STEPS_PER_CHECK
    goal = jnp.maximum(_MARGIN * problem.tol, 2 * epsilon(q))
    u, old = _iterate(splitting.R, lambda u: _sum_from_difference(u, w, free) - q, -q, u, goal, steps)
    # This pair meets s = Mx + q, so settling it leaves a residual that M has not magnified.
    v = _sum_from_difference(old, w, free)
    return problem.settle((v + u) / 2 * unit, (v - u) / 2 / unit)


def prepare_linear(M: Array, d: Array, known: Array) -> Splitting:
    """For the derivative, where the ratios `d` of a sample are already known."""
    return _splitting(M, _typical_unit(M, d, known))


def solve_linear(splitting: Splitting, d: Array, r: Array, goal: float) -> Array:
    """Approximately solve `(M + diag(d)) z = r` for each column, in the user's units."""
    unit, R = splitting
    share, r = 1 / (1 + d * unit**2), unit * r
    u, old = _iterate(R, lambda u: (2 * share - 1) * u + 2 * share * r, 0.0, jnp.zeros_like(r), goal, _MAX_STEPS)
    return unit * share * (u + r)
