"""A predictor-corrector step in the homogeneous embedding.

From E. Andersen and Y. Ye, "On a homogeneous algorithm for the monotone complementarity problem" (1999), with
weights added. One more pair `(tau, kappa)` joins the problem:

    s = Mx + q tau,    x * s = w tau^2,    kappa = sum(w) tau - x'(Mx + q tau) / tau,    tau kappa = 0.

This always has a solution. If `tau` stays positive, `x / tau` solves the problem. If it falls to 0, `x` is a
ray that proves that there is no solution. The iterate is divided by `tau` after each step, so here `tau = 1`.

With the residual `r = Mx + q - s` and `K = M + diag(s / x)`, a direction is that of the problem itself plus

    dtau (x + x_tau),        where K x_tau = 2 (w - x * s) / x - r.

To remove the share `eta` of `r`, while the products change by `change` and `tau kappa` by `change_kappa`, the
equation for `kappa` asks for

    dtau = (r'dx + sum(change) + change_kappa + eta gap) / (gap - r'x_tau),       gap = x's - sum(w) + kappa.

With other bounds than `x >= 0`, slacks and duals take the place of `x` and `s` in the products.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import epsilon, generic_vector, norms, totals
from wlcp_jax._cones.points import Iterate, Sides
from wlcp_jax._methods import mehrotra
from wlcp_jax._methods.newton_system import NewtonSystem, unless_rounding
from wlcp_jax._problem.certificates import exactness
from wlcp_jax._problem.problem import Problem


class Embedded(NamedTuple):
    """A point of the embedding, or a direction in it."""

    iterate: Iterate
    tau: Array
    kappa: Array


class Predictor(NamedTuple):
    """The affine-scaling step, which aims straight at the weights, and what the corrector reuses of it."""

    affine: Iterate
    """The direction in the problem itself, with `tau` held at 1."""
    direction: Embedded
    """The direction in the embedding."""
    residual: Array
    """`r = Mx + q - s`, with 0 where it is only rounding."""
    significant_residual: Array
    """The residual without the entries that are too small for a certificate to show. The embedding would take
    those for infeasibility."""
    shortfalls: Sides
    """`w - x * s` on each side."""
    by_tau: Iterate
    """`x + x_tau`, with its slacks and duals: what a direction gains for each unit of `dtau`."""
    gap: Array
    """`x's - sum(w) + kappa`."""
    pivot: Array
    """The denominator of `dtau`, which is positive if `M` is monotone and the products exceed the weights."""
    linear_error: Array
    """The relative residual of the linear solve."""
    error_of_x: Array | None
    """For a QP whose barrier is gone, about how far the rounding of the rows would move `x`."""


class Step(NamedTuple):
    """The step that the corrector has taken."""

    point: Embedded
    """The new iterate, divided by its `tau`."""
    length: Array
    target_mu: Array
    """The step aimed at products that exceed their weights by this much."""


def mean_gap(problem: Problem, point: Embedded) -> Array:
    """`mu`: the mean distance of the products, `tau kappa` among them, from their weights."""
    domain = problem.domain
    distances = domain.distances(point.iterate, domain.on_each_side(problem.w))
    distance, pairs = totals(distances, mehrotra.count_of_pairs(domain, distances))
    return (distance + point.kappa) / (pairs + 1)


def predict(system: NewtonSystem, point: Embedded) -> Predictor:
    """Solve for the predictor, and for the response `x_tau` of the iterate to a change of `tau`.

    For a QP the same solve takes a third right-hand side, of the size of the rows' rounding, whose
    solution is `error_of_x`.
    """
    problem, iterate = system.problem, point.iterate
    residual = unless_rounding(problem.residual(*iterate.point), system.row_magnitude)
    significant = jnp.where(jnp.abs(residual) > exactness(residual) / 2 * system.row_magnitude, residual, 0)
    shortfalls = problem.domain.shortfalls(iterate, problem.domain.on_each_side(problem.w))
    equations = [(shortfalls, residual), (tuple(2 * v for v in shortfalls), significant)]
    if problem.task.formulation.primal_variables(problem.task) is not None:
        rounding = (
            epsilon(residual) * system.row_magnitude * generic_vector(residual.shape[1], residual.dtype)[None]
        )
        equations.append((tuple(0 * v for v in shortfalls), jnp.where(system.is_barrier_gone(), rounding, 0)))

    errors = []

    def solve(rhs: Array) -> Array:
        dx, error = system.solve_with_error(rhs)
        errors.append(error[0])
        return dx

    affine, by_tau, *by_rounding = mehrotra.newton_directions(problem.domain, iterate, solve, equations)
    shortfall, along_affine, along_tau = totals(
        sum(problem.domain.heads_only(shortfalls)), significant * affine.x, significant * by_tau.x
    )
    gap = point.kappa - shortfall
    by_tau, pivot = mehrotra.moved(iterate, by_tau), gap - along_tau
    # With `eta = 1` and these changes, all of the numerator of `dtau` cancels but `r'dx`.
    direction = _embed(point, affine, by_tau, along_affine, pivot, change_kappa=-point.kappa)
    error_of_x = by_rounding[0].x if by_rounding else None
    return Predictor(
        affine, direction, residual, significant, shortfalls, by_tau, gap, pivot, errors[0], error_of_x
    )


def correct(system: NewtonSystem, point: Embedded, predictor: Predictor) -> Step:
    """Take Mehrotra's corrector step in the embedding, with the factorisation that the predictor used."""
    problem, mu, iterate, predicted = system.problem, system.mu, point.iterate, predictor.direction
    domain, weights = problem.domain, problem.domain.on_each_side(problem.w)

    # The centring parameter, from how far the predictor gets before it meets the boundary.
    (limit,) = _steps_to_boundary(problem, point, predicted)
    reached = mehrotra.moved(point, predicted, jnp.minimum(limit, 1))
    distances = domain.distances(reached.iterate, tuple(w * reached.tau**2 for w in weights))
    distance, pairs = totals(distances, mehrotra.count_of_pairs(domain, distances))
    sigma = mehrotra.centring_parameter((distance + reached.tau * reached.kappa) / (pairs + 1), mu)
    target_mu, eta = sigma * mu, 1 - sigma

    # The corrector, without and with the second-order terms.
    plain = jax.tree.map(
        jnp.add, predictor.shortfalls, domain.on_each_side(jnp.broadcast_to(target_mu, iterate.x.shape))
    )
    # That of `x * s = w tau^2` is `dx * ds - w dtau^2`. In a direction, the field `tau` holds `dtau`.
    second_order = (
        d - w * predicted.tau**2
        for d, w in zip(domain.products(iterate, predicted.iterate), weights, strict=True)
    )
    corrected = tuple(
        jnp.where(present, change - term, 0)
        for present, change, term in zip(domain.sides, plain, second_order, strict=True)
    )
    changes = plain, corrected
    changes_kappa = target_mu - point.kappa, target_mu - point.kappa - predicted.tau * predicted.kappa
    equations = [(change, eta * predictor.residual) for change in changes]
    directions = mehrotra.newton_directions(domain, iterate, system.solve, equations)
    # The first two terms of the numerator of `dtau`, which are `r'dx + sum(change)`.
    sums = totals(
        *(
            predictor.significant_residual * d.x + sum(domain.heads_only(c))
            for d, c in zip(directions, changes, strict=True)
        )
    )
    both = [
        _embed(point, d, predictor.by_tau, terms + of_kappa + eta * predictor.gap, predictor.pivot, of_kappa)
        for d, terms, of_kappa in zip(directions, sums, changes_kappa, strict=True)
    ]
    direction, limit = mehrotra.guarded(both, _steps_to_boundary(problem, point, *both))

    length = jnp.minimum(mehrotra.FRACTION * limit, 1)
    end = mehrotra.moved(point, direction, length)
    end = jax.tree.map(lambda v: v / end.tau, end)
    return Step(end._replace(iterate=domain.reconciled(end.iterate)), length, target_mu)


def _embed(
    point: Embedded, direction: Iterate, by_tau: Iterate, numerator: Array, pivot: Array, change_kappa: Array
) -> Embedded:
    """Complete a direction of the problem itself to one of the embedding, with `dtau = numerator / pivot`.

    Without a positive pivot `tau` stands still, which leaves a step of the usual infeasible method.
    """
    dtau = jnp.where(pivot > 0, numerator / pivot, 0)
    return Embedded(mehrotra.moved(direction, by_tau, dtau), dtau, change_kappa - point.kappa * dtau)


def _steps_to_boundary(problem: Problem, point: Embedded, *directions: Embedded) -> list[Array]:
    """The ratio test: the longest step along each direction that leaves nothing negative."""
    shrinkages = norms(*(problem.domain.shrinkage(point.iterate, d.iterate) for d in directions))
    return [
        1 / jnp.maximum(shrinkage, jnp.maximum(-d.tau, -d.kappa / point.kappa))
        for shrinkage, d in zip(shrinkages, directions, strict=True)
    ]
