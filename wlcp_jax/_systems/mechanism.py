"""The system that joins the accelerations `a` of a mechanism to the forces `x` of its soft constraints:

    (a, x)  maps to  (H a - J'x,  J a + softness x).

It is factored by eliminating `x`, and not `a`. Stiff rows hold `a` nearly still, so recovering its change
from the changes of their forces would lose as many digits as they are stiff.
"""

from collections.abc import Callable
from dataclasses import field, replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import diagonal_of, matmul
from wlcp_jax._pytrees import STATIC, struct
from wlcp_jax._systems import lapack
from wlcp_jax._systems.system import System


class Hessian(NamedTuple):
    """The LU factors of `H + J' diag(theta) J`, equilibrated to a unit diagonal by `scale`."""

    scale: Array
    factors: lapack.LUFactors

    @staticmethod
    def factor(H: Array, J: Array, theta: Array) -> "Hessian":
        return Hessian.of(H + matmul(J.T, theta[:, None] * J))

    @staticmethod
    def of(K: Array) -> "Hessian":
        """Equilibrate and factor a matrix `K` that is already formed."""
        scale = lax.rsqrt(diagonal_of(K))
        return Hessian(scale, lapack.lu(scale[:, None] * K * scale[None]))

    def solve(self, r: Array) -> Array:
        return self.scale * lapack.lu_solve(self.factors, (self.scale * r)[None])[0]


@struct
class Mechanism(System):
    """The system for an inertia matrix `H`, a constraint Jacobian `J`, and the `softness` of each row."""

    H: Array
    J: Array
    softness: Array
    minus: int = field(default=-1, metadata=STATIC)
    """The sign of the block `J'`: -1, or 1 in the system of magnitudes."""

    always_balanced = True

    def unpack(self, v: Array) -> list[Array]:
        """Split a vector into the parts for `a` and for `x`."""
        return jnp.split(v, [len(self.H)])

    def apply(self, x: Array) -> Array:
        a, x = self.unpack(x)
        unbalanced = matmul(self.H, a) + self.minus * matmul(x, self.J)
        return jnp.concatenate([unbalanced, matmul(self.J, a) + self.softness * x])

    def transposed(self) -> "Mechanism":
        return replace(self, J=self.minus * self.J)

    def entrywise(self, f: Callable[[Array], Array]) -> "Mechanism":
        return Mechanism(f(jnp.abs(self.H)), f(jnp.abs(self.J)), f(jnp.abs(self.softness)), minus=1)

    def diagonal(self) -> Array:
        return jnp.concatenate([diagonal_of(self.H), self.softness])

    def natural_scale(self, w: Array) -> Array:
        """Scale to a unit diagonal, so that no softness is too small to count."""
        return lax.rsqrt(self.diagonal())

    def factor(self, d: Array, scale: Array) -> tuple[Array, Array, Hessian]:
        of_a, of_x = self.unpack(d / scale / scale)
        theta = 1 / (self.softness + of_x)
        return scale, theta, Hessian.factor(self.H + jnp.diag(of_a), self.J, theta)

    def solve(self, factors: tuple[Array, Array, Hessian], r: Array) -> Array:
        scale, theta, hessian = factors
        of_a, of_x = self.unpack(r / scale)
        a = hessian.solve(of_a + matmul(theta * of_x, self.J))
        return jnp.concatenate([a, theta * (of_x - matmul(self.J, a))]) / scale

    def footprint(self) -> int:
        return self.H.shape[-1] * (self.H.shape[-1] + self.J.shape[-2])
