"""A square matrix as the user gives it: dense, sparse or low rank."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wlcp_jax._arrays import PyTree, matmul
from wlcp_jax._entry import limits
from wlcp_jax._entry.conversion import ArrayLike
from wlcp_jax._entry.inputs import Inputs
from wlcp_jax._entry.sparse_input import planned, require_diagonal, with_plan, with_spare_diagonal
from wlcp_jax._low_rank import LowRank
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.layout import Layout
from wlcp_jax._systems.low_rank_system import DiagonalPlusLowRank
from wlcp_jax._systems.rotated import ConicSparse, joint_pattern
from wlcp_jax._systems.sparse import Sparse
from wlcp_jax._systems.system import System

Matrix = Array | Sparse | DiagonalPlusLowRank

_DENSE_ORDER = 2048
"""Up to this order, a sparse `M` that has no plan for a sparse factorisation is made dense.

That is as fast as an iterative solve, and more reliable.
"""

_CACHED_ENTRIES = 2**18
"""A low-rank factor with more entries than this is transposed by a product with the identity.

The product reads it once. XLA's own transpose reads all of it for each of its columns, and again for each
use.
"""


def arrays_of(name: str, matrix: ArrayLike | LowRank) -> dict[str, ArrayLike]:
    """Return the arrays of a matrix by name, as `Inputs` takes them. A `LowRank` has two."""
    if isinstance(matrix, LowRank):
        return {f"{name}.factor": matrix.factor, f"{name}.diagonal": matrix.diagonal}
    return {name: matrix}


def read_matrix(inputs: Inputs, with_diagonal: bool = False) -> PyTree:
    """Read the argument `M`, whose order becomes the dimension `n`.

    A sparse one gets a plan for its factorisation if a suitable one exists. If `with_diagonal` is set, it
    first gets a spare zero entry for each place on its diagonal, so that a model can add to the diagonal
    later.
    """
    if "M" not in inputs.given:
        return read_low_rank(inputs, "M")
    M, n = inputs.read("M", "n", "n"), inputs.lengths["n"]
    if isinstance(M, Sparse):
        M = with_plan(with_spare_diagonal(M) if with_diagonal else M, n if n <= _DENSE_ORDER else None)
        if not M.plan and n > _DENSE_ORDER:
            require_diagonal(M, M.indices.value, n)
        return M
    limits.check_dense_order("M", n)
    return M


def read_low_rank(inputs: Inputs, name: str) -> DiagonalPlusLowRank:
    """Read the `LowRank` argument `name`. Its factor is stored transposed, with the shape `(..., r, n)`."""
    G, (n, r) = inputs.read(f"{name}.factor", "n", "r"), (inputs.lengths[axis] for axis in "nr")
    limits.check_dense_order(f"{name}.factor", r)
    Gt = G.given.mT if r else np.zeros((*G.given.shape[:-2], 1, n), inputs.dtype)  # no axis may be empty
    if isinstance(Gt, jax.Array) and n * r > _CACHED_ENTRIES:
        Gt = matmul(jnp.broadcast_to(jnp.eye(r, dtype=inputs.dtype), (*Gt.shape[:-1], r)), G.value.mT)
    return DiagonalPlusLowRank(replace(G, given=Gt), inputs.read(f"{name}.diagonal", "n", scalar=True))


def for_cones(M: PyTree, layout: Layout) -> PyTree:
    """Prepare the result of `read_matrix` for being rotated into the eigenvectors of each cone.

    A dense matrix needs nothing. The other kinds need a dense block for each cone, whose total size is
    checked here. A sparse one also gets a plan for the pattern that includes those blocks; if it is small and
    has no such plan, it is left for `as_system` to make dense.
    """
    n, sizes = len(layout.owner), np.asarray(layout.sizes)
    if not layout.is_curved.any() or not isinstance(M, Sparse | DiagonalPlusLowRank):
        return M
    sparse_and_small = isinstance(M, Sparse) and n <= _DENSE_ORDER
    if not sparse_and_small:
        limits.check_cones(
            int(sizes @ sizes if isinstance(M, Sparse) else (sizes > 1).sum() * sizes.max() ** 2)
        )
    if not isinstance(M, Sparse) or (sparse_and_small and not M.plan):
        return M
    indices: PyTree = M.indices
    pattern, order = joint_pattern(indices.value, layout), n + int(layout.is_curved.sum())
    plan = planned("M", pattern, order, n if sparse_and_small else None)
    return replace(M, plan=None) if sparse_and_small and not plan else ConicSparse(**vars(M), joint_plan=plan)


def as_system(M: Matrix, order: int) -> System:
    """Return one problem's matrix as a `System`. A small sparse one without a plan becomes dense."""
    if isinstance(M, DiagonalPlusLowRank):
        return replace(M, d=jnp.broadcast_to(M.d, (order,)))
    if not isinstance(M, Sparse):
        return Dense(M)
    return M if M.plan or order > _DENSE_ORDER else Dense(M.dense())
