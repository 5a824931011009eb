"""Choices that depend on the device: the size of a chunk, and how to factor it."""

from collections.abc import Callable
from dataclasses import dataclass

from jax import lax

from wlcp_jax._arrays import Tree
from wlcp_jax._systems.base import Stack, System
from wlcp_jax._systems.cholesky import CholeskyStack
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.tiny import TinyStack

MIN_BATCH = 8
"""Below this many problems, work that is shared or vectorised over the batch does not pay."""

MIN_GROUP = 32
"""Groups that each share a matrix are solved one by one if they have this many problems."""


@dataclass(frozen=True)
class Tuning:
    vector_entries: int
    """The most entries in an `(n, chunk)` array of the splitting."""
    matrix_entries: int
    """The most entries in the factors of a chunk, in a shortcut."""
    loop_entries: int
    """The same in the loop, where all the problems of a chunk wait for its slowest."""
    fallback_entries: int
    """The same for the few problems that the shortcuts leave over."""
    unrolled_order: int
    """Up to this order, a factorisation is unrolled with the batch as the vector axis."""

    def splitting_chunk(self, n: int) -> int:
        return max(self.vector_entries // n, _MIN_PRODUCT_WIDTH)

    def chunk(self, system: System, entries: int) -> int:
        return max(entries // (system.footprint() + _OVERHEAD), 1)

    def quick_stack(self, system: Dense, size: int) -> Stack:
        """The fastest way to factor a chunk. It does not always pivot, so results are checked."""
        if system.M.shape[-1] <= self.unrolled_order and size >= MIN_BATCH:
            return TinyStack(system)
        return CholeskyStack(system)


_MIN_PRODUCT_WIDTH = 64
"""A narrower matrix product is limited by memory, not by arithmetic."""

_OVERHEAD = 128
"""A problem's vectors and calls cost about as much as this many entries of a factor."""

CPU = Tuning(2**12, 2**14 + 2**13, 2**14, 2**11, unrolled_order=10)
"""Chunks that stay in a core's cache."""

ACCELERATOR = Tuning(2**24, 2**26, 2**26, 2**24, unrolled_order=0)
"""Chunks only bound memory. These sizes have not been measured on a device."""


def tuned(f: Callable[[Tuning], Tree], count: int) -> Tree:
    """`f` with the tuning of the platform that the computation is compiled for."""
    if count == 1:
        return f(ACCELERATOR)  # nothing to chunk or unroll, so there is no need to trace twice
    return lax.platform_dependent(cpu=lambda: f(CPU), default=lambda: f(ACCELERATOR))
