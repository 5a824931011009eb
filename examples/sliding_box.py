"""A box slides to rest under Coulomb friction, by the time steps of Stewart and Trinkle (1996).

The unknowns of a step are the normal impulse, the friction impulses to the right and to the left, and
the sliding speed. The matrix is not monotone, but Lemke's method is sure to solve it.
"""

import jax
import jax.numpy as jnp

import wlcp_jax as wlcp

MASS, FRICTION, GRAVITY, DT, SPEED = 2.0, 0.4, 9.81, 0.001, 3.0

J = jnp.array([[0.0, 1], [1, 0], [-1, 0]])  # from the velocity, to its parts along the three impulses
M = jnp.block([[J @ J.T / MASS, jnp.array([[0.0], [1], [1]])], [jnp.array([[FRICTION, -1, -1, 0]])]])


def step(velocity, _):
    unhindered = velocity + DT * jnp.array([0, -GRAVITY])
    solution = wlcp.solve(M, jnp.append(J @ unhindered, 0))
    velocity = unhindered + solution.x[:3] @ J / MASS
    return velocity, (velocity[0], solution.converged)


_, (speeds, solved) = jax.lax.scan(step, jnp.array([SPEED, 0]), length=1000)
distance, exact = DT * speeds.sum(), SPEED**2 / (2 * FRICTION * GRAVITY)
print(f"the box stops after {distance:.3f} m; v^2 / (2 mu g) is {exact:.3f} m")
assert solved.all() and abs(distance - exact) < SPEED * DT
