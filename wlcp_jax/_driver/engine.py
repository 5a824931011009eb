"""Takes a batch through a list of stages, each of which gets only what the earlier ones leave unfinished.

The same code runs in two ways. Traced, the stages become one program. With concrete data the host reads the
statuses between them, so a stage is compiled only when a problem reaches it.

A batch is cut into *groups* that share a matrix, and then into *blocks*, which bound memory. Within a block,
a problem is *due* for a stage if it is unfinished and of a kind that the stage takes. A *sweep* packs the due
problems together and visits them in *chunks*, which fit the cache.
"""

import math
from collections.abc import Callable
from functools import cache, lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import PyTreeDef

from wlcp_jax._arrays import PyTree, Values, count, least, library, line, some
from wlcp_jax._driver import batch, threads
from wlcp_jax._driver.programs import compiled
from wlcp_jax._driver.sharding import vary_alike
from wlcp_jax._kernel import fused_loop
from wlcp_jax._methods.tuning import IN_TURN, Tuning
from wlcp_jax._status import RUNNING

SAMPLE = 16
"""The most problems that a stage's `prepare` sees."""

_VECTOR_WIDTH = 8
"""Chunks of a multiple of this many problems fill a CPU's vector registers."""

_PAYING_SHARE, _STRIDE = 0.25, 4
"""These say when a tentative stage skips chunks, and how far.

If it solves less than `_PAYING_SHARE` of a chunk, it skips to the next multiple of `_STRIDE` chunks. It does
not stop altogether, since a batch may change along its length.
"""

_THREAD_WORK, _SHARED_DISCOUNT = 2**15, 8
"""The least work for a thread, in array entries, and the factor by which shared entries count for less.

That much work takes a millisecond or more, which repays starting a thread. Entries that the batch shares stay
in the cache, and so cost less.
"""

_LARGE_BLOCK = 2**21
"""The most entries in an enlarged block. Copying and padding more would cost more than fewer calls save."""

_CONCURRENT_ENTRIES = 2**26
"""The most entries in the problems that run side by side. Their factors and temporaries stay near 2 GB."""

_BLAS_ENTRIES = 2**20
"""A problem with this many entries may use OpenBLAS's threads.

That is a dense matrix of order 1,000, whose factorisation takes long enough to share among threads.
"""


class Stage(NamedTuple):
    """One algorithm in a job's list, and how the engine is to hand problems to it."""

    step: Callable[[PyTree, PyTree, PyTree], PyTree]
    """Maps a chunk's task, its state and the result of `prepare` to its new state.

    Leaves have the chunk as their first axis. A negative `status` means that a problem is unfinished, and a
    field that is `None` is left unchanged.
    """
    width: int
    """The most problems in a chunk, or `IN_TURN` for one at a time in a single kernel."""
    kinds: frozenset[int] | None = None
    """The kinds of problem that the stage takes, or `None` for all of them."""
    prepare: Callable[[PyTree], PyTree] | None = None
    """Computes what the problems of a block share, from a sample of their tasks."""
    repeats: bool = False
    """Whether the stage takes a problem again for as long as it leaves it with a status below `RUNNING`."""
    tentative: bool = False
    """Whether the stage skips chunks, and leaves them to later stages, where it solves too few problems."""

    def core(self) -> "Stage":
        """Drop the fields that a sweep ignores, so that stages which differ only there compile once."""
        return self._replace(kinds=None, repeats=False)


class Job(NamedTuple):
    """A computation for the engine: how to set up a problem, which stages to run, and how to read the output.

    A problem's *task* is constant, and its *state*, which must have a field `status`, is what the stages
    update. Every field here is hashable, since it is a key of the compilation cache.
    """

    begin: Callable[[PyTree], tuple[PyTree, PyTree, Array]]
    """Maps one problem's data to its task, its first state and its kind."""
    stages: Callable[[PyTree, int, Tuning], list[Stage]]
    """Lists the stages, given a block's tasks, the number of problems that share a matrix, and the tuning."""
    end: Callable[[PyTree, PyTree, PyTree], PyTree]
    """Maps one problem's data, task and last state to its output."""
    matrices: Callable[[PyTree], PyTree]
    """Selects the part of the data that it pays for a group of problems to share."""

    def output(self, tree: PyTree, rank: int) -> PyTree:
        return shapes(self, tree, rank).output

    def run(self, tree: PyTree, rank: int, tuning: Tuning, eager: bool) -> PyTree:
        return run(self, tree, rank, tuning, eager)


class Shapes(NamedTuple):
    """The shapes and dtypes of one problem's output, and the number of entries in its state."""

    output: PyTree
    state_entries: int


