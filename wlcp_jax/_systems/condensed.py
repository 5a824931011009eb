"""QPs with every row eliminated, which leaves a Cholesky factor of the order of `P`."""

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, matmul
from wlcp_jax._systems import lapack
from wlcp_jax._systems.base import Solver
from wlcp_jax._systems.qp import DenseProgram
from wlcp_jax._systems.rows import CurvedStack

_SOFTNESS_EXPONENT = 0.5
"""An active row is softened by `eps ** 0.5`, which balances that error against rounding."""

Factors = tuple[Array, Array, Array]


def _factor(system: DenseProgram, d: Array, unit: Array) -> Factors:
    give = unit**2 / jnp.maximum(d, epsilon(d) ** _SOFTNESS_EXPONENT)
    _, lower, upper = system.unpack(give)
    theta = system.has_lower**2 * lower + system.has_upper**2 * upper
    H = system.P.M + matmul(system.A.M.T, theta[:, None] * system.A.M)
    return unit, give, lapack.cholesky(H)


def _solve(system: DenseProgram, factors: Factors, r: Array) -> Array:
    unit, give, root = factors
    r = r / unit
    reduced = system.unpack(r)[0] - matmul(system.duals(give * r), system.A.M)
    (x,) = lapack.cholesky_solve(root, reduced[None])
    Ax = matmul(system.A.M, x)
    sides = jnp.concatenate([system.has_lower * Ax, -system.has_upper * Ax])
    return jnp.concatenate([x, give[len(x) :] * (r[len(x) :] - sides)]) / unit


class CondensedStack(CurvedStack):
    """For a definite `P`. A solve has only half the digits, so results are refined and checked."""

    def factor(self, d: Array, unit: Array) -> Solver:
        factors = self.map(_factor, d, unit)
        return lambda r: self.each(_solve, r, factors)
