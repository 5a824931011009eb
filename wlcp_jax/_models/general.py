"""Potra's general form, `P x + Q s + R y = a` with `x * s = w`.

Whatever the ranks of `P` and `Q`, a monotone form can be solved for `y` and one of `x[i]` and `s[i]`
for each `i`. With the other as the unknown, that is a monotone WLCP of order n with the same weights.
"""

from collections.abc import Sequence
from typing import ClassVar, SupportsIndex

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wlcp_jax._arrays import epsilon, finite_or_zero, first_code, matmul, norm, norms, share
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._driver.solving import Model
from wlcp_jax._entry import limits
from wlcp_jax._entry.call import call
from wlcp_jax._entry.conversion import ArrayLike
from wlcp_jax._entry.inputs import Inputs
from wlcp_jax._entry.options import Methods, Options, read_options
from wlcp_jax._models.basis import PIVOT_ROUNDING, choose_basis, eliminate, equilibrate
from wlcp_jax._models.common import (
    Check,
    constant_unless,
    first_fault,
    noise_in,
    not_finite,
    without_noise,
)
from wlcp_jax._problem.certificates import exactness
from wlcp_jax._problem.task import Formulation, Outcome, Task
from wlcp_jax._pytrees import struct
from wlcp_jax._results import Result, record
from wlcp_jax._status import Fault, Status, is_usable
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.system import Stack

_CANCELLATION = 50
"""The residual of the equations may be this many times `tol`, relative to the size of the data.

That limit matters where an equation is a small difference of large terms.
"""

_NOISE_ROW = 1e-12
"""An equation whose terms are under this share of the largest one's is what elimination left of zeros."""

_LARGE = 1e4
"""The cap on the magnitude against which a row is judged to be noise.

A larger equation may just hold a huge slack that stands for no bound, and must not make the others look like
noise.
"""


@record
class GeneralSolution(Result):
    """The result of `solve_general`, with `status`, `converged`, `iterations` and `residual`.

    Attributes:
        x, s: `(..., n)`.
        y: `(..., m)`.
    """

    x: Array
    s: Array
    y: Array

    _advice: ClassVar = {
        Status.INFEASIBLE: "no x, s >= 0 and y meet Px + Qs + Ry = a",
        Status.STALLED: "no answer met Px + Qs + Ry = a closely enough. The equations may be nearly "
        "dependent",
        Status.NOT_MONOTONE: "the form is not monotone: some Px + Qs + Ry = 0 has x's < 0. Check the "
        "signs of P and Q",
        Status.NO_INTERIOR: "positive weights need a strictly feasible point, and the equations force "
        "a weighted x[i] or s[i] to 0. Set that weight to 0",
    }


@undisturbed()
def solve_general(
    P: ArrayLike,
    Q: ArrayLike,
    R: ArrayLike | None,
    a: ArrayLike,
    w: ArrayLike = 0.0,
    *,
    method: Methods = None,
    start: GeneralSolution | Sequence[ArrayLike] | None = None,
    tol: ArrayLike | None = None,
    max_iter: SupportsIndex | None = None,
) -> GeneralSolution:
    """Find `x, s >= 0` and a free `y` with `P x + Q s + R y = a` and `x * s = w`.

    The form must be monotone: `P x + Q s + R y = 0` implies `x's >= 0`. Leading axes are a batch,
    and the result is differentiable in all five arrays.

    Args:
        P, Q: `(..., n + m, n)`, of any rank.
        R: `(..., n + m, m)`, with independent columns; or `None` if there is no `y`.
        a: `(..., n + m)`.
        w: a scalar or `(..., n)`, at least 0.
        start: an earlier `GeneralSolution`, or `(x0, s0)`.
        method, tol, max_iter: as for `solve`.
    """
    inputs = Inputs(P=P, Q=Q, R=0.0 if R is None else R, a=a, w=w)
    first = inputs.read("P", "n + m", "n")
    rows, n = inputs.lengths["n + m"], inputs.lengths["n"]
    if rows < n:
        raise ValueError(f"P must have shape (..., n + m, n), but has shape {first.given.shape}")
    limits.check_dense_order("this form", rows)
    inputs.lengths["m"] = rows - n
    if R is None:
        inputs.arrays["R"] = np.zeros((rows, 0))
    model = _General(
        P=first,
        Q=inputs.read("Q", "n + m", "n", renames=True),
        R=inputs.read("R", "n + m", "m"),
        a=inputs.read("a", "n + m"),
        w=inputs.read("w", "n", scalar=True),
        start=inputs.start(start, GeneralSolution, {"x": ("n",), "s": ("n",)}),
        options=read_options(method, tol, max_iter, inputs.dtype),
    )
    return call(model)


