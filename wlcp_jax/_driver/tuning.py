"""Every choice that depends on the platform."""

import math
from dataclasses import dataclass, replace

from wlcp_jax._systems.base import Stack, System
from wlcp_jax._systems.condensed import Condensed
from wlcp_jax._systems.dense import CholeskyStack, Dense
from wlcp_jax._systems.inverse import InverseStack
from wlcp_jax._systems.qp import DenseProgram
from wlcp_jax._systems.rows import CurvedStack, Rows
from wlcp_jax._systems.sparse import Sparse

IN_TURN = 0
"""In place of a chunk's width: one problem at a time, in one kernel. None then waits for another."""

MEMORY_ENTRIES = 2**24
"""The most entries of data and answers in a block. Its temporaries then stay near 1 GB."""

_MIN_PRODUCT_WIDTH = 64
"""A narrower matrix product is limited by memory, not by arithmetic."""

_OVERHEAD = 128
"""A problem's calls cost about as much as this many entries of a factor."""


@dataclass(frozen=True)
class Tuning:
    block_entries: int
    """The most entries of data and answers in a block: the problems that go through the stages together."""
    max_block: float
    """The most problems in a block."""
    min_batch: int
    """Below this many problems, work that is shared or vectorised over the batch does not pay."""
    min_group: float
    """Groups that each share a matrix are solved one by one if they have this many problems."""
    vector_entries: int
    """The most entries in an `(chunk, n)` array of the splitting."""
    matrix_entries: int
    """The most entries in the factors or tableaux of a chunk, in a shortcut."""
    loop_entries: int
    """The same in the loop, where all the problems of a chunk wait for its slowest."""
    leftover_share: float
    """What earlier stages leave goes in chunks of this share of the usual size."""
    may_widen: bool
    """Whether many leftovers go in chunks of the usual size, at the price of compiling the stage twice."""
    pivot_in_turn: int
    """Up to this order, Lemke's method takes one problem at a time."""
    invert_in_turn: int
    """Up to this order the shortcuts that factor do so too, by inverting without LAPACK."""
    tableau_order: int
    """Up to this order, Lemke's method is faster than methods that factor."""
    optimisation: int | None = None
    """LLVM's level, if not its default, for a stage that goes `IN_TURN` and is compiled by itself."""

    def splitting_chunk(self, n: int) -> int:
        return max(self.vector_entries // n, _MIN_PRODUCT_WIDTH)

    def matrix_chunk(self, footprint: int) -> int:
        return _chunk(footprint, self.matrix_entries)

    def last_widths(self, footprint: int, count: int, after_others: bool) -> tuple[int, ...]:
        """The sizes of a chunk in the last stage, which expects few problems if others come first."""
        width = _chunk(footprint, self.loop_entries)
        if not after_others:
            return (width,)
        if self.may_widen:
            return width, max(int(min(width, 1 << count.bit_length()) * self.leftover_share), 1)
        return (max(int(width * self.leftover_share), 1),)

    def quick_chunk(self, system: System, extra: int = 0) -> int:
        """The width for a stage that factors by `quick_stack`, with `extra` entries of right-hand sides."""
        if self.inverts(system) and not extra:
            return IN_TURN
        footprint = system.footprint()
        if isinstance(system, DenseProgram):
            m, n = system.A.M.shape[-2:]
            footprint = n * (n + m) // 2
        return self.matrix_chunk(footprint + extra)

    def inverts(self, system: System) -> bool:
        return isinstance(system, Dense) and system.M.shape[-1] <= self.invert_in_turn

    def for_active_sets(self) -> "Tuning":
        """At `w = 0`, inverting takes a step only for each positive `x[i]`, so it pays where pivots do."""
        return replace(self, invert_in_turn=min(self.pivot_in_turn, self.tableau_order))

    def quick_stack(self, system: System) -> Stack:
        """The fastest way to factor a chunk. It is not always stable, so results are checked."""
        if isinstance(system, Rows):
            return CurvedStack(Condensed(**vars(system)) if isinstance(system, DenseProgram) else system)
        if isinstance(system, Sparse) and system.has_quick_factor:
            return system.on_trial().stack()
        if not isinstance(system, Dense):
            return system.stack()
        return InverseStack(system) if self.inverts(system) else CholeskyStack(system)


def _chunk(footprint: int, entries: int) -> int:
    return max(entries // (footprint + _OVERHEAD), 1)


CPU = Tuning(
    block_entries=2**22,
    max_block=math.inf,
    min_batch=8,
    min_group=32,
    vector_entries=2**12,
    matrix_entries=2**14 + 2**13,
    loop_entries=2**14,
    leftover_share=1 / 8,
    may_widen=False,
    pivot_in_turn=256,
    invert_in_turn=64,
    tableau_order=128,
)
"""Chunks that stay in a core's cache."""

ACCELERATOR = Tuning(
    block_entries=MEMORY_ENTRIES,
    max_block=math.inf,
    min_batch=8,
    min_group=math.inf,
    vector_entries=2**22,
    matrix_entries=2**24,
    loop_entries=2**24,
    leftover_share=1 / 256,
    may_widen=True,
    pivot_in_turn=0,
    invert_in_turn=0,
    tableau_order=128,
)
"""Chunks only bound memory, and groups run together, since each loop predicate stalls for the host.
These sizes have not been measured on a device."""


def for_platform(platform: str, eager: bool) -> Tuning:
    tuning = CPU if platform == "cpu" else ACCELERATOR
    if eager and tuning is not ACCELERATOR:
        # Blocks are padded and copied, so they are small; and each group costs calls from the host.
        # One size of chunk in the loop means one compilation of it. Above level 1, LLVM takes up to
        # twice as long over one large kernel, which then runs no faster.
        return replace(
            CPU,
            block_entries=2**19,
            max_block=1024,
            min_group=256,
            loop_entries=2**13,
            leftover_share=1,
            optimisation=1,
        )
    return tuning
