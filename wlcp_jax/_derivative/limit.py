"""The derivative in zero weights at a kink or among many answers, as its limit when they fall evenly to 0.

Where those weights equal `t` on the central path, the derivative is `dx = K^-1 (b dw)`, with the Newton
matrix `K` and `b = 1 / slack`. As `t` falls, each entry of `dx` and of `ds = M dx` either has a limit, or
grows as `1 / t` or `1 / sqrt(t)`. Its values at `t` and at `2 t` tell which. An entry that grows becomes NaN,
and the others are extrapolated to `t = 0`.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import as_chunk, epsilon, every, first_code, generic_vector, norm, norms, some
from wlcp_jax._cones.points import Iterate, Point
from wlcp_jax._derivative import centre, right_hand_sides
from wlcp_jax._derivative.active_set import ActiveSet
from wlcp_jax._derivative.answer import Answer
from wlcp_jax._derivative.centre import Centre
from wlcp_jax._driver import engine
from wlcp_jax._methods.newton_system import NewtonSystem
from wlcp_jax._methods.tuning import Tuning
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.termination import ROUNDING
from wlcp_jax._status import RUNNING, Status
from wlcp_jax._systems.refinement import Refinement, iterate

_GROWS = 0.15
"""An entry counts as growing if doubling `t` takes this share of it away. `1 / sqrt(t)` loses 0.29."""

_MARGIN_EXPONENT = -0.2
"""An entry's growth must also be `eps ** -0.2` times what the error of the centre could cause.

Without this margin, the noise in an entry whose limit is zero could pass for growth.
"""

_MOST_CORRECTION, _LEAST_SIZE = 0.02, 0.1
"""A derivative is NaN if extrapolation changes an entry by more than the first share of the whole.

`centre` can judge only its own distance from the end, which a sensitive derivative magnifies. Up to half of
such a correction may be error. A derivative may be zero, so in scaled units it counts as at least the second
share of the tangent or cotangent that was given.
"""

_MOST_LATE_CHANGE = 0.01
"""It is NaN too if the second half of the refinement changes an entry by this share of that size."""

_SOLVES = 48
"""The number of solves in iterative refinement.

Each multiplies the error by the regularisation's share of the curvature. That is up to a tenth where the
barrier gives the curvature, but may be most of it along a direction in which a QP is nearly flat.
"""

_Vectors = tuple[Array, ...]
"""One vector for the weights, or two for `x` and `s`. Forward mode maps the one to the two."""

_Data = tuple[tuple[Answer, ActiveSet], _Vectors]


class _LimitState(NamedTuple):
    """The engine's state: the result so far, and a status that is `RUNNING` until it has been computed."""

    result: _Vectors
    status: Array


def forward(answer: Answer, active: ActiveSet, dw: Array) -> Point:
    """Return the limits of `dx` and `ds` for the tangent `dw`. A problem whose `dw` is zero costs nothing."""
    return Point(*right_hand_sides.solve(_JOBS[False], (answer, active), (dw,)))


def backward(answer: Answer, active: ActiveSet, cotangent: Point) -> Array:
    """Return the cotangent of `w` from those of `x` and `s`. This is the transpose of `forward`."""
    return right_hand_sides.solve(_JOBS[True], (answer, active), tuple(cotangent))[0]


def _begin(transposed: bool, data: _Data) -> tuple[_Data, _LimitState, Array]:
    """Start one problem with a result of zero, which is final if all the given vectors are zero."""
    zero = jnp.zeros_like(data[1][0])
    is_wanted = some(jnp.stack(data[1]) != 0)
    status = first_code((is_wanted, RUNNING), otherwise=Status.SOLVED)
    return data, _LimitState((zero,) if transposed else (zero, zero), status), jnp.int32(0)


def _stages(transposed: bool, data: _Data, sharing: int, tuning: Tuning) -> list[engine.Stage]:
    count, n = data[1][0].shape[-2:]
    width = tuning.loop_chunk(data[0][0].system.footprint() + count * n, first=False)
    return [engine.Stage(_STEPS[transposed], width)] if n else []


def _step(transposed: bool, data: _Data, old: _LimitState, prepared: None) -> _LimitState:
    """Restate a chunk in the change of `x`, follow its path to the centre, and differentiate there.

    The result is NaN if the centre is not found, except that a given vector of zeros always gives zeros.
    """
    (answer, active), given = data
    width = len(old.status)
    answer, (active, given) = answer.as_chunk(width), as_chunk((active, given), width)
    given = jax.tree.map(lambda v: v.swapaxes(0, 1), given)

    problem = answer.scaled(active.row_magnitude)
    point = problem.to_scaled(answer.point)
    slack = problem.domain.slack_and_dual(point, problem.w)[0]
    # Of an unweighted pair, the smaller is zero but for rounding, and at a kink both are.
    weighted = answer.w > 0
    domain = problem.domain.relative_to(
        point.x, jnp.where(weighted | active.paired & active.x_moves, slack, 0)
    )
    s = jnp.where(weighted | active.paired & ~active.x_moves, point.s, 0)
    problem = replace(problem, q=s, domain=domain)
    end = centre.find(problem)

    result = _differentiate(replace(problem, domain=end.domain), end, given, transposed)
    is_wanted = jnp.any(jnp.stack(given) != 0, axis=(0, 3))[..., None]
    result = jax.tree.map(
        lambda v: jnp.where(is_wanted, jnp.where(end.is_found[None], v, jnp.nan), 0), result
    )
    return _LimitState(jax.tree.map(lambda v: v.swapaxes(0, 1), result), jnp.zeros_like(old.status))


