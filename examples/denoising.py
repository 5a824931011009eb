"""Learn how strongly to denoise, through a CVXPY model of total variation. Needs the extra `cvxpy`."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import wlcp_jax.cvxpy

x, y, strength = cp.Variable(20), cp.Parameter(20), cp.Parameter(nonneg=True)
problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y) + strength * cp.tv(x)))
denoise = wlcp_jax.cvxpy.layer(problem, [y, strength], [x])

rng = np.random.default_rng(0)
clean = np.repeat(rng.standard_normal((64, 2)), 10, axis=1)  # 64 signals, with one jump each
noisy = clean + 0.3 * rng.standard_normal(clean.shape)


@jax.value_and_grad
def loss(log_strength):
    (denoised,), _ = denoise(noisy, jnp.exp(log_strength))
    return jnp.mean((denoised - clean) ** 2)


log_strength, errors = jnp.log(0.05), []
for _ in range(30):
    error, slope = loss(log_strength)
    log_strength, errors = log_strength - 20 * slope, [*errors, error]
print(f"at a strength of {jnp.exp(log_strength):.2f} the error is {errors[-1]:.3f}; it was {errors[0]:.3f}")
assert errors[-1] < errors[0] / 2
