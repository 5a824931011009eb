"""An LP over a triangle, for a batch of weights that lead from its centre to its optimum."""

import jax
import jax.numpy as jnp

import wlcp_jax as wlcp

jax.config.update("jax_enable_x64", True)

# Maximise x + 2y for x >= 0, y >= 0 and x + y <= 1.
c = jnp.array([-1.0, -2.0])
A = jnp.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
lower, upper = jnp.array([0.0, 0.0, -jnp.inf]), jnp.array([jnp.inf, jnp.inf, 1.0])
weights = jnp.array([100.0, 1.0, 0.1, 0.01, 0.0])

result = wlcp.solve_qp(0, c, A, lower, upper, weights[:, None] * jnp.ones(3))
result.raise_for_status()
for w, x, y in zip(weights, result.x, result.y, strict=True):
    print(f"w = {w:<5g} x = {x.round(4)}  duals = {y.round(4)}")
