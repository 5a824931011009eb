"""The choices that depend on the platform. `_driver.platforms` makes them."""

from dataclasses import dataclass, replace

from wlcp_jax._systems.condensed import Condensed
from wlcp_jax._systems.dense import CholeskyStack, Definite, Dense
from wlcp_jax._systems.inverse import Eliminated, InverseStack, Inverted
from wlcp_jax._systems.kkt import KKT, SchurStack
from wlcp_jax._systems.low_rank_qp import LowRankProgram, WoodburyProgram
from wlcp_jax._systems.low_rank_system import DiagonalPlusLowRank
from wlcp_jax._systems.qp_system import DenseProgram
from wlcp_jax._systems.sparse import Sparse
from wlcp_jax._systems.system import Stack, System
from wlcp_jax._systems.woodbury import RowByRow, Woodbury

IN_TURN = 0
"""A chunk width that means one problem at a time, in one kernel, so that none waits for another."""

_MIN_LANES = 256
"""A smaller block would not repay the longer compilation of `Lanes`."""

_MIN_PRODUCT_WIDTH = 64
"""A narrower matrix product is limited by memory, not by arithmetic."""

_OVERHEAD = 128
"""A problem's calls cost about as much as this many entries of a factor."""


class Lanes(int):
    """The width of a chunk that is to be the last axis of every array. See `_driver.lanes`."""


