"""Complementarity over second-order cones."""

import operator
from collections.abc import Sequence
from dataclasses import field
from typing import SupportsIndex

import jax.numpy as jnp
import numpy as np
from jax import Array

from wlcp_jax._arrays import PyTree, is_traced
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._cones.second_order import SecondOrder
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._driver.solving import Model
from wlcp_jax._entry.call import call
from wlcp_jax._entry.conversion import ArrayLike, as_array
from wlcp_jax._entry.inputs import Inputs
from wlcp_jax._entry.options import Methods, Options, read_options
from wlcp_jax._low_rank import LowRank
from wlcp_jax._models.common import Bounds, Check, first_fault, read_bounds, refuse_the_papers_methods
from wlcp_jax._models.matrices import Matrix, arrays_of, as_system, for_cones, read_matrix
from wlcp_jax._problem.task import Formulation, Outcome, Task
from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._results import Solution
from wlcp_jax._status import Fault
from wlcp_jax._systems.layout import Layout


@undisturbed()
def solve_cones(
    M: ArrayLike | LowRank,
    q: ArrayLike,
    w: ArrayLike = 0.0,
    *,
    cones: Sequence[SupportsIndex] | np.ndarray,
    free: ArrayLike | None = None,
    method: Methods = None,
    start: Solution | Sequence[ArrayLike] | None = None,
    tol: ArrayLike | None = None,
    max_iter: SupportsIndex | None = None,
) -> Solution:
    """Find `x` and `s = M x + q` in second-order cones, `x[0] >= norm(x[1:])`, that are complementary.

    In each cone, `x's = w` and `x[0] s[1:] + s[0] x[1:] = 0`. Leading axes are a batch, and `x` and `s` are
    differentiable in `M`, `q` and `w`.

    Args:
        M: as for `solve`.
        q: `(..., n)`.
        w: a scalar or `(..., len(cones))`, at least 0.
        cones: the size of each cone, adding up to `n`. They must not be traced. Size 1 is the usual `x >= 0`.
        free: `(..., len(cones))` or `(..., n)` booleans, which mark cones of size 1 whose `x` has no bound
            and whose `s` is 0.
        method, start, tol, max_iter: as for `solve`. Of the named methods, `PredictorCorrector()` takes
            cones.

    Returns:
        A `Solution`. If `INFEASIBLE`, `certificate` is a `y` in the cones, with `-M'y` in them and `q'y < 0`.
    """
    inputs = Inputs(("M",), **arrays_of("M", M), q=q, w=w)
    matrix, n = read_matrix(inputs), inputs.lengths["n"]
    layout = _read_sizes(cones, n)
    inputs.lengths["cones"] = len(layout.sizes)
    mask = inputs.mask(
        "free", free, "n" if free is None or as_array("free", free).shape[-1:] == (n,) else "cones"
    )
    if (
        mask is not None
        and not is_traced(mask.given)
        and (np.asarray(_by_entry(layout, mask.value)) & layout.is_curved).any()
    ):
        raise ValueError("free marks a cone of more than one entry, but only those of size 1 can be free")
    model = ConeModel(
        M=for_cones(matrix, layout),
        q=inputs.read("q", "n"),
        w=inputs.read("w", "cones", scalar=True),
        bounds=None,
        free=mask,
        start=inputs.start(start, Solution, {"x": ("n",), "s": ("n",)}, scalar=True),
        options=read_options(method, tol, max_iter, inputs.dtype),
        layout=layout,
    )
    if layout.is_curved.any():
        refuse_the_papers_methods(model.options, "cones")
    return call(model)


@undisturbed()
def solve_mixed(
    M: ArrayLike | LowRank,
    q: Array,
    w: ArrayLike,
    layout: Layout,
    lower: Array,
    upper: Array,
    start: PyTree,
    method: Methods,
) -> Solution:
    """Solve a problem like that of `solve_cones`, in which the cones of size 1 have bounds.

    This serves other models, and is not public. `lower` and `upper` have shape `(n,)`. `w` is a scalar or
    `(n,)`, with the weight of each cone repeated in all its entries.
    """
    inputs = Inputs(("M",), **arrays_of("M", M), q=q, w=w, lower=lower, upper=upper)
    model = ConeModel(
        M=for_cones(read_matrix(inputs), layout),
        q=inputs.read("q", "n"),
        w=inputs.read("w", "n", scalar=True),
        bounds=read_bounds(inputs),
        free=None,
        start=inputs.start(start, Solution, {"x": ("n",), "s": ("n",)}),
        options=read_options(method, None, None, inputs.dtype),
        layout=layout,
    )
    return call(model)


def _read_sizes(cones: Sequence[SupportsIndex] | np.ndarray, n: int) -> Layout:
    """Check that the argument `cones` holds positive integers that add up to `n`, and return their layout."""
    if is_traced(cones):
        raise TypeError("cones must not be traced; under jit, close over it or name it in static_argnames")
    try:
        sizes = tuple(map(operator.index, cones))
    except TypeError:
        raise TypeError(f"cones must be a tuple of integers, but is {cones!r}") from None
    if min(sizes, default=1) < 1:
        raise ValueError(f"each of cones must be at least 1, but one is {min(sizes)}")
    if sum(sizes) != n:
        raise ValueError(f"the sizes in cones add up to {sum(sizes)}, but M has the order {n}")
    return Layout(sizes)


def _by_entry(layout: Layout, v: Array) -> Array:
    """Expand a value for each cone to one for each entry. A scalar or a value for each entry is unchanged."""
    return v if v.shape[-1:] in ((), (1,), layout.owner.shape) else v[..., layout.owner]


@struct
class ConeModel(Model):
    """A WLCP over a product of cones. If all have size 1, it is posed over plain intervals."""

    M: Matrix
    q: Array
    w: Array
    bounds: tuple[Array, Array] | None
    """The lower and upper bounds of the cones of size 1, in the models that need them."""
    free: Array | None
    start: tuple[Array, Array] | None
    options: Options
    layout: Layout = field(metadata=STATIC)

    def matrices(self) -> object:
        return self.M

    def pose(self) -> Task:
        shape, layout = self.q.shape, self.layout
        w, fault = jnp.broadcast_to(_by_entry(layout, self.w), shape), jnp.int32(0)
        domain = Interval()
        if self.free is not None:
            free = jnp.broadcast_to(_by_entry(layout, self.free), shape)
            fault = first_fault(Check(free & layout.is_curved, Fault.BAD_PARAMETER, "free"))
            w, domain = jnp.where(free, 0, w), Interval.nonnegative_unless(free, self.q)
        if self.bounds is not None:
            bounds = Bounds.read(len(self.q), *self.bounds, w, self.options.tol)
            w, domain, fault = bounds.w, bounds.as_intervals(), first_fault(*bounds.faults)
        return Task(
            system=as_system(self.M, len(self.q)),
            formulation=Formulation(),
            q=self.q,
            w=w,
            domain=SecondOrder(domain.lower, domain.upper, layout) if layout.is_curved.any() else domain,
            start=None if self.start is None else Point(*(jnp.broadcast_to(v, shape) for v in self.start)),
            tol=self.options.tol,
            max_iter=self.options.max_iter,
            fault=fault,
        )

    def read(self, task: Task, out: Outcome) -> Solution:
        return Solution(**out.common(), x=out.x, s=out.s, certificate=out.certificate)
