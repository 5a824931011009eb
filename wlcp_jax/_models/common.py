"""What the models share: reading bounds, removing noise, and reporting bad data.

Bad data becomes a fault code of its own problem, and is kept out of the derivatives of the rest of the batch.
"""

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
    """A test of one problem's data, and the fault to report if it fails."""

    failed: Array
    """A scalar or a mask, which is true where the data is bad."""
    kind: Fault
    argument: str | None = None
    """The name of the argument to blame, if the fault should record one."""


def first_fault(*checks: Check) -> Array:
    """Return the fault code of the first check that fails anywhere, or `Fault.NONE` if all pass.

    The code includes the index of that check's first bad entry. Checks of the same size share one reduction.
    """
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
    """Return a check for each named argument, which fails if it holds a NaN or an infinity."""
    return [Check(~jnp.isfinite(array).all(), Fault.NOT_FINITE, name) for name, array in arrays.items()]


def read_bounds(inputs: Inputs) -> PyTree:
    """Read the arguments `lower` and `upper`, or return `None` if they are known to mean just `x >= 0`.

    That is known only if both are NumPy scalars once converted, and so are not traced.
    """
    lower, upper = bounds = inputs.read("lower", "n", scalar=True), inputs.read("upper", "n", scalar=True)
    is_known = all(v.core == v.given.ndim == 0 and isinstance(v.value, np.ndarray) for v in bounds)
    return None if is_known and lower.value == 0 and upper.value >= INFINITE else bounds


def refuse_the_papers_methods(options: Options, reason: str) -> None:
    """Raise if the user named one of the paper's full-Newton methods, which cannot take `reason`."""
    for method in options.methods:
        if isinstance(method, FullNewtonTheta | FullNewtonSigma):
            raise method._refusal(f"cannot take {reason}, since the paper's algorithm is for x >= 0")


def constant_unless(solved: Array, values: Tree) -> Tree:
    """Return the same values, but with their gradient stopped if the problem is not solved.

    Their own derivative might be NaN then, and no mask could keep that from the rest of the batch. Instead
    `_derivative.undefined` gives the result a NaN derivative that a mask does remove.
    """
    return jax.tree.map(lambda v: jnp.where(solved, v, lax.stop_gradient(v)), values)


def without_noise(v: Array, noise: Array | float) -> Array:
    """Set to zero the entries of `v` whose size is at most `noise`, and leave the derivative unchanged.

    The solver does not depend on units, so it would take an entry that is only rounding seriously.
    """
    return v - lax.stop_gradient(jnp.where(jnp.abs(v) <= noise, v, 0))


def noise_in(matrix: Array) -> Array:
    """Return the threshold for `without_noise` that removes the negligible coefficients of a matrix.

    It is `NOISE` times the largest entry of the row where a non-zero coefficient is no larger than that, and
    0 everywhere else.
    """
    sizes = jnp.abs(matrix)
    level = NOISE * jnp.max(sizes, axis=1, keepdims=True, initial=0)
    return jnp.where((sizes > 0) & (sizes <= level), level, 0)


class Bounds(NamedTuple):
    """Two-sided bounds, held as a lower and an upper side for each row.

    An equality is held as a lower side alone, whose dual is free.
    """

    present: tuple[Array, Array]
    """Masks of the rows that have a lower side, and of those that have an upper one."""
    offsets: tuple[Array, Array]
    """`-lower` and `upper`, which are the constant terms of the two slacks; or 0 where a side is absent."""
    w: Array
    """The weights, with 0 for an equality and for a row without bounds."""
    equality: Array
    faults: list[Check]

    @staticmethod
    def read(length: int, lower: Array, upper: Array, w: Array, tol: Array) -> "Bounds":
        """Broadcast one problem's bounds and weights to `(length,)`, classify them, and check them.

        A bound of size `INFINITE` or more is absent. Bounds that meet or cross make an equality at their
        midpoint, and are a fault if they cross by more than the relative tolerance `tol`.
        """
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
        """Return the bounds as a domain, for when they are on the variables themselves."""
        (has_lower, has_upper), (minus_lower, upper) = self.present, self.offsets
        lower = jnp.where(has_lower, -minus_lower, -jnp.inf)
        return Interval(lower, jnp.where(self.equality, lower, jnp.where(has_upper, upper, jnp.inf)))
