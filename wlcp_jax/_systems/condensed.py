"""The KKT system of a QP with every row eliminated, which leaves a definite matrix of the order of `P`:

    (P + diag(d) + A' diag(theta) A) dx = r - A' pull.

These are the normal equations. `kkt` defines `theta` and `pull`.
"""

import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import PyTree, epsilon, huge, matmul, some
from wlcp_jax._pytrees import struct
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.inverse import Inverted
from wlcp_jax._systems.kkt import KKT, Reduced

_SOFTNESS_EXPONENT = 0.5
"""Each dual's `d` is at least `eps ** 0.5`, which softens an active row.

That value balances the error of softening against rounding.
"""


@struct
class Condensed(KKT):
    """The quick factorisation of a QP whose `P` is dense and definite.

    A solve has only half the digits, so results are refined and checked.
    """

    P: Dense
    A: Dense

    def factor(self, d: Array, scale: Array) -> PyTree:
        is_dual = jnp.arange(len(d)) >= len(self.P.M)
        return super().factor(jnp.where(is_dual, jnp.maximum(d, epsilon(d) ** _SOFTNESS_EXPONENT), d), scale)

    def _factor(self, reduced: Reduced) -> Array:
        def add_rows(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            H, theta = carry
            return H + matmul(self.A.M.T, theta[:, None] * self.A.M), jnp.zeros_like(theta)

        H = self.P.M + jnp.diag(jnp.minimum(reduced.d / reduced.scale / reduced.scale, huge(reduced.d)))
        if isinstance(self.P, Inverted):
            return self.P.decompose(add_rows((H, reduced.theta))[0])
        # The product is most of the cost, and is lost in the rounding of P unless some row is active.
        # A loop of at most one turn is a branch that `vmap` keeps, for the chunk as a whole.
        lost = epsilon(reduced.theta) * reduced.row_scale**2
        H, _ = lax.while_loop(lambda carry: some(carry[1] > lost), add_rows, (H, reduced.theta))
        return self.P.decompose(H)

    def _solve(self, reduced: Reduced, inner: Array, r: Array, pull: Array) -> tuple[Array, Array, Array]:
        (dx,) = self.P.substitute(inner, (r - matmul(pull, self.A.M))[None])
        return dx, jnp.zeros_like(pull), jnp.zeros_like(pull, bool)
