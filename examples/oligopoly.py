"""Fit the elasticity of demand in an oligopoly to its firms' outputs, observed at several market sizes."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import wlcp_jax as wlcp

TRUE_ELASTICITY = 1.5
unit_costs, sizes = jnp.array([1.0, 2.0, 3.0, 5.0]), jnp.linspace(20, 400, 20)


def marginal_loss(outputs, elasticity, size):
    """Each firm's marginal cost less its marginal revenue. A firm for which that is positive at 0 stays
    shut."""
    total = outputs.sum()
    price = (size / total) ** (1 / elasticity)
    return unit_costs + 0.2 * outputs - price * (1 - outputs / (elasticity * total))


def equilibria(elasticity):
    return jax.vmap(lambda size: wlcp.solve_nonlinear(marginal_loss, jnp.ones(4), (elasticity, size)).x)(
        sizes
    )


@jax.jit
def with_slopes(elasticity):
    return jax.jvp(equilibria, (elasticity,), (jnp.ones_like(elasticity),))


noise = 1 + 0.03 * jax.random.normal(jax.random.key(0), (20, 4))
observed, elasticity = noise * with_slopes(jnp.array(TRUE_ELASTICITY))[0], jnp.array(1.0)
for _ in range(8):  # steps of Gauss and Newton
    predicted, slopes = with_slopes(elasticity)
    elasticity += jnp.vdot(slopes, observed - predicted) / jnp.vdot(slopes, slopes)
print(f"the elasticity is {elasticity:.3f}, and the truth is {TRUE_ELASTICITY}")
assert abs(elasticity - TRUE_ELASTICITY) < 0.05

figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
axes.plot(sizes, observed, "k.")
axes.plot(sizes, predicted, label=[f"unit cost {cost:.0f}" for cost in unit_costs])
axes.set(xlabel="size of the market", ylabel="output", title=f"fitted elasticity {elasticity:.2f}")
axes.legend()
figure.savefig("oligopoly.png", dpi=90)
