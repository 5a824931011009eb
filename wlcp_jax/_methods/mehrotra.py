"""The parts of Mehrotra's predictor-corrector step that `CentralPath` and `PredictorCorrector` share.

From S. Mehrotra, "On the implementation of a primal-dual interior point method" (1992). With one
factorisation, both the predictor and the corrector solve, for some `change` of the products,

    M dx - ds = -(Mx + q - s),        dual d_slack + slack d_dual = change.

The predictor aims the products at their weights. If it would leave the share `left` of their distance from
them, then `sigma = left^3`, and the corrector aims at `sigma` times their mean distance instead. It also
takes away the predictor's `d_slack d_dual`, the second-order term. With positive weights that term can stall
the method, so it is kept only if the step that it allows is nearly as long as without it.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import Tree, divide, select
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Iterate, Sides
from wlcp_jax._systems.system import Solver

FRACTION = 0.99
"""The share of the way to the boundary that a step goes."""

_GUARD = 0.8
"""The second-order term is kept if the step is then at least this share of the step without it."""


def moved(point: Tree, direction: Tree, length: Array | float = 1.0) -> Tree:
    """`point + length * direction`, leaf by leaf."""
    return jax.tree.map(lambda value, change: value + length * change, point, direction)


def newton_directions(
    domain: Interval, iterate: Iterate, solve: Solver, equations: Sequence[tuple[Sides, Array]]
) -> list[Iterate]:
    """Solve for one Newton direction for each equation: a `change` of the products and a residual to remove.

    `solve` solves with `M` plus the barrier's Hessian, and takes all the right-hand sides at once.
    """
    dx = solve(jnp.stack([domain.dual_shift(iterate, change) - residual for change, residual in equations]))
    return [domain.direction(iterate, dx[k], change) for k, (change, _) in enumerate(equations)]


def count_of_pairs(domain: Interval, like: Array) -> Array:
    """The number of complementarity products of each variable. A second-order cone has one, in its head."""
    return jnp.asarray(sum(domain.on_each_side(jnp.ones_like(like))))


def centring_parameter(predicted_gap: Array, gap: Array) -> Array:
    """Mehrotra's `sigma`: the cube of the share of the gap that the predictor would leave."""
    return jnp.clip(divide(predicted_gap, gap), 0, 1) ** 3


def guarded(directions: Sequence[Tree], limits: Sequence[Array]) -> tuple[Tree, Array]:
    """Choose between the corrector without the second-order term and that with it.

    `limits` are the lengths at which they meet the boundary. Gives the chosen direction, and its limit.
    """
    (plain, corrected), (plain_limit, corrected_limit) = directions, limits
    use_corrected = jnp.minimum(corrected_limit, 1) >= _GUARD * jnp.minimum(plain_limit, 1)
    return select(use_corrected, (corrected, corrected_limit), (plain, plain_limit))
