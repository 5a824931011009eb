"""Recover the weights behind an observed solution, by gradient descent through the solver."""

import jax
import jax.numpy as jnp

import wlcp_jax as wlcp

M = jnp.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.3], [0.0, -0.3, 1.5]])
q = jnp.array([-1.0, 0.2, 0.4])
true_w = jnp.array([0.5, 2.0, 0.1])
observed = wlcp.solve(M, q, true_w).x


@jax.jit
@jax.value_and_grad
def loss(log_w):  # logarithms keep the weights positive
    return jnp.sum(jnp.log(wlcp.solve(M, q, jnp.exp(log_w)).x / observed) ** 2)


log_w = jnp.zeros(3)
for step in range(101):
    value, gradient = loss(log_w)
    log_w -= gradient
    if step % 25 == 0:
        print(f"step {step:3d}  loss {value:.1e}  w {jnp.exp(log_w)}")
print("true weights:", true_w)
assert jnp.allclose(jnp.exp(log_w), true_w, rtol=1e-2)
