"""A loop that XLA's CPU back end compiles as one kernel.

XLA otherwise schedules each fused operation by itself, which on one small problem takes longer than the
operation. It already compiles the smallest loops whole, and marks them with the attributes below.

The marks are not documented, so they are set only under the releases on which they have been tested. Any
other release gets a plain loop, which gives the same results more slowly.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import jaxlib
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata

from wlcp_jax._arrays import PyTree, Tree, line

MARKED_RELEASES = frozenset({"0.9.2", "0.12.2"})
"""Releases of jaxlib that compile a marked loop. Add one only if the quick tests then pass under it.

0.11.1 and 0.11.2 do not. They hand some reductions to the library YNNPACK even within a marked loop, and
then raise `UNIMPLEMENTED`, since one kernel cannot hold a call to that library.
"""


def fused_loop(count: Array, body: Callable[[Array, PyTree, Tree], Tree], data: PyTree, state: Tree) -> Tree:
    """Run `state = body(i, data, state)` for each `i` below `count`, as one kernel where JAX can.

    `body` must close over no traced array, and must not scatter, sort or call LAPACK.
    """
    if jaxlib.__version__ not in MARKED_RELEASES:
        return lax.fori_loop(jnp.int32(0), count, lambda i, state: body(i, data, state), state)

    @jax.jit
    def loop(count: Array, data: PyTree, state: Tree) -> Tree:
        # JAX 0.9.2 aborts if the kernel has an argument that it never reads, so it seems to read them all.
        firsts = sum(v.ravel()[0].astype(jnp.int32) for v in jax.tree.leaves((data, state)) if v.size)
        count = jnp.where(count < 0, firsts, count)
        return lax.fori_loop(jnp.int32(0), count, lambda i, state: body(i, data, state), state)

    # A constant argument might be moved inside, and be left unread.
    arguments = lax.optimization_barrier((count, data, state))
    return set_xla_metadata(loop(*arguments), xla_cpu_small_call="true", inlineable="false")


def in_turn(f: Callable[[PyTree, Tree], Tree], data: PyTree, state: Tree) -> Tree:
    """Apply `f(data, state)` to the problems of a chunk one after another, in a `fused_loop`.

    No problem then waits for another's iterations, as it would in a batched loop. Each leaf has the chunk as
    its first axis, which has length 1 in data that the problems share.
    """

    def visit(i: Array, data: PyTree, state: Tree) -> Tree:
        new = f(*jax.tree.map(lambda v: v if len(v) == 1 else line(v, i), (data, state)))
        put = partial(lax.dynamic_update_slice_in_dim, start_index=i, axis=0, allow_negative_indices=False)
        return jax.tree.map(put, state, new)

    return fused_loop(jnp.int32(len(jax.tree.leaves(state)[0])), visit, data, state)
