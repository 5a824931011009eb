"""The paper's example, traced and drawn. Writes central_path.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import wlcp_jax as wlcp
from wlcp_jax import plot

jax.config.update("jax_enable_x64", True)

L = jnp.array([[5.0, 0, 0, 0], [1, 3, 0, 0], [9, -4, 1, 0], [-2, 1, 7, 3]])
M, w = L @ L.T, jnp.array([0.5, 1, 15, 0.3])
trace = wlcp.trace(M, 1 - M.sum(axis=1), w, method=wlcp.FullNewtonTheta(0.5))
print(trace)

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")
plot.convergence(trace, left)
plot.central_path(trace, right)
figure.savefig("central_path.png", dpi=110)
print("wrote central_path.png")
