"""The sizes of blocks and chunks on each platform, and its other choices. `Tuning` explains the fields."""

import math
from dataclasses import replace

from wlcp_jax._methods.tuning import Tuning

MEMORY_ENTRIES = 2**24
"""The most entries of data and answers in a block. Its temporaries then stay near 1 GB."""

CPU = Tuning(
    block_entries=2**22,
    max_block=math.inf,
    max_chunk=math.inf,
    padding_ratio=8,
    on_host=True,
    min_batch=8,
    min_group=32,
    vector_entries=2**12,
    matrix_entries=2**14 + 2**13,
    loop_entries=2**14,
    leftover_share=1 / 8,
    branches_freely=True,
    pivot_in_turn=2048,
    invert_in_turn=64,
    small_order=128,
    tableau_order=384,
    lane_order=8,
    lane_width=64,
)
"""On a CPU, chunks stay in a core's cache. Padding costs little, since no stage visits a chunk of it."""

ACCELERATOR = Tuning(
    block_entries=MEMORY_ENTRIES,
    max_block=math.inf,
    max_chunk=math.inf,
    padding_ratio=2,
    on_host=False,
    min_batch=8,
    min_group=math.inf,
    vector_entries=2**22,
    matrix_entries=2**24,
    loop_entries=2**24,
    leftover_share=1 / 16,
    branches_freely=False,
    pivot_in_turn=0,
    invert_in_turn=0,
    small_order=128,
    tableau_order=128,
    lane_order=8,
    lane_width=2**14,
)
"""On a GPU, chunks only bound memory, and groups run together, since each loop predicate waits for the host.

A chunk then holds the whole block, so padding costs as much as problems do. No size here or in `TPU` has been
timed on a device.
"""

TPU = replace(ACCELERATOR, max_chunk=2**9, lane_width=2**9)
"""A TPU's loops do not wait for the host, and its compiler takes longer the more problems a chunk has."""


def for_platform(platform: str, eager: bool) -> Tuning:
    """Return the tuning for a platform of JAX. `eager` says that the data is concrete, and not traced."""
    tuning = {"cpu": CPU, "tpu": TPU}.get(platform, ACCELERATOR)
    if eager and tuning.branches_freely:
        # Blocks are padded and copied, so they are small; and each group costs calls from the host.
        # With one size of chunk, the interior-point loop is compiled only once. Above optimisation level 1,
        # LLVM takes up to twice as long over one large kernel, which then runs no faster.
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
