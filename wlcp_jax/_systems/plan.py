"""The index arrays with which `elimination` follows an `ordering`. They are made once, on the host.

Each node gets a *position*, in the order of elimination and with padding between. Each entry that
elimination touches gets a *slot* in one long vector: first the pivots, rows and columns of each step,
then the parts of the core, and last a spare one for padding.
"""

import math
from dataclasses import field
from functools import lru_cache
from typing import NamedTuple

import jax
import numpy as np

from wlcp_jax._arrays import Values, is_traced
from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._systems import ordering

_DENSE_ORDER = 128
"""Up to this order the dense shortcuts are faster than any sparse factorisation."""

_ADVANTAGE = 4
"""How many times faster than a dense factorisation a sparse one must be, to be chosen.

The dense shortcuts need about this many times fewer factorisations.
"""

_STEPS_PER_ROUND = 2
"""About how many steps a round is cut into, on average.

All the steps of a phase have one width, and this many keeps the padding under a half.
"""


class Phase(NamedTuple):
    """The index arrays for one loop of elimination steps. Each step takes `width` pivots."""

    neighbours: Values
    """`(steps, degree, width)`: the positions of each pivot's neighbours."""
    targets: Values
    """`(steps, degree, degree, width)`: the slots of the entries that join them."""


@struct
class CorePlaces:
    """Where each entry of the core goes in the flattened arrays of a `band.Matrix`, and their sizes."""

    in_blocks: Values
    beside_blocks: Values
    in_border: Values
    in_corner: Values
    blocks: int = field(metadata=STATIC)
    width: int = field(metadata=STATIC)
    border: int = field(metadata=STATIC)

    def parts(self) -> list:
        """The places for each field of `band.Matrix`, in order. A block and its mirror image share theirs."""
        return [self.in_blocks, *[self.beside_blocks] * 2, *[self.in_border] * 2, self.in_corner]


@struct
class Plan:
    """The symbolic factorisation of a sparsity pattern, which serves every matrix with that pattern."""

    slots: Values
    """`(entries, 2)`: the slot of each entry of the matrix, and the slot of its mirror image."""
    position: Values
    """The position of each node."""
    node: Values
    """The node at each position, or the order of the matrix where a position is padding."""
    diagonal: Values
    """The slot of each position's diagonal entry."""
    phases: list[Phase]
    core: CorePlaces
    size: int = field(metadata=STATIC)
    """The number of slots."""
    footprint: int = field(metadata=STATIC)
    """About how many numbers a factorisation holds."""
    products: int = field(metadata=STATIC)
    """About how many Krylov steps for each right-hand side take as long as factoring and solving."""


def plan_for(indices: Values, order: int, dense_order: int | None = None) -> Plan | None:
    """Plan the factorisation of a matrix of this `order`, whose entries are at the `(entries, 2)` indices.

    Returns `None` if the pattern is traced, if its factor would be too large, or if a dense matrix of
    `dense_order` would serve better.
    """
    if is_traced(indices) or not order:
        return None
    if dense_order is not None and (
        dense_order <= _DENSE_ORDER or _ADVANTAGE * len(indices) > dense_order**2
    ):
        return None
    return _plan(np.asarray(indices, np.int32).tobytes(), order, dense_order)


@lru_cache(maxsize=8)
def _plan(pattern: bytes, order: int, dense_order: int | None) -> Plan | None:
    """Choose an ordering, and turn it into index arrays. The pattern comes as bytes, for the cache."""
    indices = np.frombuffer(pattern, np.int32).reshape(-1, 2)
    found = ordering.choose(indices, order)
    if found is None or (dense_order and _ADVANTAGE * found.time > ordering.dense_time(dense_order)):
        return None

    steps, core = [_steps(rounds) for rounds in found.phases], found.core
    band = np.pad(core.band, (0, -len(core.band) % core.width), constant_values=-1)
    node = np.concatenate([*(pivots.ravel() for pivots, _ in steps), band, core.border])
    positions, real = len(node), np.flatnonzero(node >= 0)
    position = np.full(order + 1, positions)  # index -1 is padding, and leads past the last position
    position[node[real]] = real

    # The row and column, as positions, of every slot in turn.
    first, rows, columns, neighbours = 0, [], [], [position[table] for _, table in steps]
    for others in neighbours:
        own = first + np.arange(len(others) * others.shape[2]).reshape(len(others), 1, -1)
        first, repeated = first + own.size, np.broadcast_to(own, others.shape)
        rows.append(np.concatenate([own, repeated, others], axis=1).ravel())
        columns.append(np.concatenate([own, others, repeated], axis=1).ravel())
    i, j = (np.r_[position[ends] - first, : positions - first] for ends in found.links)
    places, pairs = _core(i, j, core)
    rows, columns = rows + [first + i for i, _ in pairs], columns + [first + j for _, j in pairs]

    keys = np.concatenate(rows) * (positions + 1) + np.concatenate(columns)
    by_key = np.argsort(keys, kind="stable")
    keys = keys[by_key]

    def slot(i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Look up the slots of the entries at the positions `(i, j)`. Padding gets the spare slot."""
        found = by_key[np.searchsorted(keys, i * (positions + 1) + j).clip(max=len(keys) - 1)]
        return np.where((i == positions) | (j == positions), len(keys), found)

    ends = position[indices]
    plan = Plan(
        slots=slot(ends, ends[:, ::-1]),
        position=position[:-1],
        node=np.where(node < 0, order, node),
        diagonal=slot(*[np.arange(positions)] * 2),
        phases=[Phase(others, slot(others[:, :, None], others[:, None])) for others in neighbours],
        core=places,
        size=len(keys) + 1,
        footprint=found.entries,
        products=int(found.time / (ordering.SOLVES * ordering.INDEXED * (len(indices) + 5 * order))),
    )
    return jax.tree.map(lambda v: v.astype(np.int32), plan)


def _steps(rounds: list[ordering.Round]) -> tuple[np.ndarray, np.ndarray]:
    """Cut the rounds of a phase into steps of one width.

    Returns the `(steps, width)` pivots and their `(steps, degree, width)` neighbours, padded with -1.
    """
    sizes = [len(each.pivots) for each in rounds]
    width = math.ceil(sum(sizes) / (_STEPS_PER_ROUND * len(rounds) - 1))
    table = np.concatenate(
        [
            np.pad(np.column_stack(each), ((0, -len(each.pivots) % width), (0, 0)), constant_values=-1)
            for each in rounds
        ]
    )
    table = table.reshape(-1, width, table.shape[1]).swapaxes(1, 2)
    return table[:, 0], table[:, 1:]


def _core(i: np.ndarray, j: np.ndarray, core: ordering.Core) -> tuple[CorePlaces, list[tuple]]:
    """Sort the entries at `(i, j)` of the core into its parts. Also gives each part's `(i, j)`."""
    b, c = core.width, len(core.border)
    n = core.blocks() * b
    block, beside = ((i < n) & (j < n) & (i // b == j // b + below) for below in (0, 1))
    border, corner = (i >= n) & (j < n), (i >= n) & (j >= n)
    places = CorePlaces(
        in_blocks=(i * b + j % b)[block],
        beside_blocks=((i - b) * b + j % b)[beside],
        in_border=((i - n) * n + j)[border],
        in_corner=((i - n) * c + j - n)[corner],
        blocks=core.blocks(),
        width=b,
        border=c,
    )
    parts = (i, j, block), (i, j, beside), (j, i, beside), (i, j, border), (j, i, border), (i, j, corner)
    return places, [(rows[mask], columns[mask]) for rows, columns, mask in parts]
