"""A loop that XLA's CPU back end compiles as one kernel.

XLA otherwise schedules each fused operation by itself, which on one small problem takes longer than the
operation. It already compiles the smallest loops whole, and marks them with the attributes below. A
version that ignores them gives the same results, more slowly.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from wlcp_jax._arrays import PyTree, Tree


def fused_loop(count: Array, body: Callable[[Array, PyTree, Tree], Tree], data: PyTree, state: Tree) -> Tree:
    """`state = body(i, data, state)` for each `i` below `count`.

    `body` must close over no traced array, and must not scatter, sort or call LAPACK.
    """

    @jax.jit
    def loop(count: Array, data: PyTree, state: Tree) -> Tree:
        # JAX 0.9.2 aborts if the kernel has an argument that it never reads, so it seems to read them all.
        firsts = sum(v.ravel()[0].astype(jnp.int32) for v in jax.tree.leaves((data, state)) if v.size)
        count = jnp.where(count < 0, firsts, count)
        return lax.fori_loop(jnp.int32(0), count, lambda i, state: body(i, data, state), state)

    # A constant argument might be moved inside, and be left unread.
    arguments = lax.optimization_barrier((count, data, state))
    return set_xla_metadata(loop(*arguments), xla_cpu_small_call="true", inlineable="false")
