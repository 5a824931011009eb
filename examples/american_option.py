"""The price of an American put, and its sensitivities, by implicit time steps on a grid.

Each step is an LCP in the value above the payoff: either the pricing equation holds, or the option
is exercised. Its matrix is tridiagonal, and its entries depend on the volatility and the rate.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO

import wlcp_jax as wlcp

jax.config.update("jax_enable_x64", True)

POINTS, STEPS, STRIKE, YEARS = 1001, 400, 40.0, 1.0
log_price, h = np.linspace(np.log(STRIKE) - 1.5, np.log(STRIKE) + 1.5, POINTS, retstep=True)
payoff = np.maximum(STRIKE - np.exp(log_price), 0)

# Indices made outside any transformation keep the pattern known, so that it is factored directly.
inner = np.arange(1, POINTS - 1)
rows, columns = np.r_[0, POINTS - 1, inner, inner, inner], np.r_[0, POINTS - 1, inner - 1, inner, inner + 1]
indices = jnp.asarray(np.stack([rows, columns], axis=1))


def price(spot, volatility, rate):
    dt = YEARS / STEPS
    spread, drift = dt * volatility**2 / (2 * h**2), dt * (rate - volatility**2 / 2) / (2 * h)
    stencil = jnp.array([drift - spread, 1 + 2 * spread + dt * rate, -drift - spread])
    M = BCOO(
        (jnp.concatenate([jnp.ones(2), jnp.repeat(stencil, POINTS - 2)]), indices), shape=(POINTS, POINTS)
    )
    carry_cost = M @ payoff - payoff

    def step_back(last, _):
        solution = wlcp.solve(M, carry_cost - last[0], start=last)
        return (solution.x, solution.s), solution.converged

    (premium, _), solved = jax.lax.scan(step_back, (jnp.zeros(POINTS),) * 2, length=STEPS)
    return jnp.interp(jnp.log(spot), log_price, payoff + premium), solved.all()


(value, solved), (delta, vega, rho) = jax.jit(jax.value_and_grad(price, (0, 1, 2), has_aux=True))(
    36.0, 0.2, 0.06
)
print(f"price {value:.4f}, delta {delta:.4f}, vega {vega:.3f}, rho {rho:.3f}")


def by_tree(spot, volatility, rate, steps=4000):
    """The same price from a binomial tree, as a check."""
    up, growth = np.exp(volatility * (YEARS / steps) ** 0.5), np.exp(rate * YEARS / steps)
    chance, values = (growth - 1 / up) / (up - 1 / up), np.zeros(steps + 2)
    for k in range(steps, -1, -1):
        held = (chance * values[1:] + (1 - chance) * values[:-1]) / growth
        values = np.maximum(held, STRIKE - spot * up ** np.arange(-k, k + 1, 2))
    return values[0]


assert solved and abs(value - by_tree(36, 0.2, 0.06)) < 5e-3
assert abs(vega - (by_tree(36, 0.21, 0.06) - by_tree(36, 0.19, 0.06)) / 0.02) < 0.1
