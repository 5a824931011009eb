"""Contact with Coulomb friction.

A friction cone, `norm(x[1:]) <= mu x[0]`, becomes a second-order cone when its tangential forces are divided
by `mu`, and its tangential velocities multiplied by it.
"""

from collections.abc import Callable, Sequence
from dataclasses import field, replace
from typing import SupportsIndex

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, finite_or_zero
from wlcp_jax._cones.points import Point
from wlcp_jax._cones.second_order import SecondOrder
from wlcp_jax._derivative import undefined
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._driver.programs import compiled
from wlcp_jax._driver.solving import Model
from wlcp_jax._entry.call import call
from wlcp_jax._entry.conversion import ArrayLike
from wlcp_jax._entry.inputs import Inputs
from wlcp_jax._entry.options import Methods, Options, read_options
from wlcp_jax._low_rank import LowRank
from wlcp_jax._models.common import Check, constant_unless, first_fault, not_finite, refuse_the_papers_methods
from wlcp_jax._models.matrices import Matrix, arrays_of, as_system, for_cones, read_matrix
from wlcp_jax._problem.task import Formulation, Outcome, Task
from wlcp_jax._problem.termination import ROUNDING
from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._results import Result, Solution
from wlcp_jax._status import Fault, Status, is_usable
from wlcp_jax._systems.layout import Layout
from wlcp_jax._systems.system import System


