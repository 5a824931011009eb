"""The entry points for a problem given as `M`, `q` and `w`."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR

from wlcp_jax import _entry, _inputs, _pipeline
from wlcp_jax._entry import Argument, Options, Posed
from wlcp_jax._methods.base import Method
from wlcp_jax._problem import Point
from wlcp_jax._results import Solution, Trace
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.sparse import Sparse
from wlcp_jax._task import Outcome, Task


def solve(
    M: Any,
    q: Any,
    w: Any = 0.0,
    *,
    method: Method | None = None,
    free: Any = None,
    start: Any = None,
    tol: Any = None,
    max_iter: Any = None,
) -> Solution:
    """Find `x, s >= 0` with `s = M x + q` and `x * s = w`.

    Leading axes are a batch, and broadcast as in NumPy. `x` and `s` are differentiable in `M`, `q`
    and `w`. A bad value in one problem becomes its status; a wrong shape, type or option raises.

    Args:
        M: `(..., n, n)`, monotone (`x'Mx >= 0`). Or one sparse matrix, scipy's or JAX's `BCOO`.
        q: `(..., n)`.
        w: a scalar or `(..., n)`, at least 0. With 0 this is the ordinary LCP.
        method: `PredictorCorrector()`, `FullNewtonTheta(theta)` or `FullNewtonSigma(sigma)`. By
            default, fast shortcuts run first and the predictor-corrector finishes what they leave.
        free: `(..., n)` booleans. Where set, `x[i]` has no sign, `s[i] = 0` and `w[i]` is ignored.
        start: an earlier `Solution`, or `(x0, s0)` with shapes `(..., n)`.
        tol: the relative tolerance: 1e-8 in float64, and 1e-5 in float32 or for the paper's methods.
        max_iter: the iteration limit: 200, or 1000 for the paper's methods.

    Returns:
        A `Solution` in the floating dtype of the data.
    """
    return _entry.call(_pose, *_arguments(M, q, w, method, free, start, tol, max_iter))


def trace(
    M: Any,
    q: Any,
    w: Any = 0.0,
    *,
    method: Method | None = None,
    free: Any = None,
    start: Any = None,
    tol: Any = None,
    max_iter: Any = None,
) -> Trace:
    """As `solve`, and also record every iterate. The default method takes no shortcuts here.

    Returns:
        A `Trace`: a `Solution` whose `history` has `max_iter + 1` rows, so `max_iter` must not be
        traced. The history has no derivative.
    """
    *arguments, options = _arguments(M, q, w, method, free, start, tol, max_iter)
    if isinstance(max_iter, jax.core.Tracer):
        raise TypeError("max_iter sets the length of the history, so under jit it must be static")
    length = int(options.max_iter.value) + 1
    return _entry.call(_pose, *arguments, options, history_length=length)


def _arguments(M: Any, q: Any, w: Any, method: Any, free: Any, start: Any, tol: Any, max_iter: Any) -> tuple:
    system: Any
    if _inputs.is_sparse(M):
        _inputs.check_matrix("M", M.shape, "n", "n")
        n, (entries, indices) = M.shape[-1], _coordinates(M)
        entries, q, w = _inputs.as_floats(M=entries, q=q, w=w)
        system = Sparse(Argument(entries, "M", 1), Argument(indices, "M", 2), n)  # type: ignore[arg-type]
    else:
        if len(shape := getattr(M, "shape", ())) >= 2:
            _inputs.refuse_if_too_large("M", min(shape[-2:]))
        M, q, w = _inputs.as_floats(M=M, q=q, w=w)
        _inputs.check_matrix("M", M.shape, "n", "n")
        n = M.shape[-1]
        _inputs.refuse_if_too_large("M", n)
        system = Dense(Argument(M, "M", 2))  # type: ignore[arg-type]
    if free is not None:
        free = _entry.vector("free", _inputs.as_mask("free", free), n, scalar=True)
    if isinstance(start, Solution):
        start = start.x, start.s
    if start is not None:
        pair = _entry.start_pair(start, "Solution", "(x0, s0)", q.dtype)
        start = [_entry.vector(f"start[{i}]", v, n, scalar=True) for i, v in enumerate(pair)]
    vectors = _entry.vector("q", q, n), _entry.vector("w", w, n, scalar=True)
    return system, *vectors, free, start, _entry.options(method, tol, max_iter, q.dtype)


def _coordinates(M: Any) -> tuple[Any, Any]:
    """The entries of a sparse matrix, and their `(row, column)` pairs."""
    if len(M.shape) != 2:
        raise ValueError(f"a sparse M must have shape (n, n), but has shape {M.shape}; batch it with vmap")
    if scipy.sparse.issparse(M):
        M = M.tocoo()
        return M.data, np.stack([M.row, M.col], axis=1).astype(np.int32)
    if isinstance(M, BCSR):
        M = M.to_bcoo()
    if not isinstance(M, BCOO) or M.n_batch or M.n_dense:
        raise TypeError("a sparse M from JAX must be a BCOO or BCSR without batch or dense dimensions")
    return M.data, M.indices


def _pose(
    system: Dense | Sparse,
    q: Array,
    w: Array,
    free: Array | None,
    start: list[Array] | None,
    options: Options,
    history_length: int | None = None,
) -> Posed:
    free = jnp.broadcast_to(False if free is None else free, q.shape)
    w = jnp.where(free, 0, w)
    point = None if start is None else Point(*(jnp.broadcast_to(v, q.shape) for v in start))

    def read(out: Outcome) -> Solution:
        fields = *out.common(), out.x, out.s, out.certificate
        return Solution(*fields) if out.history is None else Trace(*fields, out.history)

    return Posed(
        system.for_solving() if isinstance(system, Sparse) else system,
        Task(q, w, free, point, *options, fault=jnp.int32(0)),
        read,
        partial(_pipeline.solve, history_length=history_length),
    )