@dataclass(frozen=True)
class Tuning:
    """The sizes and thresholds that suit one platform, and the chunk widths and factorisations that follow.

    A batch is cut into *blocks*, which bound memory. A stage visits a block in *chunks*, whose problems share
    their loops and branches. A `footprint` is about how many numbers one problem's factorisation holds.
    """

    block_entries: int
    """The most entries of data and answers in a block: the problems that go through the stages together."""
    max_block: float
    """The most problems in a block."""
    max_chunk: float
    """The most problems in a chunk."""
    padding_ratio: int
    """A concrete batch is padded to one of a few sizes, each this many times the one before."""
    on_host: bool
    """Whether NumPy reads the device's arrays without a copy, and so can cut and join concrete batches."""
    min_batch: int
    """Below this many problems, work that is shared or vectorised over the batch does not pay."""
    min_group: float
    """Groups that each share a matrix are solved one by one if they have this many problems."""
    vector_entries: int
    """The most entries in an `(chunk, n)` array of the splitting."""
    matrix_entries: int
    """The most entries in the factors or tableaux of a chunk, in a shortcut."""
    loop_entries: int
    """The most entries in the factors of a chunk in a loop, where all its problems wait for the slowest."""
    leftover_share: float
    """What earlier stages leave goes in chunks of this share of the usual size."""
    branches_freely: bool
    """False where a branch waits for the host, which takes as long as a small factorisation."""
    pivot_in_turn: int
    """Up to this order, Lemke's method takes one problem at a time."""
    invert_in_turn: int
    """Up to this order, the shortcuts that factor take one problem at a time, and invert without LAPACK."""
    small_order: int
    """Up to this order a few pivots cost less than a call to LAPACK, or than a splitting's steps."""
    tableau_order: int
    """Up to this order, Lemke's method is faster than methods that factor."""
    lane_order: int
    """Up to this order, the shortcuts take a large batch in `Lanes`."""
    lane_width: int
    """The number of problems in a chunk of `Lanes`."""
    in_lanes: bool = False
    """Whether the block at hand goes in `Lanes`. `for_block` decides that."""
    optimisation: int | None = None
    """LLVM's level, if not its default, for a stage that goes `IN_TURN` and is compiled by itself."""

    def for_block(self, system: System, size: int) -> "Tuning":
        """The tuning for a block of `size` problems, which goes in `Lanes` if they are many and small."""
        match system:
            case Dense(M) | DenseProgram(_, Dense(M)):
                return replace(self, in_lanes=size >= _MIN_LANES and max(M.shape[-2:]) <= self.lane_order)
        return self

    def splitting_chunk(self, n: int) -> int:
        """The chunk width for the splitting, whose step is one matrix product for the whole chunk."""
        return int(min(max(self.vector_entries // n, _MIN_PRODUCT_WIDTH), self.max_chunk))

    def matrix_chunk(self, footprint: int) -> int:
        """The chunk width for a shortcut that holds `footprint` entries for each problem."""
        return self._chunk(footprint, self.matrix_entries)

    def loop_chunk(self, footprint: int, first: bool) -> int:
        """The chunk width for a loop, as in an `Iterative` method. Only the `first` expects many problems."""
        return max(int(self._chunk(footprint, self.loop_entries) * (1 if first else self.leftover_share)), 1)

    def tableau_chunk(self, n: int) -> int:
        """The chunk width for Lemke's method on problems of order `n`."""
        if self.in_lanes:
            return Lanes(self.lane_width)
        return IN_TURN if n <= self.pivot_in_turn else self.matrix_chunk(n * n)

    def active_set_chunk(self, rows: int, own_columns: int, capacity: int) -> int:
        """The chunk width for a QP's dual active set.

        `own_columns` is the number of variables, or 0 if the problems share their matrices. Where the pivots
        go in turn, a chunk holds only the work around them, so the `capacity` for updates does not count.
        """
        return self.matrix_chunk(rows * (4 + own_columns // 2 + capacity * (not self.pivot_in_turn)))

    def quick_chunk(self, system: System, extra: int = 0) -> int:
        """The width for a stage that factors by `quick_stack`, with `extra` entries of right-hand sides."""
        if self.in_lanes:
            return Lanes(self.lane_width)
        if (self.inverts(system) and not extra) or self.goes_row_by_row(system):
            return IN_TURN
        footprint = system.footprint()
        if isinstance(system, DenseProgram):
            m, n = system.A.M.shape[-2:]
            footprint = n * (n + m) // 2
        return self.matrix_chunk(footprint + extra)

    def inverts(self, system: System) -> bool:
        """Whether the system is dense, and small enough to be inverted one problem at a time."""
        return isinstance(system, Dense) and system.M.shape[-1] <= self.invert_in_turn

    def goes_row_by_row(self, system: System) -> bool:
        """Whether the system is of low rank, and that rank is small enough for `RowByRow`."""
        match system:
            case DiagonalPlusLowRank(Gt):
                return Gt.shape[-2] <= self.invert_in_turn
        return False

    def for_active_sets(self) -> "Tuning":
        """The tuning for solves on an active set at `w = 0`, which inverts up to a larger order.

        Inverting then takes a step only for each positive `x[i]`, so it pays wherever pivots do.
        """
        return replace(self, invert_in_turn=min(self.pivot_in_turn, self.small_order))

    def quick_stack(self, system: System) -> Stack:
        """The fastest way to factor a chunk. It is not always stable, so results are checked."""
        match system:
            case DenseProgram(Dense(P)):
                definite = Eliminated(P) if self.in_lanes else Definite(P)
                return SchurStack(Condensed(**vars(replace(system, P=definite))))
            case DiagonalPlusLowRank(Gt, d):
                return (RowByRow if self.goes_row_by_row(system) else Woodbury)(Gt, d).stack()
            case LowRankProgram():
                return SchurStack(WoodburyProgram(**vars(system)))
            case KKT():
                return SchurStack(system)
            case Dense(M) if self.in_lanes:
                return Inverted(M).stack()
            case Dense() if self.inverts(system):
                return InverseStack(system)
            case Dense() if self.tests_symmetry(system):
                return CholeskyStack(system)
            case Sparse(has_quick_factor=True):
                return system.on_trial().stack()
        return system.stack()

    def tests_symmetry(self, system: Dense) -> bool:
        """Whether it is worth a branch to test for symmetry, and to factor by Cholesky if it holds."""
        return self.branches_freely or system.M.shape[-1] > self.small_order

    def _chunk(self, footprint: int, entries: int) -> int:
        """How many problems of this `footprint` fit in so many `entries`, from 1 up to `max_chunk`."""
        return int(min(max(entries // (footprint + _OVERHEAD), 1), self.max_chunk))
