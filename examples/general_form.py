"""A linear program's primal and dual together, in Potra's form `Px + Qs + Ry = a`, `x * s = w`."""

import jax
import jax.numpy as jnp

import wlcp_jax as wlcp

jax.config.update("jax_enable_x64", True)

# Minimise c'x for Ax = b and x >= 0. The dual equations are s + A'y = c.
A, b, c = jnp.array([[1.0, 1.0, 1.0]]), jnp.array([1.0]), jnp.array([3.0, 1.0, 2.0])
P = jnp.vstack([A, jnp.zeros((3, 3))])
Q = jnp.vstack([jnp.zeros((1, 3)), jnp.eye(3)])
R = jnp.vstack([jnp.zeros((1, 1)), A.T])

for w in (0.5, 0.0):
    result = wlcp.solve_general(P, Q, R, jnp.concatenate([b, c]), w)
    result.raise_for_status()
    print(f"w = {w}:", result)
