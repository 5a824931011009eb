"""The Newton matrix `M + barrier Hessian` at an iterate, equilibrated anew for each factorisation.

An interior-point method is the same in any units, but rounding is not. No scaling that is chosen beforehand
suits a problem whose answer has entries of very different size, since the data does not show which those
are. The iterate does. With the scale factor

    u[i] = sqrt(|x[i]| / (the magnitude of row i)),

no entry of the scaled matrix exceeds 1. A few epsilons on its diagonal then perturb each row by no more than
the rounding of its own terms, however small those are beside the rest of the problem.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, rigid, total
from wlcp_jax._cones.points import Iterate
from wlcp_jax._problem.problem import Problem
from wlcp_jax._systems.frame import Frame
from wlcp_jax._systems.refinement import REGULARISATION, refine_for
from wlcp_jax._systems.system import System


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
    _solve: Callable[[Array], tuple[Array, Array]]

    @staticmethod
    def factor(problem: Problem, iterate: Iterate, mu: Array, last_scale: Array) -> "NewtonSystem":
        """A variable or a row that is zero is taken to be as large as the barrier, in the `last_scale`."""
        domain, barrier, factors = problem.domain, jnp.sqrt(mu), problem.scale_factors
        extent = jnp.maximum(domain.pooled(jnp.abs(iterate.x)), barrier * last_scale)
        data = jnp.abs(problem.q) + sum(iterate.duals)
        row, column = problem.apply_magnitudes(extent), problem.magnitudes.apply_transposed(factors * extent)
        magnitude = jnp.maximum(domain.pooled((row + factors * column) / 2 + data), barrier / last_scale)
        scale = jnp.sqrt(extent) / jnp.sqrt(magnitude)

        hessian = domain.barrier_hessian(iterate)
        diagonal = jnp.minimum(hessian * scale * scale, rigid(scale)) + REGULARISATION * epsilon(scale)
        diagonal = jnp.where(domain.is_fixed, rigid(scale), diagonal)
        solve = solver(*domain.along_barrier(problem.matrix.system, iterate), diagonal, factors * scale)
        return NewtonSystem(problem, iterate, mu, hessian, domain.pooled(row + data), scale, solve)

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
        z, error = self._solve(self.local_scale[None] * rhs)
        return self.local_scale[None] * z, error


def solver(
    system: System, frame: Frame | None, diagonal: Array, scale: Array
) -> Callable[[Array], tuple[Array, Array]]:
    """For a chunk's `diag(scale) M diag(scale) + diag(diagonal)`, where both are along the axes of the frame.

    It takes and gives `(k, batch, n)` vectors in the usual axes, and also gives the relative residual of
    each.
    """
    matrix = system.stack()
    inexact = matrix.factor(diagonal, scale)

    def solve(rhs: Array) -> tuple[Array, Array]:
        rhs = rhs if frame is None else frame.left(rhs)
        if system.has_stable_factor:
            z, error = inexact(rhs), jnp.zeros_like(rhs[..., :1])
        else:
            z, error = refine_for(
                system, lambda z: scale[None] * matrix.apply(scale[None] * z), inexact, rhs, diagonal
            )
        return z if frame is None else frame.right(z), error

    return solve


def unless_rounding(residual: Array, magnitude: Array) -> Array:
    """`residual`, or 0 where it is within an epsilon of its row's magnitude.

    Where `M` is singular, a step that tried to remove rounding would move `x` far along the null space.
    """
    return jnp.where(jnp.abs(residual) > epsilon(residual) * magnitude, residual, 0)
