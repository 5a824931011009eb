"""The derivative in zero weights, at a kink or among many answers: its limit as they fall evenly to 0.

At the weight `t` on that path it is `dx = K^-1 (b dw)`, with the Newton matrix `K` and `b = 1 / slack`. Each
entry of `dx` and of `ds = M dx` either has a limit, or grows as `1 / t` or `1 / sqrt(t)`. Its values at `t`
and at `2 t` tell which. An entry that grows is NaN, and the others are extrapolated to `t = 0`.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import as_chunk, epsilon, first_code, generic_vector, some
from wlcp_jax._cones.points import Iterate, Point
from wlcp_jax._derivative import centre, right_hand_sides
from wlcp_jax._derivative.active_set import ActiveSet
from wlcp_jax._derivative.answer import Answer
from wlcp_jax._derivative.centre import Centre
from wlcp_jax._driver import engine
from wlcp_jax._methods.newton_system import NewtonSystem
from wlcp_jax._methods.tuning import Tuning
from wlcp_jax._problem.problem import Problem
from wlcp_jax._status import RUNNING, Status

_GROWS = 0.15
"""An entry grows if doubling `t` takes this share of it away. One that goes as `1 / sqrt(t)` loses 0.29."""

_MARGIN_EXPONENT = -0.2
"""Its growth must also be `eps ** -0.2` times what the error of the centre could cause, since its limit may
be zero."""

_SOLVES = 3
"""The regularisation may be a tenth of the barrier, and each solve multiplies the error by that."""

_Vectors = tuple[Array, ...]
"""One for the weights, or two for `x` and `s`. Forward mode takes the one and gives the two."""

_Data = tuple[tuple[Answer, ActiveSet], _Vectors]


class _LimitState(NamedTuple):
    result: _Vectors
    status: Array


def forward(answer: Answer, active: ActiveSet, dw: Array) -> Point:
    """`dx` and `ds`. A problem whose `dw` is all zero costs nothing."""
    return Point(*right_hand_sides.solve(_JOBS[False], (answer, active), (dw,)))


def backward(answer: Answer, active: ActiveSet, cotangent: Point) -> Array:
    """The transpose of `forward`."""
    return right_hand_sides.solve(_JOBS[True], (answer, active), tuple(cotangent))[0]


def _begin(transposed: bool, data: _Data) -> tuple[_Data, _LimitState, Array]:
    zero = jnp.zeros_like(data[1][0])
    is_wanted = some(jnp.stack(data[1]) != 0)
    status = first_code((is_wanted, RUNNING), otherwise=Status.SOLVED)
    return data, _LimitState((zero,) if transposed else (zero, zero), status), jnp.int32(0)


def _stages(transposed: bool, data: _Data, sharing: int, tuning: Tuning) -> list[engine.Stage]:
    count, n = data[1][0].shape[-2:]
    width = tuning.loop_chunk(data[0][0].system.footprint() + count * n, first=False)
    return [engine.Stage(_STEPS[transposed], width)] if n else []


def _step(transposed: bool, data: _Data, old: _LimitState, prepared: None) -> _LimitState:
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
    """Of a derivative, at some weight `t`."""

    value: Array
    finite_part: Array
    """The value without its term in `1 / t`, which rounding alone may bring in."""
    noise: Array


def _differentiate(problem: Problem, end: Centre, given: _Vectors, transposed: bool) -> _Vectors:
    """In the user's units. Vectors have the shape `(k, batch, n)`."""
    factors = problem.scale_factors[None]
    units = factors / problem.data_norm[None], 1 / factors / problem.data_norm[None]
    if transposed:
        matrix = problem.task.system.transposed().stack()
        problem = replace(problem, matrix=matrix, magnitudes=matrix.entrywise(jnp.abs))
        given = jax.tree.map(jnp.multiply, given, units)

    def at_multiple_of_t(multiple: Array) -> list[_Entries]:
        newton = _PathEquations.at(problem, end, multiple)
        return (newton.backward if transposed else newton.forward)(*given)

    changes = map(_limit, lax.map(at_multiple_of_t, jnp.array([1, 2], factors.dtype)))
    if transposed:
        return tuple(changes)
    dx, ds = (scale * change for scale, change in zip(units, changes, strict=True))
    return problem.domain.unless_fixed(dx), jnp.where(problem.domain.is_bounded, ds, 0)


