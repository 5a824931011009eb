"""Solve a batch of weighted LCPs that share a matrix, then take a gradient."""

import jax
import jax.numpy as jnp

import wlcp_jax as wlcp

M = jnp.array([[2.0, 1.0], [-1.0, 3.0]])
q = jnp.array([-1.0, 0.5])
W = jax.random.uniform(jax.random.key(0), (1000, 2), minval=0.1)

solution = wlcp.solve(M, q, W)
solution.raise_for_status()
print(solution)
print("first x * s:", solution.x[0] * solution.s[0], "and its weights:", W[0])

gradient = jax.grad(lambda W: wlcp.solve(M, q, W).x.sum())(W)
print("first gradient of sum(x) in w:", gradient[0])
