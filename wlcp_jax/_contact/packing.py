"""Packs the live rows of a large `Scene` into a smaller problem of a fixed size, and solves that."""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import is_traced, totals
from wlcp_jax._contact.forces import find_motion
from wlcp_jax._contact.scene import Counts, Hints, Motion, Scene, idle_rows, idle_slack
from wlcp_jax._shortcuts.conic_newton import ConicNewton
from wlcp_jax._shortcuts.primal_newton import PrimalNewton
from wlcp_jax._shortcuts.smoothing_path import SmoothingPath

_LIVE_ROWS = 16
"""The packed problem has room for two live rows to each degree of freedom, and for this many more.

These are the rows of one more face that rests on another.
"""


_PYRAMID = 4
"""The number of rows of a usual contact, if its friction cone is a pyramid."""


_WORTH_PACKING = 0.4
"""Rows are packed only if the packed problem has less than this share of them.

A larger one would not repay the occasional second solve on all the rows.
"""


def solve_live_rows(counts: Counts, scene: Scene, hints: Hints) -> Motion:
    """Solve on the live rows alone if that pays, and on all the rows otherwise.

    Rows are packed only under a trace. The packed problem gets one fast method. If that fails, or the live
    rows do not fit, the state is solved again on all its rows with the default methods.
    """
    live, groups = ~idle_rows(counts, scene), _groups(counts, *scene.J.shape)
    if sum(group.room * group.size for group in groups) >= _WORTH_PACKING * len(live) or not is_traced(scene):
        return find_motion(counts, scene, hints)
    index, place, overflows = _assign_places(groups, live)

    def pack(v: Array, idle: float = 0) -> Array:
        return v.at[index].get(mode="fill", fill_value=idle)

    w, share = jax.tree.map(pack, (scene.w, scene.share))
    J, aim, softness, friction = pack(scene.J), pack(scene.aim), pack(scene.softness, 1), pack(scene.friction)
    packed = scene._replace(J=J, aim=aim, softness=softness, friction=friction, w=w, share=share)
    cones = tuple(group.size for group in groups[1:] for _ in range(group.room))
    method = (ConicNewton() if w is None else SmoothingPath()) if cones else PrimalNewton()
    a, force, part = find_motion(counts._replace(cones=cones), packed, hints, method)
    idle_s = idle_slack(counts, part.s, len(live))
    x, s = (
        jnp.where(live, v.at[place].get(mode="clip"), idle) for v, idle in ((part.x, 0), (part.s, idle_s))
    )
    first = a, force, replace(part, x=x, s=s, certificate=jnp.zeros_like(x))

    # A loop of at most one turn is a branch that `vmap` does not turn into a select. The states of a batch
    # that are already solved get zeroed rows, so that they take no step in it.
    def on_all_rows(carry: tuple[Motion, Array]) -> tuple[Motion, Array]:
        J, aim = (jnp.where(carry[1], v, 0) for v in (scene.J, scene.aim))
        return find_motion(counts, scene._replace(J=J, aim=aim), hints), jnp.zeros_like(carry[1])

    left = ~part.converged | overflows
    return lax.while_loop(lambda carry: carry[1], on_all_rows, (first, left))[0]


class _Group(NamedTuple):
    """A run of rows that become live in sets of one size: single rows, or whole cones."""

    sets: int
    """The number of sets in the run."""
    size: int
    """The number of rows in each set."""
    room: int
    """The number of sets that the packed problem can hold."""


def _groups(counts: Counts, rows: int, freedoms: int) -> list[_Group]:
    """Divide the rows into groups: first the single rows, and then each run of cones of equal size.

    A cone counts as `_PYRAMID` rows of the available room, as the same contact would with a pyramidal cone.
    """
    single, room = rows - sum(counts.cones), _LIVE_ROWS + 2 * freedoms
    runs = [(len(list(run)), size) for size, run in groupby(counts.cones)]
    first = _Group(
        single, 1, min(single, counts.equalities + counts.frictions + (freedoms if runs else room))
    )
    return [first, *(_Group(count, size, min(count, room // _PYRAMID)) for count, size in runs)]


def _assign_places(groups: list[_Group], live: Array) -> tuple[Array, Array, Array]:
    """Assign the live rows to places in the packed problem, keeping their order and their groups.

    Returns:
        The row that fills each place, or the out-of-range `len(live)` if it is empty; the place of each row,
        which has a meaning only for live ones; and whether some live row did not fit.
    """
    indices, places, overflows, row, taken = [], [], jnp.asarray(False), 0, 0
    for count, size, room in filter(lambda group: group.sets, groups):
        rank, within = (
            jnp.cumsum(live[row : row + count * size : size], dtype=jnp.int32),
            np.arange(size, dtype=np.int32)[None],
        )
        (index,) = totals((rank[None] <= np.arange(room, dtype=np.int32)[:, None]).astype(jnp.int32))
        indices.append(jnp.where(index < count, row + size * index + within, len(live)).ravel())
        places.append((taken + size * (rank[:, None] - 1) + within).ravel())
        overflows, row, taken = overflows | (rank[-1] > room), row + count * size, taken + room * size
    return jnp.concatenate(indices), jnp.concatenate(places), overflows
