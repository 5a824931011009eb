"""Farkas certificates: proofs that a problem has no solution.

If `y >= 0` and `M'y <= 0`, then `y's - x'M'y = q'y` is a sum of non-negative terms at any feasible
point. So `q'y < 0` leaves no such point, and `q'y = 0` forces `s[i] = 0` wherever `y[i] > 0` and
`x[i] = 0` wherever `(M'y)[i] < 0`, which no positive weight allows.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import divide, epsilon, norm, total
from wlcp_jax._problem import Problem

_EXACT_EXPONENT = 0.78
"""`M'y <= 0` must hold to `eps ** 0.78`: 6e-13 in float64, which a condition of 1e10 never meets."""

_REACH_EXPONENT = -0.4
"""A certificate must rule out every `x` up to `eps ** -0.4` (2e6 in float64) times the data."""

_EDGE = 16
"""`q'y` counts as zero within this many times the error of `M'y`."""

_EDGE_DOUBT = 0.1
"""Any rough direction has `q'y = 0` within its error, so it looks promising only when it is close."""


class Ray(NamedTuple):
    y: Array
    weakness: Array
    """Small if `y` is close to a proof. With `q'y < 0`, it rules out every `sum(x) < 1 / weakness`."""
    proves_infeasible: Array
    proves_no_interior: Array


def check(problem: Problem, direction: Array, diverged: Array) -> Ray:
    """Judge a direction as a certificate.

    Once the iterates have `diverged` beyond any solution that the dtype could hold, a certificate
    need only have the reach, and not be exact to rounding.
    """
    eps = epsilon(direction)
    y = jnp.where(problem.free, direction, jnp.maximum(direction, 0))
    y = divide(y, norm(y))
    image = problem.apply_transposed(y)
    violation = jnp.maximum(norm(jnp.where(problem.free, image, jnp.maximum(image, 0))), eps)
    exact = violation <= eps**_EXACT_EXPONENT
    gap = -total(problem.q * y)
    data = norm(jnp.minimum(jnp.abs(problem.q), jnp.maximum(problem.radius, jnp.abs(problem.q * y))))
    reaches = gap > violation * eps**_REACH_EXPONENT * data
    level = jnp.abs(gap) <= _EDGE * violation * data
    # Rounding alone makes room for smaller weights.
    weighty = total(problem.w * (y * y + image * image)) > _EDGE * eps**_EXACT_EXPONENT
    weakness = divide(violation, jnp.maximum(gap, 0), jnp.inf)
    weakness = jnp.where(level & weighty, jnp.minimum(weakness, jnp.sqrt(violation) / _EDGE_DOUBT), weakness)
    return Ray(y, weakness, reaches & (exact | diverged), exact & level & weighty)


def has_diverged(growth: Array) -> Array:
    """Whether an iterate that grew by this factor is past what rounding lets a solution be."""
    return growth > epsilon(growth) ** -_EXACT_EXPONENT
