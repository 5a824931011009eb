"""The derivative in zero weights, at a kink or among many answers: its limit as they fall evenly to 0.

At the weight `t` on that path it is `dx = K^-1 (b dw)`, with the Newton matrix `K` and `b = 1 / slack`. Each
entry of `dx` and of `ds = M dx` either has a limit, or grows as `1 / t` or `1 / sqrt(t)`. Its slope in
`log(t)` tells which, and takes one more solve with `K`. An entry that grows is NaN.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import as_chunk, epsilon, first_code, generic_vector, some
from wlcp_jax._cones.points import Iterate, Point, Sides
from wlcp_jax._derivative import centre, sides
from wlcp_jax._derivative.active_set import ActiveSet
from wlcp_jax._derivative.answer import Answer
from wlcp_jax._derivative.centre import Centre
from wlcp_jax._driver import engine
from wlcp_jax._methods.newton_system import NewtonSystem
from wlcp_jax._methods.tuning import Tuning
from wlcp_jax._problem.problem import Problem
from wlcp_jax._status import RUNNING, Status

_GROWS = 0.25
"""An entry grows if it goes as at least this power of `1 / t`: half of the least that can occur."""

_NOISE_MARGIN = 16
"""Its growth must also be this many times what rounding could cause, since its limit may be zero."""

_Data = tuple[tuple[Answer, ActiveSet], Point]


class _State(NamedTuple):
    result: Point
    status: Array


def forward(answer: Answer, active: ActiveSet, dw: Array) -> Point:
    """`dx` and `ds`. A problem whose `dw` is all zero costs nothing."""
    return sides.solve(_JOBS[False], (answer, active), Point(dw, None))


def backward(answer: Answer, active: ActiveSet, cotangent: Point) -> Array:
    """The transpose of `forward`."""
    return sides.solve(_JOBS[True], (answer, active), cotangent).x


def _begin(transposed: bool, data: _Data) -> tuple[_Data, _State, Array]:
    zero = jnp.zeros_like(data[1].x)
    is_wanted = some(jnp.stack(jax.tree.leaves(data[1])) != 0)
    status = first_code((is_wanted, RUNNING), otherwise=Status.SOLVED)
    return data, _State(Point(zero, None if transposed else zero), status), jnp.int32(0)


def _stages(transposed: bool, data: _Data, sharing: int, tuning: Tuning) -> list[engine.Stage]:
    count, n = data[1].x.shape[-2:]
    width = tuning.loop_chunk(data[0][0].system.footprint() + count * n, first=False)
    return [engine.Stage(_STEPS[transposed], width)] if n else []


def _step(transposed: bool, data: _Data, old: _State, prepared: None) -> _State:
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
    end = centre.find(problem, point)

    result = _differentiate(replace(problem, domain=end.domain), end, given, transposed)
    is_wanted = jnp.any(jnp.stack(jax.tree.leaves(given)) != 0, axis=(0, 3))[..., None]
    result = jax.tree.map(
        lambda v: jnp.where(is_wanted, jnp.where(end.is_found[None], v, jnp.nan), 0), result
    )
    return _State(jax.tree.map(lambda v: v.swapaxes(0, 1), result), jnp.zeros_like(old.status))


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


class _Coefficients(NamedTuple):
    hessian: Array
    by_weight: Array


def _differentiate(problem: Problem, end: Centre, given: Point, transposed: bool) -> Point:
    """In the user's units. Vectors have the shape `(k, batch, n)`."""
    to_x, to_s = (
        v[None] / problem.data_norm[None] for v in (problem.scale_factors, 1 / problem.scale_factors)
    )
    if transposed:
        matrix = problem.task.system.transposed().stack()
        problem = replace(problem, matrix=matrix, magnitudes=matrix.entrywise(jnp.abs))
    system = NewtonSystem.factor(problem, end.iterate, end.t, end.local_scale)
    here = _coefficients(problem, end.iterate)
    # The measured exponents give the true slope. Their limits give the part that grows, without the effect
    # of rounding on the point. Taking that away leaves the limit, even where rounding alone grows.
    slopes = [_slopes(problem, end.iterate, e) for e in (end.exponents, centre.limits_of(end.exponents))]

    if transposed:
        for_x, for_s = to_x * given.x, to_s * given.s
        rhs, rhs_slopes = for_x + problem.apply(for_s), [0.0, 0.0]
        rhs_terms = jnp.abs(for_x) + problem.apply_magnitudes(jnp.abs(for_s))
    else:
        rhs, rhs_slopes = here.by_weight * given.x, [slope.by_weight * given.x for slope in slopes]
        rhs_terms = jnp.abs(rhs)
    z = system.solve(rhs)

    doubt = (end.noise[None] + epsilon(z)) * (rhs_terms + here.hessian * jnp.abs(z))
    doubt += epsilon(z) * problem.apply_magnitudes(jnp.abs(z))
    generic = generic_vector(z.shape[-1] + 1, z.dtype)[None, None]
    more = [part - slope.hessian * z for part, slope in zip(rhs_slopes, slopes, strict=True)]
    more += [doubt * generic[..., 1:], doubt * generic[..., :-1]]
    z_slope, z_growing, *noises = jnp.split(system.solve(jnp.concatenate(more)), len(more))
    noise = jnp.hypot(*noises)

    if transposed:
        slope, growing = (
            s.by_weight * z + here.by_weight * v for s, v in zip(slopes, (z_slope, z_growing), strict=True)
        )
        return Point(_limit(here.by_weight * z, slope, growing, jnp.abs(here.by_weight) * noise), None)
    images = jnp.split(problem.apply(jnp.concatenate([z, z_slope, z_growing])), 3)
    ds = _limit(*images, problem.apply_magnitudes(noise + epsilon(z) * jnp.abs(z)))
    dx = _limit(z, z_slope, z_growing, noise)
    domain = problem.domain
    return Point(
        to_x * jnp.where(domain.is_fixed[None], 0, dx), to_s * jnp.where(domain.is_bounded[None], ds, 0)
    )


def _coefficients(problem: Problem, iterate: Iterate) -> _Coefficients:
    """With a first axis of length 1, for the sides."""
    domain = problem.domain
    falls = domain.on_each_side((problem.w == 0).astype(problem.w.dtype))
    return _Coefficients(domain.barrier_hessian(iterate)[None], domain.dual_shift(iterate, falls)[None])


def _slopes(problem: Problem, iterate: Iterate, exponents: Sides) -> _Coefficients:
    """Of the coefficients in `log(t)`, if each slack goes as `t` to its exponent."""
    falls = (problem.w == 0).astype(problem.w.dtype)
    sides = zip(iterate.duals, exponents, strict=True)
    hessian = problem.domain.barrier_hessian(
        iterate._replace(duals=tuple(d * (falls - 2 * e) for d, e in sides))
    )
    by_weight = problem.domain.dual_shift(iterate, tuple(-falls * exponent for exponent in exponents))
    return _Coefficients(problem.domain.unless_fixed(hessian)[None], by_weight[None])


def _limit(value: Array, slope: Array, growing: Array, noise: Array) -> Array:
    """`value` without the part that goes as `1 / t`, whose slope is `growing`; or NaN if it does grow."""
    grows = -slope * jnp.sign(value) > jnp.maximum(_GROWS * jnp.abs(value), _NOISE_MARGIN * noise)
    return jnp.where(grows, jnp.nan, value + growing)
