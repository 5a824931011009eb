"""The formulation of a task that is the optimality conditions of a QP."""

from dataclasses import field

import jax.numpy as jnp
from jax import Array

from wlcp_jax._problem.certificates import exactness
from wlcp_jax._problem.task import Formulation, Objective, Task
from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._systems.kkt import KKT


@struct
class Program(Formulation):
    """A QP as a task, whose variables are `x` and a dual for each side of each row; see `KKT`."""

    has_bounds: bool = field(default=False, metadata=STATIC)
    """Whether `x` may have bounds."""
    has_soft_rows: bool = field(default=False, metadata=STATIC)
    """Whether the duals may have upper bounds, which are the rows' penalties."""

    names = None, None

    def primal_variables(self, task: Task) -> Array:
        index = jnp.arange(task.q.shape[1])[None]
        return index < task.system_as(KKT).unpack(index)[0].size

    def objective(self, task: Task, x: Array) -> Objective:
        system = task.system_as(KKT)
        Px = system.P.stack().apply(system.unpack(x)[0])
        return Objective(self.primal_variables(task), jnp.pad(Px, ((0, 0), (0, x.shape[1] - Px.shape[1]))))

    def parts_of_ray(self, task: Task, ray: Array) -> list[Array]:
        """Split a ray into two candidates for a certificate.

        Its duals alone may prove that the QP is infeasible, and its `x` alone may be a ray of descent.
        """
        system = task.system_as(KKT)
        x, lower, upper = system.unpack(ray)
        lower, upper = system.has_lower * lower, system.has_upper * upper
        # Both sides of one row cancel, and the user sees only their difference, which may be noise.
        both = jnp.maximum(jnp.minimum(lower, upper), 0)
        sides = (jnp.where(jnp.abs(v - both) <= exactness(x) * both, 0, v - both) for v in (lower, upper))
        return [jnp.concatenate([0 * x, *sides], axis=1), jnp.where(self.primal_variables(task), ray, 0)]
