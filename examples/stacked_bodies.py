"""Differentiate a simulation of three stacked, bouncing bodies through `lax.scan`.

Each time step solves for contact impulses `x >= 0` and next gaps `s >= 0` with `x * s = w`. A small
`w` softens the contacts, so gradients see a collision coming. Each solve starts from the last.
"""

import jax
import jax.numpy as jnp

import wlcp_jax as wlcp

jax.config.update("jax_enable_x64", True)

DT, STEPS, GRAVITY, SOFTNESS, RESTITUTION = 0.01, 80, 9.81, 1e-5, 0.5
MASSES = jnp.array([3.0, 2.0, 1.0])
GAPS = jnp.eye(3) - jnp.eye(3, k=-1)  # floor to first body, then body to body
M = DT * GAPS / MASSES @ GAPS.T


def step(state, _):
    heights, velocities, last = state
    gaps, closing = GAPS @ heights, jnp.minimum(GAPS @ velocities, 0)
    # Newton's law of impact: what would overlap in this step rebounds by a share of it.
    rebound = RESTITUTION * jax.nn.relu(-(gaps + DT * closing))
    velocities -= DT * GRAVITY
    contact = wlcp.solve(M, gaps + DT * GAPS @ velocities - rebound, SOFTNESS, start=last)
    velocities += GAPS.T @ contact.x / MASSES
    return (heights + DT * velocities, velocities, (contact.x, contact.s)), contact


def top_height(drop):
    """The final height of the top body, if the stack is dropped from `drop`."""
    start = drop + jnp.array([0.0, 0.05, 0.1]), jnp.zeros(3), (jnp.zeros(3), jnp.zeros(3))
    (heights, _, _), contacts = jax.lax.scan(step, start, length=STEPS)
    return heights[-1], contacts


simulate = jax.jit(jax.value_and_grad(top_height, has_aux=True))
(height, contacts), slope = simulate(1.0)
contacts.raise_for_status()
difference = (simulate(1.0 + 1e-6)[0][0] - simulate(1.0 - 1e-6)[0][0]) / 2e-6
print(f"top height {height:.4f}, with {contacts.iterations.mean():.1f} iterations a step")
print(f"its derivative in the drop: {slope:.5f}; by finite differences: {difference:.5f}")
assert jnp.isclose(slope, difference, rtol=1e-2)
