"""How the prices of a Fisher market answer one buyer's budget. Writes market.png."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import wlcp_jax as wlcp

jax.config.update("jax_enable_x64", True)

goods = ["bread", "cheese", "wine"]
utilities = jnp.array([[4.0, 2.0, 1.0], [1.0, 3.0, 2.0], [1.0, 1.0, 5.0]])
first_budget = jnp.linspace(0.02, 6, 200)


def prices(budget):
    return wlcp.fisher_market(utilities, jnp.array([budget, 1.0, 2.0])).prices


values, slopes = jax.vmap(lambda budget: jax.jvp(prices, (budget,), (1.0,)))(first_budget)
assert jnp.allclose(slopes.sum(axis=1), 1)  # each extra coin is spent on something

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3), layout="constrained")
left.plot(first_budget, values, label=goods)
right.plot(first_budget, slopes)
left.set(xlabel="budget of the buyer who likes bread", ylabel="price")
right.set(xlabel="budget of the buyer who likes bread", ylabel="d price / d budget")
left.legend()
figure.savefig("market.png", dpi=110)
print("wrote market.png")
