"""The order of elimination for a sparsity pattern, chosen on the host.

First come *rounds*: sets of nodes that have few neighbours and do not touch each other. They take a
chain apart by halves, and remove a QP's bounds and most of its variables. The *core* that is left is
ordered by reverse Cuthill-McKee into a band, with its densest nodes moved to a border. An estimate of
the time decides where the rounds end, and how large the border is.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

MAX_ENTRIES = 2**27
"""The most numbers that a factorisation may hold: 1 GB in float64."""

_DEGREES = 1, 2, 4, 8, 16, 32
"""The most neighbours of a pivot, in each phase of rounds. Each phase is compiled as one loop."""

_LEAST_GAIN = 1 / 64
"""A round must remove at least this share of the nodes that are left, or its phase ends."""

_LEAST_WIDTH = 32
"""The least width of a band, and the order at which rounds stop. A smaller block takes hardly less time."""

INDEXED, _STEP, _BLOCK, _READ = 12, 1e5, 1e6, 5
"""Estimated times, in units of one operation of a dense product.

In order, they are those of an entry reached by index, a step of a loop, a block's calls to LAPACK, and a
dense entry read by a solve.
"""

SOLVES = 8
"""About how many vectors are solved for with one factorisation."""


class Round(NamedTuple):
    """A set of nodes that are not joined to each other, and so can be eliminated together."""

    pivots: np.ndarray
    neighbours: np.ndarray
    """The neighbours of each pivot, with the shape `(pivots, degree)` and padded with -1."""


class Core(NamedTuple):
    """The nodes that the rounds leave, arranged as a block tridiagonal band with a dense border."""

    band: np.ndarray
    """The nodes of the band, in their order of elimination."""
    width: int
    """The order of a block, which is at least the bandwidth."""
    border: np.ndarray

    def time(self) -> float:
        """The estimated time of a factorisation and `SOLVES` solves, in operations of a dense product."""
        blocks, b, c = self.blocks(), self.width, len(self.border)
        n = blocks * b
        factoring = 14 / 3 * n * b * b + c * n * (6 * b + 2 * c) + blocks * _BLOCK
        return factoring + SOLVES * _READ * n * (3 * b + 2 * c) + dense_time(c)

    def blocks(self) -> int:
        return math.ceil(len(self.band) / self.width)

    def entries(self) -> int:
        """About how many numbers the blocks and their factors hold."""
        b, c = self.width, len(self.border)
        return self.blocks() * b * (5 * b + 3 * c) + 2 * c**2


class Ordering(NamedTuple):
    """A complete order of elimination, with estimates of the `time` and the `entries` that it takes."""

    phases: list[list[Round]]
    """The rounds, grouped by their limit on the neighbours of a pivot."""
    core: Core
    links: tuple[np.ndarray, np.ndarray]
    """The pairs of different nodes that are joined in the core."""
    time: float
    entries: int


def dense_time(order: int) -> float:
    """The estimated time of a dense LU factorisation and `SOLVES` solves, in the units of `Core.time`."""
    return 2 / 3 * order**3 + SOLVES * _READ * order**2


def choose(indices: np.ndarray, order: int) -> Ordering | None:
    """The quickest order found that fits in `MAX_ENTRIES`, if any does."""
    fitting = (option for option in _options(indices, order) if option.entries <= MAX_ENTRIES)
    return min(fitting, key=lambda option: option.time, default=None)


def _options(indices: np.ndarray, order: int) -> Iterator[Ordering]:
    """Yield the candidates: each of the `_cores`, before any round and after each phase of rounds.

    Eliminating a node joins all its neighbours, so the graph gains that fill with each round.
    """
    rows, columns = indices.T
    graph = sp.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(order, order))
    nodes, has_diagonal = np.arange(order), graph.diagonal()
    graph, phases, time, entries = _without_diagonal(graph + graph.T), list[list[Round]](), 0.0, 0
    for degree in 0, *_DEGREES:
        rounds = []
        while degree and len(nodes) > _LEAST_WIDTH:
            chosen = _independent(graph, has_diagonal, degree)
            if chosen.sum() < _LEAST_GAIN * len(nodes):
                break
            links = graph[chosen][:, ~chosen]
            rounds.append(Round(nodes[chosen], _padded(links, nodes[~chosen], degree)))
            graph = _without_diagonal(graph[~chosen][:, ~chosen] + links.T @ links)
            nodes, has_diagonal = nodes[~chosen], has_diagonal[~chosen]
            has_diagonal[links.indices] = True
            time += INDEXED * chosen.sum() * (degree**2 + 2 * SOLVES * (degree + 1)) + _STEP
            entries += int(chosen.sum()) * (degree**2 + 4 * degree + 2)
        if rounds or not degree:
            phases, joined = phases + [rounds] * bool(rounds), tuple(nodes[v] for v in graph.nonzero())
            for core in _cores(graph):
                named = Core(nodes[core.band], core.width, nodes[core.border])
                yield Ordering(phases, named, joined, time + core.time(), entries + core.entries())


def _without_diagonal(graph: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(graph > sp.eye_array(graph.shape[0], dtype=bool))


def _independent(graph: sp.csr_array, has_diagonal: np.ndarray, degree: int) -> np.ndarray:
    """A mask of nodes with at most `degree` neighbours, no two of them joined.

    A node without a diagonal entry waits for a neighbour's elimination to give it one, if any can.
    Taking nodes in their own order finds the regular sets of a grid.
    """
    counts, starts, others = np.diff(graph.indptr), graph.indptr.tolist(), graph.indices
    open_ = (counts <= degree) & (has_diagonal | (counts <= 1) | ~(graph @ has_diagonal))
    for node in np.flatnonzero(open_).tolist():
        if open_[node]:
            open_[others[starts[node] : starts[node + 1]]] = False
    return open_


def _padded(links: sp.csr_array, names: np.ndarray, degree: int) -> np.ndarray:
    """A `(pivots, degree)` table of the nodes that each row of `links` points to, padded with -1."""
    table = np.full((links.shape[0], degree), -1)
    table[np.arange(degree) < np.diff(links.indptr)[:, None]] = names[links.indices]
    return table


def _cores(graph: sp.csr_array) -> Iterator[Core]:
    """Yield the candidates for the core: one dense block, and then bands with ever larger borders.

    A border takes the nodes with more neighbours than a limit, which is halved each time.
    """
    order, counts = graph.shape[0], np.diff(graph.indptr)
    yield Core(np.arange(0), 1, np.arange(order))
    limit, tried = counts.max(initial=0), -1
    while order > _LEAST_WIDTH and (size := (counts > limit).sum()) <= order / 4 and limit:
        if size > tried:
            inside = np.flatnonzero(counts <= limit)
            band = graph[inside][:, inside]
            permutation = reverse_cuthill_mckee(band, symmetric_mode=True)
            position, (rows, columns) = np.argsort(permutation), band.nonzero()
            width = np.abs(position[rows] - position[columns]).max(initial=_LEAST_WIDTH)
            yield Core(inside[permutation], int(width), np.flatnonzero(counts > limit))
        limit, tried = limit // 2, size
