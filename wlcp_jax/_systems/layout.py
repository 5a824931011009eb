"""Which entries of a vector make up each cone, and the arithmetic that goes cone by cone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import divide

_MAX_RUNS = 4
"""The most runs of equal cones that are handled by reshaping. A layout with more uses index arrays.

Reshaping is fast, but each run is compiled separately.
"""


@dataclass(frozen=True)
class Layout:
    """Cones lie one after another. The first entry of each is its *head*, and the rest are its *tail*."""

    sizes: tuple[int, ...]

    @cached_property
    def owner(self) -> np.ndarray:
        """For each entry, the index of its cone."""
        return np.repeat(np.arange(len(self.sizes), dtype=np.int32), self.sizes)

    @cached_property
    def firsts(self) -> np.ndarray:
        """For each cone, the index of its head."""
        return np.cumsum((0, *self.sizes), dtype=np.int32)[:-1]

    @cached_property
    def place(self) -> np.ndarray:
        """For each entry, its index within its cone, which is 0 for a head."""
        return np.arange(len(self.owner)) - self.firsts[self.owner]

    @cached_property
    def is_curved(self) -> np.ndarray:
        """A mask of the entries that lie in a *curved* cone, which is one with more than one entry."""
        return np.asarray(self.sizes)[self.owner] > 1

    @cached_property
    def blocks(self) -> np.ndarray:
        """A row of indices for each curved cone. Short rows are padded with the length of the vector."""
        sizes, steps = np.asarray(self.sizes), np.arange(max(self.sizes), dtype=np.int32)
        return np.where(steps < sizes[sizes > 1, None], self.firsts[sizes > 1, None] + steps, len(self.owner))

    @cached_property
    def pairs(self) -> np.ndarray:
        """Every pair of indices that lie in the same curved cone, with the shape `(count, 2)`."""
        rows = np.flatnonzero(self.is_curved)
        lengths = np.asarray(self.sizes)[self.owner[rows]]
        steps = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)
        rows = np.repeat(rows, lengths)
        return np.stack([rows, self.firsts[self.owner[rows]] + steps], axis=1).astype(np.int32)

    @cached_property
    def runs(self) -> list[tuple[int, int]] | None:
        """The count and the size of each run of equal cones, or `None` if there are over `_MAX_RUNS` runs."""
        runs = [(len(list(run)), size) for size, run in groupby(self.sizes)]
        return runs if len(runs) <= _MAX_RUNS else None

    def heads(self, v: Array) -> Array:
        """The head of each cone, with the shape `(..., cones)`."""
        if self.runs is None:
            return v[..., self.firsts]
        return self._by_runs(lambda cones, axis: lax.index_in_dim(cones, 0, axis, keepdims=False), v, -1)

    def sums(self, v: Array, axis: int = -1) -> Array:
        """The sum over each cone, along `axis`."""
        if self.runs is None:
            return self._by_index(jax.ops.segment_sum, v, axis)
        return self._by_runs(jnp.sum, v, axis)

    def maxima(self, v: Array) -> Array:
        """The largest entry of each cone, with the shape `(..., cones)`."""
        return (
            self._by_index(jax.ops.segment_max, v, -1) if self.runs is None else self._by_runs(jnp.max, v, -1)
        )

    def spread(self, values: Array, axis: int = -1) -> Array:
        """Repeat each cone's value in all of its entries, along `axis`."""
        if self.runs is None:
            return jnp.take(values, self.owner, axis, mode="clip")
        parts = lax.split(values, [count for count, _ in self.runs], axis % values.ndim)
        repeated = [jnp.repeat(part, size, axis) for part, (_, size) in zip(parts, self.runs, strict=True)]
        return jnp.concatenate(repeated, axis)

    def pooled(self, v: Array) -> Array:
        """`v` with all the entries of each cone set to the largest of them."""
        return self.spread(self.maxima(v))

    def tails(self, v: Array) -> Array:
        """`v` with every head set to 0."""
        return jnp.where(self.place == 0, 0, v)

    def polar(self, v: Array) -> tuple[Array, Array]:
        """The head of each cone, and the length of its tail. The gradient of a length of zero is zero."""
        square = self.sums(self.tails(v) ** 2)
        return self.heads(v), jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))

    def direction(self, v: Array) -> tuple[Array, Array]:
        """A unit vector along each tail, or along its first axis if it is zero; and the tail's length."""
        length = self.polar(v)[1]
        return divide(
            self.tails(v), self.spread(length), jnp.where(self.place == 1, 1, jnp.zeros_like(v))
        ), length

    def compose(self, head: Array, multiple: Array, v: Array) -> Array:
        """The vector with these heads, whose tails are these multiples of those of `v`."""
        return jnp.where(self.place == 0, self.spread(head), self.spread(multiple) * v)

    def along_axes(self, first: Array, second: Array, others: Array) -> Array:
        """The vector that has `first` in each cone's head, `second` next, and `others` in the rest."""
        first, second, others = map(self.spread, (first, second, others))
        return jnp.where(self.place == 0, first, jnp.where(self.place == 1, second, others))

    def product(self, a: Array, b: Array) -> Array:
        """The Jordan product in each cone: `(a'b, a[0] b[1:] + b[0] a[1:])`."""
        tails = self.spread(self.heads(a)) * b + self.spread(self.heads(b)) * a
        return jnp.where(self.place == 0, self.spread(self.sums(a * b)), tails)

    def _by_index(self, reduce: Callable[..., Array], v: Array, axis: int) -> Array:
        """Reduce each cone along `axis` by a segment reduction, which is a scatter."""
        reduced = reduce(jnp.moveaxis(v, axis, 0), self.owner, len(self.sizes), indices_are_sorted=True)
        return jnp.moveaxis(reduced, 0, axis)

    def _by_runs(self, reduce: Callable[[Array, int], Array], v: Array, axis: int) -> Array:
        """Reduce each cone along `axis`, by reshaping each run of equal cones to `(count, size)`."""
        assert self.runs is not None
        axis %= v.ndim
        parts = zip(lax.split(v, [count * size for count, size in self.runs], axis), self.runs, strict=True)
        shaped = (part.reshape(*v.shape[:axis], *run, *v.shape[axis + 1 :]) for part, run in parts)
        return jnp.concatenate([reduce(cones, axis + 1) for cones in shaped], axis)
