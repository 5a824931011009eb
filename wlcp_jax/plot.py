"""Pictures of a `trace`. They need matplotlib, which the extra `plot` installs."""

import jax as _jax
import numpy as _np

from wlcp_jax._results import History as _History
from wlcp_jax._results import Trace as _Trace

try:
    from matplotlib import pyplot as _pyplot
    from matplotlib import ticker as _ticker
    from matplotlib.axes import Axes as _Axes
except ImportError as _error:
    raise ImportError('wlcp_jax.plot needs matplotlib: in a clone, run pip install ".[plot]"') from _error

__all__ = ["central_path", "convergence"]

_MAX_LABELS = 8
"""With more variables than this, a legend would hide the picture."""


def convergence(trace: _Trace, ax: _Axes | None = None) -> _Axes:
    """Plot `mu` and both residuals against the iteration, for one problem. Returns the axes."""
    history, ax = _history(trace), _axes(ax)
    for values, label in [
        (history.complementarity, r"$\|xs - w\|$"),
        (history.feasibility, r"$\|Mx + q - s\|$"),
        (abs(history.mu), r"$\mu$"),
    ]:
        ax.semilogy(_np.where(values > 0, values, _np.nan), ".-", label=label)
    ax.xaxis.set_major_locator(_ticker.MaxNLocator(integer=True))
    ax.set(xlabel="iteration", title="Convergence")
    _legend_beside(ax)
    return ax


def central_path(trace: _Trace, ax: _Axes | None = None) -> _Axes:
    """Plot each product `x[i] * s[i]` against the point of the weighted central path at which the
    step aimed, for one problem. Returns the axes.
    """
    history, ax = _history(trace), _axes(ax)
    products = history.x * history.s
    for i in range(products.shape[1]):
        label = f"$x_{{{i}}} s_{{{i}}}$" if products.shape[1] <= _MAX_LABELS else None
        (dots,) = ax.semilogy(_np.where(products[:, i] > 0, products[:, i], _np.nan), "o", ms=4, label=label)
        path = history.target[:, i]
        ax.semilogy(_np.where(path > 0, path, _np.nan), color=dots.get_color(), lw=1)
    ax.plot([], color="grey", lw=1, label=r"path $w(\mu)$")
    ax.xaxis.set_major_locator(_ticker.MaxNLocator(integer=True))
    ax.set(xlabel="iteration", ylabel="product", title="Iterates and the weighted central path")
    _legend_beside(ax)
    return ax


def _legend_beside(ax: _Axes) -> None:
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))


def _history(trace: _Trace) -> _History:
    """The rows that were run."""
    if not isinstance(trace, _Trace):
        raise TypeError(f"expected the result of wlcp_jax.trace, but got a {type(trace).__name__}")
    if trace.status.ndim:
        raise ValueError(
            f"expected one problem, but got a batch of shape {trace.status.shape}; pick one with "
            "jax.tree.map(lambda v: v[i], trace)"
        )
    return _jax.tree.map(lambda v: _np.asarray(v)[: int(trace.iterations) + 1], trace.history)


def _axes(ax: _Axes | None) -> _Axes:
    return _pyplot.subplots(layout="constrained")[1] if ax is None else ax
