"""Farkas certificates: proofs that a problem has no solution.

If `y >= 0` and `M'y <= 0`, then `y's - x'M'y = q'y` is a sum of non-negative terms at any feasible
point. So `q'y < 0` leaves no such point, and `q'y = 0` forces `s[i] = 0` wherever `y[i] > 0` and
`x[i] = 0` wherever `(M'y)[i] < 0`, which no positive weight allows.

Each entry of `M'y` is held to its own terms, so the verdict is the same in any units, and a small
coefficient of a large variable is not taken for rounding.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import divide, epsilon, first_code, norm, norms, per_problem, select, some, totals
from wlcp_jax._problem import termination
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.termination import RUNGS
from wlcp_jax._status import RUNNING, Status

_EXACT, _EXACT_ROUNDING = 6e-13, 8
"""`M'y <= 0` must hold to this share of its terms, which a condition of 1e10 never meets; or to this
many epsilons, if that is more."""

_CANCELLED = 1e-10
"""Small entries of `M` are often differences of large ones. So an entry of `M'y` that is only rounding
beside the largest of `M` may miss by up to this share of its own terms."""

_REACH_EXPONENT = -0.3
"""A certificate must rule out every `x` up to `eps ** -0.3` times the data: 5e4, or 120 in float32."""

_WEIGHTY = 16
"""A weight counts against an interior only at this many times what rounding alone makes room for."""

_IDLE = RUNNING - 1
"""The verdict on a ray that has `M'y <= 0` and yet proves nothing."""


def exactness(like: Array) -> float:
    return max(_EXACT, _EXACT_ROUNDING * epsilon(like))


def _verdict(problem: Problem, y: Array, largest: Array) -> Array:
    """What `y`, with a largest entry of 1, proves: `INFEASIBLE`, `NO_INTERIOR`, `_IDLE` or nothing.

    `largest` is the largest sum of a row of `|M|`, in the user's units.
    """
    eps, unit, q = epsilon(y), problem.unit, problem.q
    image = problem.apply_transposed(y)
    terms = unit * problem.magnitudes.apply_transposed(unit * jnp.abs(y))
    miss = jnp.where(problem.free, jnp.abs(image), jnp.maximum(image, 0))
    rounding = eps * unit * largest * norm(unit * y)
    allowed = jnp.maximum(exactness(y) * terms, jnp.minimum(rounding, _CANCELLED * terms))
    violation, excess = norms(termination.share(miss, terms), termination.share(miss, allowed))
    # Only the entries of M'y that cancel pin y down. One that hardly shows in them is known as roughly.
    pinning = jnp.where(2 * jnp.abs(image) < terms, divide(1.0, terms), 0)
    unseen = jnp.minimum(divide(1.0, unit * problem.magnitudes.apply(unit * pinning)), 1)
    claimed = jnp.abs(q) * jnp.maximum(jnp.abs(y), jnp.where(q * y < 0, unseen, 0))
    gap, gap_terms, claimed, weight = totals(-q * y, jnp.abs(q * y), claimed, problem.w * (y * y + image**2))
    exact = excess <= 1
    doubt = jnp.maximum(jnp.maximum(violation, eps) * eps**_REACH_EXPONENT, problem.tol)
    clear = gap > jnp.maximum(doubt * claimed, _EXACT)  # beside scaled data of 1, less would be noise
    level = (jnp.abs(gap) <= exactness(y) * gap_terms) & (weight > _WEIGHTY * exactness(y))
    cases = (~exact, RUNNING), (clear, Status.INFEASIBLE), (level, Status.NO_INTERIOR)
    return first_code(*cases, otherwise=_IDLE)


def prove(problem: Problem, direction: Array, wanted: Array) -> tuple[Array, Array]:
    """A status, which is `RUNNING` if nothing is proved, and its certificate in the user's units.

    As with an answer, the smallest entries may be noise, so they are dropped, and restored level by level.
    The first level that is a ray decides, since its rounding would hide the misses of anything smaller.
    """
    signed = jnp.where(problem.free, direction, jnp.maximum(direction, 0))
    candidates = problem.task.judge.rays(problem, signed)
    # A positive q[i] only weakens the proof, so there y[i] counts for what it adds to M'y.
    weight = jnp.where(
        problem.q > 0, jnp.minimum(problem.unit * problem.magnitudes.apply(problem.unit), 1), 1
    )
    weight = jnp.where(problem.free, 1, weight)
    largest = norm(problem.magnitudes.apply(jnp.ones_like(signed)))

    def attempt(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        status, certificate, turn = carry
        candidate, rung = lax.div(turn, np.int32(RUNGS)), RUNGS - 1 - lax.rem(turn, np.int32(RUNGS))
        y = lax.select_n(candidate, *candidates)
        y = divide(y, norm(y))
        y = jnp.where(weight * jnp.abs(y) > termination.noise_level(y, rung), y, 0)
        due = undecided(carry) & ((status == RUNNING) | (rung == RUNGS - 1))
        return *select(due, (_verdict(problem, y, largest), y), (status, certificate)), turn + 1

    def undecided(carry: tuple[Array, Array, Array]) -> Array:
        return wanted & (carry[0] < 0) & (carry[2] < len(candidates) * RUNGS)

    start = per_problem(signed, RUNNING, jnp.int32), signed, jnp.int32(0)
    status, y, _ = lax.while_loop(lambda carry: some(undecided(carry)), attempt, start)
    return jnp.maximum(status, RUNNING), problem.unit * y