@struct
class _Equations(Formulation):
    """The user's equations, and what is needed to recover their variables from the answer of the WLCP."""

    data: Array
    """`[P, Q, R]` without scaling, of shape `(n + m, 2n + m)`."""
    a: Array
    rows: Array
    """`(n + m,)`: the factors that equilibrate the equations."""
    scale: Array
    """`(n,)`: units for the WLCP's unknowns, in which elimination leaves equal noise throughout `M`."""
    swapped: Array
    """`(n,)`: true where the WLCP's unknown is the user's `s[i]`, and not `x[i]`."""
    y_slope: Array
    y_offset: Array
    """With `u` for the WLCP's unknowns, `y = y_slope u + y_offset`."""
    inverse: Array
    """`(n, n + m)`: row `i` holds the combination of the equations that gives row `i` of the WLCP."""

    names = None, None

    def values(self, answer: Point) -> tuple[Array, Array, Array]:
        """Return the user's `x`, `s` and `y` for one answer, with zeros where `y` is only rounding."""
        magnitude = matmul(jnp.abs(self.y_slope), jnp.abs(answer.x)) + jnp.abs(self.y_offset)
        y = without_noise(
            matmul(self.y_slope, answer.x) + self.y_offset, PIVOT_ROUNDING * epsilon(magnitude) * magnitude
        )
        return *_swap(self.swapped, *answer), y

    def own_error(self, task: Task, answer: Point) -> Array:
        """Elimination has rounded the WLCP, so the equations are tested as they were given too."""
        return Stack(self).map(_Equations._error, answer, task.w)

    def _error(self, answer: Point, w: Array) -> Array:
        """Return the larger of two errors of one answer in `Px + Qs + Ry = a`.

        The first is the componentwise backward error. The second is the largest equilibrated residual, with
        its rounding, relative to `_CANCELLATION` times the size of the data. That size comes from `a` and
        from the terms of the weighted pairs.
        """
        v, weighted = (
            jnp.concatenate(self.values(answer)),
            jnp.pad(jnp.tile(w > 0, 2), (0, len(self.y_offset))),
        )
        residual, magnitudes = matmul(self.data, v) - self.a, jnp.abs(self.data)
        magnitude, given = (
            matmul(magnitudes, jnp.abs(part)) + jnp.abs(self.a) for part in (v, jnp.where(weighted, v, 0))
        )
        # Terms that elimination has cancelled may grow unseen by the WLCP. They would make any residual look
        # small, so the residual is compared with the data too.
        worst, data = norms(self.rows * (jnp.abs(residual) + epsilon(v) / 2 * magnitude), self.rows * given)
        return jnp.maximum(norm(_row_errors(residual, magnitude)), share(worst, _CANCELLATION * data))

    def confirms(self, out: Outcome, tol: Array) -> Array:
        """Return whether the WLCP's certificate gives one for the user's equations.

        That is a Farkas vector `z` with `P'z >= 0`, `Q'z >= 0`, `R'z = 0` and `a'z < 0`. Where only the
        interior is missing, `a'z` may be 0 and is not tested.
        """
        y, n = out.certificate, len(out.certificate)
        z = without_noise(matmul(y, self.inverse), exactness(y) * matmul(y, jnp.abs(self.inverse)))
        image, magnitude = matmul(z, self.data), matmul(jnp.abs(z), jnp.abs(self.data))
        excess = image.at[: 2 * n].min(0)
        holds = norm(_row_errors(excess, magnitude))[0] <= tol
        clear = share(-matmul(z, self.a), matmul(jnp.abs(z), jnp.abs(self.a))) > tol
        return holds & (clear | (out.status == Status.NO_INTERIOR))