_STEPS = [partial(_step, transposed) for transposed in (False, True)]
_JOBS = [
    engine.Job(
        partial(_begin, transposed),
        partial(_stages, transposed),
        lambda _, __, state: state.result,
        lambda data: data[0][0].system,
    )
    for transposed in (False, True)
]


class _Entries(NamedTuple):
    """The entries of a derivative at some weight `t` on the path, each of shape `(k, batch, n)`."""

    value: Array
    finite_part: Array
    """The value without its term in `1 / t`, which rounding alone may bring in."""
    late_change: Array
    """How much the second half of the refinement changed `value`. The error that is left is its square."""
    noise: Array
    """An estimate of the error in `value`, from rounding and from the error of the centre."""


def _differentiate(problem: Problem, end: Centre, given: _Vectors, transposed: bool) -> _Vectors:
    """Evaluate the derivative, or its transpose, at `t` and at `2 t`, and take its limit.

    The given vectors and the results are in the user's units, and have shape `(k, batch, n)`. An entry that
    grows as `t` falls is NaN. If any entry shows a sign of error, so is the whole result for that vector.
    """
    factors = problem.scale_factors[None]
    # These are the factors of `to_user`, times the `1 / data_norm^2` that scales `dw`. The map is linear, so
    # both conversions can be made at one end.
    units = factors / problem.data_norm[None], 1 / factors / problem.data_norm[None]
    if transposed:
        matrix = problem.task.system.transposed().stack()
        problem = replace(problem, matrix=matrix, magnitudes=matrix.entrywise(jnp.abs))
        given = jax.tree.map(jnp.multiply, given, units)

    def at_multiple_of_t(multiple: Array) -> list[_Entries]:
        newton = _PathEquations.at(problem, end, multiple)
        return (newton.backward if transposed else newton.forward)(*given)

    least_size = _LEAST_SIZE * norm(jnp.concatenate(given, axis=-1))
    # A free variable may drift along a null space, and its `s` is only rounding, so neither is checked. Nor
    # is a fixed variable, which does not move.
    is_checked = jnp.expand_dims(problem.domain.is_bounded & ~problem.domain.is_fixed, 0)
    outputs = lax.map(at_multiple_of_t, jnp.array([1, 2], factors.dtype))
    limits = [_limit(entries, is_checked, least_size) for entries in outputs]
    is_sound = every(jnp.concatenate([sound for _, sound in limits], axis=-1))
    changes = [jnp.where(is_sound, limit, jnp.nan) for limit, _ in limits]
    if transposed:
        return tuple(changes)
    dx, ds = (scale * change for scale, change in zip(units, changes, strict=True))
    return problem.domain.unless_fixed(dx), jnp.where(problem.domain.is_bounded, ds, 0)


def _limit(entries: _Entries, is_checked: Array, least_size: Array) -> tuple[Array, Array]:
    """Extrapolate linearly to `t = 0`, or give NaN for an entry that grows as `t` falls.

    The first axis of `entries` holds the values at `t` and at `2 t`. Also says which entries show no sign of
    error. One that does casts doubt on all the others.
    """
    (near, far), finite_part, noise = jnp.abs(entries.value), entries.finite_part, entries.noise[0]
    grows = near - far > jnp.maximum(_GROWS * near, epsilon(noise) ** _MARGIN_EXPONENT * noise)
    correction = finite_part[0] - finite_part[1]
    limit = jnp.where(grows, 0, finite_part[0] + correction)
    size, largest = norms(jnp.where(is_checked, limit, 0), near)
    size = jnp.maximum(size, least_size)
    # Rounding gives an entry that is not unique a term in `1 / t`. Its correction is then noise along the set
    # of answers, which cancels in whatever the answers have in common.
    is_unique = jnp.abs(entries.value[0] - finite_part[0]) <= 2 * jnp.abs(correction)
    is_far = is_unique & (jnp.abs(correction) > _MOST_CORRECTION * size)
    is_unrefined = jnp.abs(entries.late_change[0]) > jnp.maximum(
        _MOST_LATE_CHANGE * jnp.maximum(size, near), ROUNDING * epsilon(size) * largest
    )
    return jnp.where(grows, jnp.nan, limit), grows | ~is_checked | ~(is_far | is_unrefined)


