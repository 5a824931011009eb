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
"""The limits of `_fit`: its rounds, the steps in each, and the change at which it stops.

Each round inverts a matrix, and takes a few steps on the sample to improve the scale factors. The rounds end
when the logarithm of no factor moves by more than `_PILOT_FIT`.
"""

_STEPS_PER_CHECK = 4
"""The steps between checks of convergence. A check costs about as much as a step."""

_STEPS_PER_ROW, _MAX_STEPS = 8, 400
"""The next stage takes as long as about `8 n` steps, and no more than `_MAX_STEPS` are tried."""

_ALONE = 25
"""With no method to follow, the splitting is this many times as patient, and as exact."""

_FIRST_STEPS = 48
"""The steps that a chunk may always take, which suffice for a well-conditioned matrix.

It goes on beyond them in proportion to its unsolved share.
"""

_HALVINGS = 24
"""About how many times the change of a step must halve on the way to an answer.

A problem that falls behind the pace which this sets is given up.
"""

_PLAIN_AFTER = 3
"""After this many checks without a halving, a problem switches to plain steps."""

_MARGIN = 0.2
"""The change of a step, as a share of `tol`, at which an answer reliably passes the test."""

_ZERO_WEIGHT_RATIO = 0.5
"""The `s / x` that scaling assumes at a zero weight, as a share of the diagonal of `M`.

The true ratio is 0 or infinite, and this value serves both.
"""

_LEAST_SLOPE = 0.02
"""A floor on the diagonal of the Jacobian, which keeps a step to 50 times the plain one."""

_AVERAGING = 0.8
"""The share of a plain step that is taken. Anything below 1 converges for every monotone `M`."""

_SMALL_ORDER = 128
"""Up to this order, an inverse without LAPACK takes little time beside the steps of a batch."""

Reflection = Callable[[Array], tuple[Array, Array]]
"""An entrywise map of `u`, with its slope."""


class _SplittingState(NamedTuple):
    """The state of `_iterate`. Vectors are `(n, batch)`, and numbers `(1, batch)`."""

    following: Array
    """The iterate that comes after `u`."""
    image: Array
    """`R reflect(u) + offset`, which equals `u` at the answer."""
    u: Array
    running: Array
    plain: Array
    """Whether the problem has switched to plain, averaged steps."""
    best: Array
    """The relative size of `image - u` when it last halved."""
    idle: Array
    """The checks since that halving."""
    steps: Array
    """The steps taken, as one number for the whole chunk."""


class Reflector(NamedTuple):
    """What a batch shares: the scale factors, and `R = 2 (M + I)^-1 - I` for the scaled `M`."""

    scale: Array
    """The scale factors, with the shape `(n, 1)`. The user's `x` is `scale * x`."""
    R: Array
    definite: Array | bool = False
    """Whether `M` is known to be positive definite. Every problem then has an interior, and one answer."""

    def checked(self, M: Array) -> "Reflector":
        """Test whether `M` is positive definite, and record that in `definite`."""
        return self._replace(definite=Dense(M).is_monotone(self.scale[:, 0], strictly=True))


def _reflector(M: Array, scale: Array) -> Reflector:
    """Form `R` for the `(n, n)` matrix `M` with these scale factors."""
    eye = jnp.eye(len(M), dtype=M.dtype)
    K = scale * M * scale.T + eye

    def by_gauss_jordan() -> Array:
        # `K` is definite, so it needs no exchange of rows. But a large pivot costs this inverse digits that
        # the splitting cannot win back, so a step of Newton's method restores them.
        inverse = Inverted(K).decompose(K)
        return inverse + matmul(inverse, eye - matmul(K, inverse))

    # OpenBLAS would start threads even for a small inverse.
    by_lapack = partial(jnp.linalg.inv, K)
    on_cpu = by_gauss_jordan if len(M) <= _SMALL_ORDER else by_lapack
    return Reflector(scale, 2 * lax.platform_dependent(cpu=on_cpu, default=by_lapack) - eye)


def _diagonal_scale(M: Array) -> Array:
    """The `(n, 1)` scale factors that suit zero weights, from the diagonal of `M` alone."""
    diagonal = jnp.diagonal(M)[:, None]
    return lax.rsqrt(jnp.where(diagonal > 0, _ZERO_WEIGHT_RATIO * diagonal, 1))


def _typical_scale(M: Array, d: Array, known: Array) -> Array:
    """The scale factors with which the geometric mean of `d = s / x` over the columns is 1.

    Where a ratio is not `known`, or is zero or infinite, `_diagonal_scale` stands in for it.
    """
    log_scale = -jnp.log(d) / 2
    log_scale = jnp.where(known & jnp.isfinite(log_scale), log_scale, jnp.log(_diagonal_scale(M)))
    return jnp.exp(jnp.mean(log_scale, axis=1, keepdims=True))


def _reflection(w: Array, domain: Interval, q: Array) -> Reflection:
    """The map from `u = x - s` to `v - q`, where `v = x + s` for the pair with `x * s = w`.

    A free variable has `s = 0`, and so `v = u`.
    """
    has_bound = domain.is_bounded.T

    def reflect(u: Array) -> tuple[Array, Array]:
        v = jnp.where(has_bound, sum_of_pair(u, w), u)
        return v - q, jnp.where(has_bound, divide(u, v), 1)

    return reflect


def _step(
    R: Array, reflect: Reflection, offset: Array | float, u: Array, plain: Array | bool
) -> tuple[Array, Array]:
    """Take one step towards the fixed point of `R reflect(u) + offset`.

    Returns the next `u`, and the image of this one. Unless it is `plain`, the step is divided by the diagonal
    of its Jacobian.
    """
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
    """Step until the relative change of `u` is within `goal`, or until further steps do not pay.

    `steps` is the most that a problem may take, and `alone` says that no method follows. Returns the last `u`
    and its image.
    """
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
        """Whether the steps beyond `_FIRST_STEPS` have cost less than the next stage would on the rest."""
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
    """Find scale factors that suit a sample of the problems, and return the `Reflector` for them.

    `q` and `w` are `(n, sample)`. A few steps estimate each `s / x`, from which the next factors follow.
    """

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
    """The `Reflector` for the derivative's linear solves, where a sample's ratios `d = s / x` are known."""
    return _reflector(M, _typical_scale(M, d, known)).checked(M)


def solve_linear(shared: Reflector, d: Array, r: Array, tol: Array) -> Array:
    """Approximately solve `(M + diag(d)) z = r` for each column, all in the splitting's units."""
    damping, goal = 1 / (1 + d), jnp.maximum(_MARGIN * tol, 2 * epsilon(r))

    def reflect(u: Array) -> tuple[Array, Array]:
        return 2 * damping * (u + r) - u, 2 * damping - 1

    u, _ = _iterate(shared.R, reflect, 0.0, jnp.zeros_like(r), goal, _MAX_STEPS, alone=False)
    return damping * (u + r)
