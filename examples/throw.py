"""Aim a bouncing ball at a target, by gradient descent through its bounces. Needs the extras mjx and plot."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import mujoco
from mujoco import mjx

import wlcp_jax.mjx

jax.config.update("jax_enable_x64", True)

# The contact firms up gradually with depth. One that starts at full strength makes the miss jump.
ball = mujoco.MjModel.from_xml_string("""
<mujoco>
  <option timestep="0.002"/>
  <default><geom solref="-2000 -6" solimp="0.001 0.95 0.05" friction="0.1"/></default>
  <worldbody>
    <geom type="plane" size="10 10 1"/>
    <body pos="0 0 1">
      <joint type="slide" axis="1 0 0"/>
      <joint type="slide" axis="0 0 1"/>
      <geom type="sphere" size="0.1"/>
    </body>
  </worldbody>
</mujoco>""")
model, at_rest = mjx.put_model(ball), mjx.make_data(ball)
START, TARGET, STEPS = jnp.array([0.0, 1.0]), jnp.array([3.0, 0.5]), 800


def miss(velocity):
    """The squared distance from the target after 1.6 seconds, the path, and whether every step was solved."""

    def advance(data, _):
        data, solution = wlcp_jax.mjx.step(model, data)
        return data, (START + data.qpos, solution.converged)

    _, (path, solved) = jax.lax.scan(advance, at_rest.replace(qvel=velocity), length=STEPS)
    return jnp.sum((path[-1] - TARGET) ** 2), (path, solved.all())


evaluate = jax.jit(jax.value_and_grad(miss, has_aux=True))
velocity, rate = jnp.array([1.5, -2.0]), 0.1
(loss, (before, _)), gradient = evaluate(velocity)
after = before
for _ in range(60):
    (trial, (path, solved)), slope = evaluate(velocity - rate * gradient)
    assert solved
    if trial < loss:
        velocity, loss, gradient, after, rate = velocity - rate * gradient, trial, slope, path, 1.5 * rate
    else:
        rate /= 3
print(f"throw at {velocity.round(3)} m/s to miss by {1000 * loss**0.5:.1f} mm")
assert loss < 0.02**2

figure, ax = plt.subplots(figsize=(7, 2.8), layout="constrained")
ax.plot(*before.T, "--", color="grey", label="before")
ax.plot(*after.T, label="after")
ax.plot(*TARGET, "r*", markersize=12, label="target")
ax.set(xlabel="x (m)", ylabel="height (m)", ylim=(0, None), aspect="equal")
figure.legend(loc="outside right center")
figure.savefig("throw.png", dpi=110)