class _PathEquations(NamedTuple):
    """The equations `K dx = by_weight * dw` at a point of the path.

    The arrays have a first axis of length 1, which broadcasts over the right-hand sides.
    """

    system: NewtonSystem
    by_weight: Array
    by_weight_slope: Array
    """The derivative of `by_weight` in `log(t)`, with the exponents at their limits."""
    hessian_slope: Array
    """The derivative of the barrier's Hessian in `log(t)`, with the exponents at their limits."""
    error: Array
    """The relative error of the centre."""

    @staticmethod
    def at(problem: Problem, end: Centre, multiple: Array) -> "_PathEquations":
        """Factor the equations at this multiple of the centre's `t`.

        The iterate there is predicted from the centre. Each slack is modelled as `t` to the power of its
        limiting exponent, times a linear function of `t`.
        """
        domain, limits = problem.domain, centre.limits_of(end.exponents)
        falls = (problem.w == 0).astype(problem.w.dtype)
        ratios = [
            multiple**limit * (1 + (multiple - 1) * (e - limit))
            for e, limit in zip(end.exponents, limits, strict=True)
        ]
        slacks = tuple(slack * ratio for slack, ratio in zip(end.iterate.slacks, ratios, strict=True))
        duals = tuple(
            dual * multiple**falls / ratio for dual, ratio in zip(end.iterate.duals, ratios, strict=True)
        )
        iterate = Iterate(slacks, duals, end.iterate.x)
        slopes = tuple(dual * (falls - 2 * limit) for dual, limit in zip(duals, limits, strict=True))
        return _PathEquations(
            system=NewtonSystem.factor(problem, iterate, multiple * end.t, end.local_scale),
            by_weight=domain.dual_shift(iterate, domain.on_each_side(falls))[None],
            by_weight_slope=domain.dual_shift(iterate, tuple(-falls * limit for limit in limits))[None],
            hessian_slope=domain.unless_fixed(domain.barrier_hessian(iterate._replace(duals=slopes)))[None],
            error=jnp.maximum(end.noise, end.distance)[None] + epsilon(falls),
        )

    def forward(self, dw: Array) -> list[_Entries]:
        """Return the entries of `dx` and of `ds = M dx`."""
        problem, rhs = self.system.problem, self.by_weight * dw
        dx = self._entries(rhs, self.by_weight_slope * dw, jnp.abs(rhs))
        value, finite_part, late_change = jnp.split(problem.apply(jnp.concatenate(dx[:3])), 3)
        noise = problem.apply_magnitudes(dx.noise + epsilon(dw) * jnp.abs(dx.value))
        return [dx, _Entries(value, finite_part, late_change, noise)]

    def backward(self, x: Array, s: Array) -> list[_Entries]:
        """Return the entries of the cotangent of `w`, from the cotangents of `x` and `s`.

        The problem must hold the transpose of `M`.
        """
        problem = self.system.problem
        z = self._entries(x + problem.apply(s), 0.0, jnp.abs(x) + problem.apply_magnitudes(jnp.abs(s)))
        finite_part = self.by_weight * z.finite_part + self.by_weight_slope * z.value
        value, late_change = self.by_weight * z.value, self.by_weight * z.late_change
        return [_Entries(value, finite_part, late_change, jnp.abs(self.by_weight) * z.noise)]

    def _entries(self, rhs: Array, rhs_slope: Array | float, rhs_magnitude: Array) -> _Entries:
        """Solve `K z = rhs`, and find the finite part and the noise of `z`.

        The finite part is `z + dz / dlog(t)`, in which a term in `1 / t` cancels. The noise is the response
        to two generic right-hand sides that are as large as the uncertainty of each row.
        """
        solved = self._solve(rhs)
        z, halfway = solved.z, solved.memory
        uncertainty = self.error * (rhs_magnitude + self.system.hessian[None] * jnp.abs(z))
        uncertainty += epsilon(z) * self.system.problem.apply_magnitudes(jnp.abs(z))
        uncertainty += jnp.abs(solved.residual)  # all there is in a row whose terms should be zero
        generic = generic_vector(z.shape[-1] + 1, z.dtype)[None, None]
        sides = (
            rhs + rhs_slope - self.hessian_slope * z,
            uncertainty * generic[..., 1:],
            uncertainty * generic[..., :-1],
        )
        finite_part, *noises = jnp.split(self._solve(jnp.concatenate(sides)).z, len(sides))
        return _Entries(z, finite_part, z - halfway, jnp.hypot(*noises))

    def _solve(self, rhs: Array) -> Refinement:
        """Solve `K z = rhs` with iterative refinement. The result's `memory` is the `z` of halfway through.

        Near the end of the path the regularisation is no longer small beside the barrier's Hessian, so its
        effect has to be refined away. Along a nearly flat direction the residual is rounding long before `z`
        is right, so no error is measured, and the number of solves is fixed.
        """
        zero, no_error = jnp.zeros_like(rhs), jnp.zeros((), rhs.dtype)

        def measure(z: Array) -> tuple[Array, Array]:
            return rhs - self.system.problem.apply(z) - self.system.hessian[None] * z, no_error

        def rule(old: Refinement, new: Refinement, step: Array) -> Refinement:
            return new._replace(memory=jnp.where(old.solves == _SOLVES // 2, old.z, old.memory))

        first = Refinement(zero, rhs, no_error, going=jnp.asarray(True), memory=zero)
        return iterate(self.system.solve, measure, rule, first, _SOLVES)
