"""A block tridiagonal matrix `B` with a dense border, factored block by block.

With `D[k]` on the diagonal, `L[k]` below it and `U[k]` to its right, the pivots are

    S[0] = D[0],        S[k + 1] = D[k + 1] - L[k] S[k]^-1 U[k],

and the border `[[B, E], [F, C]]` leaves `C - F B^-1 E`. Rows are exchanged only within a pivot.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import PyTree, diagonal_of, epsilon, matmul
from wlcp_jax._systems import lapack
from wlcp_jax._systems.refinement import REGULARISATION

FLOOR_EXPONENT = 0.5
"""Pivots are raised to about `eps ** 0.5` times the largest skew entry beside them.

A monotone matrix needs no exchange of rows, save that a pivot `p` beside a skew entry `a` adds `a^2 / p` to
the rest. A pivot of `eps ** 0.5 a` balances the rounding of that term against the error of raising it.
"""


class Matrix(NamedTuple):
    """The blocks of `[[B, E], [F, C]]`, named as in the module's docstring.

    Those above the diagonal are stored transposed, so that each has the shape of its mirror image.
    """

    D: Array
    L: Array
    Ut: Array
    """`D`, `L` and `Ut` each have the shape `(blocks, width, width)`."""
    F: Array
    Et: Array
    """`F` and `Et` each have the shape `(border, blocks * width)`."""
    C: Array


class Factorisation(NamedTuple):
    """How to factor a dense block, and how to solve with it for each row of an array."""

    factor: Callable[[Array], PyTree]
    solve: Callable[[PyTree, Array], Array]


LU, CHOLESKY = (
    Factorisation(lapack.lu, lapack.lu_solve),
    Factorisation(lapack.cholesky, lapack.cholesky_solve),
)


class BandFactors(NamedTuple):
    """The block LU factors of a `Matrix`, whose own `L` and `F` are part of them."""

    S: PyTree
    """The factors of each pivot block, or `None` if there is no band."""
    L: Array
    Xt: Array
    """`S^-1 U`, transposed."""
    F: Array
    Zt: Array
    """`B^-1 E`, transposed."""
    corner: PyTree
    """The factors of the Schur complement `C - F B^-1 E`, or `None` if there is no border."""


def _less(A: Array, update: Array, shift: Array | float) -> Array:
    """`A - update`, with the diagonal raised by `shift` and past the rounding of that difference."""
    raised = shift + REGULARISATION * epsilon(A) * jnp.abs(diagonal_of(update))
    return A - update + jnp.where(jnp.eye(len(A), dtype=bool), raised[None], 0)


def factor(matrix: Matrix, method: Factorisation = LU) -> BandFactors:
    """Eliminate the blocks of the band in order, and then factor the Schur complement of the border."""
    D, L, Ut, F, Et, C = matrix

    def eliminate(update: Array, block: tuple[Array, ...]) -> tuple[Array, tuple[PyTree, Array]]:
        D, L, Ut, border_skew = block
        skew = jnp.maximum(jnp.max(jnp.abs(L - Ut), axis=0), border_skew)
        S = method.factor(_less(D, update, epsilon(D) ** FLOOR_EXPONENT * skew))
        Xt = method.solve(S, Ut)
        return matmul(L, Xt.T), (S, Xt)

    factors = BandFactors(S=None, L=L, Xt=Ut, F=F, Zt=Et, corner=None)
    if len(D):
        border_skew = jnp.max(jnp.abs(F - Et), axis=0, initial=0).reshape(D.shape[:2])
        S, Xt = lax.scan(eliminate, jnp.zeros_like(D[0]), (D, L, Ut, border_skew))[1]
        factors = factors._replace(S=S, Xt=Xt)
    if len(C):
        Zt = _solve_band(factors, Et, method)
        factors = factors._replace(Zt=Zt, corner=method.factor(_less(C, matmul(F, Zt.T), 0.0)))
    return factors


def _solve_band(factors: BandFactors, r: Array, method: Factorisation) -> Array:
    """Apply `B^-1` to each row of `r`, by forward and back substitution over the blocks."""
    if factors.S is None:
        return r

    def down(update: Array, block: tuple[PyTree, Array, Array]) -> tuple[Array, Array]:
        S, L, r = block
        y = method.solve(S, r - update)
        return matmul(y, L.T), y

    def up(following: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        Xt, y = block
        z = y - matmul(following, Xt)
        return z, z

    blocks = jnp.swapaxes(r.reshape(len(r), *factors.L.shape[:2]), 0, 1)
    y = lax.scan(down, jnp.zeros_like(blocks[0]), (factors.S, factors.L, blocks))[1]
    z = lax.scan(up, jnp.zeros_like(blocks[0]), (factors.Xt, y), reverse=True)[1]
    return jnp.swapaxes(z, 0, 1).reshape(r.shape)


def solve(factors: BandFactors, r: Array) -> Array:
    """Solve the bordered system for one vector `r`. The factors must have been made with `LU`."""
    inside = factors.F.shape[1]
    y = _solve_band(factors, r[None, :inside], LU)[0]
    if factors.corner is None:
        return y
    z = LU.solve(factors.corner, (r[inside:] - matmul(factors.F, y))[None])[0]
    return jnp.concatenate([y - matmul(z, factors.Zt), z])
