"""MuJoCo's MJX with its constraints solved exactly, and differentiably. Needs the extra `mjx`.

With the mass matrix `H = root' root`, the constraint forces solve a boxed LCP with

    M = GG' + diag(1 / efc_D),        G = J root^-1,        q = J qacc_smooth - efc_aref.

Equality rows are free, friction-loss rows lie within `+-efc_frictionloss`, elliptic contacts lie in
cones, and the rest are non-negative. This file holds every use of MJX's private fields, which lie under
`_impl`.
"""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cholesky

from wlcp_jax._contact.dynamics import constrain
from wlcp_jax._contact.scene import Counts, Hints, Scene
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._entry.conversion import ArrayLike, as_array
from wlcp_jax._results import Solution

try:
    from mujoco import mjx as _mjx
except ImportError as error:
    raise ImportError('wlcp_jax.mjx needs MuJoCo; install the extra: pip install ".[mjx]"') from error

__all__ = ["forward", "step"]

_INTEGRATORS = {_mjx.IntegratorType.EULER: _mjx.euler, _mjx.IntegratorType.IMPLICITFAST: _mjx.implicit}


def forward(model: _mjx.Model, data: _mjx.Data, w: ArrayLike = 0.0) -> tuple[_mjx.Data, Solution]:
    """As `mujoco.mjx.forward`, for one state; batch it with `jax.vmap`.

    The model's choice of solver, iterations and tolerance is not used.

    Args:
        w: a scalar or `(nefc,)`. A positive weight smooths the contacts that are within their margin.
            It is the product of a row's force and acceleration, fades to 0 at the edge of the margin,
            and is ignored on other rows.

    Returns:
        The data, and the `Solution` whose `x`, of shape `(nefc,)`, is `efc_force`. Check its `converged`.
    """
    _check(model, data)
    data = _mjx.sensor_pos(model, _mjx.fwd_position(model, data))
    data = _mjx.sensor_vel(model, _mjx.fwd_velocity(model, data))
    data = _mjx.fwd_acceleration(model, _mjx.fwd_actuation(model, data))
    data, solution = _constrain(model, data, w)
    return _mjx.sensor_acc(model, data), solution


def step(model: _mjx.Model, data: _mjx.Data, w: ArrayLike = 0.0) -> tuple[_mjx.Data, Solution]:
    """As `mujoco.mjx.step`, with the Euler or the implicit-fast integrator. See `forward`."""
    if model.opt.integrator not in _INTEGRATORS:
        name = _mjx.IntegratorType(model.opt.integrator).name
        raise NotImplementedError(f"the {name} integrator is not supported; use Euler or implicitfast")
    data, solution = forward(model, data, w)
    return _INTEGRATORS[model.opt.integrator](model, data), solution


def _check(model: _mjx.Model, data: _mjx.Data) -> None:
    """Raise unless `model` and `data` are one state of MJX's JAX implementation, with supported features."""
    for name, value, kind in ("model", model, _mjx.Model), ("data", data, _mjx.Data):
        if not isinstance(value, kind):
            raise TypeError(
                f"{name} must be an mjx.{kind.__name__}, but is a {type(value).__name__}; see mjx.put_{name}"
            )
        if value.impl != _mjx.Impl.JAX:
            raise NotImplementedError(
                f"MJX's {value.impl.name} implementation is not supported; pass impl='jax' to mjx.put_model "
                "and mjx.make_data, or config_overrides={'impl': 'jax'} to MuJoCo Playground's registry.load"
            )
    if data.qpos.ndim != 1:
        raise ValueError(f"data must hold one state, but qpos has shape {data.qpos.shape}; use jax.vmap")
    if model._impl.ncap:
        raise NotImplementedError("capstan friction on tendons is not supported")


@undisturbed()
def _constrain(model: _mjx.Model, data: _mjx.Data, w: ArrayLike) -> tuple[_mjx.Data, Solution]:
    """Solve for the constraint forces and the acceleration, in place of `mujoco.mjx.solve`.

    The rows of elliptic contacts are scaled to make second-order cones, and the solution is scaled back.
    """
    rows, w = data._impl, as_array("w", w)
    if w.shape not in ((), rows.efc_D.shape):
        raise ValueError(f"w must be a scalar or have shape {rows.efc_D.shape}, but has shape {w.shape}")
    weighted = isinstance(w, Array) or w.any()  # a plain 0 spares the stages for weights
    H = _mjx.full_m(model, data)
    cones, scale = _elliptic_cones(data) if model.opt.cone == _mjx.ConeType.ELLIPTIC else ((), None)
    scene = Scene(
        H=H,
        force=data.qfrc_smooth,
        J=rows.efc_J,
        aim=rows.efc_aref,
        softness=1 / rows.efc_D,
        friction=rows.efc_frictionloss,
        w=jnp.broadcast_to(jnp.asarray(w, H.dtype), rows.efc_D.shape) if weighted else None,
        share=_fade(data) if weighted else None,
    )
    if scale is not None:
        scene = scene._replace(
            J=scale[:, None] * scene.J, aim=scale * scene.aim, softness=scale**2 * scene.softness
        )
    cold = model.opt.disableflags & _mjx.DisableBit.WARMSTART
    root = cholesky(H) if _mjx.is_sparse(model) else rows.qLD
    hints = Hints(root, data.qacc_smooth, start=None if cold else data.qacc_warmstart)
    qacc, qfrc, solution = constrain(Counts(rows.ne, rows.nf, cones), scene, hints)
    if scale is not None:
        solution = replace(solution, x=scale * solution.x, s=solution.s / scale)
    return data.tree_replace({"qacc": qacc, "qfrc_constraint": qfrc, "_impl.efc_force": solution.x}), solution


def _elliptic_cones(data: _mjx.Data) -> tuple[tuple[int, ...], Array | None]:
    """Return the size of each elliptic friction cone, and the unit of each row's force.

    In these units the cones are second-order cones. The unit is the coefficient of friction in a cone's
    friction rows, and 1 in every other row; it is `None` if there are no cones. MJX puts the cones after all
    other rows.
    """
    contacts, has_friction = data._impl.contact, np.flatnonzero(data._impl.contact.dim > 1)
    if not len(has_friction):
        return (), None
    sizes = contacts.dim[has_friction]
    units = jnp.pad(contacts.friction[has_friction], ((0, 0), (1, 0)), constant_values=1)
    units = units[np.nonzero(np.arange(units.shape[1]) < sizes[:, None])]
    return tuple(sizes.tolist()), jnp.pad(units, (len(data._impl.efc_D) - len(units), 0), constant_values=1)


def _fade(data: _mjx.Data) -> Array:
    """Return the share of the weight that each row gets, with shape `(nefc,)`.

    It is 0 at the edge of a contact's margin, so that no force jumps there. It rises as `3t^2 - 2t^3`, and is
    1 from a depth of the contact's `solimp` width on. It is 0 in the rows before the contacts.
    """
    rows, contacts = data._impl, data._impl.contact
    if not len(contacts.efc_address):
        return jnp.zeros_like(rows.efc_D)
    owner = np.searchsorted(contacts.efc_address, range(len(rows.efc_D)), "right") - 1
    depth, width = (contacts.includemargin - contacts.dist)[owner], contacts.solimp[owner, 2]
    within = (owner >= 0) & (depth > 0)
    fading = within & (depth < width)
    t = jnp.where(fading, depth, within.astype(depth.dtype)) / jnp.where(fading, width, 1)
    return t * t * (3 - 2 * t)
