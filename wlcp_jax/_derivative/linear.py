"""The linear solve behind every derivative, as a function that JAX can transpose and differentiate again.

The equations are those of `linearisation`, and `linear_stages` does the work.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._derivative import linear_stages, right_hand_sides
from wlcp_jax._derivative.linearisation import (
    Linearisation,
    LinearSolution,
    RightHandSides,
    apply,
    side_of_shift,
)
from wlcp_jax._driver.programs import compiled


def solve(equations: Linearisation, given: RightHandSides, transposed: bool) -> LinearSolution:
    """Solve the equations or their transpose for one problem, or under `vmap` for a batch.

    Where the answer is not usable, the matrix is the identity. Where the solve fails, `du` is NaN.
    """
    return right_hand_sides.solve(linear_stages.JOBS[transposed], equations, given)


def differentiable_solve(equations: Linearisation, r: Array) -> tuple[Array, Array]:
    """Return `du` and the shift as linear functions of `r`, which JAX can transpose and differentiate.

    The shift has equations of its own only so that the system is square. Their right-hand side is zero.
    """

    def forward(_: object, sides: tuple[Array, Array]) -> tuple:
        return solve(equations, RightHandSides(sides[0]), transposed=False)[:2]

    def backward(_: object, cotangents: tuple[Array, Array]) -> tuple:
        du, shift = cotangents
        return solve(equations, RightHandSides(du, of_shift=shift), transposed=True).du, shift

    return lax.custom_linear_solve(partial(_with_shift, equations), _with_zero(r), forward, backward)


@compiled
def _with_zero(r: Array) -> tuple[Array, Array]:
    return r, jnp.where(False, r, 0)  # JAX transposes a solve only if every part of its side is a tangent


@compiled
def _with_shift(equations: Linearisation, unknowns: tuple[Array, Array]) -> tuple[Array, Array]:
    """Apply the matrix of `differentiable_solve`. JAX uses this only for higher derivatives."""
    du, shift = unknowns
    # The zeros make both parts change with the data, in this matrix and in its transpose.
    du += _with_zero(shift)[1]
    image, zero = _with_zero(apply(equations, du) - side_of_shift(equations, shift))
    return image, shift + zero
