"""A system in the axes of a `Frame`: `left M right`. There the curvature of the cones is a diagonal."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import PyTree, Values, diagonal_of, epsilon, is_traced, join, library, matmul, rigid
from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.frame import BlockMap, Frame
from wlcp_jax._systems.layout import Layout
from wlcp_jax._systems.low_rank_system import DiagonalPlusLowRank, Elimination
from wlcp_jax._systems.mechanism import Hessian, Mechanism
from wlcp_jax._systems.plan import Plan
from wlcp_jax._systems.refinement import REGULARISATION
from wlcp_jax._systems.sparse import Sparse
from wlcp_jax._systems.system import System


@dataclass(frozen=True)
class Rotated(System):
    """The system `left M right`, where `M` is `base`. A subclass for each kind of `M` factors it."""

    base: System
    frame: Frame
    in_magnitudes: bool = field(default=False, metadata=STATIC)
    """Whether this is a system of magnitudes, so that the frame's terms are taken in absolute value too."""

    def _maps(self) -> tuple[BlockMap, BlockMap]:
        left, right = self.frame.left, self.frame.right
        return (left.magnitudes(), right.magnitudes()) if self.in_magnitudes else (left, right)

    def apply(self, x: Array) -> Array:
        left, right = self._maps()
        return left(self.base.apply(right(x)))

    def transposed(self) -> Self:
        return replace(self, base=self.base.transposed(), frame=self.frame.transposed())

    def entrywise(self, f: Callable[[Array], Array]) -> Self:
        """Take the magnitudes of the three factors of `left M right`, whose product bounds its entries."""
        return replace(self, base=self.base.entrywise(f), in_magnitudes=True)

    def pattern(self) -> Self:
        return replace(self, base=self.base.pattern(), in_magnitudes=True)

    def diagonal(self) -> Array:
        """A stand-in for the diagonal that serves for scaling: the largest entry of `M`'s in each cone."""
        return self.frame.layout.pooled(self.base.diagonal())

    def footprint(self) -> int:
        return self.base.footprint()


@struct
class _RotatedDense(Rotated):
    """Forms `left M right`, and factors it as `base` would."""

    base: Dense

    has_stable_factor = True

    def factor(self, d: Array, scale: Array) -> PyTree:
        left, right = self._maps()
        return type(self.base)(right.T.times(left.times(self.base.M).T).T).factor(d, scale)

    def solve(self, factors: PyTree, r: Array) -> Array:
        return self.base.solve(factors, r)


@struct
class ConicSparse(Sparse):
    """A sparse `M` for a problem with cones. It also holds a plan for its `joint_pattern`."""

    joint_plan: Plan | None = None

    def transposed(self) -> Self:
        """Transpose `joint_plan` too. Only the slots of `M` change, since the cones' pattern is symmetric."""
        plan = self.joint_plan
        if plan:
            own, of_cones = jnp.split(plan.slots, [self.indices.shape[-2]], axis=-2)
            plan = replace(plan, slots=jnp.concatenate([own[..., ::-1], of_cones], axis=-2))
        return replace(super().transposed(), joint_plan=plan)


def joint_pattern(indices: Values, layout: Layout) -> Values:
    """The indices of `M` and of the two blocks beside it, in the matrix that `_RotatedSparse` factors."""
    added = (len(layout.owner) - 1 + np.cumsum(layout.is_curved)).astype(np.int32)
    i, j = layout.pairs.T
    return library(is_traced(indices)).concatenate([indices, np.c_[i, added[j]], np.c_[added[i], j]])


@struct
class _RotatedSparse(Rotated):
    """Factors a larger sparse matrix, since rotating `M` itself would fill it in.

    For the unknown `v`, put `x = right v`, and `y = d v` in the cones. Then

        [ M           left^-1] [x]   [left^-1 r]
        [-right^-1    1 / d  ] [y] = [0        ].
    """

    base: ConicSparse

    is_sparse = True

    @property
    def iterative(self) -> bool:
        return self.base.joint_plan is None

    def _matrix(self) -> Sparse:
        base, frame, layout = self.base, self.frame, self.frame.layout
        blocks = frame.left_inverse.entries(*layout.pairs.T), -frame.right_inverse.entries(*layout.pairs.T)
        order, indices = base.shape[0] + int(layout.is_curved.sum()), joint_pattern(base.indices, layout)
        return Sparse(join(base.entries, *blocks), jnp.asarray(indices), (order, order), base.joint_plan)

    def factor(self, d: Array, scale: Array) -> tuple:
        layout, curved = self.frame.layout, np.flatnonzero(self.frame.layout.is_curved)
        # The entries of a cone share the least of their scale factors, so that scaling commutes with
        # rotation.
        common = 1 / layout.pooled(1 / scale)
        d = d * (common / scale) ** 2
        of_x, of_y = jnp.where(layout.is_curved, REGULARISATION * epsilon(d), d), jnp.minimum(1 / d, rigid(d))
        both = join(common, 1 / common[curved])
        return scale, common, d, both, self._matrix().factor(join(of_x, of_y[curved]), both)

    def solve(self, factors: tuple, r: Array) -> Array:
        (scale, common, d, both, inner), n, is_curved = factors, len(r), self.frame.layout.is_curved
        side = jnp.pad(self.frame.left_inverse(r / scale), (0, len(both) - n))
        z = self._matrix().solve(inner, both * side)
        y = z[n - 1 + np.cumsum(is_curved)]
        # A stiff entry is tiny, and has its digits only in `y`.
        return jnp.where(is_curved & (d > 1), y / d, self.frame.right_inverse(z[:n])) * common / scale

    def footprint(self) -> int:
        plan = self.base.joint_plan
        return self.base.footprint() + 2 * len(self.frame.layout.pairs) + (plan.footprint if plan else 0)


