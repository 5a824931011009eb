"""Dense matrices, factored by Cholesky if the whole chunk is symmetric and by LU otherwise."""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import epsilon, generic_vector, matmul, norm, some
from wlcp_jax._systems.base import SYMMETRY_EXPONENT, Solver, Stack, for_each
from wlcp_jax._systems.dense import Dense, Factors, shifted


def _factor(system: Dense, d: Array, unit: Array) -> Factors:
    K, t = shifted(system.M, d, unit)
    return lax.linalg.cholesky(K, symmetrize_input=False), jnp.zeros_like(d, jnp.int32), t


def _solve(_: Dense, factors: Factors, r: Array) -> Array:
    L, _permutation, t = factors

    def solve(r: Array) -> Array:
        z = lax.linalg.triangular_solve(L, (t * r)[:, None], left_side=True, lower=True)
        return t * lax.linalg.triangular_solve(L, z, left_side=True, lower=True, transpose_a=True)[:, 0]

    return for_each(solve, r)


class CholeskyStack(Stack):
    """The choice is made for the chunk, since a choice for each column would run both."""

    def __init__(self, system: Dense) -> None:
        super().__init__(system)
        # Two products cost much less than a transpose. A NaN does not count against symmetry.
        v = generic_vector(system.M)
        image = matmul(system.M, v).T
        difference = norm(image - matmul(v, system.M).T)
        self.symmetric = ~some(difference > epsilon(v) ** SYMMETRY_EXPONENT * norm(image))

    def factor(self, d: Array, unit: Array) -> Solver:
        factors = lax.cond(
            self.symmetric, lambda: self.map(_factor, d, unit, out=0), lambda: self.factors(d, unit)
        )
        return lambda r: lax.cond(
            self.symmetric, lambda: self.map(_solve, factors, r, axes=(0, -1)), lambda: self.solve(factors, r)
        )
