"""MuJoCo's MJX with its constraints solved exactly, and differentiably. Needs the extra `mjx`.

With the mass matrix `H`, the constraint forces solve a boxed LCP with

    M = J H^-1 J' + diag(1 / efc_D),        q = J qacc_smooth - efc_aref.

Equality rows are free, friction-loss rows lie within `+-efc_frictionloss`, and the rest are
non-negative. This file holds every use of MJX's private fields, which lie under `_impl`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cholesky, solve_triangular

from wlcp_jax._arrays import matmul
from wlcp_jax._models.lcp import solve
from wlcp_jax._results import Solution

try:
    from mujoco import mjx as _mjx
except ImportError as error:
    raise ImportError('wlcp_jax.mjx needs MuJoCo; install the extra: pip install ".[mjx]"') from error

__all__ = ["forward", "step"]

_INTEGRATORS = {_mjx.IntegratorType.EULER: _mjx.euler, _mjx.IntegratorType.IMPLICITFAST: _mjx.implicit}


def forward(model: _mjx.Model, data: _mjx.Data, w: Any = 0.0) -> tuple[_mjx.Data, Solution]:
    """As `mujoco.mjx.forward`, for one state; batch it with `jax.vmap`.

    The model's choice of solver, iterations and tolerance is not used.

    Args:
        w: a scalar or `(nefc,)`. A positive weight smooths the contacts that are within their margin.
            It is the product of a row's force and acceleration, and is ignored on other rows.

    Returns:
        The data, and the `Solution` whose `x`, of shape `(nefc,)`, is `efc_force`. Check its `converged`.
    """
    _check(model, data)
    data = _mjx.sensor_pos(model, _mjx.fwd_position(model, data))
    data = _mjx.sensor_vel(model, _mjx.fwd_velocity(model, data))
    data = _mjx.fwd_acceleration(model, _mjx.fwd_actuation(model, data))
    data, solution = _constrain(model, data, w)
    return _mjx.sensor_acc(model, data), solution


def step(model: _mjx.Model, data: _mjx.Data, w: Any = 0.0) -> tuple[_mjx.Data, Solution]:
    """As `mujoco.mjx.step`, with the Euler or the implicit-fast integrator. See `forward`."""
    if model.opt.integrator not in _INTEGRATORS:
        name = _mjx.IntegratorType(model.opt.integrator).name
        raise NotImplementedError(f"the {name} integrator is not supported; use Euler or implicitfast")
    data, solution = forward(model, data, w)
    return _INTEGRATORS[model.opt.integrator](model, data), solution


def _check(model: _mjx.Model, data: _mjx.Data) -> None:
    for name, value, kind in ("model", model, _mjx.Model), ("data", data, _mjx.Data):
        if not isinstance(value, kind):
            raise TypeError(
                f"{name} must be an mjx.{kind.__name__}, but is a {type(value).__name__}; see mjx.put_{name}"
            )
        if value.impl != _mjx.Impl.JAX:
            raise NotImplementedError(
                f'MJX\'s {value.impl.name} implementation is not supported; use impl="jax"'
            )
    if data.qpos.ndim != 1:
        raise ValueError(f"data must hold one state, but qpos has shape {data.qpos.shape}; use jax.vmap")
    if model.opt.cone != _mjx.ConeType.PYRAMIDAL:
        raise NotImplementedError('elliptic friction cones are not supported; set <option cone="pyramidal"/>')
    if model._impl.ncap:
        raise NotImplementedError("capstan friction on tendons is not supported")


def _constrain(model: _mjx.Model, data: _mjx.Data, w: Any) -> tuple[_mjx.Data, Solution]:
    """What `mujoco.mjx.solve` does."""
    rows = data._impl
    J = rows.efc_J
    kind = np.searchsorted(np.cumsum([rows.ne, rows.nf, rows.nl]), range(len(J)), "right")
    equality, friction, contact = kind == 0, kind == 1, kind == 3  # and limits are kind 2
    if np.shape(w) not in ((), kind.shape):
        raise ValueError(f"w must be a scalar or have shape {kind.shape}, but has shape {np.shape(w)}")

    # MJX zeroes a limit or contact that is beyond its margin. A slack of 1 holds its force at zero.
    idle = ~equality & ~friction & ~J.any(axis=1) & (rows.efc_aref == 0)
    q = jnp.where(idle, 1, matmul(J, data.qacc_smooth) - rows.efc_aref)
    if isinstance(w, jax.Array) or np.any(w):  # a plain 0 spares the stages for weights
        w = jnp.where(contact & ~idle, jnp.asarray(w, q.dtype), 0)
    else:
        w = 0.0
    bounds = {}
    if friction.any():
        limit = jnp.where(friction, rows.efc_frictionloss, jnp.inf)
        bounds = dict(lower=jnp.where(friction, -limit, 0), upper=limit)

    # With H = root' root, the product J H^-1 J' is symmetric to the last bit.
    root = cholesky(_mjx.full_m(model, data)) if _mjx.is_sparse(model) else rows.qLD
    half = solve_triangular(root, J.T, trans="T")
    M = matmul(half.T, half) + jnp.diag(1 / rows.efc_D)
    solution = solve(M, q, w, free=equality if equality.any() else None, **bounds)
    fields = {
        "qfrc_constraint": matmul(solution.x, J),
        "qacc": data.qacc_smooth + solve_triangular(root, matmul(half, solution.x)),
        "_impl.efc_force": solution.x,
    }
    return data.tree_replace(fields), solution
