"""Learn a coefficient of friction from the track of a puck, which sticks and slides as a push turns."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import wlcp_jax as wlcp

STEP, GRAVITY, TRUE_MU = 0.05, 9.81, 0.4
times = STEP * jnp.arange(80)
strength = 6 * jnp.sin(1.6 * times) ** 2
pushes = jnp.stack([-GRAVITY + 0 * times, strength * jnp.cos(times), strength * jnp.sin(times)], axis=1)


def velocities(mu):
    """The puck has unit mass, so its next velocity is the free one plus the contact's impulse."""

    def step(velocity, push):
        following = wlcp.solve_friction(jnp.eye(3), velocity + STEP * push, mu[None]).s
        return following, following[1:]

    return jax.lax.scan(step, jnp.zeros(3), pushes)[1]


@jax.jit
def with_slopes(mu):
    return jax.jvp(velocities, (mu,), (jnp.ones_like(mu),))


observed = with_slopes(jnp.array(TRUE_MU))[0] + 0.02 * jax.random.normal(jax.random.key(0), (80, 2))
mu, speeds = jnp.array(0.2), {}
for _ in range(8):  # steps of Gauss and Newton
    predicted, slopes = with_slopes(mu)
    speeds[float(mu)] = jnp.linalg.norm(predicted, axis=1)
    mu += jnp.vdot(slopes, observed - predicted) / jnp.vdot(slopes, slopes)
print(f"mu is {mu:.3f}, and the truth is {TRUE_MU}")
assert abs(mu - TRUE_MU) < 0.01

figure, axes = plt.subplots(figsize=(6, 3.2), layout="constrained")
axes.plot(times, jnp.linalg.norm(observed, axis=1), "k.", label="observed")
for guess in (*list(speeds)[:2], list(speeds)[-1]):
    axes.plot(times, speeds[guess], label=f"mu = {guess:.3f}")
axes.set(xlabel="seconds", ylabel="speed")
axes.legend()
figure.savefig("friction.png", dpi=90)
