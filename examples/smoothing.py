"""How a small weight smooths the kink of a contact. Writes smoothing.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import wlcp_jax as wlcp

gaps = jnp.linspace(-1, 1, 400)
weights = jnp.array([0.0, 0.001, 0.01, 0.05])


def impulse(gap, w):
    """The impulse that stops a unit mass from ending the step at a negative `gap`."""
    return wlcp.solve(jnp.eye(1), gap[None], w).x[0]


values, slopes = jax.vmap(jax.vmap(jax.value_and_grad(impulse), (0, None)), (None, 0))(gaps, weights)

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
for w, value, slope in zip(weights, values, slopes, strict=True):
    left.plot(gaps, value, label=f"w = {w:.3g}")
    right.plot(gaps, slope)
left.set(xlabel="gap q", ylabel="impulse x")
right.set(xlabel="gap q", ylabel="dx / dq")
left.legend()
figure.savefig("smoothing.png", dpi=110)
print("wrote smoothing.png")
