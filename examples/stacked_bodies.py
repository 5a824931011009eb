"""Differentiate a simulation of three stacked bodies, bouncing on a shaken table, through `lax.scan`.

Each time step solves for contact impulses `x >= 0` and next gaps `s >= 0` with `x * s = w`. A small
`w` softens the contacts, so gradients see a collision coming. Each solve starts from the last.
"""

import jax
import jax.numpy as jnp

import wlcp_jax as wlcp

jax.config.update("jax_enable_x64", True)

DT, STEPS, GRAVITY, FREQUENCY, SOFTNESS = 0.01, 150, 9.81, 15.0, 1e-5
MASSES = jnp.array([3.0, 2.0, 1.0])
GAPS = jnp.eye(3) - jnp.eye(3, k=-1)  # table to first body, then body to body
M = DT * GAPS / MASSES @ GAPS.T


def step(state, table):
    heights, velocities, last = state
    velocities -= DT * GRAVITY
    gaps_without_contact = GAPS @ (heights + DT * velocities - table)
    contact = wlcp.solve(M, gaps_without_contact, SOFTNESS, start=last)
    velocities += GAPS.T @ contact.x / MASSES
    heights += DT * velocities
    return (heights, velocities, (contact.x, contact.s)), (heights, contact)


def mean_height(amplitude):
    """How high the top body flies, on average."""
    table = amplitude * jnp.sin(FREQUENCY * DT * jnp.arange(STEPS))
    start = jnp.array([0.2, 0.3, 0.4]), jnp.zeros(3), (jnp.zeros(3), jnp.zeros(3))
    _, (heights, contacts) = jax.lax.scan(step, start, table)
    return heights[:, -1].mean(), contacts


simulate = jax.jit(jax.value_and_grad(mean_height, has_aux=True))
(height, contacts), slope = simulate(0.1)
contacts.raise_for_status()
difference = (simulate(0.1 + 1e-6)[0][0] - simulate(0.1 - 1e-6)[0][0]) / 2e-6
print(f"mean height of the top body {height:.4f}, with {contacts.iterations.mean():.1f} iterations a step")
print(f"its derivative in the amplitude: {slope:.4f}; by finite differences: {difference:.4f}")
assert jnp.isclose(slope, difference, rtol=1e-2)
