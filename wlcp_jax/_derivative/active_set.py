"""Decides which of `x[i]` and `s[i]` is free to move at an answer, from the problem and the answer alone.

Usually it is the one that is larger relative to its own rounding error, a comparison that no choice of units
changes. If both are zero, the pair is *degenerate*. The answer is then at a kink, or at a corner of a set of
answers, as when several rows hold one point and a method gave the whole force to some of them. In that case
`x[i]` moves if it is positive somewhere in that set.
"""

import math
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wlcp_jax._arrays import as_chunk, divide, epsilon, first_code, norm, some, totals, while_loop
from wlcp_jax._cones.points import Point
from wlcp_jax._derivative.answer import Answer
from wlcp_jax._derivative.newton import NewtonMatrix
from wlcp_jax._driver import engine
from wlcp_jax._driver.batch import batch_shape
from wlcp_jax._driver.engine import Stage
from wlcp_jax._driver.primitive import batched
from wlcp_jax._methods.mehrotra import FRACTION
from wlcp_jax._methods.tuning import IN_TURN, Tuning
from wlcp_jax._status import RUNNING, Status
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.refinement import refine
from wlcp_jax._systems.system import Stack

_ROUNDING_EXPONENT, _LEVERAGE = 0.75, 16
"""A row is uncertain by `eps ** 0.75` of its magnitude, plus `_LEVERAGE` times its residual.

This allows for the problem's condition. The uncertainty never exceeds `tol` or `sqrt(eps)` of the magnitude.
"""

_CAUTION = 8
"""To count as zero, `x[i]` must be this many times nearer to zero than `s[i]` has to be.

Taking `x[i]` for zero drops a force, whereas a slack that is taken for zero changes nothing unless its row
depends on others.
"""

SIGMA, MAX_STEPS = 0.1, 30
"""The centring parameter and the limit on the steps of a path that is followed to find an active set.

Each step aims at a tenth of the mean product and goes nearly to the boundary. About ten are needed.
"""

STAYS = 0.75
"""The threshold of Tapia's indicator, above which an entry is taken to stay positive.

Near the end of the path, a step multiplies an entry by 1 if it stays positive, and by at most 0.55 if it
vanishes.
"""


class ActiveSet(NamedTuple):
    """The role of each pair `(x[i], s[i])` in the derivative. For one problem, fields have shape `(n,)`."""

    x_moves: Array
    """True where `x[i]` is free, is the larger of its pair, or is positive in another answer."""
    paired: Array
    """True where `x[i] * s[i] = w[i]` moves the smaller of the pair.

    It is false where `x[i]` is free or fixed, and where both are zero.
    """
    falls: Array
    """True where the weight is zero and could be positive, so that its derivative may be a limit.

    It is false where `s[i]` is a constant that affects nothing.
    """
    is_root: Array
    """True at a kink that is coupled to nothing, such as an idle contact. It grows as `sqrt(w[i])`."""
    row_magnitude: Array
    """The sum of the magnitudes of the terms in each row, `|M||x| + |q| + |s|`."""

    @property
    def at_kink(self) -> Array:
        """True where the weight `falls` and both of the pair are zero, be it at a kink or a mere corner."""
        return self.falls & ~self.paired


class _Classification(NamedTuple):
    """The engine's state: the active set so far, and a status that is `RUNNING` until that is final."""

    active: ActiveSet
    status: Array


def find(answer: Answer) -> ActiveSet:
    """Find the active set of one problem. Under `vmap`, the whole batch goes to the engine in one call."""
    return batched(_WORK, answer)


def _classify(answer: Answer) -> _Classification:
    """Classify the pairs of one problem, by comparing `x[i]` and `s[i]` with their uncertainties.

    A degenerate pair whose row involves other variables may be at a corner of a set of answers. The status is
    then left `RUNNING`, so that `_leave_corner` decides whether its `x[i]` moves.
    """
    system, q, w, domain, point, tol, usable = answer
    (x, s), free, fixed = domain.slack_and_dual(point, w), ~domain.is_bounded, domain.is_fixed
    magnitudes = system.entrywise(jnp.abs)
    binding, row_magnitude = free | (x > 0), magnitudes.apply(jnp.abs(point.x)) + jnp.abs(q) + s
    residual = jnp.abs(system.apply(point.x) + q - point.s)
    eps = epsilon(x)
    uncertainty = jnp.minimum(
        eps**_ROUNDING_EXPONENT * row_magnitude + _LEVERAGE * residual,
        jnp.minimum(tol, eps**0.5) * row_magnitude,
    )
    # A change of x[k] by 1 / effect[k] changes the binding rows by as much as their uncertainty.
    effect = magnitudes.apply_transposed(jnp.where(binding, divide(1.0, uncertainty), 0))
    # A weight also holds `x[k]` in place through its own row, whose `s[k]` would change by `s[k] / x[k]`.
    held = effect + jnp.where(w > 0, divide(divide(s, x), uncertainty), 0)
    uncertainty_of_s = uncertainty + magnitudes.apply(jnp.where(binding, divide(1.0, held), 0))

    x_is_zero = (x == 0) | ((x * effect <= 1 / _CAUTION) & (effect > 0))
    degenerate = usable & ~free & ~fixed & (w == 0) & x_is_zero & (s <= uncertainty_of_s)
    x_moves = usable & (free | (~degenerate & (x > 0) & (x * effect >= divide(s, uncertainty))))
    # A variable that has its row to itself, as an idle contact or an empty constraint has, shares no force.
    row_sums = magnitudes.apply(jnp.ones_like(x))
    alone, is_pair = row_sums == system.diagonal(), usable & ~free & ~fixed
    is_idle = degenerate & alone & (magnitudes.apply_transposed(jnp.ones_like(x)) == row_sums)
    falls = is_pair & (w == 0) & ((degenerate & ~is_idle) | (row_sums > 0))
    status = first_code((some(degenerate & ~alone), RUNNING), otherwise=Status.SOLVED)
    return _Classification(
        ActiveSet(x_moves, is_pair & ~degenerate, falls, falls & is_idle, row_magnitude), status
    )


