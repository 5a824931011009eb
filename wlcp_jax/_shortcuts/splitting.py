"""For one `M` and many `q` or `w`: the splitting of Peaceman and Rachford (1955).

In units where a typical solution has `x = s`, put `u = x - s` and `v = x + s`. Then `x * s = w` says
`v = sqrt(u^2 + 4w)`, and `s = Mx + q` says `u = R(v - q) - q` with `R = 2 (M + I)^-1 - I`. Neither
map expands distances if `M` is monotone, so they are applied in turn. `R` is formed once, and each
step is one matrix product for the whole chunk. Here vectors are columns, `(n, batch)`, which makes
that product and the work on its entries fast even for a small `n`.

Dividing each step by the diagonal of its Jacobian takes about a fifth as many steps. That need not
converge, so a problem on which it stops gaining goes on with plain, averaged steps.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import count, divide, epsilon, matmul, norms, some
from wlcp_jax._cones.interval import Interval, sum_of_pair
from wlcp_jax._cones.points import Point
from wlcp_jax._methods.method import Schedule, Setting
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.task import Task
from wlcp_jax._pytrees import pytree
from wlcp_jax._shortcuts.shortcut import Proposal, Shortcut
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.inverse import Inverted

_PILOT_ROUNDS, _PILOT_STEPS, _PILOT_FIT = 6, 8, 0.5
"""Each round inverts a matrix, and takes a few steps on the sample to improve the units,
until no unit moves by more than this logarithm."""

_STEPS_PER_CHECK = 4
"""A check of convergence costs about as much as a step."""

_STEPS_PER_ROW, _MAX_STEPS = 8, 400
"""The next stage takes as long as about `8 n` steps, and no more than this many are tried."""

_ALONE = 25
"""With no method to follow, the splitting is this many times as patient, and as exact."""

_FIRST_STEPS = 48
"""Enough for a well-conditioned matrix. A chunk goes on beyond them in proportion to its unsolved share."""

_HALVINGS = 24
"""The change of a step must halve about this often. A problem that falls behind that pace is given up."""

_PLAIN_AFTER = 3
"""Checks without a halving after which a problem takes plain steps."""

_MARGIN = 0.2
"""The change of a step, as a share of `tol`, at which an answer reliably passes the test."""

_ZERO_WEIGHT_RATIO = 0.5
"""At a zero weight `s / x` is 0 or infinite; this share of the diagonal of `M` serves both."""

_LEAST_SLOPE = 0.02
"""Keeps the diagonal Newton step to 50 times the plain one."""

_AVERAGING = 0.8
"""The share of a plain step that is taken. Anything below 1 converges for every monotone `M`."""

_SMALL_ORDER = 128
"""Up to this order, an inverse without LAPACK takes little time beside the steps of a batch."""

Reflection = Callable[[Array], tuple[Array, Array]]
"""An entrywise map of `u`, with its slope."""


class _SplittingState(NamedTuple):
    following: Array
    image: Array
    u: Array
    running: Array
    plain: Array
    best: Array
    idle: Array
    steps: Array


class Reflector(NamedTuple):
    scale: Array
    """Shape `(n, 1)`; the user's `x` is `scale * x`."""
    R: Array
    definite: Array | bool = False
    """Whether `M` is known to be. Every problem then has an interior, and one answer."""

    def checked(self, M: Array) -> "Reflector":
        return self._replace(definite=Dense(M).is_monotone(self.scale[:, 0], strictly=True))


def _reflector(M: Array, scale: Array) -> Reflector:
    eye = jnp.eye(len(M), dtype=M.dtype)
    K = scale * M * scale.T + eye
    # `K` is definite, so it needs no exchange of rows. OpenBLAS would start threads even for a small inverse.
    by_lapack = partial(jnp.linalg.inv, K)
    on_cpu = partial(Inverted(K).decompose, K) if len(M) <= _SMALL_ORDER else by_lapack
    return Reflector(scale, 2 * lax.platform_dependent(cpu=on_cpu, default=by_lapack) - eye)


