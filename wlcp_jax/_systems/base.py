"""What a system must offer, and the adapter that applies it to a chunk of problems."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import epsilon

Solver = Callable[[Array], Array]

SYMMETRY_EXPONENT = 0.75
"""Asymmetry up to `eps ** 0.75` is rounding, and refinement removes its effect."""


class System:
    """The matrix `M` of one problem, as a pytree. Vectors have shape `(n,)`."""

    iterative: ClassVar[bool] = False
    """Whether `solve` is an iteration that may fail to converge."""

    def apply(self, x: Array) -> Array:
        """`M x`. Derivatives in the system's data come from this function alone."""
        raise NotImplementedError

    def transposed(self) -> Self:
        raise NotImplementedError

    def entrywise(self, f: Callable[[Array], Array]) -> Self:
        """A system whose `apply` uses the entries `f(|M|)`. `f(0)` is 0."""
        raise NotImplementedError

    def diagonal(self) -> Array:
        raise NotImplementedError

    def factor(self, d: Array, unit: Array) -> Any:
        """Arrays with which to solve `diag(unit) M diag(unit) + diag(d)`, for `d > 0`."""
        raise NotImplementedError

    def solve(self, factors: Any, r: Array) -> Array:
        raise NotImplementedError

    def solve_once(self, d: Array, r: Array) -> Array:
        """`(M + diag(d))^-1 r`, for `d >= 0`."""
        return self.solve(self.factor(jnp.where(d > 0, d, epsilon(d)), jnp.ones_like(d)), r)

    def rough(self, unit: Array) -> Self:
        """`diag(unit) M diag(unit)` in float32. Only a system that has shortcuts needs it."""
        raise NotImplementedError

    def is_monotone(self, unit: Array) -> Array:
        """False if `x'Mx < 0` for some `x`, beyond rounding. Asked only to explain a failure."""
        return jnp.asarray(True)

    def natural_unit(self, w: Array) -> Array | None:
        """The system's own scaling of the variables, if it knows a better one than the default."""
        return None

    def footprint(self) -> int:
        """About how many numbers a factorisation holds; it sets the size of a chunk."""
        raise NotImplementedError


def for_each(f: Solver, v: Array) -> Array:
    return f(v) if v.ndim == 1 else jax.vmap(f)(v)


class Stack:
    """A system for each column of `(n, batch)` vectors.

    Every leaf of `system` has a leading axis, of length 1 where the columns share it.
    """

    def __init__(self, system: System) -> None:
        self.system = system
        self.shared = all(len(leaf) == 1 for leaf in jax.tree.leaves(system))

    def map(self, f: Callable[..., Any], *args: Any, axes: Any = None, out: int = -1) -> Any:
        """`f(system, *args)` for each column, without copying what the columns share."""
        axes = axes or [-1] * len(args)
        if self.shared and all(
            jax.tree.leaves(v)[0].shape[axis] == 1 for v, axis in zip(args, axes, strict=True)
        ):
            # One column needs no vmap, under which a branch would run both ways.
            single = (
                jax.tree.map(partial(jnp.squeeze, axis=axis), v)
                for v, axis in zip((self.system, *args), (0, *axes), strict=True)
            )
            return jax.tree.map(lambda v: jnp.expand_dims(v, out), f(*single))
        in_axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, self.system)
        system = jax.tree.map(lambda leaf: leaf[0] if len(leaf) == 1 else leaf, self.system)
        return jax.vmap(f, (in_axes, *axes), out)(system, *args)

    def apply(self, x: Array) -> Array:
        """`M x` for `(n, batch)` or `(k, n, batch)` vectors."""
        return self.map(lambda system, x: for_each(system.apply, x), x)

    def apply_transposed(self, x: Array) -> Array:
        return self.map(lambda system, x: for_each(system.transposed().apply, x), x)

    def entrywise(self, f: Callable[[Array], Array]) -> "Stack":
        return Stack(self.system.entrywise(f))

    def diagonal(self) -> Array:
        """Shape `(n, batch)`, or `(n, 1)` for a shared system."""
        return self.map(lambda system: system.diagonal())

    def factor(self, d: Array, unit: Array) -> Solver:
        """Factor once; the result solves for `(n, batch)` or `(k, n, batch)` right-hand sides."""
        return partial(self.solve, self.factors(d, unit))

    def factors(self, d: Array, unit: Array) -> Any:
        return self.map(lambda system, d, unit: system.factor(d, unit), d, unit, out=0)

    def solve(self, factors: Any, r: Array) -> Array:
        def solve_one(system: System, factors: Any, r: Array) -> Array:
            if system.iterative and r.ndim > 1:  # in turn, so that none waits for another
                return lax.map(partial(system.solve, factors), r)
            return for_each(partial(system.solve, factors), r)

        return self.map(solve_one, factors, r, axes=(0, -1))

    def solve_once(self, d: Array, r: Array) -> Array:
        return self.map(lambda system, d, r: system.solve_once(d, r), d, r)

    def rough_product(self, unit: Array) -> Solver:
        return Stack(self.map(lambda system, unit: system.rough(unit), unit, out=0)).apply

    def is_monotone(self, unit: Array) -> Array:
        return self.map(lambda system, unit: system.is_monotone(unit), unit)

    def natural_unit(self, w: Array) -> Array | None:
        return self.map(lambda system, w: system.natural_unit(w), w)