class _CornerPath(NamedTuple):
    """The state of the interior-point iteration in `_leave_corner`, for a chunk."""

    point: Point
    """The direction `v` and its image `Kv`. Only the entries of degenerate pairs are used."""
    stays: Array
    """True where the last step indicates that `v[i]` stays positive at the end of the path."""
    running: Array
    steps: Array


def _leave_corner(answer: Answer, old: _Classification, prepared: None) -> _Classification:
    """Find the degenerate pairs of a chunk whose `x[i]` is positive in another answer, and let those move.

    With the Newton matrix `K`, the solutions of `Kv >= 0`, `v >= 0`, `v * Kv = 0` are the directions along
    the set of answers. The central path of that problem ends at a solution with the most positive entries.
    Those entries are identified by Tapia's indicator, the ratio of two successive values.
    """
    answer, given = answer.as_chunk(len(old.status)), as_chunk(old.active, len(old.status))
    (_, q, w, domain, point, *_), (x_moves, paired, *_) = answer, given
    degenerate, sign = ~paired & domain.is_bounded & ~domain.is_fixed, domain.nearer_bound(point.x).sign
    matrix = answer.system.stack()
    scale = answer.scaled(given.row_magnitude).scale_factors
    slack, stiffness = domain.linearised(point, w)[:2]
    slack = jnp.where(paired | domain.is_fixed, slack, 1)
    newton = NewtonMatrix.at(matrix, scale, slack, jnp.where(paired, stiffness, 0))

    def step(path: _CornerPath) -> _CornerPath:
        v, image = path.point
        mu = divide(*totals(jnp.where(degenerate, v * image, 0), degenerate.astype(v.dtype)))
        stiffer = newton._replace(d=jnp.where(degenerate, image / v, newton.d))
        r = jnp.where(degenerate, sign * (image + SIGMA * mu / v), 0)
        ratio = sign * refine(stiffer.product, stiffer.factor(), r[None], stiffer.d)[0][0] / v
        changes = ratio - 1, SIGMA * mu / (v * image) - ratio
        dv, d_image = (jnp.where(degenerate & path.running, change, 0) for change in changes)
        length = FRACTION / jnp.maximum(norm(jnp.minimum(jnp.minimum(dv, d_image), 0)), FRACTION)
        return _CornerPath(
            point=Point(v * (1 + length * dv), image * (1 + length * d_image)),
            stays=jnp.where(path.running & (length > 0), ratio > STAYS, path.stays),
            running=path.running & (mu > epsilon(v) ** 0.5) & (length > 0) & (path.steps < MAX_STEPS),
            steps=path.steps + 1,
        )

    one, steps = jnp.ones_like(q), jnp.zeros_like(old.status)[:, None]
    first = _CornerPath(Point(one, one), stays=jnp.zeros_like(degenerate), running=steps == 0, steps=steps)
    stays = while_loop(lambda path: path.running, step, first, q.dtype).stays
    active = old.active._replace(x_moves=x_moves | (degenerate & stays))
    return _Classification(active, status=jnp.zeros_like(old.status))


def _classify_in_turn(answer: Answer, old: _Classification, prepared: None) -> _Classification:
    """Run `_classify` as a stage of the engine, which hands it one problem at a time."""
    return Stack(answer).map(_classify)


def _begin(in_turn: bool, answer: Answer) -> tuple[Answer, _Classification, Array]:
    """Set up one problem for the engine, and classify it unless `_classify_in_turn` is to do that."""
    none = jnp.zeros_like(answer.q, bool)
    blank = _Classification(ActiveSet(none, none, none, none, answer.q), jnp.int32(RUNNING))
    return answer, blank if in_turn else _classify(answer), jnp.int32(0)


def _stages(in_turn: bool, answer: Answer, sharing: int, tuning: Tuning) -> list[Stage]:
    width = tuning.loop_chunk(answer.system.footprint(), first=False)
    stages = [Stage(_classify_in_turn, IN_TURN)] * in_turn + [Stage(_leave_corner, width)]
    return stages if answer.q.shape[-1] else []


_JOBS = [
    engine.Job(
        partial(_begin, t), partial(_stages, t), lambda _, __, state: state.active, attrgetter("system")
    )
    for t in (False, True)
]
"""The engine's jobs, indexed by whether the problems are classified one at a time."""


class _ActiveSetWork:
    """The `primitive.Work` behind `find`, which chooses between the two `_JOBS`."""

    output = _JOBS[False].output

    def run(self, answer: Answer, rank: int, tuning: Tuning, eager: bool) -> ActiveSet:
        """Find the active sets of a batch.

        `_classify` reads each matrix five times. So a traced batch goes one problem at a time, or in small
        blocks, which keeps the matrices in the cache meanwhile.
        """
        if eager:
            return _JOBS[False].run(answer, rank, tuning, eager)
        own = isinstance(answer.system, Dense) and math.prod(batch_shape(answer.system, rank)) > 1
        if own and tuning.lane_order < answer.q.shape[-1] <= tuning.pivot_in_turn:
            return _JOBS[True].run(answer, rank, tuning, eager)
        entries = min(tuning.block_entries, 2 * tuning.matrix_entries)
        return _JOBS[False].run(answer, rank, replace(tuning, block_entries=entries), eager)


_WORK = _ActiveSetWork()