def _diagonal_scale(M: Array) -> Array:
    diagonal = jnp.diagonal(M)[:, None]
    return lax.rsqrt(jnp.where(diagonal > 0, _ZERO_WEIGHT_RATIO * diagonal, 1))


def _typical_scale(M: Array, d: Array, known: Array) -> Array:
    """The unit in which the geometric mean of `d = s / x` over the columns is 1."""
    log_scale = -jnp.log(d) / 2
    log_scale = jnp.where(known & jnp.isfinite(log_scale), log_scale, jnp.log(_diagonal_scale(M)))
    return jnp.exp(jnp.mean(log_scale, axis=1, keepdims=True))


def _reflection(w: Array, domain: Interval, q: Array) -> Reflection:
    has_bound = domain.is_bounded.T

    def reflect(u: Array) -> tuple[Array, Array]:
        v = jnp.where(has_bound, sum_of_pair(u, w), u)
        return v - q, jnp.where(has_bound, divide(u, v), 1)

    return reflect


def _step(
    R: Array, reflect: Reflection, offset: Array | float, u: Array, plain: Array | bool
) -> tuple[Array, Array]:
    """The next `u`, and the image of this one, for the fixed point of `R reflect(u) + offset`."""
    reflected, slope = reflect(u)
    image = matmul(R, reflected) + offset
    newton = 1 / jnp.maximum(1 - jnp.diagonal(R)[:, None] * slope, _LEAST_SLOPE)
    return u + jnp.where(plain, _AVERAGING, newton) * (image - u), image


