"""Hands linear systems to the engine, with the right-hand sides that share a matrix grouped together.

Each matrix is then factored once, however many columns a Jacobian has.
"""

import math
from dataclasses import dataclass

import jax
from jax import Array

from wlcp_jax._arrays import PyTree, library
from wlcp_jax._driver import engine
from wlcp_jax._driver.batch import batch_shape
from wlcp_jax._driver.primitive import batched
from wlcp_jax._methods.tuning import Tuning


def solve(job: engine.Job, equations: PyTree, sides: PyTree) -> PyTree:
    """Run `job` for one problem, or under `vmap` for a batch.

    `sides` is a pytree of vectors. The job gets the pair `(equations, sides)`, in which each vector has a new
    first axis for the `k` right-hand sides that share the equations, as the columns of a Jacobian do. The
    job's outputs must have that axis too.
    """
    return batched(_SharedMatrixWork(job), (equations, sides))


@dataclass(frozen=True)
class _SharedMatrixWork:
    """The `primitive.Work` behind `solve`, which adds and removes the axis of the right-hand sides."""

    job: engine.Job

    def output(self, tree: tuple[PyTree, PyTree], rank: int) -> PyTree:
        def one_side(v: Array) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct((*v.shape[:rank], 1, v.shape[-1]), v.dtype)

        outputs = self.job.output((tree[0], jax.tree.map(one_side, tree[1])), rank)
        return jax.tree.map(lambda v: jax.ShapeDtypeStruct(v.shape[1:], v.dtype), outputs)

    def run(self, tree: tuple[PyTree, PyTree], rank: int, tuning: Tuning, eager: bool) -> PyTree:
        """Run the job once for each matrix, and give its outputs the shape of the whole batch.

        The batch axes along which only the right-hand sides vary are moved last, and merged into one.
        """
        equations, sides = tree
        shape, matrices = batch_shape(tree, rank), batch_shape(equations, rank)
        own = tuple(axis for axis in range(rank) if matrices[axis] != shape[axis])
        behind = tuple(range(rank - len(own), rank))
        order = [*(axis for axis in range(rank) if axis not in own), *own]

        xp = library(not (eager and tuning.on_host))

        def gather(v: Array) -> Array:
            moved = xp.moveaxis(xp.broadcast_to(v, (*shape, v.shape[-1])), own, behind)
            return moved.reshape(*matrices, math.prod(shape[axis] for axis in own), v.shape[-1])

        def scatter(v: Array) -> Array:
            moved = xp.asarray(v).reshape((*(shape[axis] for axis in order), *v.shape[rank + 1 :]))
            return xp.moveaxis(moved, behind, own)

        return jax.tree.map(
            scatter, self.job.run((equations, jax.tree.map(gather, sides)), rank, tuning, eager)
        )
