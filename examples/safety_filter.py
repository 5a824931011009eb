"""Train a policy through a safety filter: a QP at each step keeps a robot from three obstacles.

In a wind the barriers may ask for more than the motors have, so those rows are soft. The limits on speed are
not.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt

import wlcp_jax as wlcp

centres, radius = jnp.array([[-0.6, 0.1], [0.8, 0.8], [0.8, -0.6]]), 0.5
starts, goal, dt = (
    jnp.stack([jnp.full(16, -2.0), jnp.linspace(-1, 1, 16)], axis=1),
    jnp.array([2.0, 0.0]),
    0.15,
)
grid = jnp.mgrid[-2:3, -2:3].reshape(2, -1).T  # the policy adds a velocity near each of these points
wind = jnp.array([0.0, 0.1])


def step(policy, position):
    wish = (
        jnp.tanh(goal - position) * 0.6 + jnp.exp(-jnp.sum((position[:, None] - grid) ** 2, axis=-1)) @ policy
    )
    offsets = position[:, None] - centres
    distances = jnp.linalg.norm(offsets, axis=-1)
    # The speed towards each obstacle is at most three times the room that is left.
    normals, least = offsets / distances[..., None], -3 * (distances - radius) - offsets @ wind / distances
    result = wlcp.solve_qp(1.0, -wish, normals, least, penalty=50.0, bounds=(-1.0, 1.0), method=wlcp.Lemke())
    return position + dt * (result.x + wind), position


def loss(policy):
    _, path = jax.lax.scan(lambda position, _: step(policy, position), starts, length=50)
    return jnp.mean(jnp.sum((path[25:] - goal) ** 2, axis=-1)), path


gradient = jax.jit(jax.value_and_grad(loss, has_aux=True))
policy, runs = jnp.zeros(grid.shape), []
for _ in range(150):
    run, slope = gradient(policy)
    policy -= 0.2 * slope / jnp.linalg.norm(slope)
    runs.append(run)
first, best = runs[0], min(runs, key=lambda run: run[0])
print(f"The loss fell from {first[0]:.2f} to {best[0]:.2f}.")
assert best[0] < first[0] / 2

figure, panels = plt.subplots(1, 2, figsize=(9, 3.2), sharey=True, layout="constrained")
for axes, (_, path), title in zip(panels, (first, best), ("before training", "after"), strict=True):
    for centre in centres:
        axes.add_patch(plt.Circle(centre, radius, color="0.8"))
    axes.plot(path[..., 0], path[..., 1], color="C0", linewidth=1)
    axes.plot(*goal, "C1*", markersize=12)
    axes.set(title=title, aspect="equal")
figure.savefig("safety_filter.png", dpi=90)
