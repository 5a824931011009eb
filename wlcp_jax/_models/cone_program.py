"""A QP of which some rows lie in second-order cones, for `wlcp_jax.cvxpy`:

    minimise x'Px / 2 + c'x        for b - Ax in the cones.

Its optimality conditions are a problem for `solve_cones` in `x` and the duals, with `M = [[P, A'], [-A, 0]]`.
"""

from dataclasses import field, replace
from typing import SupportsIndex

import jax.numpy as jnp
import numpy as np
from jax import Array

from wlcp_jax._arrays import PyTree, finite_or_zero, matmul
from wlcp_jax._cones.points import Point
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._entry.call import call
from wlcp_jax._entry.conversion import ArrayLike
from wlcp_jax._entry.inputs import Inputs
from wlcp_jax._entry.options import Methods, read_options
from wlcp_jax._models import rows
from wlcp_jax._models.common import constant_unless, read_bounds
from wlcp_jax._models.cones import ConeModel
from wlcp_jax._models.matrices import for_cones, read_matrix
from wlcp_jax._models.qp import QPSolution, status_of
from wlcp_jax._problem.task import Formulation, Objective, Outcome, Task
from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._status import is_usable
from wlcp_jax._systems.layout import Layout


@undisturbed()
def solve_cone_program(
    M: ArrayLike,
    q: Array,
    w: ArrayLike,
    bounds: tuple[Array, Array] | np.ndarray,
    layout: Layout,
    variables: int,
    *,
    method: Methods = None,
    start: QPSolution | None = None,
    tol: ArrayLike | None = None,
    max_iter: SupportsIndex | None = None,
) -> QPSolution:
    """Solve a cone program, given its optimality conditions in the variables `(x, y)`.

    Args:
        M, q: `[[P, A'], [-A, 0]]` and `[c, b]`.
        w: the weights.
        bounds: the lower and upper bounds on `(x, y)`. They count for `x` and for the duals of scalar rows.
            If each of those is either `>= 0` or free, this may be a mask of the free ones, which is faster.
        layout: the cones of `(x, y)`, in which every scalar is a cone of size 1.
        variables: the length of `x`.
        method, start, tol, max_iter: as for `solve_qp`.
    """
    free, (lower, upper) = (None, bounds) if isinstance(bounds, tuple) else (bounds, (None, None))
    inputs = Inputs(("M",), M=M, q=q, w=w, lower=lower, upper=upper)
    matrix = for_cones(read_matrix(inputs), layout)
    inputs.lengths |= {"variables": variables, "rows": inputs.lengths["n"] - variables}
    model = _ConeProgram(
        M=matrix,
        q=inputs.read("q", "n"),
        w=inputs.read("w", "n", scalar=True),
        bounds=read_bounds(inputs) if free is None else None,
        free=inputs.mask("free", free, "n"),
        start=inputs.start(start, QPSolution, {"x": ("variables",), "y": ("rows",)}),
        options=read_options(method, tol, max_iter, inputs.dtype),
        layout=layout,
        variables=variables,
    )
    return call(model)


@struct
class _Conditions(Formulation):
    """Tells the core that the task is the optimality conditions of a program, with `x` before the duals."""

    variables: int = field(metadata=STATIC)
    """The length of `x`."""

    names = None, None

    def primal_variables(self, task: Task) -> Array:
        return jnp.arange(task.q.shape[1])[None] < self.variables

    def objective(self, task: Task, x: Array) -> Objective:
        primal = self.primal_variables(task)
        return Objective(primal, jnp.where(primal, task.matrix.apply(jnp.where(primal, x, 0)), 0))

    def parts_of_ray(self, task: Task, ray: Array) -> list[Array]:
        """Split a ray into its duals, which may prove infeasibility, and its `x`, which may descend."""
        primal = self.primal_variables(task)
        return [jnp.where(primal, 0, ray), jnp.where(primal, ray, 0)]


@struct
class _ConeProgram(ConeModel):
    """A `ConeModel` whose start and result are those of a QP: the variables `x` and the duals `y`."""

    variables: int = field(metadata=STATIC)

    def pose(self) -> Task:
        """Pose the conditions, and complete a start `(x, y)` with its slacks. All zeros stay a cold start."""
        task = ConeModel.pose(replace(self, start=None))._replace(formulation=_Conditions(self.variables))
        if self.start is None:
            return task
        v = jnp.concatenate(self.start)
        s = jnp.where(v.any() & task.domain.is_bounded, task.system.apply(v) + task.q, 0)
        return task._replace(start=Point(v, s))

    def read(self, task: Task, out: Outcome) -> PyTree:
        status, is_x = status_of(out), jnp.arange(len(out.x)) < self.variables
        system, q = constant_unless(is_usable(status), (task.system, task.q))
        (x, y), (ray, certificate) = (jnp.split(v, [self.variables]) for v in (out.x, out.certificate))
        primal = jnp.where(is_x, out.x, 0)
        objective = matmul(primal, system.apply(primal) / 2 + q) + rows.cost_of_constraints(
            task, Point(out.x, out.s), is_x
        )
        fields = out._replace(status=status).common()
        return QPSolution(
            **fields, x=x, y=y, objective=finite_or_zero(objective), certificate=certificate, ray=ray
        )
