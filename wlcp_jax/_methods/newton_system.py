"""The Newton matrix `M + barrier Hessian` at an iterate, equilibrated anew for each factorisation.

An interior-point method is the same in any units, but rounding is not. No scaling that is chosen beforehand
suits a problem whose answer has entries of very different size, since the data does not show which those
are. The iterate does. With the scale factor

    u[i] = sqrt(|x[i]| / (the magnitude of row i)),

no entry of the scaled matrix exceeds 1. A few epsilons on its diagonal then perturb each row by no more than
the rounding of its own terms, however small those are beside the rest of the problem.
"""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, rigid, total
from wlcp_jax._cones.points import Iterate
from wlcp_jax._problem.problem import Problem
from wlcp_jax._systems.base import Solver
from wlcp_jax._systems.refinement import REGULARISATION, refine_for


@dataclass(frozen=True)
class NewtonSystem:
    problem: Problem
    iterate: Iterate
    mu: Array
    hessian: Array
    """Of the barrier: the diagonal that is added to `M`."""
    row_magnitude: Array
    """`|M||x| + |q|` and the duals."""
    local_scale: Array
    """The scale factors `u`, on top of the problem's own."""
    _diagonal: Array
    _solve: Solver

    @staticmethod
    def factor(problem: Problem, iterate: Iterate, mu: Array, last_scale: Array) -> "NewtonSystem":
        """A variable or a row that is zero is taken to be as large as the barrier, in the `last_scale`."""
        barrier, factors = jnp.sqrt(mu), problem.scale_factors
        extent = jnp.maximum(jnp.abs(iterate.x), barrier * last_scale)
        data = jnp.abs(problem.q) + sum(iterate.duals)
        row, column = problem.apply_magnitudes(extent), problem.magnitudes.apply_transposed(factors * extent)
        magnitude = jnp.maximum((row + factors * column) / 2 + data, barrier / last_scale)
        scale = jnp.sqrt(extent) / jnp.sqrt(magnitude)

        hessian = problem.domain.barrier_hessian(iterate)
        diagonal = jnp.minimum(hessian * scale * scale, rigid(scale)) + REGULARISATION * epsilon(scale)
        diagonal = jnp.where(problem.domain.is_fixed, rigid(scale), diagonal)
        solve = problem.matrix.factor(diagonal, factors * scale)
        return NewtonSystem(problem, iterate, mu, hessian, row + data, scale, diagonal, solve)

    def rounding_of_products(self) -> Array:
        """The `mu` at which the barrier is as weak as the rounding of an average row."""
        x = self.iterate.x
        return epsilon(x) * total(jnp.abs(x) * self.row_magnitude) / x.shape[1]

    def is_barrier_gone(self) -> Array:
        """Until then it holds any `x` in place, whether the problem itself does or not."""
        return self.mu < self.rounding_of_products()

    def solve(self, rhs: Array) -> Array:
        """For right-hand sides of the shape `(k, batch, n)`."""
        return self.solve_with_error(rhs)[0]

    def solve_with_error(self, rhs: Array) -> tuple[Array, Array]:
        """Also gives the relative residual of each, if the system needs refinement, and otherwise 0."""
        system, scale = self.problem.task.system, self.local_scale[None]
        if system.has_stable_factor:
            return scale * self._solve(scale * rhs), jnp.zeros_like(rhs[..., :1])

        def apply(z: Array) -> Array:
            return scale * self.problem.apply(scale * z)

        z, error = refine_for(system, apply, self._solve, scale * rhs, self._diagonal)
        return scale * z, error


def unless_rounding(residual: Array, magnitude: Array) -> Array:
    """`residual`, or 0 where it is within an epsilon of its row's magnitude.

    Where `M` is singular, a step that tried to remove rounding would move `x` far along the null space.
    """
    return jnp.where(jnp.abs(residual) > epsilon(residual) * magnitude, residual, 0)
