"""Sets JAX's global switches as the library's own code needs them."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np

from wlcp_jax._arrays import PyTree


@contextmanager
def undisturbed(arrays: PyTree = ()) -> Iterator[None]:
    """Shield the work on these arrays from the user's settings of JAX.

    That work may be traced or lowered long after the user's `with` block has ended, so 64-bit types are
    enabled if any of the arrays is float64. JAX's debugging aids are turned off: infinities, NaNs that a test
    then rejects, and statuses read by the host are all part of a sound solve.
    """
    wide = jax.config.read("jax_enable_x64") or any(v.dtype == np.float64 for v in jax.tree.leaves(arrays))
    with (
        jax.enable_x64(wide),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
    ):
        yield
