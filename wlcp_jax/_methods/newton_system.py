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

LINEAR_FAILURE = 1e-2
"""A linear solve with a larger relative residual than this gives no usable direction."""


@dataclass(frozen=True)
class NewtonSystem:
    """The factored Newton matrix of a chunk, with the scaled iterate and the `mu` at which it was formed."""

    problem: Problem
    iterate: Iterate
    mu: Array
    hessian: Array
    """The barrier's Hessian: the diagonal that is added to `M`."""
    row_magnitude: Array
    """`|M||x| + |q|`, plus the duals of the row's bounds."""
    local_scale: Array
    """The scale factors `u`, on top of the problem's own."""
    _solve: Callable[[Array], tuple[Array, Array]]

    @staticmethod
    def factor(problem: Problem, iterate: Iterate, mu: Array, last_scale: Array) -> "NewtonSystem":
        """Equilibrate the Newton matrix by the iterate, regularise it and factor it.

        A variable or a row that is zero would give no scale factor. So each is taken to be at least as large
        as the barrier, `sqrt(mu)`, in the units of `last_scale`, the previous iteration's `local_scale`.
        """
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
        """Whether `mu` has fallen below the rounding of an average row.

        Until then the barrier holds any `x` in place, whether the problem itself does or not.
        """
        return self.mu < self.rounding_of_products()

    def solve(self, rhs: Array) -> Array:
        """Solve `(M + hessian) dx = rhs`, for right-hand sides of the shape `(k, batch, n)`."""
        return self.solve_with_error(rhs)[0]

    def solve_with_error(self, rhs: Array) -> tuple[Array, Array]:
        """As `solve`, with the relative residual of each solution, or 0 if the system needs no refinement."""
        z, error = self._solve(self.local_scale[None] * rhs)
        return self.local_scale[None] * z, error


def solver(
    system: System, frame: Frame | None, diagonal: Array, scale: Array
) -> Callable[[Array], tuple[Array, Array]]:
    """Factor a chunk's `diag(scale) M diag(scale) + diag(diagonal)`, and return a function that solves.

    The system and the diagonal are in the axes of the `frame`, if there is one. The function takes and gives
    `(k, batch, n)` vectors in the original axes. Unless the factorisation is stable it refines each solution,
    and its second result is the relative residual of each. For a stable one that is 0.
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