def _iterate(
    R: Array,
    reflect: Reflection,
    offset: Array | float,
    u: Array,
    goal: Array,
    steps: Array | int,
    alone: bool,
) -> tuple[Array, Array]:
    """Step until `u` comes to rest. Gives the last `u` and its image."""
    worth = _ALONE * _MAX_STEPS if alone else min(_STEPS_PER_ROW * len(u), _MAX_STEPS)
    patience = max(worth // (_HALVINGS * _STEPS_PER_CHECK), 2)

    def advance(state: _SplittingState) -> _SplittingState:
        def step(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            return *_step(R, reflect, offset, carry[0], state.plain), carry[0]

        following, image, u = lax.fori_loop(
            0, _STEPS_PER_CHECK, step, (state.following, state.image, state.u)
        )
        change = divide(*norms((image - u).T, (jnp.abs(u) + jnp.abs(reflect(u)[0] - offset)).T)).T
        gained = change < state.best / 2
        idle, taken = jnp.where(gained, 0, state.idle + 1), state.steps + _STEPS_PER_CHECK
        running = state.running & (change > goal) & (idle < patience) & (taken < steps)
        plain = state.plain | (running & (idle >= _PLAIN_AFTER))
        best = jnp.where(gained, change, state.best)
        return _SplittingState(
            following=following,
            image=image,
            u=u,
            running=running,
            plain=plain,
            best=best,
            idle=idle,
            steps=taken,
        )

    def pays(state: _SplittingState) -> Array:
        return worth * count(state.running) > jnp.maximum(state.steps - _FIRST_STEPS, 0) * u.shape[1]

    no, idle = jnp.zeros_like(u[:1], bool), jnp.zeros_like(u[:1], jnp.int32)
    state = _SplittingState(
        following=u,
        image=u,
        u=u,
        running=~no & (steps > 0),
        plain=no,
        best=jnp.full_like(u[:1], jnp.inf),
        idle=idle,
        steps=jnp.int32(0),
    )
    state = lax.while_loop(pays, advance, state)
    return state.u, state.image


def _fit(M: Array, q: Array, w: Array, domain: Interval) -> Reflector:
    """In units that suit a sample of the problems."""

    def refit(carry: tuple) -> tuple:
        _, scale, u, _, rounds = carry
        shared, offset = _reflector(M, scale), scale * q
        reflect = _reflection(w, domain, offset)
        u = lax.fori_loop(0, _PILOT_STEPS, lambda _, u: matmul(shared.R, reflect(u)[0]) - offset, u)
        v = sum_of_pair(u, w)
        x, s = (v + u) / 2 * scale, (v - u) / 2 / scale
        better = _typical_scale(M, s / x, w > 0)
        unfit = some(jnp.abs(jnp.log(better / scale)) > _PILOT_FIT)
        return shared, better, x / better - s * better, unfit, rounds + 1

    scale = _diagonal_scale(M)
    start = Reflector(scale, M), scale, jnp.zeros_like(q), jnp.ones_like(q, bool, shape=()), 0
    return lax.while_loop(lambda c: c[3] & (c[4] < _PILOT_ROUNDS), refit, start)[0]


@pytree
@dataclass(frozen=True)
class Splitting(Shortcut):
    """For a batch that shares a dense, well-conditioned `M`, without bounds.

    It factors once, and a step is then one matrix product for the whole batch. Steps count as no
    iteration, but each iteration that `max_iter` allows buys a few.
    """

    def _schedule(self, task: Task, setting: Setting) -> Schedule:
        system = task.system
        if not isinstance(system, Dense) or len(system.M) > 1 or not task.domain.is_cone:
            raise self._refusal("needs one dense M for the whole batch, and no bounds")
        n, tuning = system.M.shape[-1], setting.tuning
        # For a large matrix even a miss pays, since polishing follows.
        tentative = n <= tuning.tableau_order and not setting.last
        return Schedule(tuning.splitting_chunk(n), prepares=True, tentative=tentative)

    def _prepare(self, sample: Task) -> Reflector:
        M = sample.system_as(Dense).M[0]
        return _fit(M, sample.q.T, sample.w.T, sample.domain).checked(M)

    def _propose(self, problem: Problem, budget: Array, shared: object, setting: Setting) -> Proposal:
        assert isinstance(shared, Reflector)
        start = problem.task.start and problem.to_scaled(problem.task.start)
        scale = shared.scale / problem.scale_factors.T
        q = scale * problem.q.T
        reflect = _reflection(problem.w.T, problem.domain, q)
        u = jnp.zeros_like(q) if start is None else start.x.T / scale - start.s.T * scale
        steps = jnp.minimum(budget.T, _MAX_STEPS // _STEPS_PER_CHECK) * _STEPS_PER_CHECK
        patience_factor = _ALONE if setting.last else 1
        goal = jnp.maximum(_MARGIN / patience_factor * problem.tol.T, 2 * epsilon(q))
        u, image = _iterate(shared.R, reflect, -q, u, goal, patience_factor * steps, setting.last)
        # This pair meets s = Mx + q, so making it complementary leaves a residual that M has not magnified.
        v = reflect(u)[0] + q
        point = Point(((v + image) / 2 * scale).T, ((v - image) / 2 / scale).T)
        return Proposal(point, jnp.zeros_like(budget), interior=shared.definite)


def prepare_linear(M: Array, d: Array, known: Array) -> Reflector:
    """For the derivative, where the ratios `d` of a sample are already known."""
    return _reflector(M, _typical_scale(M, d, known)).checked(M)


def solve_linear(shared: Reflector, d: Array, r: Array, tol: Array) -> Array:
    """Approximately solve `(M + diag(d)) z = r` for each column, all in the splitting's units."""
    share, goal = 1 / (1 + d), jnp.maximum(_MARGIN * tol, 2 * epsilon(r))

    def reflect(u: Array) -> tuple[Array, Array]:
        return 2 * share * (u + r) - u, 2 * share - 1

    u, _ = _iterate(shared.R, reflect, 0.0, jnp.zeros_like(r), goal, _MAX_STEPS, alone=False)
    return share * (u + r)
