"""The Newton matrix at an answer, `K = U M U + diag(d)`, and two ways to solve with it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, generic_vector, norm, norms, rigid, share, some
from wlcp_jax._systems.refinement import REGULARISATION, refine_for
from wlcp_jax._systems.system import Solver, Stack

_MAX_SOLVES = 8
"""A sound factorisation needs one or two, and one with half the digits up to five."""

_ZERO_ROW = 1 / 16
"""A derivative that is zero, as at a vertex, is judged beside the others, so it gets a digit more."""

_SINGULAR = 0.1
"""A last correction of this share of the solution means a null space: a condition of 1e5 in float32."""

_FILTER_EXPONENT, _FILTER_ORDER, _FILTER_PASSES = 2 / 3, 4, 3
"""In a singular matrix, eigenvalues far below `eps ** (2 / 3)` are dropped, and those above it are kept.
The order makes the filter flat above that level, and the passes make it flat below."""


class Solved(NamedTuple):
    """Each has a leading axis for the right-hand sides."""

    z: Array
    error: Array
    change: Array
    """The last correction, as a share of `z`."""
    residual: Array


class NewtonMatrix(NamedTuple):
    """For a chunk. Right-hand sides have the shape `(k, batch, n)`, and are in the units `U`."""

    matrix: Stack
    scale: Array
    d: Array
    floor: Array
    """The share of the whole solution that each row counts among its terms."""

    @staticmethod
    def at(
        matrix: Stack, scale: Array, x: Array, s: Array, row_magnitude: Array | float = 0.0
    ) -> "NewtonMatrix":
        """Where `s / x` is the user's diagonal, and the answer's rows have these `row_magnitude`.

        An active row may have nothing but zeros to add up. It is then held to the whole solution, in the
        proportion that it has in the answer, which stays small if `scale` overstates the row.
        """
        row_magnitude = scale * row_magnitude
        floor = jnp.where(s == 0, _ZERO_ROW * divide(row_magnitude, norm(row_magnitude)), 0) + epsilon(scale)
        return NewtonMatrix(
            matrix, scale, jnp.minimum(divide(s * scale, x / scale, rigid(x)), rigid(x)), floor
        )

    def product(self, z: Array) -> Array:
        """Without the diagonal `d`."""
        return self.scale[None] * self.matrix.apply(self.scale[None] * z)

    def factor(self, shift: Array | None = None) -> Solver:
        shift = REGULARISATION * epsilon(self.d) * jnp.ones_like(self.d) if shift is None else shift
        solver, system = self.matrix.factor(self.d + shift, self.scale), self.matrix.system
        if not system.raises_pivots:
            return solver
        return lambda r: refine_for(system, self.product, solver, r, self.d + shift)[0]

    def residual(self, r: Array, z: Array) -> tuple[Array, Array]:
        """`r - Kz`, and its largest share of a row's terms: the backward error, in any units."""
        d, size = self.d[None], jnp.abs(z)
        magnitudes = self._replace(matrix=self.matrix.entrywise(jnp.abs))
        residual = r - self.product(z) - d * z
        row_magnitude = magnitudes.product(size) + d * size + jnp.abs(r) + self.floor[None] * norm(z)
        return residual, norm(share(jnp.abs(residual), row_magnitude))

    def solve(self, solver: Solver, r: Array, goal: Array, least: int = 1) -> Solved:
        """Correct `solver`'s answer until its error meets `goal`, with `least` solves or more.

        `refine` stops on a norm, which hides a small row, and saves a product. Here each row has its own
        error. That of a row of zeros stays near 1 while it shrinks, so progress is read from the corrections.
        """

        def correct(carry: tuple[Solved, Array, Array]) -> tuple[Solved, Array, Array]:
            old, going, count = carry
            step = solver(old.residual)
            z = jnp.where(going, old.z + step, old.z)
            residual, error = self.residual(r, z)
            change = jnp.where(going, divide(*norms(step, z)), old.change)
            gaining = (change < old.change) | (change < _SINGULAR)
            going &= (count + 1 < least) | ((error > goal[None]) & gaining & (count + 1 < _MAX_SOLVES))
            return Solved(z, error, change, residual), going, count + 1

        unknown = jnp.full_like(r[..., :1], jnp.inf)
        first = Solved(jnp.zeros_like(r), unknown, unknown, r), unknown > 0, jnp.int32(0)
        return lax.while_loop(lambda carry: some(carry[1]), correct, first)[0]

    def _normwise_error(self, r: Array, solved: Solved) -> Array:
        weight = lax.rsqrt(1 + self.d)[None]
        residual, given, size = norms(weight * solved.residual, weight * r, solved.z)
        return share(residual, given + size)

    def with_probe(self, r: Array) -> Array:
        """A generic last right-hand side shows a singular matrix whatever `r` is, so solves stay linear."""
        probe = generic_vector(self.d.shape[1], self.d.dtype)[None] * jnp.ones_like(self.d)
        return jnp.concatenate([r, probe[None]])

    def least_squares(self, r: Array, if_singular: Array, goal: Array) -> tuple[Array, Array, Array]:
        """`K^-1 r`, or for a singular `K` its pseudo-inverse, from solves with `K + S` for a diagonal `S`.

        Also gives the normwise error of each side, and whether `K` is singular. Then `if_singular` takes the
        place of `r`.

        A monotone `K` has the null space of its transpose, so `(K + S)^-1 S` keeps that space and shrinks
        everything else. `S` follows the diagonal of `K`, so that a small one is not taken for zero.
        """
        eps, r, if_singular = epsilon(r), self.with_probe(r), self.with_probe(if_singular)
        diagonal = self.matrix.diagonal() * self.scale * self.scale + self.d
        pattern = jnp.where(diagonal > 0, jnp.clip(diagonal, eps, 1), 1)

        def attempt(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
            *_, singular, count = carry
            shift = jnp.where(singular, eps**_FILTER_EXPONENT, REGULARISATION * eps) * pattern
            solver = self.factor(shift)

            def without(null_part: Solver, v: Array) -> Array:
                def once(_: int, v: Array) -> Array:
                    part = lax.fori_loop(0, _FILTER_ORDER, lambda _, v: null_part(v), v)
                    return v - jnp.where(singular[None], part, 0)

                return lax.fori_loop(0, count * _FILTER_PASSES, once, v)

            side = without(lambda v: shift[None] * solver(v), jnp.where(singular[None], if_singular, r))
            solved = self.solve(solver, side, goal, least=2)
            z = without(lambda v: solver(shift[None] * v), solved.z)
            return z, self._normwise_error(r, solved), singular | ~(solved.change[-1] < _SINGULAR), count + 1

        first = r, r[..., :1], jnp.zeros_like(goal, bool), jnp.int32(0)
        z, error, singular, _ = lax.while_loop(
            lambda c: (c[3] == 0) | ((c[3] == 1) & some(c[2])), attempt, first
        )
        return z[:-1], error[:-1], singular
