"""A sparse matrix in coordinate form: factored if its pattern has a plan, and else solved by iteration."""

from collections.abc import Callable
from dataclasses import field, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import PyTree, epsilon, generic_vector
from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._systems import elimination
from wlcp_jax._systems.krylov import bicg
from wlcp_jax._systems.plan import Plan
from wlcp_jax._systems.system import NOISE, SEMIDEFINITE_SLACK, SYMMETRY_EXPONENT, System

_TOLERANCE_EXPONENT = 0.66
"""The Krylov solver aims at a residual of `eps ** 0.66`.

That is a little tighter than the goal of the refinement around it, so one solve is usually enough.
"""

_MAX_STEPS = 10_000
"""The most Krylov steps in a solve. They suffice for a condition of about 1e6 after preconditioning."""

_TRIAL_STEPS = 500
"""The most Krylov steps in a trial. They suffice for a condition of about 1e3.

Where a factorisation costs more than this many steps, the iteration is tried first.
"""

_DIAGONAL_FLOOR = 1e-2
"""The preconditioner is at least this share of a row's sum, for rows with little on the diagonal."""


@struct
class Sparse(System):
    """A matrix as its `entries` and their `(row, column)` pairs, the `indices`.

    A pair may be repeated, but at most one of its entries is not zero.
    """

    entries: Array
    indices: Array
    shape: tuple[int, int] = field(metadata=STATIC)
    plan: Plan | None = None
    """How to factor the pattern. Without a plan, systems are solved by `krylov.bicg`."""
    trial: bool = field(default=False, metadata=STATIC)
    """Whether the iteration gives up after `_TRIAL_STEPS`, and returns NaN if it has not converged."""

    is_sparse = True

    @property
    def iterative(self) -> bool:
        return self.plan is None

    @property
    def has_quick_factor(self) -> bool:
        return self.plan is not None and self.plan.products > _TRIAL_STEPS

    def on_trial(self) -> "Sparse":
        """The same matrix, to be solved by a short iteration instead of a costly factorisation."""
        return replace(self, plan=None, trial=True)

    def dense(self) -> Array:
        rows, columns = self.indices.T
        return jnp.zeros(self.shape, self.entries.dtype).at[rows, columns].add(self.entries)

    def apply(self, x: Array) -> Array:
        if not len(self.entries):
            return jnp.zeros_like(x, shape=self.shape[:1])
        rows, columns = self.indices.T
        return elimination.add(
            jnp.zeros_like(x, shape=self.shape[:1]), rows, self.entries * elimination.at(x, columns)
        )

    def transposed(self) -> Self:
        plan = self.plan and replace(self.plan, slots=self.plan.slots[..., ::-1])
        return replace(self, indices=self.indices[..., ::-1], shape=self.shape[::-1], plan=plan)

    def entrywise(self, f: Callable[[Array], Array]) -> "Sparse":
        return replace(self, entries=f(jnp.abs(self.entries)))

    def scaled(self, scale: Array, diagonal: Array) -> "Sparse":
        """Scale the matrix, and write `diagonal` into its last `n` entries.

        Those must be spare ones, one for each place on the diagonal.
        """
        return replace(self, entries=self._scaled(scale).at[len(self.entries) - len(scale) :].set(diagonal))

    def pattern(self) -> "Sparse":
        if not len(sizes := jnp.abs(self.entries)):
            return self
        ends = zip(self.indices.T, self.shape, strict=True)
        row, column = (
            elimination.at(jax.ops.segment_max(sizes, index, length), index) for index, length in ends
        )
        return replace(self, entries=(sizes > NOISE * jnp.minimum(row, column)).astype(sizes.dtype))

    def diagonal(self) -> Array:
        rows, columns = self.indices.T
        return jax.ops.segment_sum(jnp.where(rows == columns, self.entries, 0), rows, self.shape[0])

    def _scaled(self, scale: Array) -> Array:
        """The entries of `diag(scale) M diag(scale)`."""
        rows, columns = self.indices.T
        return self.entries * elimination.at(scale, rows) * elimination.at(scale, columns)

    def factor(self, d: Array, scale: Array) -> tuple[PyTree, Array]:
        """Equilibrate the matrix and factor it. Without a plan, only precondition it for `solve`."""
        if self.plan:
            t = lax.rsqrt(1 + d)
            return elimination.factor(self.plan, self._scaled(t * scale), d * t * t), t
        # Scaling to a unit diagonal is Jacobi's preconditioner.
        row_sums = scale * self.entrywise(jnp.abs).apply(scale)
        t = lax.rsqrt(d + jnp.maximum(scale**2 * self.diagonal(), _DIAGONAL_FLOOR * row_sums))
        return (self._scaled(t * scale), d * t * t), t

    def solve(self, factors: tuple[PyTree, Array], r: Array) -> Array:
        inner, t = factors
        if self.plan:
            return t * elimination.solve(self.plan, inner, t * r)
        K, d = replace(self, entries=inner[0]), inner[1]
        v = generic_vector(len(r), r.dtype)
        symmetric = jnp.max(jnp.abs(K.apply(v) - K.apply_transposed(v))) <= epsilon(r) ** SYMMETRY_EXPONENT
        result = bicg(
            lambda v: K.apply(v) + d * v,
            lambda v: K.apply_transposed(v) + d * v,
            symmetric,
            t * r,
            epsilon(r) ** _TOLERANCE_EXPONENT,
            _TRIAL_STEPS if self.trial else _MAX_STEPS,
        )
        return jnp.where(self.trial & ~result.converged, jnp.nan, t * result.z)

    def is_monotone(self, scale: Array) -> Array:
        """Test the symmetric part by factoring it.

        Without a plan, it tests only the diagonal and the curvature along the directions of a short
        iteration, and so may miss a negative eigenvalue.
        """
        K = replace(self, entries=self._scaled(scale))
        one = jnp.ones_like(scale)
        slack = SEMIDEFINITE_SLACK * epsilon(scale) * jnp.max(K.entrywise(jnp.abs).apply(one), initial=1)
        if self.plan:
            return elimination.is_definite(self.plan, K.entries, slack * one)

        def apply(v: Array) -> Array:
            return (K.apply(v) + K.apply_transposed(v)) / 2 + slack * v

        v = generic_vector(len(scale), scale.dtype) * one
        result = bicg(apply, apply, jnp.asarray(True), v, epsilon(v) ** _TOLERANCE_EXPONENT, _TRIAL_STEPS)
        return result.definite & jnp.all(K.diagonal() >= -slack)

    def footprint(self) -> int:
        return self.entries.shape[-1] + self.shape[0] + (self.plan.footprint if self.plan else 0)
