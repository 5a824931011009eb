"""What the models share: bounds, noise, blaming bad data, and keeping it out of derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import Tree, divide, finite_or_zero
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._entry.inputs import INFINITE
from wlcp_jax._status import Fault, encode
from wlcp_jax._systems.base import NOISE
from wlcp_jax._systems.kkt import KKT


class Check(NamedTuple):
    failed: Array
    kind: Fault
    argument: str | None = None


def first_fault(*checks: Check) -> Array:
    """The first check that fails anywhere, with the index of that entry."""
    code = jnp.int32(Fault.NONE)
    for failed, kind, argument in reversed(checks):
        if failed.size:
            index = jnp.argmax(failed).astype(jnp.int32) if failed.ndim else 0
            code = jnp.where(failed.any(), encode(kind, argument, index), code)
    return code


def not_finite(**arrays: Array) -> list[Check]:
    return [Check(~jnp.isfinite(array).all(), Fault.NOT_FINITE, name) for name, array in arrays.items()]


def constant_unless(solved: Array, values: Tree) -> Tree:
    """The same values, held constant if the problem is not solved.

    Their own derivative might be NaN then, which no mask could keep from the rest of the batch. The result
    gets one that a mask does remove, from `_derivative.undefined`.
    """
    return jax.tree.map(lambda v: jnp.where(solved, v, lax.stop_gradient(v)), values)


def without_noise(v: Array, noise: Array | float) -> Array:
    """`v` with the entries that are only rounding set to zero, and its derivative unchanged.

    The solver does not depend on units, so it would take such an entry seriously.
    """
    return v - lax.stop_gradient(jnp.where(jnp.abs(v) <= noise, v, 0))


def noise_in(matrix: Array) -> Array:
    """For each coefficient, the size up to which it is noise; or 0 if it is larger than that, or zero."""
    sizes = jnp.abs(matrix)
    level = NOISE * jnp.max(sizes, axis=1, keepdims=True, initial=0)
    return jnp.where((sizes > 0) & (sizes <= level), level, 0)


def start_of_rows(system: KKT, q: Array, w: Array, domain: Interval, x: Array, y: Array) -> Point:
    """The start that goes with `x` and one dual for each row."""
    v = jnp.concatenate([x, -system.has_lower * y, system.has_upper * y])
    s = jnp.where(domain.is_bounded, jnp.maximum(system.apply(v) + q, 0), 0)
    v = jnp.where((w > 0) & (s > 0), divide(w, s), domain.clip(v))
    given = x.any() | y.any()  # all zeros is a cold start
    return Point(jnp.where(given, v, 0), jnp.where(given, s, 0))


class Bounds(NamedTuple):
    """Two-sided bounds as rows, lower and then upper. An equality is a lower side with a free dual."""

    present: Array
    offsets: Array
    """`-lower` and `upper`, or 0 where absent."""
    w: Array
    equality: Array
    faults: list[Check]

    @staticmethod
    def read(length: int, lower: Array, upper: Array, w: Array, tol: Array) -> "Bounds":
        lower, upper, w = (jnp.broadcast_to(v, (length,)) for v in (lower, upper, w))
        has_lower, has_upper = jnp.abs(lower) < INFINITE, jnp.abs(upper) < INFINITE
        equality = has_lower & has_upper & (lower >= upper)
        w = jnp.where(equality, 0, w)
        faults = [
            *not_finite(w=w),
            Check(~(lower < jnp.inf), Fault.BAD_BOUND, "lower"),
            Check(~(upper > -jnp.inf), Fault.BAD_BOUND, "upper"),
            Check(w < 0, Fault.NEGATIVE_WEIGHT),
            Check(equality & (lower - upper > tol * jnp.abs(lower)), Fault.CROSSED_BOUNDS),
        ]
        # Moving either bound of an equality then moves it half as far, and moving both moves it fully.
        lower = jnp.where(equality, lower / 2 + upper / 2, lower)
        present = jnp.stack([has_lower, has_upper & ~equality])
        return Bounds(
            present, jnp.where(present, jnp.stack([-lower, upper]), 0), finite_or_zero(w), equality, faults
        )

    def as_intervals(self) -> Interval:
        """For bounds on the variables themselves."""
        (has_lower, has_upper), (minus_lower, upper) = self.present, self.offsets
        lower = jnp.where(has_lower, -minus_lower, -jnp.inf)
        return Interval(lower, jnp.where(self.equality, lower, jnp.where(has_upper, upper, jnp.inf)))

    def beside(self, c: Array) -> tuple[Array, Array, Interval]:
        """`q`, `w` and the intervals of free variables with the constant `c`, followed by the duals."""
        # A missing side gets a slack of 1, which holds its dual at zero.
        q = jnp.concatenate([c, jnp.where(self.present, self.offsets, 1).ravel()])
        w = jnp.concatenate([jnp.zeros_like(c), jnp.where(self.present, self.w[None], 0).ravel()])
        free = jnp.concatenate([jnp.ones_like(c, bool), self.equality, jnp.zeros_like(self.equality)])
        return q, w, Interval.nonnegative_unless(free, q)
