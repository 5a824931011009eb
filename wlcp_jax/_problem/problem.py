"""A chunk of problems in scaled units, as the methods and the shortcuts see it."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, every, per_problem, while_loop
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._problem.task import Task
from wlcp_jax._systems.refinement import REGULARISATION
from wlcp_jax._systems.system import Solver, Stack


@dataclass(frozen=True)
class Problem:
    """A chunk of tasks with their equilibration. Vectors are `(batch, n)` and numbers `(batch, 1)`.

    The user's `x` is `data_norm * scale_factors * x`, and the user's `s` is `data_norm / scale_factors * s`.
    `task`, `matrix` and `magnitudes` are in the user's units, and all else is scaled.
    """

    task: Task
    matrix: Stack
    magnitudes: Stack
    """`|M|`."""
    scale_factors: Array
    data_norm: Array
    balanced: Array
    """Whether the scale factors make the rows of `M` comparable with each other."""
    q: Array
    w: Array
    domain: Interval

    @property
    def tol(self) -> Array:
        return self.task.tol

    def apply(self, x: Array) -> Array:
        """The scaled product `Mx`, for `(batch, n)` or `(k, batch, n)` vectors."""
        return self._scaled_product(self.matrix, x)

    def apply_magnitudes(self, x: Array) -> Array:
        """The scaled product `|M| x`, for `(batch, n)` or `(k, batch, n)` vectors."""
        return self._scaled_product(self.magnitudes, x)

    def _scaled_product(self, matrix: Stack, x: Array) -> Array:
        factors = self.scale_factors if x.ndim == 2 else self.scale_factors[None]
        return factors * matrix.apply(factors * x)

    def image(self, x: Array) -> Array:
        """`Mx + q`, or `F(x)` if the problem is not linear."""
        if self.task.formulation.is_linear:
            return self.apply(x) + self.q
        image = self.task.formulation.image(self.task, self.within_bounds(x))
        return self.scale_factors * image / self.data_norm

    def at_answer(self, x: Array) -> "Problem":
        """The linear problem by which an answer is tested. `x` is in the user's units."""
        if self.task.formulation.is_linear:
            return self
        task = self.task.formulation.linearised(self.task, x, is_answer=True)
        q = self.scale_factors * task.q / self.data_norm
        return replace(self, task=task, matrix=task.matrix, magnitudes=task.matrix.entrywise(jnp.abs), q=q)

    def within_bounds(self, x: Array) -> Array:
        """Convert a scaled `x` to the user's units, and clip it so that rounding cannot break a bound."""
        return self.task.domain.clip(x * self.data_norm * self.scale_factors)

    def s_is_larger(self, point: Point) -> Array:
        """Where the dual of the nearer bound is at least its slack, so that `s` is the one to keep."""
        bound = self.domain.nearer_bound(point.x)
        return bound.sign * point.s >= bound.slack(point.x)

    def reach(self, marked: Array, sought: Array, sizes: Array, threshold: Array | float) -> Array:
        """Extend the mask `marked` through the entries of `M`, as a search of its graph does.

        A variable is marked once the terms `|M[i, k]| * sizes[k]` of marked ones in its row add up to more
        than its `threshold`. The search ends when no more can be marked, or all the `sought` ones are. `M` is
        in the user's units here.
        """

        def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            old = carry[0]
            new = old | (self.magnitudes.apply(jnp.where(old, sizes, 0)) > threshold)
            return new, ~every(new == old) & ~every(new | ~sought)

        return while_loop(
            lambda carry: carry[1], step, (marked, per_problem(sizes, True, bool)), sizes.dtype
        )[0]

    def residual(self, x: Array, s: Array) -> Array:
        """The scaled residual `Mx + q - s`, with 0 in the rows of fixed variables."""
        return self.domain.unless_fixed(self.apply(x) + self.q - s)

    def factor(self, d: Array) -> Solver:
        """A solver for `M + diag(d)`, regularised so that it exists for any `d >= 0`."""
        return self.matrix.factor(d + REGULARISATION * epsilon(d), self.scale_factors)

    def to_scaled(self, point: Point) -> Point:
        factors, norm = self.scale_factors, self.data_norm
        return Point(point.x / factors / norm, point.s * factors / norm)

    def to_user(self, point: Point) -> Point:
        factors, norm = self.scale_factors, self.data_norm
        return Point(point.x * norm * factors, point.s * norm / factors)

    def to_answer(self, point: Point, s_leads: Array) -> Point:
        """The complementary pair in the user's units that a scaled point stands for.

        It keeps `s` where `s_leads`, and elsewhere `x`. An unweighted `s` is then as near to `Mx + q` as its
        bounds allow, since it is tied to nothing else.
        """
        task = self.task
        x, s = task.domain.project_complementary(self.to_user(point), task.w, s_leads)
        nearest = task.domain.clip_to_normal_cone(x, task.formulation.image(task, x))
        return Point(x, jnp.where(task.w > 0, s, nearest))