@struct
class _General(Model):
    """A problem in the general form, which Gaussian elimination reduces to a dense WLCP of order `n`."""

    P: Array
    Q: Array
    R: Array
    a: Array
    w: Array
    start: tuple[Array, Array] | None
    options: Options

    def matrices(self) -> object:
        return self.P, self.Q, self.R

    def pose(self) -> Task:
        """Equilibrate the equations, choose a basis, and solve for its variables; see `basis`.

        The first `n` rows of the solution are the WLCP's `M` and `q`, and the other `m` give `y`.
        """
        n, m = self.P.shape[1], self.R.shape[1]
        given, a = finite_or_zero(jnp.hstack([self.P, self.Q, self.R])), finite_or_zero(self.a)
        # Without its noise, a degenerate form stays monotone and feasible.
        noise = lax.stop_gradient(noise_in(given))
        data = without_noise(given, noise)
        rows, columns = equilibrate(lax.stop_gradient(data))
        data = rows[:, None] * data
        swapped, singular = choose_basis(lax.stop_gradient(data) * columns[None], n)
        P, Q, R = jnp.split(data, [n, 2 * n], axis=1)
        unknown, known = _swap(swapped, P, Q)
        basis = jnp.where(singular, jnp.eye(n + m, dtype=a.dtype), jnp.hstack([known, R]))
        extent = jnp.max(jnp.abs(rows * a), initial=0)
        a_noise = rows * matmul(noise, columns) * lax.stop_gradient(extent)
        slope, offset, inverse = eliminate(basis, -unknown, without_noise(rows * a, a_noise))
        return Task(
            system=Dense(slope[:n]),
            formulation=_Equations(
                data=given,
                a=a,
                rows=rows,
                scale=jnp.sqrt(jnp.divide(*_swap(swapped, columns[:n], columns[n : 2 * n]))),
                swapped=swapped,
                y_slope=slope[n:],
                y_offset=offset[n:],
                inverse=inverse[:n] * rows[None],
            ),
            q=offset[:n],
            w=jnp.broadcast_to(self.w, (n,)),
            domain=Interval(),
            start=None if self.start is None else Point(*_swap(swapped, *self.start)),
            fault=first_fault(
                *not_finite(P=self.P, Q=self.Q, R=self.R, a=self.a),
                Check(singular, Fault.DEPENDENT_EQUATIONS),
            ),
            tol=self.options.tol,
            max_iter=self.options.max_iter,
        )

    def read(self, task: Task, out: Outcome) -> GeneralSolution:
        """Recover `x`, `s` and `y`, and report `STALLED` for a verdict that may be due to the elimination.

        That is a certificate that fails on the user's equations, or a `NOT_MONOTONE` that is within the noise
        in `M`.
        """
        assert isinstance(task.formulation, _Equations)
        proved = (out.status == Status.INFEASIBLE) | (out.status == Status.NO_INTERIOR)
        doubted = proved & ~task.formulation.confirms(out, task.tol)
        monotone = lax.stop_gradient(task.system).is_monotone(task.formulation.scale)
        doubted |= (out.status == Status.NOT_MONOTONE) & monotone
        out = out._replace(status=first_code((doubted, Status.STALLED), otherwise=out.status))
        x, s, y = task.formulation.values(Point(out.x, out.s))
        values = dict(x=x, s=s, y=jnp.where(out.status != Status.INVALID_INPUT, finite_or_zero(y), 0))
        return GeneralSolution(**out.common(), **constant_unless(is_usable(out.status), values))


def _row_errors(residual: Array, magnitude: Array) -> Array:
    """Return each residual relative to its row's magnitude, which is the sum of the sizes of its terms.

    A row of negligible magnitude is what elimination left of zeros, and its error counts as 0.
    """
    noise = _NOISE_ROW * jnp.minimum(norm(magnitude), _LARGE)
    return jnp.where(magnitude <= noise, 0, share(jnp.abs(residual), magnitude))


def _swap(swapped: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Exchange the entries of `first` and `second` where `swapped`, or their columns if they are matrices."""
    where = jnp.broadcast_to(swapped, first.shape)
    return jnp.where(where, second, first), jnp.where(where, first, second)
