"""The Newton matrix at an answer, `K = U M U + diag(d)`, where the diagonal `U` holds the scale factors.

There are two ways to solve with it: iterative refinement, and least squares for a `K` that may be singular.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, generic_vector, norm, norms, rigid, share, some
from wlcp_jax._systems.refinement import REGULARISATION, Refinement, iterate, refine_for
from wlcp_jax._systems.system import Solver, Stack

_MAX_SOLVES = 8
"""The most solves in refinement. A sound factor needs one or two, and one with half the digits up to five."""

_ZERO_ROW = 1 / 16
"""The largest share of the whole solution that an active row counts in its magnitude.

A derivative that is zero, as at a vertex, is judged beside the other entries, so it is held to a digit more.
"""

_SINGULAR = 0.1
"""A last correction of this share of the solution indicates a null space: a condition of 1e5 in float32."""

_DOUBTFUL = 1 / 256
"""A matrix may be singular if its regularisation balances this share of a generic right-hand side.

That side may by chance have less than this in the null space. So from the square of this share on, a second
solve shows whether refinement converges.
"""

_FILTER_EXPONENT, _FILTER_ORDER, _FILTER_PASSES = 2 / 3, 4, 3
"""These set the filter that removes the null space of a singular matrix.

Eigenvalues far below `eps ** (2 / 3)` are dropped, and those above it are kept. The order makes the filter
flat above that level, and the passes make it flat below.
"""


class NewtonMatrix(NamedTuple):
    """The matrix `K` of each problem in a chunk.

    Right-hand sides and solutions have shape `(k, batch, n)`, and are in the scaled units.
    """

    matrix: Stack
    """`M`, in the user's units."""
    scale: Array
    """The diagonal of `U`."""
    d: Array
    floor: Array
    """For each row, the share of the norm of the solution that the backward error adds to its magnitude."""

    @staticmethod
    def at(
        matrix: Stack, scale: Array, x: Array, s: Array, row_magnitude: Array | float = 0.0
    ) -> "NewtonMatrix":
        """Build the scaled form of `M + diag(s / x)`. Where `x` is 0, a huge entry pins the variable.

        An active row, where `s` is 0, may have nothing but zeros to add up. Its residual is then measured
        against the whole solution, in proportion to the `row_magnitude` that the row has in the answer. That
        proportion stays small if `scale` overstates the row.
        """
        row_magnitude = scale * row_magnitude
        floor = jnp.where(s == 0, _ZERO_ROW * divide(row_magnitude, norm(row_magnitude)), 0) + epsilon(scale)
        return NewtonMatrix(
            matrix, scale, jnp.minimum(divide(s * scale, x / scale, rigid(x)), rigid(x)), floor
        )

    def product(self, z: Array) -> Array:
        """Return `U M U z`, which is `Kz` without the diagonal `d`."""
        return self.scale[None] * self.matrix.apply(self.scale[None] * z)

    def factor(self, shift: Array | None = None) -> Solver:
        """Factor `K + diag(shift)`, and return a solver. The default shift is a few epsilons.

        If the system raises small pivots in place of exchanging rows, the solver includes refinement.
        """
        shift = REGULARISATION * epsilon(self.d) * jnp.ones_like(self.d) if shift is None else shift
        solver, system = self.matrix.factor(self.d + shift, self.scale), self.matrix.system
        if not system.raises_pivots:
            return solver
        return lambda r: refine_for(system, self.product, solver, r, self.d + shift)[0]

    def residual(self, r: Array, z: Array) -> tuple[Array, Array]:
        """Return the residual `r - Kz` and the componentwise backward error.

        That error is the largest ratio of a row's residual to the magnitude of its terms. Apart from the
        `floor`, it is the same in any units.
        """
        d, size = self.d[None], jnp.abs(z)
        magnitudes = self._replace(matrix=self.matrix.entrywise(jnp.abs))
        residual = r - self.product(z) - d * z
        row_magnitude = magnitudes.product(size) + d * size + jnp.abs(r) + self.floor[None] * norm(z)
        return residual, norm(share(jnp.abs(residual), row_magnitude))

    def solve(
        self, solver: Solver, r: Array, goal: Array, again: Callable[[Array], Array | bool] = lambda z: False
    ) -> Refinement:
        """Solve `K z = r` by iterative refinement, until the backward error meets `goal`.

        It gives up after `_MAX_SOLVES`, or at a relative correction that is at least `_SINGULAR` and no
        smaller than the one before. `again(z)` forces a second solve even if the first meets the goal: the
        first correction is all of `z`, so only a second can reveal a null space.

        `refinement.refine` stops on a norm of the residual, which saves a product but hides a small row. Here
        each row has its own error. The error of a row whose terms should all be zero stays near 1 while they
        shrink, so progress is measured by the corrections. The result's `memory` is the norm of the last one,
        relative to that of `z`.
        """

        def rule(old: Refinement, new: Refinement, step: Array) -> Refinement:
            change = jnp.where(old.going, divide(*norms(step, new.z)), old.memory)
            may_converge = (change < old.memory) | (change < _SINGULAR)
            is_forced = (old.solves == 0) & again(new.z)
            going = old.going & (is_forced | ((new.error > goal[None]) & may_converge))
            return new._replace(going=going, memory=change)

        unknown = jnp.full_like(r[..., :1], jnp.inf)
        first = Refinement(jnp.zeros_like(r), r, error=unknown, going=unknown > 0, memory=unknown)
        return iterate(solver, partial(self.residual, r), rule, first, _MAX_SOLVES)

    def _normwise_error(self, r: Array, solved: Refinement) -> Array:
        """Return the normwise backward error, with rows weighted so that a huge `d` does not dominate it."""
        weight = lax.rsqrt(1 + self.d)[None]
        residual, given, size = norms(weight * solved.residual, weight * r, solved.z)
        return share(residual, given + size)

    def with_probe(self, r: Array) -> Array:
        """Append a generic right-hand side, the *probe*, to those in `r`.

        The probe reveals a singular matrix whatever `r` is. So that decision does not depend on `r`, and the
        solve stays linear in it.
        """
        probe = generic_vector(self.d.shape[1], self.d.dtype)[None] * jnp.ones_like(self.d)
        return jnp.concatenate([r, probe[None]])

    def solve_if_regular(self, r: Array, goal: Array) -> tuple[Array, Array]:
        """Return `K^-1 r`, and whether it meets the goal while the probe shows no sign of a singular `K`.

        The regularisation balances the probe's share in a null space. `K` counts as singular if that share
        seems to be `_DOUBTFUL`, and as regular below its square. Between the two, refinement must converge.
        """

        def null_share(z: Array) -> Array:
            return REGULARISATION * epsilon(z) * norm(z[-1])

        def is_in_doubt(z: Array) -> Array:
            return null_share(z) >= _DOUBTFUL**2

        solved = self.solve(self.factor(), self.with_probe(r), goal, lambda z: is_in_doubt(z)[None])
        z, correction_of_probe = solved.z, solved.memory[-1]
        is_regular = ~is_in_doubt(z) | ((correction_of_probe < _SINGULAR) & (null_share(z) < _DOUBTFUL))
        return z[:-1], is_regular & (jnp.max(solved.error, axis=0) <= goal)

    def least_squares(self, r: Array, if_singular: Array, goal: Array) -> tuple[Array, Array, Array]:
        """Return `K^-1 r`, or if `K` is singular, its pseudo-inverse times `if_singular`.

        Also returns the normwise error of each right-hand side, and whether `K` is singular.

        All solves are with `K + S`, for a positive diagonal `S`. In the first attempt `S` is only a few
        epsilons, and `K` counts as singular if refinement of the probe does not converge. A second attempt
        then uses a larger `S`, and filters the null space out of the right-hand side and of the solution.

        The filter relies on a monotone `K`, which has the same null space as its transpose. So `(K + S)^-1 S`
        keeps that space and shrinks everything else. `S` follows the diagonal of `K`, so that a small
        diagonal entry is not taken for zero.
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
            solved = self.solve(solver, side, goal, again=lambda z: True)
            z = without(lambda v: solver(shift[None] * v), solved.z)
            return z, self._normwise_error(r, solved), singular | ~(solved.memory[-1] < _SINGULAR), count + 1

        first = r, r[..., :1], jnp.zeros_like(goal, bool), jnp.int32(0)
        z, error, singular, _ = lax.while_loop(
            lambda c: (c[3] == 0) | ((c[3] == 1) & some(c[2])), attempt, first
        )
        return z[:-1], error[:-1], singular