@undisturbed()
def solve_friction(
    M: ArrayLike | LowRank,
    q: ArrayLike,
    mu: ArrayLike,
    w: ArrayLike = 0.0,
    *,
    convex: bool = False,
    method: Methods = None,
    start: Solution | Sequence[ArrayLike] | None = None,
    tol: ArrayLike | None = None,
    max_iter: SupportsIndex | None = None,
) -> Solution:
    """Find the forces `x` of contacts with Coulomb friction, whose velocities are `s = M x + q`.

    Each contact has `n / contacts` entries, with the normal first: 2 in a plane, and 3 in space. Its force
    has `norm(x[1:]) <= mu * x[0]`. It is open, or it sticks, or it slides against all the friction it has.
    Leading axes are a batch, and `x` and `s` are differentiable in `M`, `q`, `mu` and `w`.

    Args:
        M: as for `solve`.
        q: `(..., n)`, the velocities without forces.
        mu: `(..., contacts)`, at least 0.
        w: a scalar or `(..., contacts)`, at least 0. It smooths opening, sticking and sliding together.
        convex: whether to solve the convex relaxation, in which a sliding contact opens at `mu` times its
            speed. Unlike Coulomb's law itself, that is monotone.
        method, start, tol, max_iter: as for `solve_cones`.
    """
    if not isinstance(convex, bool):
        raise TypeError(f"convex must be True or False, and under jit static, but is {convex!r}")
    inputs = Inputs(("M",), **arrays_of("M", M), q=q, mu=mu, w=w)
    matrix, n = read_matrix(inputs, with_diagonal=True), inputs.lengths["n"]
    if inputs.arrays["mu"].ndim == 0:
        raise ValueError(
            "mu must have an entry for each contact, since its length sets their dimension; "
            "pass jnp.full(contacts, mu)"
        )
    coefficients, contacts = inputs.read("mu", "contacts"), inputs.lengths["contacts"]
    if n != contacts * (size := n // max(contacts, 1)) or (contacts and size not in (2, 3)):
        raise ValueError(
            f"mu has {contacts} contacts, so n must be twice that in a plane and three times it in space, "
            f"but is {n}"
        )
    layout = Layout((size,) * contacts)
    model = _Friction(
        M=for_cones(matrix, layout),
        q=inputs.read("q", "n"),
        mu=coefficients,
        w=inputs.read("w", "contacts", scalar=True),
        start=inputs.start(start, Solution, {"x": ("n",), "s": ("n",)}, scalar=True),
        options=read_options(method, tol, max_iter, inputs.dtype),
        cones=SecondOrder(layout=layout, is_coulomb=not convex),
    )
    refuse_the_papers_methods(model.options, "cones")
    return call(model)


@struct
class _Friction(Model):
    """A contact problem, posed in the scaled forces that make each friction cone a second-order cone.

    With `D = diag(_scale())`, the task has the matrix `D M D` and the vector `D q`, and `x` is `D` times its
    answer.
    """

    M: Matrix
    q: Array
    mu: Array
    w: Array
    start: tuple[Array, Array] | None
    options: Options
    cones: SecondOrder = field(metadata=STATIC)

    def matrices(self) -> object:
        return self.M, self.mu

    def _system(self) -> System:
        """Return the unscaled `M` as a system, with zeros for values that are not finite."""
        system = as_system(self.M, len(self.q))
        return jax.tree.map(lambda v: finite_or_zero(v) if v.dtype == self.q.dtype else v, system)

    def _scale(self) -> Array:
        """Return the unit of each force: 1 for a normal one, and `mu` for a tangential one.

        An invalid `mu` counts as 0. Where `mu` is 0 this has no derivative in it; `differentiable` supplies
        that.
        """
        layout = self.cones.layout
        return jnp.where(
            layout.place == 0, 1, layout.spread(jnp.where((self.mu > 0) & (self.mu < jnp.inf), self.mu, 0))
        )

    def pose(self) -> Task:
        system, scale, layout = self._system(), self._scale(), self.cones.layout
        # Scaling zeroes the tangential rows and columns of a contact without friction, so an entry on the
        # diagonal holds those forces at zero. It is the normal's entry, or 1 if that is not positive.
        normal = layout.spread(layout.heads(lax.stop_gradient(system.diagonal())))
        held = jnp.where(scale == 0, jnp.where(normal > 0, normal, 1), 0)
        numbers = (v for v in jax.tree.leaves(self.M) if v.dtype == self.q.dtype)
        return Task(
            system=system.scaled(scale, held),
            formulation=Formulation(),
            q=scale * finite_or_zero(self.q),
            w=layout.spread(jnp.broadcast_to(self.w, self.mu.shape)),
            domain=self.cones,
            start=None if self.start is None else Point(divide(self.start[0], scale), scale * self.start[1]),
            tol=self.options.tol,
            max_iter=self.options.max_iter,
            fault=first_fault(
                *(check for v in numbers for check in not_finite(M=v)),
                *not_finite(q=self.q),
                Check(~((self.mu >= 0) & (self.mu < jnp.inf)), Fault.BAD_PARAMETER, "mu"),
            ),
        )

    def read(self, task: Task, out: Outcome) -> Solution:
        system, scale, q = constant_unless(is_usable(out.status), (self._system(), self._scale(), self.q))
        x = scale * out.x
        # The normal velocities are the solver's, which are exactly 0 at a closed contact. Its tangential ones
        # are multiplied by `mu`, and have no digits left if that is small, so they are computed anew.
        s = jnp.where(self.cones.layout.place == 0, out.s, finite_or_zero(system.apply(x) + q))
        s = jnp.where(out.status == Status.INVALID_INPUT, 0, s)
        return Solution(**out.common(), x=x, s=s, certificate=lax.stop_gradient(scale) * out.certificate)

    def differentiable(self, out: Outcome, through_task: Callable[[Model], Result]) -> Result:
        """Add the derivative in each `mu` that is 0, which the scaled task cannot give.

        To the other contacts, the first friction force of a frictionless contact is a change of `q`.
        """
        force, dq, ds = _first_friction(self, out)
        result = through_task(replace(self, q=self.q + dq))
        assert isinstance(result, Solution)
        return replace(result, x=result.x + force, s=result.s + ds)


@compiled
def _first_friction(model: _Friction, out: Outcome) -> tuple[Array, Array, Array]:
    """Return zeros that carry the first-order effect of raising each `mu` that is 0.

    A closed contact that slides gets the force `mu x[0]` against its velocity. The convex law also opens it
    at `mu` times its speed. A weight softens both to second order, and there Coulomb's law closes it instead.

    Returns:
        Three `(n,)` arrays: the friction forces, to be added to `x`; the change of `q`; and the part of the
        change of `s` that does not come through `q`.
    """
    fixed, cones, layout = lax.stop_gradient(model), model.cones, model.cones.layout
    system, x = fixed._system(), fixed._scale() * out.x
    is_new = is_usable(out.status) & (fixed.mu == 0)
    velocity, magnitude = (
        system.apply(x) + fixed.q,
        system.entrywise(jnp.abs).apply(jnp.abs(x)) + jnp.abs(fixed.q),
    )
    velocity = jnp.where(jnp.abs(velocity) > ROUNDING * epsilon(x) * magnitude, velocity, 0)
    # The rates are constants, so they give no second derivative.
    mu = undefined.first_order(is_new, model.mu, undefined.movement_of(model.data()))
    speed, is_sharp = layout.polar(velocity)[1], (fixed.w == 0).astype(x.dtype)
    force = layout.compose(0 * speed, -mu * is_sharp * divide(layout.heads(x), speed), velocity)
    opening = layout.compose(mu * speed * (is_sharp - float(cones.is_coulomb)), 0 * speed, velocity)
    return force, system.apply(force) - opening, opening
