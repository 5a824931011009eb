"""The termination test of the default path.

Every answer that is tested has `x, s >= 0` and `x * s = w` by construction, so the one thing left
to test is `s = Mx + q`.
"""

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, norm, tiny
from wlcp_jax._problem import Point, Problem

_ROUNDING = 16
"""Epsilons of a row's terms that evaluating the row can lose."""

_FLOOR = 1e-3
"""A row whose terms all vanish is measured against this share of the largest row."""

_LOOSE = 4
"""The `q[i]` of a slack row is a loose bound if it is this many times the data that is in force."""

_CANCELLATION = 50
"""How many times `tol` rounding may excuse, where `Mx` is a small difference of large terms."""

_WEIGHT_SLACK = 100
"""`x * (Mx + q)` is within this many times `tol` of each positive weight, unless rounding bars it."""


def error(problem: Problem, point: Point) -> Array:
    """The worst relative residual of a settled point. The problem is solved at `tol` or less."""
    (x, s), q, unit = point, problem.q, problem.unit
    product = problem.apply_magnitudes(x)
    terms = product + jnp.abs(q) + s
    data = jnp.maximum(jnp.abs(q), s)
    # A large positive q[i] only slackens row i, so it must not loosen the test of other rows.
    largest_row = jnp.where(problem.balanced, norm(product + jnp.maximum(-q, 0)), 0)
    # Nor may a loose bound, or the huge slacks of a diverging iterate; the scaled data is at most 1.
    in_force = norm(jnp.maximum(jnp.where(jnp.abs(x) >= s, jnp.abs(q), -q), jnp.sqrt(problem.w)))
    largest = jnp.minimum(norm(data), jnp.maximum(s, jnp.minimum(_LOOSE * in_force, 1)))
    # In unbalanced units other rows say little, so a row that has data of its own is held near that.
    largest = jnp.where(problem.balanced | (data == 0), largest, jnp.minimum(largest, data / _FLOOR))

    strict = jnp.minimum(terms + _FLOOR * largest_row, jnp.minimum(largest, norm(data / unit) * unit))
    strict = jnp.where(problem.w > 0, jnp.minimum(strict, _WEIGHT_SLACK * s), strict)
    # Rounding leaks in from other rows too, but a positive weight leaves less room for it.
    leak = jnp.where(problem.w > 0, largest_row / _ROUNDING, largest_row)
    rounding = _ROUNDING * epsilon(q) / problem.tol * jnp.maximum(terms, leak)
    excusable = _CANCELLATION * jnp.minimum(largest, norm(terms / unit) * unit)
    scale = jnp.maximum(strict, jnp.minimum(rounding, excusable))
    # Where the terms dwarf their sum, a small computed residual is luck and proves nothing.
    residual = jnp.maximum(jnp.abs(problem.residual(x, s)), epsilon(q) / 2 * product)
    # The dtype's range must hold the answer in the user's units, and every weight that matters.
    in_range = jnp.isfinite(sum(problem.to_user(point))) & (problem.lost <= epsilon(q) * jnp.abs(x + s))
    return norm(jnp.where(in_range, residual / jnp.maximum(scale, tiny(q)), jnp.inf))
