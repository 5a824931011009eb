"""The entry points for a problem given as `M`, `q` and `w`."""

import math
from collections.abc import Sequence
from typing import SupportsIndex

import jax.numpy as jnp
from jax import Array

from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._driver.solving import Model
from wlcp_jax._entry.call import call
from wlcp_jax._entry.conversion import ArrayLike
from wlcp_jax._entry.inputs import Inputs
from wlcp_jax._entry.options import Methods, Options, read_options
from wlcp_jax._low_rank import LowRank
from wlcp_jax._models.common import Bounds, first_fault, not_finite, read_bounds, refuse_the_papers_methods
from wlcp_jax._models.matrices import Matrix, arrays_of, as_system, read_matrix
from wlcp_jax._problem.task import Formulation, Outcome, Task
from wlcp_jax._pytrees import struct
from wlcp_jax._results import Solution, Trace


@undisturbed()
def solve(
    M: ArrayLike | LowRank,
    q: ArrayLike,
    w: ArrayLike = 0.0,
    *,
    lower: ArrayLike | None = 0.0,
    upper: ArrayLike | None = math.inf,
    method: Methods = None,
    free: ArrayLike | None = None,
    start: Solution | Sequence[ArrayLike] | None = None,
    tol: ArrayLike | None = None,
    max_iter: SupportsIndex | None = None,
) -> Solution:
    """Find `x, s >= 0` with `s = M x + q` and `x * s = w`.

    Leading axes are a batch, and broadcast as in NumPy. `x` and `s` are differentiable in `M`, `q`,
    `w` and the bounds. A bad value in one problem becomes its status; a wrong shape, type or option raises.

    Args:
        M: `(..., n, n)`, monotone (`x'Mx >= 0`). Or a `LowRank`, or one sparse matrix, scipy's or JAX's.
        q: `(..., n)`.
        w: a scalar or `(..., n)`, at least 0. With 0 this is the ordinary LCP.
        lower, upper: scalars or `(..., n)`; infinite or `None` where there is no bound. Then
            `lower <= x <= upper` and `s = w / (x - lower) - w / (upper - x)`. At `w = 0`, that is
            `s >= 0` at a lower bound, `s <= 0` at an upper one, and `s = 0` between.
        method: `PredictorCorrector()`, `CentralPath()`, `Lemke()`, `Splitting()`, `FullNewtonTheta(theta)` or
            `FullNewtonSigma(sigma)`; or a tuple of them, where each takes what the earlier ones leave. The
            default is such a tuple: fast methods first, and the predictor-corrector last.
        free: `(..., n)` booleans. Where set, `x[i]` has no bounds, `s[i] = 0` and `w[i]` is ignored.
        start: an earlier `Solution`, or `(x0, s0)` with shapes `(..., n)`.
        tol: the relative tolerance: 1e-8 in float64, and 1e-5 in float32 or for the paper's methods.
        max_iter: the limit on the iterations of all methods together: 200, or 1000 for the paper's methods.

    Returns:
        A `Solution` in the floating dtype of the data.
    """
    return call(_model(M, q, w, lower, upper, method, free, start, tol, max_iter, record=False))


@undisturbed()
def trace(
    M: ArrayLike | LowRank,
    q: ArrayLike,
    w: ArrayLike = 0.0,
    *,
    lower: ArrayLike | None = 0.0,
    upper: ArrayLike | None = math.inf,
    method: Methods = None,
    free: ArrayLike | None = None,
    start: Solution | Sequence[ArrayLike] | None = None,
    tol: ArrayLike | None = None,
    max_iter: SupportsIndex | None = None,
) -> Trace:
    """As `solve`, and also record every iterate. The default method takes no shortcuts here.

    Returns:
        A `Trace`: a `Solution` whose `history` has `max_iter + 1` rows, so `max_iter` must not be
        traced. The history has no derivative.
    """
    return call(_model(M, q, w, lower, upper, method, free, start, tol, max_iter, record=True))


def _model(
    M: ArrayLike | LowRank,
    q: ArrayLike,
    w: ArrayLike,
    lower: ArrayLike | None,
    upper: ArrayLike | None,
    method: Methods,
    free: ArrayLike | None,
    start: Solution | Sequence[ArrayLike] | None,
    tol: ArrayLike | None,
    max_iter: SupportsIndex | None,
    record: bool,
) -> "_LCP":
    """Read and check the arguments of `solve` or `trace`. With `record`, the iterates are kept."""
    inputs = Inputs(("M",), **arrays_of("M", M), q=q, w=w, lower=lower, upper=upper)
    system = read_matrix(inputs)
    bounds = read_bounds(inputs)
    options = read_options(method, tol, max_iter, inputs.dtype, record)
    if bounds is not None:
        refuse_the_papers_methods(options, "lower or upper")
    return _LCP(
        M=system,
        q=inputs.read("q", "n"),
        w=inputs.read("w", "n", scalar=True),
        bounds=bounds,
        free=inputs.mask("free", free, "n"),
        start=inputs.start(start, Solution, {"x": ("n",), "s": ("n",)}, scalar=True),
        options=options,
    )


@struct
class _LCP(Model):
    """A WLCP as the user gave it, so posing it only needs to work out the domain of each variable."""

    M: Matrix
    q: Array
    w: Array
    bounds: tuple[Array, Array] | None
    """`(lower, upper)`, or `None` for the usual `x >= 0`."""
    free: Array | None
    start: tuple[Array, Array] | None
    options: Options

    def matrices(self) -> object:
        return self.M

    def pose(self) -> Task:
        shape = self.q.shape
        free = None if self.free is None else jnp.broadcast_to(self.free, shape)
        task = Task(
            system=as_system(self.M, len(self.q)),
            formulation=Formulation(),
            q=self.q,
            w=jnp.broadcast_to(self.w, shape) if free is None else jnp.where(free, 0, self.w),
            domain=Interval.nonnegative_unless(free, self.q),
            start=None if self.start is None else Point(*(jnp.broadcast_to(v, shape) for v in self.start)),
            fault=jnp.int32(0),
            tol=self.options.tol,
            max_iter=self.options.max_iter,
        )
        if self.bounds is None:
            return task
        lower, upper = self.bounds
        if free is not None:
            lower, upper = jnp.where(free, -jnp.inf, lower), jnp.where(free, jnp.inf, upper)
        bounds = Bounds.read(len(self.q), lower, upper, task.w, task.tol)
        fault = first_fault(*not_finite(q=self.q), *bounds.faults)
        return task._replace(w=bounds.w, domain=bounds.as_intervals(), fault=fault)

    def read(self, task: Task, out: Outcome) -> Solution:
        fields = dict(out.common(), x=out.x, s=out.s, certificate=out.certificate)
        return Solution(**fields) if out.history is None else Trace(**fields, history=out.history)
