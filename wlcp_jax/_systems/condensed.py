"""QPs with every row eliminated, which leaves a Cholesky factor of the order of `P`."""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import diagonal_of, epsilon, every, matmul
from wlcp_jax._systems import lapack
from wlcp_jax._systems.base import Solver, Stack
from wlcp_jax._systems.qp import QuadraticProgram

_SOFTNESS_EXPONENT = 0.5
"""An active row is softened by `eps ** 0.5`, which balances that error against rounding."""

Factors = tuple[Array, Array, Array]


def _diagonal(system: QuadraticProgram) -> Array:
    """Of `P`, and for each side of `A diag(P)^-1 A'`, which takes the place of its zero."""
    diagonal = diagonal_of(system.P)
    rows = matmul(system.A**2, 1 / diagonal)
    return jnp.concatenate([diagonal, system.has_lower * rows, system.has_upper * rows])


def _factor(system: QuadraticProgram, d: Array, unit: Array) -> Factors:
    give = unit**2 / jnp.maximum(d, epsilon(d) ** _SOFTNESS_EXPONENT)
    _, lower, upper = system.unpack(give)
    theta = system.has_lower * lower + system.has_upper * upper
    H = system.P + matmul(system.A.T, theta[:, None] * system.A)
    return unit, give, lapack.cholesky(H)


def _solve(system: QuadraticProgram, factors: Factors, r: Array) -> Array:
    unit, give, root = factors
    r = r / unit
    x = lapack.cholesky_solve(root, (system.unpack(r)[0] - matmul(system.duals(give * r), system.A))[None])[0]
    Ax = matmul(system.A, x)
    sides = jnp.concatenate([system.has_lower * Ax, -system.has_upper * Ax])
    return jnp.concatenate([x, give[len(x) :] * (r[len(x) :] - sides)]) / unit


class CondensedStack(Stack):
    """For a definite `P`. A solve has only half the digits, so results are refined and checked."""

    def units(self, w: Array) -> tuple[Array, Array]:
        diagonal = self.map(_diagonal) * jnp.ones_like(w)
        usable = (diagonal > 0) & jnp.isfinite(diagonal)
        return lax.rsqrt(jnp.where(usable, diagonal, 1)), every(jnp.isfinite(diagonal))

    def factor(self, d: Array, unit: Array) -> Solver:
        factors = self.map(_factor, d, unit)
        return lambda r: self.each(_solve, r, factors)
