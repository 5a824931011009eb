"""The derivative rule for a nonlinear problem, `s = F(x)`.

It is the rule of the problem linearised at the answer. That `M`, the Jacobian of `F`, itself moves with the
answer, which matters for higher derivatives.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._derivative import rule, undefined
from wlcp_jax._derivative.answer import Answer, Changes
from wlcp_jax._driver.programs import compiled
from wlcp_jax._problem.function import Function
from wlcp_jax._problem.nonlinear_formulation import just_inside, linearise
from wlcp_jax._systems.dense import Dense


@jax.custom_jvp
def attach(F: Function, w: Array, domain: Interval, point: Point, tol: Array, usable: Array) -> Point:
    """Return `point` with its derivative in `F`'s data, the weights and the bounds; see `rule.attach`."""
    return point


@partial(attach.defjvp, symbolic_zeros=True)
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[Point, Point]:
    (F, w, domain, _, tol, usable), (dF, dw, d_domain, *_) = primals, tangents
    point = attach(*primals)
    M, q, d_image = _linearise(F, domain, point.x, usable, rule.moving_leaves(dF))
    others = (None if v is None or undefined.is_zero(v) else v for v in (dw, d_domain.lower, d_domain.upper))
    answer = Answer(Dense(M), q, w, domain, point, tol, usable)
    return point, rule.tangent(answer, Changes(d_image, *others), takes_limit=True)


@compiled
def _linearise(F: Function, domain: Interval, x: Array, usable: Array, moving: dict[int, Array]) -> tuple:
    """Return the `M` and `q` of `F` at `x`, and the tangent of `F(x)` at a fixed `x`.

    `moving` holds the tangents of the leaves of `F`; if it is empty, the tangent is `None`. A problem without
    an answer is masked, so that it lets no NaN into the derivatives in its data.
    """

    def masked(F: Function) -> Function:
        return jax.tree.map(lambda v: jnp.where(usable, v, lax.stop_gradient(v)), F)

    def image(F: Function) -> Array:
        return jnp.where(usable, masked(F)(just_inside(domain, x)), 0)

    x = jnp.where(usable, x, lax.stop_gradient(x))
    M, q = (jnp.where(usable, v, 0) for v in linearise(masked(F), domain, x))
    return M, q, rule.partial_jvp(image, F, moving)[1] if moving else None
