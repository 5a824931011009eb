"""A user's `F(x, *args)`, traced once, with every array that it reads made explicit."""

from collections.abc import Callable
from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr

from wlcp_jax._arrays import finite_or_zero
from wlcp_jax._pytrees import STATIC, struct

_fingerprints: WeakKeyDictionary[Jaxpr, str] = WeakKeyDictionary()
"""The lowered text of each traced function and its Jacobian, cached so that a jaxpr is lowered once."""


@dataclass(frozen=True)
class _TracedFunction:
    """The jaxpr of `F`, which is compared and hashed by its lowered text.

    Two are thus equal if they compute the same, so a closure that is made anew for each call compiles once.
    """

    text: str
    jaxpr: Jaxpr = field(compare=False)


@struct
class Function:
    """The function `F` of one problem, as a pytree whose leaves are the arrays that it reads."""

    constants: list[Array]
    """The values that `F` closes over."""
    arguments: list[Array]
    """The leaves of its `args`."""
    program: _TracedFunction = field(metadata=STATIC)

    @staticmethod
    def trace(F: Callable[..., Array], like: jax.ShapeDtypeStruct, args: tuple) -> "Function":
        """Trace `F(x, *args)` for an `x` like `like`. Raises unless it gives real numbers of that shape.

        The lowered text of `F` serves as a fingerprint, by which equal functions share their compiled code.
        """
        traced, output = jax.make_jaxpr(F, return_shape=True)(like, *args)
        if not isinstance(output, jax.ShapeDtypeStruct) or output.shape != like.shape:
            given = (
                f"has shape {output.shape}" if hasattr(output, "shape") else f"is a {type(output).__name__}"
            )
            raise ValueError(
                f"F must return an array with the shape {like.shape} of x, but its result {given}. "
                "F takes one problem; to batch its args, use jax.vmap"
            )
        if not jnp.issubdtype(output.dtype, jnp.floating):
            raise TypeError(f"F must return real numbers, but its result has dtype {output.dtype}")
        jaxpr = traced.jaxpr
        if jaxpr not in _fingerprints:
            # The Jacobian is included since custom derivatives may differ where the values do not, and unused
            # arguments since they are part of the signature. Only shapes are lowered, and nothing is run.
            both = jax.jit(lambda f, x: (f(x), f.jacobian(x)), keep_unused=True)
            draft = Function(list(traced.consts), jax.tree.leaves(args), _TracedFunction("", jaxpr))
            _fingerprints[jaxpr] = both.lower(jax.eval_shape(lambda: draft), like).as_text()
        return Function(
            list(traced.consts), jax.tree.leaves(args), _TracedFunction(_fingerprints[jaxpr], jaxpr)
        )

    def __call__(self, x: Array) -> Array:
        return jax.core.eval_jaxpr(self.program.jaxpr, self.constants, x, *self.arguments)[0].astype(x.dtype)

    def jacobian(self, x: Array) -> Array:
        """The dense `(n, n)` Jacobian at `x`, with 0 in place of any entry that is not finite."""
        return finite_or_zero(jax.jacfwd(self.__call__)(x))
