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


class _BicgState(NamedTuple):
    """The vectors of BiCG. The *shadow* ones belong to the iteration with the transposed matrix."""

    z: Array
    residual: Array
    direction: Array
    shadow_residual: Array
    shadow_direction: Array
    rho: Array
    """The inner product of the two residuals. The method breaks down if it is zero."""
    steps: Array
    definite: Array


class KrylovResult(NamedTuple):
    """The last iterate `z`, and whether its residual met the tolerance."""

    z: Array
    converged: Array
    definite: Array
    """For a symmetric matrix, whether every direction had positive curvature."""


def bicg(
    apply: Operator, apply_transposed: Operator, symmetric: Array, r: Array, tol: float, max_steps: int
) -> KrylovResult:
    """Solve `K z = r` to a relative residual of `tol`, where `apply` multiplies by the preconditioned `K`.

    If `symmetric` is true, the products with the transpose are skipped.
    """
    size = jnp.max(jnp.abs(r))
    r = divide(r, size)
    goal = tol**2 * jnp.sum(r * r)

    def unfinished(state: _BicgState) -> Array:
        return (jnp.sum(state.residual**2) > goal) & (state.rho != 0) & (state.steps < max_steps)

    def step(state: _BicgState) -> _BicgState:
        image = apply(state.direction)
        curvature = jnp.sum(state.shadow_direction * image)
        alpha = divide(state.rho, curvature)
        residual = state.residual - alpha * image
        shadow = lax.cond(
            symmetric,
            lambda: residual,
            lambda: state.shadow_residual - alpha * apply_transposed(state.shadow_direction),
        )
        rho = jnp.sum(shadow * residual)
        beta = rho / state.rho
        return _BicgState(
            z=state.z + alpha * state.direction,
            residual=residual,
            direction=residual + beta * state.direction,
            shadow_residual=shadow,
            shadow_direction=shadow + beta * state.shadow_direction,
            rho=rho,
            steps=state.steps + 1,
            definite=state.definite & (curvature > 0),
        )

    start = _BicgState(
        z=jnp.zeros_like(r),
        residual=r,
        direction=r,
        shadow_residual=r,
        shadow_direction=r,
        rho=jnp.sum(r * r),
        steps=jnp.zeros_like(size, jnp.int32),
        definite=jnp.ones_like(size, bool),
    )
    last = lax.while_loop(unfinished, step, start)
    return KrylovResult(z=size * last.z, converged=jnp.sum(last.residual**2) <= goal, definite=last.definite)
