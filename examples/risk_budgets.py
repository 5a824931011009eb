"""A portfolio in which each asset bears a given share of the risk, and how it answers those shares.

Asset `i` contributes `x[i] * (Mx)[i]` to the variance, for the covariance `M`. So the budgets are the
weights of a WLCP with `q = 0`. A factor model's covariance is a `LowRank`.
"""

import jax
import jax.numpy as jnp
import numpy as np

import wlcp_jax as wlcp

jax.config.update("jax_enable_x64", True)

assets, factors, rng = 2000, 20, np.random.default_rng(0)
loadings = 0.03 * rng.standard_normal((assets, factors)) + 0.15 * (np.arange(factors) == 0)
specific = rng.uniform(0.1, 0.4, assets) ** 2
returns = rng.normal(0.05, 0.02, assets)


def portfolio(budgets):
    x = wlcp.solve(wlcp.LowRank(loadings, specific), jnp.zeros(assets), budgets).x
    return x / x.sum()


budgets = jnp.full(assets, 1 / assets)
x = portfolio(budgets)
risks = x * (loadings @ (x @ loadings) + specific * x)
assert jnp.allclose(risks / risks.sum(), budgets, rtol=1e-6, atol=0)

gain = jax.grad(lambda budgets: returns @ portfolio(budgets))(budgets)
assert abs(gain @ budgets) < 1e-9  # only the ratios of the budgets matter
print(f"return {returns @ x:.2%}, volatility {jnp.sqrt(risks.sum()):.2%}")
print(f"more budget for asset {gain.argmax()} raises the return most")