class _Diagonalised(NamedTuple):
    """A matrix `T` that makes the cones' blocks diagonal, so that they can be eliminated entry by entry.

    For the block diagonal `E = U left diag(own) right U + diag(d)`, it has `T E = diag(e)`. Here `own` is the
    diagonal term of `M`, and `U` holds the scale factors.
    """

    e: Array
    T: Array
    """The blocks of the curved cones, with the shape `(cones, size, size)`. Elsewhere `T` is the identity."""

    @staticmethod
    def of(frame: Frame, own: Array, d: Array, scale: Array) -> "_Diagonalised":
        """Form the block of `E` for each cone, and invert it after equilibrating it by its diagonal."""
        index = frame.layout.blocks
        is_real, at = index < len(d), np.minimum(index, len(d) - 1)
        rows, columns = np.broadcast_arrays(at[:, :, None], at[:, None])
        left, right = (
            jnp.where(is_real[:, :, None] & is_real[:, None], side.entries(rows, columns), 0)
            for side in (frame.left, frame.right)
        )
        eye = jnp.eye(index.shape[1], dtype=d.dtype)[None]
        E = (
            scale[rows] * matmul(left * own[columns], right) * scale[columns]
            + eye * jnp.where(is_real, d[at], 1)[:, None]
        )
        e = jnp.maximum(jnp.abs(diagonal_of(E)), d[at])
        t = lax.rsqrt(e)
        T = jnp.linalg.inv(t[:, :, None] * E * t[:, None]) * t[:, None] / t[:, :, None]
        return _Diagonalised((scale * own * scale + d).at[index].set(e, mode="drop"), T)

    def times(self, layout: Layout, M: Array) -> Array:
        """The product `T M`, for an `(n, k)` matrix `M`."""
        return M.at[layout.blocks].set(
            matmul(self.T, M.at[layout.blocks].get(mode="fill", fill_value=0)), mode="drop"
        )


@struct
class _RotatedLowRank(Rotated):
    """Rotates the factor `G` and diagonalises the cones' blocks, which leaves a low-rank `Elimination`."""

    base: DiagonalPlusLowRank

    def factor(self, d: Array, scale: Array) -> tuple:
        (left, right), G = self._maps(), self.base.Gt.T
        blocks = _Diagonalised.of(self.frame, self.base.d, d, scale)
        columns, rows = (
            blocks.times(self.frame.layout, scale[:, None] * left.times(G)),
            scale[:, None] * right.T.times(G),
        )
        lengths, ones = jnp.sum(rows * rows, axis=1), jnp.ones_like(d, shape=G.shape[1])
        return blocks, Elimination.of(columns, blocks.e, lengths, ones, rows).factor()

    def solve(self, factors: tuple, r: Array) -> Array:
        blocks, inner = factors
        return inner.solve(blocks.times(self.frame.layout, r[:, None])[:, 0])[0]

    def footprint(self) -> int:
        return self.base.footprint() + self.frame.layout.blocks.size * self.frame.layout.blocks.shape[1]


@struct
class _RotatedMechanism(Rotated):
    """Rotates `J` and diagonalises the cones' blocks, and then eliminates the forces as `Mechanism` does."""

    base: Mechanism

    always_balanced = True

    def natural_scale(self, w: Array) -> Array:
        return lax.rsqrt(self.diagonal())

    def factor(self, d: Array, scale: Array) -> tuple:
        (left, right), base, count = self._maps(), self.base, len(self.base.H)
        blocks = _Diagonalised.of(self.frame, jnp.pad(base.softness, (count, 0)), d, scale)
        J = jnp.pad(base.J, ((count, 0), (0, 0)))
        columns = (
            blocks.times(self.frame.layout, scale[:, None] * left.times(J))[count:] / blocks.e[count:, None]
        )
        rows = (scale[:, None] * right.T.times(J))[count:]
        H = base.H + jnp.diag((d / scale / scale)[:count]) + matmul(rows.T, columns)
        return scale[:count], blocks, columns, rows, Hessian.of(H)

    def solve(self, factors: tuple, r: Array) -> Array:
        scale, blocks, columns, rows, hessian = factors
        held = (blocks.times(self.frame.layout, r[:, None])[:, 0] / blocks.e)[len(scale) :]
        a = hessian.solve(r[: len(scale)] / scale + matmul(held, rows))
        return jnp.concatenate([a / scale, held - matmul(columns, a)])


def rotated(system: System, frame: Frame) -> Rotated:
    """The `system` in the axes of `frame`, as the subclass of `Rotated` that can factor it."""
    match system:
        case Dense():
            return _RotatedDense(system, frame)
        case ConicSparse():
            return _RotatedSparse(system, frame)
        case DiagonalPlusLowRank():
            return _RotatedLowRank(system, frame)
    assert isinstance(system, Mechanism)
    return _RotatedMechanism(system, frame)
