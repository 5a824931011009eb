"""The public form of a matrix that is diagonal plus low rank."""

from dataclasses import dataclass

from wlcp_jax._entry.conversion import ArrayLike
from wlcp_jax._pytrees import pytree


@pytree
@dataclass(frozen=True, eq=False)
class LowRank:
    """The `M` of `solve` or `trace` that equals `factor @ factor.mT + diag(diagonal)`, never formed.

    An iteration costs `O(n r^2)`. It is a pytree, and its gradient is another `LowRank`.

    Attributes:
        factor: `(..., n, r)`, of any rank; `r` may exceed `n`.
        diagonal: a scalar or `(..., n)`. It may hold zeros, though a positive one is solved sooner.
    """

    factor: ArrayLike
    diagonal: ArrayLike
