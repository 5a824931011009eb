"""Refuses sizes that are too large, from shapes alone and so before any memory is taken.

docs/scale.md lists the limits.
"""

import math

from wlcp_jax._systems.dense import MAX_ORDER
from wlcp_jax._systems.ordering import MAX_ENTRIES

MAX_PROBLEMS = MAX_LENGTH = 10**8
"""The most problems in a batch, and the longest axis of one. Both fit 32-bit indices with room to spare."""

MAX_NUMBERS = 2**34
"""The most entries in one array, be it an argument or an answer. That is 137 GB in float64."""


def check_dense_order(name: str, order: int) -> None:
    if order > MAX_ORDER:
        raise ValueError(
            f"{name} needs a dense matrix of order {order:,}, and the limit is {MAX_ORDER:,}. Larger "
            "problems need a sparse matrix: a scipy.sparse one, or a jax BCOO"
        )


def check_lengths(name: str, shape: tuple[int, ...]) -> None:
    if max(shape, default=0) > MAX_LENGTH:
        raise ValueError(f"{name} has an axis of length {max(shape):,}, and the limit is {MAX_LENGTH:,}")


def check_numbers(name: str, count: int) -> None:
    if count > MAX_NUMBERS:
        raise ValueError(f"{name} would hold {count:,} numbers, and the limit is {MAX_NUMBERS:,}")


def check_batch(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_PROBLEMS:
        raise ValueError(
            f"a batch of shape {shape} has {math.prod(shape):,} problems, and the limit is "
            f"{MAX_PROBLEMS:,}. Solve it in parts"
        )


def check_cones(entries: int) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(
            f"the blocks of these cones would hold {entries:,} numbers, and the limit is {MAX_ENTRIES:,}"
        )


def factor_too_large(name: str, order: int) -> ValueError:
    """Make the error for a sparse problem that can be neither factored nor solved by iteration."""
    return ValueError(
        f"the sparse factor of this problem of order {order:,} is past the limit of {MAX_ENTRIES:,} numbers. "
        f"It could be solved by iteration only if {name} had a strong diagonal, and {name} has none"
    )
