"""When the robust method gives up on an attempt."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, norms, per_problem
from wlcp_jax._methods.candidate import Candidate
from wlcp_jax._methods.embedding import Predictor
from wlcp_jax._methods.newton_system import NewtonSystem

_PATIENCE, _GAIN, _GROWTH = 8, 0.9, 2.0
"""An attempt stalls after more than this many steps in which the merit has not fallen by 10%, and `x` has not
doubled, as it does on its way to a ray."""

_LEAST_MU_EXPONENT = 4
"""An attempt also ends at `mu = eps ** 4`. A block whose data is the share `t` of the rest has products
of `t ** 2`, so this resolves blocks down to about `t = eps ** 1.5`. Once every row is nearly met, the
attempt ends sooner."""


class Progress(NamedTuple):
    """What an attempt remembers in order to tell that it has stalled. Each field is `(batch, 1)`."""

    merit: Array
    """The merit at the last gain. It is `mu`, or the residual in the same units if that lags behind."""
    extent: Array
    """The largest entry of the scaled `x` at its last doubling."""
    idle_steps: Array
    """The number of steps since the last gain."""
    least_mu: Array
    """The attempt ends when `mu` falls to this."""

    @staticmethod
    def at_start(like: Array) -> "Progress":
        zero = per_problem(like, 0)
        return Progress(
            zero + jnp.inf, zero, zero.astype(jnp.int32), zero + epsilon(like) ** _LEAST_MU_EXPONENT
        )

    def after(self, system: NewtonSystem, predictor: Predictor, candidate: Candidate) -> "Progress":
        """Count the iterate at which `system` was factored. It gains if the merit fell or `x` doubled."""
        mu = system.mu
        residual, extent = norms(predictor.significant_residual * system.local_scale, system.iterate.x)
        # In the local scale a residual has the units of `sqrt(x * s)`, so this makes it comparable with `mu`.
        merit = jnp.maximum(mu, residual * jnp.sqrt(mu))
        grew = extent > _GROWTH * self.extent
        gained = grew | (merit < _GAIN * self.merit)  # growth raises the merit, so gains then count afresh

        # Once every row meets `tol`, no tiny block is left to resolve. So the floor on `mu` is raised to an
        # epsilon of the products' rounding. A better answer that cancellation hides shows before then.
        rows_are_met = candidate.backward_error <= system.problem.tol
        return Progress(
            merit=jnp.where(gained, merit, self.merit),
            extent=jnp.where(grew, extent, self.extent),
            idle_steps=jnp.where(gained, 0, self.idle_steps + 1),
            least_mu=jnp.where(rows_are_met, epsilon(mu) * system.rounding_of_products(), self.least_mu),
        )

    def has_diverged(self) -> Array:
        """Whether `x` is so large that the data is only rounding beside it."""
        return self.extent * epsilon(self.extent) >= 1

    def has_stalled(self, mu: Array) -> Array:
        """Whether to end the attempt, because it has been idle for too long or `mu` is at its floor.

        It also ends if `mu` is NaN, and before a diverging `x` overflows.
        """
        can_go_on = (mu > self.least_mu) & (self.extent < epsilon(mu) ** -2)
        return (self.idle_steps > _PATIENCE) | ~can_go_on