def _limit(entries: _Entries) -> Array:
    """From the entries at `t` and at `2 t`."""
    (near, far), finite_part, noise = jnp.abs(entries.value), entries.finite_part, entries.noise[0]
    grows = near - far > jnp.maximum(_GROWS * near, epsilon(noise) ** _MARGIN_EXPONENT * noise)
    return jnp.where(grows, jnp.nan, 2 * finite_part[0] - finite_part[1])


class _PathEquations(NamedTuple):
    """The equations `K dx = by_weight dw` at a point of the path, with a first axis of length 1."""

    system: NewtonSystem
    by_weight: Array
    by_weight_slope: Array
    hessian_slope: Array
    """Both slopes are in `log(t)`, at the end of the path."""
    error: Array

    @staticmethod
    def at(problem: Problem, end: Centre, multiple: Array) -> "_PathEquations":
        """At this multiple of the centre's `t`. A slack goes as `t` to its limit, times a line in `t`."""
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
        """Of `dx` and of `ds`."""
        problem, rhs = self.system.problem, self.by_weight * dw
        dx = self._entries(rhs, self.by_weight_slope * dw, jnp.abs(rhs))
        value, finite_part = jnp.split(problem.apply(jnp.concatenate(dx[:2])), 2)
        noise = problem.apply_magnitudes(dx.noise + epsilon(dw) * jnp.abs(dx.value))
        return [dx, _Entries(value, finite_part, noise)]

    def backward(self, x: Array, s: Array) -> list[_Entries]:
        """Of the cotangent of `w`, from those of `x` and `s`, if the problem holds the transpose of `M`."""
        problem = self.system.problem
        z = self._entries(x + problem.apply(s), 0.0, jnp.abs(x) + problem.apply_magnitudes(jnp.abs(s)))
        finite_part = self.by_weight * z.finite_part + self.by_weight_slope * z.value
        return [_Entries(self.by_weight * z.value, finite_part, jnp.abs(self.by_weight) * z.noise)]

    def _entries(self, rhs: Array, rhs_slope: Array | float, rhs_magnitude: Array) -> _Entries:
        """Adding its slope in `log(t)` to a solution takes away its term in `1 / t`."""
        z = self._solve(rhs)
        uncertainty = self.error * (rhs_magnitude + self.system.hessian[None] * jnp.abs(z))
        uncertainty += epsilon(z) * self.system.problem.apply_magnitudes(jnp.abs(z))
        uncertainty += jnp.abs(self._residual(rhs, z))  # all there is in a row whose terms should be zero
        generic = generic_vector(z.shape[-1] + 1, z.dtype)[None, None]
        sides = (
            rhs + rhs_slope - self.hessian_slope * z,
            uncertainty * generic[..., 1:],
            uncertainty * generic[..., :-1],
        )
        finite_part, *noises = jnp.split(self._solve(jnp.concatenate(sides)), len(sides))
        return _Entries(z, finite_part, jnp.hypot(*noises))

    def _residual(self, rhs: Array, z: Array) -> Array:
        return rhs - self.system.problem.apply(z) - self.system.hessian[None] * z

    def _solve(self, rhs: Array) -> Array:
        """The regularisation is no longer small beside the barrier, so its effect is refined away."""

        def refine(_: int, z: Array) -> Array:
            return z + self.system.solve(self._residual(rhs, z))

        return lax.fori_loop(np.int32(0), np.int32(_SOLVES), refine, jnp.zeros_like(rhs))
