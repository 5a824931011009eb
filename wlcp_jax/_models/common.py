"""What the models share: bounds, noise, blaming bad data, and keeping it out of derivatives."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import PyTree, Tree, finite_or_zero, least
from wlcp_jax._cones.interval import Interval
from wlcp_jax._entry.inputs import INFINITE, Inputs
from wlcp_jax._entry.options import Options
from wlcp_jax._methods.full_newton import FullNewtonSigma, FullNewtonTheta
from wlcp_jax._status import Fault, encode
from wlcp_jax._systems.system import NOISE


class Check(NamedTuple):
    failed: Array
    kind: Fault
    argument: str | None = None


def first_fault(*checks: Check) -> Array:
    """The first check that fails anywhere, with the index of that entry. Those of one shape share a pass."""
    checks = tuple(check for check in checks if check.failed.size)
    length = max(check.failed.size for check in checks)
    places: dict[int, Array | int] = {}
    none = len(checks) * length
    for number, (failed, *_) in reversed(list(enumerate(checks))):
        place = number * length + jnp.arange(failed.size, dtype=jnp.int32)
        places[failed.size] = jnp.where(failed.ravel(), place, places.get(failed.size, none))
    first = reduce(jnp.minimum, (least(jnp.asarray(v))[0] for v in places.values()))
    code = jnp.int32(Fault.NONE)
    for number, (_, kind, argument) in enumerate(checks):
        code = jnp.where(first // length == number, encode(kind, argument, first % length), code)
    return code


def not_finite(**arrays: Array) -> list[Check]:
    return [Check(~jnp.isfinite(array).all(), Fault.NOT_FINITE, name) for name, array in arrays.items()]


def read_bounds(inputs: Inputs) -> PyTree:
    """The arguments `lower` and `upper`, or `None` if they are plainly the usual ones."""
    lower, upper = bounds = inputs.read("lower", "n", scalar=True), inputs.read("upper", "n", scalar=True)
    is_known = all(v.core == v.given.ndim == 0 and isinstance(v.value, np.ndarray) for v in bounds)
    return None if is_known and lower.value == 0 and upper.value >= INFINITE else bounds


def refuse_the_papers_methods(options: Options, reason: str) -> None:
    for method in options.methods:
        if isinstance(method, FullNewtonTheta | FullNewtonSigma):
            raise method._refusal(f"cannot take {reason}, since the paper's algorithm is for x >= 0")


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


class Bounds(NamedTuple):
    """Two-sided bounds as rows, lower and then upper. An equality is a lower side with a free dual."""

    present: tuple[Array, Array]
    offsets: tuple[Array, Array]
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
        has_upper &= ~equality
        offsets = jnp.where(has_lower, -lower, 0), jnp.where(has_upper, upper, 0)
        w = jnp.where(has_lower | has_upper, finite_or_zero(w), 0)
        return Bounds((has_lower, has_upper), offsets, w, equality, faults)

    def as_intervals(self) -> Interval:
        """For bounds on the variables themselves."""
        (has_lower, has_upper), (minus_lower, upper) = self.present, self.offsets
        lower = jnp.where(has_lower, -minus_lower, -jnp.inf)
        return Interval(lower, jnp.where(self.equality, lower, jnp.where(has_upper, upper, jnp.inf)))
