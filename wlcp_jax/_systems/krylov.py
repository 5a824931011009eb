"""Preconditioned biconjugate gradients.

`jax.scipy.sparse.linalg` does not serve: its solvers fail under `shard_map`, and BiCGSTAB breaks
down on the nearly skew matrices that are common here. BiCG handles those, and on a symmetric
matrix it is CG.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide

Operator = Callable[[Array], Array]


class _State(NamedTuple):
    z: Array
    residual: Array
    direction: Array
    shadow_residual: Array
    shadow_direction: Array
    rho: Array
    steps: Array


def bicg(
    apply: Operator, apply_transposed: Operator, symmetric: Array, r: Array, tol: float, max_steps: int
) -> Array:
    """Solve `K z = r` to a relative residual of `tol`."""
    size = jnp.max(jnp.abs(r))
    r = divide(r, size)
    goal = tol**2 * jnp.sum(r * r)

    def unfinished(state: _State) -> Array:
        return (jnp.sum(state.residual**2) > goal) & (state.rho != 0) & (state.steps < max_steps)

    def step(state: _State) -> _State:
        image = apply(state.direction)
        alpha = divide(state.rho, jnp.sum(state.shadow_direction * image))
        residual = state.residual - alpha * image
        shadow = lax.cond(
            symmetric,
            lambda: residual,
            lambda: state.shadow_residual - alpha * apply_transposed(state.shadow_direction),
        )
        rho = jnp.sum(shadow * residual)
        beta = rho / state.rho
        return _State(
            state.z + alpha * state.direction,
            residual,
            residual + beta * state.direction,
            shadow,
            shadow + beta * state.shadow_direction,
            rho,
            state.steps + 1,
        )

    start = _State(jnp.zeros_like(r), r, r, r, r, jnp.sum(r * r), jnp.zeros_like(size, jnp.int32))
    return size * lax.while_loop(unfinished, step, start).z
