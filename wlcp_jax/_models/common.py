"""What the models share: bounds, noise, blaming bad data, and keeping it out of derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import Tree, divide, finite_or_zero, norm
from wlcp_jax._entry.inputs import INFINITE
from wlcp_jax._problem.task import Point
from wlcp_jax._problem.termination import LARGE, Equations, share
from wlcp_jax._status import Fault, encode
from wlcp_jax._systems.base import NOISE, NOISE_ROW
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
    """The same values, with a zero derivative if the problem is not solved."""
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


def row_errors(miss: Array, terms: Array) -> Array:
    """Each miss as a share of its row's terms, or 0 if the whole row is noise beside the largest."""
    noise = NOISE_ROW * jnp.minimum(norm(terms), LARGE)
    return jnp.where(terms <= noise, 0, share(jnp.abs(miss), terms))


def denoised(rows: Equations) -> Equations:
    """Without the misses of rows that are wholly noise beside the data."""
    noise = NOISE_ROW * jnp.minimum(norm(rows.push), LARGE)
    return rows._replace(miss=jnp.where(rows.terms <= noise, 0, rows.miss))


def start_of_rows(system: KKT, q: Array, w: Array, free: Array, x: Array, y: Array) -> Point:
    """The start that goes with `x` and one dual for each row."""
    v = jnp.concatenate([x, -system.has_lower * y, system.has_upper * y])
    s = jnp.where(free, 0, jnp.maximum(system.apply(v) + q, 0))
    v = jnp.where(free, v, jnp.where((w > 0) & (s > 0), divide(w, s), jnp.maximum(v, 0)))
    given = x.any() | y.any()  # all zeros is a cold start
    return Point(jnp.where(given, v, 0), jnp.where(given, s, 0))


class Nearest(NamedTuple):
    value: Array
    size: Array
    """The terms that make up `value`."""
    gap: Array
    """Its distance from the nearer bound."""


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

    def beside(self, c: Array) -> tuple[Array, Array, Array]:
        """`q`, `w` and `free` for free variables with the constant `c`, followed by the duals."""
        # A missing side gets a slack of 1, which holds its dual at zero.
        q = jnp.concatenate([c, jnp.where(self.present, self.offsets, 1).ravel()])
        w = jnp.concatenate([jnp.zeros_like(c), jnp.where(self.present, self.w[None], 0).ravel()])
        return q, w, jnp.concatenate([jnp.ones_like(c, bool), self.equality, jnp.zeros_like(self.equality)])

    @staticmethod
    def nearest(v: Array, s: Array, lower: Array, upper: Array, w: Array) -> Nearest:
        """The point near `v` at which `s = w / (v - lower) - w / (upper - v)` holds."""
        at_lower = (s > 0) | ((s == 0) & (v - lower <= upper - v))
        push = jnp.abs(s) + divide(w, jnp.where(at_lower, upper - v, v - lower))
        bound, slack = jnp.where(at_lower, lower, upper), divide(w, push, jnp.inf)
        value = jnp.where(at_lower, lower + slack, upper - slack)
        held = (push > 0) | ((w > 0) & jnp.isfinite(bound))
        value = jnp.where(held, value, jnp.clip(v, lower, upper))
        gap = jnp.where(held, slack, jnp.minimum(value - lower, upper - value))
        return Nearest(value, jnp.where(held, jnp.abs(bound) + slack, jnp.abs(value)), gap)