def shapes(job: Job, tree: PyTree, rank: int) -> Shapes:
    """Find the `Shapes` of one problem of the batch, by abstract evaluation. The result is cached."""
    leaves, structure = jax.tree.flatten(tree)
    return _shapes(job.begin, job.end, structure, tuple((leaf.shape[rank:], leaf.dtype) for leaf in leaves))


@lru_cache(maxsize=1024)
def _shapes(begin: Callable, end: Callable, structure: PyTreeDef, leaves: tuple) -> Shapes:
    def both(data: PyTree) -> tuple:
        task, state, _ = begin(data)
        return end(data, task, state), state

    data = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*leaf) for leaf in leaves])
    output, state = jax.eval_shape(both, data)
    return Shapes(output, batch.entries(state, 0, shared=True))


def run(job: Job, tree: PyTree, rank: int, tuning: Tuning, eager: bool) -> PyTree:
    """Run `job` on a batch, and return the output of each problem with the batch's leading axes.

    If the batch consists of large groups that each share a matrix, the groups run one after another. The size
    of a block follows from the entries of each problem's own data and state. `eager` says that the data is
    concrete.
    """
    shape, groups = batch.batch_shape(tree, rank), batch.batch_shape(job.matrices(tree), rank)
    problems = math.prod(shape)
    if math.prod(groups) > 1 and problems >= tuning.min_group * math.prod(groups):
        axis = next(axis for axis, length in enumerate(groups) if length > 1)

        def group(i: Array | int) -> PyTree:
            part = jax.tree.map(lambda v: v[(slice(None),) * axis + (i % v.shape[axis], ...)], tree)
            return run(job, part, rank - 1, tuning, eager)

        if eager:
            xp = library(not tuning.on_host)
            return jax.tree.map(lambda *parts: xp.stack(parts, axis), *map(group, range(shape[axis])))
        return jax.tree.map(lambda v: jnp.moveaxis(v, 0, axis), lax.map(group, jnp.arange(shape[axis])))

    each = shapes(job, tree, rank).state_entries + batch.entries(tree, rank, shared=False)
    # Each block repeats the work on the shared data, so a block must not be small beside that data.
    room = max(tuning.block_entries, 4 * batch.entries(tree, rank, shared=True) * (problems > 1))
    limit = int(max(min(room // max(each, 1), tuning.max_block), 1))
    sharing = problems if math.prod(groups) == 1 else 1  # a block of one problem would look shared
    if eager:
        return _run_eagerly(partial(_stage_by_stage, job, tuning, sharing), tree, rank, tuning, limit, each)
    return batch.in_blocks(partial(_in_one_program, job, tuning, sharing), tree, rank, limit)


def _run_eagerly(solve: Callable, tree: PyTree, rank: int, tuning: Tuning, limit: int, own: int) -> PyTree:
    """Call `solve` on the blocks of a concrete batch, sharing the cores between our threads and OpenBLAS's.

    `limit` is the usual bound on the problems in a block, and `own` is the number of entries that each
    problem does not share.
    """
    problems, shared = math.prod(batch.batch_shape(tree, rank)), batch.entries(tree, rank, shared=True)
    cores = threads.available() if tuning.on_host else 1
    workers = max(min(cores, problems, _CONCURRENT_ENTRIES // (own + shared)), 1)
    # Threads wait for each other's calls from Python, so a large batch gets larger blocks.
    larger = limit * tuning.padding_ratio
    if tuning.on_host and 2 * problems > larger and larger * own <= _LARGE_BLOCK:
        limit = larger
    with threads.OPENBLAS.limited_to(cores // workers if own + shared >= _BLAS_ENTRIES else 1):
        solve = partial(solve, own + shared // _SHARED_DISCOUNT)
        return batch.in_padded_blocks(solve, tree, rank, limit, tuning, workers)


@cache
def _jit(f: Callable, level: int | None) -> Callable:
    """Compile `f`, whose first argument is static. Only an outermost `jit` may set LLVM's `level`."""
    options = None if level is None else {"xla_backend_optimization_level": level}
    return compiled(f, static=1, inline=True, compiler_options=options)


def _stage_by_stage(
    job: Job, tuning: Tuning, sharing: int, work: int, block: PyTree, problems: int, cores: int
) -> PyTree:
    """Take a concrete block through the stages, and read the statuses on the host between them.

    Only the first `problems` of the block count, and the rest is padding. `work` is a rough measure of one
    problem, in entries, which decides how many of the `cores` a sweep uses.
    """
    task, state, kind = _jit(_begin, tuning.optimisation)(job.begin, block)
    kind = np.asarray(kind)
    for stage in job.stages(task, sharing, tuning):
        sweep = partial(_jit(_sweep, tuning.optimisation if stage.width == IN_TURN else None), stage.core())
        due = suits(stage.kinds, kind) & (np.asarray(state.status) < 0) & (np.arange(len(kind)) < problems)
        while (order := np.flatnonzero(due).astype(np.int32)).size:
            spans = _spans(stage, len(kind), order.size, min(order.size * work // _THREAD_WORK, cores))
            state = _sweep_side_by_side(partial(sweep, task), state, order, spans)
            due = (np.asarray(state.status) < RUNNING) & stage.repeats
    return _jit(_end, tuning.optimisation)(job.end, block, task, state)


def _spans(stage: Stage, size: int, left: int, most: int) -> list[tuple[int, int]]:
    """Divide the `left` due problems into no more than `most` ranges `(first, last)`, one for each thread.

    The ranges are aligned so that they have the same chunks as a single sweep would. So no answer depends on
    the number of threads.
    """
    width = 1 if stage.width == IN_TURN else _even_width(stage.width, size)
    unit = _STRIDE * width if stage.tentative else width
    length = unit * math.ceil(left / unit / max(most, 1))
    return [(first, min(first + length, left)) for first in range(0, left, length)]


def _sweep_side_by_side(
    sweep: Callable, state: PyTree, order: np.ndarray, spans: list[tuple[int, int]]
) -> PyTree:
    """Sweep each span of `order` in a thread, on its own copy of the state, and merge the copies."""
    run = partial(sweep, state, np.resize(order, len(state.status)), np.int32(order.size))
    states = threads.each(lambda span: run(tuple(map(np.int32, span))), spans, len(spans))

    def merge(*copies: Array) -> np.ndarray:
        whole = np.array(copies[0])
        for copy, (first, last) in zip(copies[1:], spans[1:], strict=True):
            whole[order[first:last]] = np.asarray(copy)[order[first:last]]
        return whole

    return jax.tree.map(merge, *states) if len(states) > 1 else states[0]


def _in_one_program(job: Job, tuning: Tuning, sharing: int, block: PyTree) -> PyTree:
    """Take a traced block through the stages, with loops and branches that skip the finished problems."""
    # Without the barriers, XLA may spend minutes folding reductions of data that is constant.
    block = lax.optimization_barrier(block)
    task, state, kind = _jit(_begin, None)(job.begin, block)
    task, state = lax.optimization_barrier((task, state))
    numbers = jnp.arange(len(kind), dtype=jnp.int32)

    def visit(stage: Stage, carry: tuple[PyTree, Array]) -> tuple[PyTree, Array]:
        state, due = carry
        if stage.width >= len(kind):
            first = least(jnp.where(due, numbers, len(kind)))[0]
            run = partial(_visit_all, stage, task, due, first)
            state = run(state) if stage.repeats else lax.cond(first < len(kind), run, lambda v: v, state)
            return state, state.status < RUNNING
        left, order = count(due), jnp.where(due, numbers, len(kind))
        if len(kind) > 1:
            order = lax.cond((left > 0) & (left < len(kind)), lax.sort, lambda order: order, order)
        state = _jit(_sweep, None)(stage.core(), task, state, order, left, None)
        return state, state.status < RUNNING

    def finish(stage: Stage, due: Array, state: PyTree) -> PyTree:
        if stage.repeats:
            return lax.while_loop(lambda c: some(c[1]), partial(visit, stage), (state, due))[0]
        return visit(stage, (state, due))[0]

    # XLA moves work on a shared matrix out of a loop, to where it is done even if no problem is due.
    guarded = tuning.branches_freely and batch.entries(task, 1, shared=True) > tuning.matrix_entries
    for index, stage in enumerate(job.stages(task, sharing, tuning)):
        due = suits(stage.kinds, kind) & (state.status < 0)
        run = partial(finish, stage, due)
        state = lax.cond(some(due), run, lambda v: v, state) if guarded and index else run(state)
    return _jit(_end, None)(job.end, block, task, state)


def suits(kinds: frozenset[int] | None, kind: Values) -> Values:
    """Whether each `kind` is one of `kinds`, where `None` stands for all. It works on NumPy's arrays too."""
    mask = -1 if kinds is None else sum(1 << k for k in kinds)
    return (np.int32(mask) >> kind) & 1 == 1


def _begin(begin: Callable, block: PyTree) -> tuple[PyTree, PyTree, Array]:
    """Apply a job's `begin` to a block. Tasks keep their shared leaves, but no state is shared."""
    (size,) = batch.batch_shape(block, 1)
    task, *rest = vary_alike(batch.over_sharing(begin, block))
    return task, *jax.tree.map(lambda v: jnp.broadcast_to(v, (size, *v.shape[1:])), rest)


def _end(end: Callable, block: PyTree, task: PyTree, state: PyTree) -> PyTree:
    return batch.over(lambda parts: end(*parts), (block, task, state), 1)


def _sweep(
    stage: Stage, task: PyTree, state: PyTree, order: Array, left: Array, span: tuple[Array, Array] | None
) -> PyTree:
    """Apply a stage to the problems with the first `left` indices in `order`, or to a `span` of those."""
    size, prepare, width = len(order), stage.prepare, stage.width
    first, last = span or (jnp.zeros_like(left), left)

    def sweep(state: PyTree) -> PyTree:
        prepared = _prepare(stage, task, order, left)
        if width == IN_TURN:
            data = task, prepared, order if span is None else jnp.roll(order, -first)
            return fused_loop(last - first, partial(_visit_one, stage.step), data, state)
        visit = partial(_visit_chunk, stage, _even_width(width, size), task, prepared, order, left)
        return lax.while_loop(lambda carry: carry[0] < last, visit, (first, state))[1]

    return sweep(state) if prepare is None else lax.cond(left > 0, sweep, lambda state: state, state)


def _even_width(most: int, size: int) -> int:
    """Choose a width near `most` that leaves little of the last chunk empty, and fills vector registers."""
    width = math.ceil(size / math.ceil(size / (most - most % _VECTOR_WIDTH or most)))
    return width if width <= _VECTOR_WIDTH else min(math.ceil(width / _VECTOR_WIDTH) * _VECTOR_WIDTH, size)


def _visit_chunk(
    stage: Stage,
    width: int,
    task: PyTree,
    prepared: PyTree,
    order: Array,
    left: Array,
    carry: tuple[Array, PyTree],
) -> tuple[Array, PyTree]:
    """Gather one chunk, apply the stage to it, and scatter the results back into the block's state.

    The carry holds the chunk's first position in `order`, and that state.
    """
    first, state = carry
    size, at = len(order), first + jnp.arange(width, dtype=jnp.int32)
    index = order.at[jnp.minimum(at, left - 1)].get(mode="promise_in_bounds")
    # A chunk is filled up with copies of its last problem, whose results are dropped.
    target = jnp.where(at < left, index, size)

    def put(whole: Array, part: Array) -> Array:
        return part if size == 1 else whole.at[target].set(part, mode="drop", wrap_negative_indices=False)

    new = stage.step(*batch.take((task, state), (size,), index), prepared)
    wasted = stage.tentative and count(new.status >= 0) < math.ceil(_PAYING_SHARE * width)
    following = jnp.where(wasted, first - first % (_STRIDE * width) + _STRIDE * width, first + width)
    return following, _update(put, state, new)


def _visit_all(stage: Stage, task: PyTree, due: Array, first: Array, state: PyTree) -> PyTree:
    """Apply a stage to the whole block as one chunk, which needs no packing.

    The `first` due problem stands in for those that are not due, whose states are left unchanged.
    """
    size = len(due)
    index = jnp.where(due, jnp.arange(size, dtype=jnp.int32), first)
    prepared = _prepare(stage, task, index, size)

    def put(whole: Array, part: Array) -> Array:
        return jnp.where(due.reshape(size, *[1] * (whole.ndim - 1)), part, whole)

    return _update(put, state, stage.step(*batch.take((task, state), (size,), index), prepared))


def _prepare(stage: Stage, task: PyTree, order: Array, left: Array | int) -> PyTree:
    """Call the stage's `prepare`, if it has one, on a sample spread over the first `left` of `order`."""
    sample = jnp.arange(min(SAMPLE, len(order)), dtype=jnp.int32)
    index = order[(sample * (left // len(sample) + 1)) % left]
    return stage.prepare and stage.prepare(batch.take(task, (len(order),), index))


def _visit_one(step: Callable, i: Array, data: tuple, state: PyTree) -> PyTree:
    """Apply `step` to the problem `order[i]` alone. This is the loop body of a stage that goes `IN_TURN`."""
    task, prepared, order = data
    at = order[i]

    def row(whole: Array) -> Array:
        return whole if len(whole) == 1 else line(whole, at)

    def put(whole: Array, part: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(whole, part, at, 0, allow_negative_indices=False)

    return _update(put, state, step(*jax.tree.map(row, (task, state)), prepared))


def _update(put: Callable[[Array, Array], Array], state: PyTree, new: PyTree) -> PyTree:
    """Write each field of a chunk's `new` state into the block's by `put`, unless that field is `None`."""

    def field(part: Array | None, whole: PyTree) -> PyTree:
        return whole if part is None else put(whole, part.reshape(len(part), *whole.shape[1:]))

    return jax.tree.map(field, new, state, is_leaf=lambda part: part is None)
