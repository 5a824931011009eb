"""Farkas certificates: proofs that a problem has no solution.

Let `y` be a direction in which `x` is unbounded. Every solution has `y's >= 0`. So there is none if
`y'(Mx + q) < 0` for every `x` within the bounds. For `x >= 0` that says `M'y <= 0` and `q'y < 0`.

If the largest value of `y'(Mx + q)` is exactly 0, then `s[i] = 0` wherever `y[i]` is not, and `x[i]` is at a
bound wherever `(M'y)[i]` is not 0. No positive weight allows either.

Each entry of `M'y` is measured against its own terms, the same entry of `|M|'|y|`. So the verdict is the same
in any units, and a small coefficient of a large variable is not taken for rounding.
"""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import (
    divide,
    epsilon,
    first_code,
    norm,
    norms,
    per_problem,
    select,
    share,
    some,
    totals,
)
from wlcp_jax._problem.problem import Problem
from wlcp_jax._status import RUNNING, Status

_EXACT, _EXACT_ROUNDING = 6e-13, 8
"""An entry of `M'y` may have the wrong sign by the share `_EXACT` of its terms, or by `_EXACT_ROUNDING`
epsilons of them if that is more. With a condition of up to 1e10, `M'y` cannot cancel as far as `_EXACT`."""

_MARGIN = 128
"""The contradiction must be this many times as large as the error in `M'y`, and as rounding. So data whose
sums merely differ by rounding is solved, and not called infeasible."""


def exactness(like: Array) -> float:
    """The relative error that a certificate may have in each entry of `M'y`, in this dtype."""
    return max(_EXACT, _EXACT_ROUNDING * epsilon(like))


def find(problem: Problem, rays: list[Array], wanted: Array) -> tuple[Array, Array]:
    """Test candidate rays in turn, and stop at the first that proves that there is no solution.

    The `rays` are scaled, and each is `(batch, n)`. Returns the status, and the certificate in the
    user's units. The status is `RUNNING` where no ray is a proof or none is `wanted`, and the
    certificate then means nothing.
    """
    task, factors = problem.task, problem.scale_factors
    candidates = [part for ray in rays for part in task.formulation.parts_of_ray(task, factors * ray)]

    def undecided(carry: tuple[Array, Array, Array]) -> Array:
        status, _, turn = carry
        return wanted & (status == RUNNING) & (turn < len(candidates))

    def check_next(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        candidate = lax.select_n(carry[2], *candidates)
        return *select(
            undecided(carry), (check_ray(problem, candidate / factors), candidate), carry[:2]
        ), carry[2] + 1

    first = per_problem(factors, RUNNING, jnp.int32), jnp.zeros_like(factors), jnp.int32(0)
    return lax.while_loop(lambda carry: some(undecided(carry)), check_next, first)[:2]


def check_ray(problem: Problem, ray: Array) -> Array:
    """The status that a scaled direction `y` of the recession cone proves, or `RUNNING` if none.

    `y` is a ray if, to within `exactness`, `y'(Mx + q)` has an upper limit over the domain. It proves
    `INFEASIBLE` if that limit is negative by a safe margin. It proves `NO_INTERIOR` if the limit is zero, and
    `y` or `M'y` involves a variable with a positive weight.
    """
    factors, eps, exact = problem.scale_factors, epsilon(ray), exactness(ray)
    y = share(ray, norm(ray))
    image = factors * problem.matrix.apply_transposed(factors * y)
    pooled = problem.domain.pooled
    magnitude = pooled(factors * problem.magnitudes.apply_transposed(factors * pooled(jnp.abs(y))))

    maximiser = problem.domain.maximiser(image)
    unlimited = jnp.isinf(maximiser)
    # An entry of the image that is only rounding must not bring its bound into the proof.
    counts = ~unlimited & (jnp.abs(image) > exact * magnitude)
    bound = jnp.where(counts, maximiser, 0)
    violation, weighted_part = norms(
        share(problem.domain.unlimited_part(image), magnitude),
        jnp.where(problem.task.w > 0, jnp.abs(y) + jnp.where(counts, jnp.abs(image), 0), 0),
    )
    # A small entry of `y` may be noise that the larger terms of `M'y` hide. So where `q * y` adds to the
    # contradiction, the margin is computed as if that entry were at least `1 / effect`, where
    # `effect[i] = sum_j |M[i, j]| / magnitude[j]`. So large a `y[i]` moves no entry of `M'y` by more than
    # that entry's magnitude.
    effect = factors * problem.magnitudes.apply(factors * divide(1.0, magnitude))
    uncertain = jnp.maximum(jnp.abs(y), jnp.where(problem.q * y < 0, divide(1.0, effect), 0))
    largest_value, value_magnitude, uncertain_magnitude = totals(
        problem.q * y + image * bound,
        *(v * jnp.abs(problem.q) + magnitude * jnp.abs(bound) for v in (jnp.abs(y), uncertain)),
    )

    # A ray has `y'My <= 0`, and so `y'My = 0` if `M` is monotone. A tiny diagonal may rule that out, and yet
    # be lost in the rounding of the image.
    is_ray = (violation <= exact) & ~problem.matrix.is_curved_along(jnp.where(jnp.abs(y) > exact, y, 0))
    # With a loose `tol`, a contradiction far below it is not reported, since an answer can pass the test.
    least_margin = jnp.maximum(_MARGIN * jnp.maximum(violation, eps), problem.tol**2)
    contradicts = largest_value < -least_margin * uncertain_magnitude
    is_level = (jnp.abs(largest_value) <= exact * value_magnitude) & (weighted_part > eps**0.5)
    return first_code(
        (is_ray & contradicts, Status.INFEASIBLE), (is_ray & is_level, Status.NO_INTERIOR), otherwise=RUNNING
    )
