"""The Gaussian elimination that turns the general form into a WLCP.

A basis `B` holds the columns of `R` and one column of each pair `(P[:, i], Q[:, i])`. With `N` for the
other columns and `u` for their variables, the basic variables are `B^-1 a - B^-1 N u`.
"""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, finite_or_zero, matmul
from wlcp_jax._models.common import without_noise
from wlcp_jax._problem.scaling import SWEEPS
from wlcp_jax._systems import lapack

PIVOT_ROUNDING = 16
"""A pivot counts as zero if it is at most this many epsilons of the largest entry."""

_NOISE = 2
"""An eliminated entry counts as zero if it is at most this many times the bound on its error.

A larger factor would harm float32.
"""

_PREFER_S = 0.25
"""Solving for `s` often needs no elimination at all, so `x` must offer a pivot four times as large."""


def equilibrate(data: Array) -> tuple[Array, Array]:
    """Equilibrate `data` by Ruiz's method, and return the factors for its rows and for its columns.

    They bring the largest entry of each row and column near 1. The method stays close to the given units, so
    an entry that is only noise does not become a pivot. The row factors are powers of two, so they round
    nothing.
    """

    def sweep(_: int, units: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, columns = units
        scaled = rows[:, None] * jnp.abs(data) * columns[None]
        by_row, by_column = (jnp.sqrt(jnp.max(scaled, axis=axis, initial=0)) for axis in (1, 0))
        return divide(rows, by_row, 1.0), divide(columns, by_column, 1.0)

    ones = tuple(jnp.ones_like(data, shape=(length,)) for length in data.shape)
    rows, columns = lax.fori_loop(0, SWEEPS, sweep, ones)
    return _power_of_two(rows), columns


def _power_of_two(v: Array) -> Array:
    """Round `v` down to a power of two by clearing its mantissa, so that multiplying by it is exact."""
    bits = lax.bitcast_convert_type(v, f"int{8 * v.dtype.itemsize}")
    return lax.bitcast_convert_type(bits & -(1 << jnp.finfo(v.dtype).nmant), v.dtype)


def choose_basis(data: Array, n: int) -> tuple[Array, Array]:
    """Choose, for each pair, whether the equations are solved for `x[i]` or for `s[i]`.

    This is Gaussian elimination. It pivots on the columns of `R` first, and then on the largest entry in any
    pair of columns that is left. What remains of a monotone form is monotone, so a choice never has to be
    undone.

    Args:
        data: the equilibrated `[P, Q, R]`, of shape `(n + m, 2n + m)`.
        n: the number of pairs.

    Returns:
        An `(n,)` mask of the pairs that are solved for `x[i]`, and whether the equations are dependent.
    """
    P, Q, R = jnp.split(data, [n, 2 * n], axis=1)
    pairs = jnp.stack([jnp.hstack([R, Q]), jnp.hstack([R, _PREFER_S * P])])

    index, m = jnp.arange(len(data), dtype=jnp.int32), R.shape[1]

    def pivot(carry: tuple[Array, Array, Array], k: Array) -> tuple[tuple[Array, Array, Array], Array]:
        pairs, used, swapped = carry
        allowed = jnp.where(k < m, index == k, ~used)[None, None]
        sizes = jnp.where(allowed, jnp.abs(pairs), -1).ravel()
        best = lax.argmax(sizes == sizes.max(), 0, jnp.int32)  # that of float64 needs the flag when lowered
        side, row, at = jnp.unravel_index(best, pairs.shape)
        column, here = pairs[side, :, at], index == at
        update = divide(column, column[row])[None, :, None] * pairs[:, row][:, None, :]
        return (pairs - update, used | here, swapped | (here & (side == 1))), jnp.abs(column[row])

    if not len(data):
        return jnp.zeros(0, bool), jnp.asarray(False)
    none = jnp.zeros_like(data, bool, shape=len(data))
    (_, _, swapped), pivots = lax.scan(pivot, (pairs, none, none), index)
    return swapped[m:], ~jnp.all(pivots > PIVOT_ROUNDING * epsilon(data))


def eliminate(basis: Array, *sides: Array) -> tuple[Array, ...]:
    """Return `B^-1 side` for each of `sides`, and then `B^-1` itself, from one LU factorisation of the basis.

    An entry of a solution `z` becomes zero if it is within `_NOISE` times the componentwise bound on its
    error, `|B^-1| (|side - B z| + eps |B| |z|)`. A solution that overflows is NaN throughout. The sides are
    solved separately, so that a batch of one of them leaves the others shared. The inverse has no derivative.
    """
    factors = lapack.lu(lax.stop_gradient(basis))
    eye = jnp.eye(len(basis), dtype=basis.dtype)
    inverse = finite_or_zero(lapack.lu_solve(factors, eye).T)

    def by_factors(_: object, r: Array) -> Array:
        columns = r.reshape(len(r), -1 if r.size else 0)
        return lapack.lu_solve(factors, columns.T).T.reshape(r.shape)

    def solve(side: Array) -> Array:
        # An overflow must not meet the derivative of a basis that other problems share.
        fits = jnp.isfinite(by_factors(None, lax.stop_gradient(side))).all()
        z = lax.custom_linear_solve(
            partial(matmul, basis), jnp.where(fits, side, 0), by_factors, lambda _, r: matmul(inverse.T, r)
        )
        missed = jnp.abs(side - matmul(basis, z)) + epsilon(z) * matmul(jnp.abs(basis), jnp.abs(z))
        return jnp.where(fits, without_noise(z, _NOISE * matmul(jnp.abs(inverse), missed)), jnp.nan)

    return *map(solve, sides), lax.stop_gradient(solve(eye))
