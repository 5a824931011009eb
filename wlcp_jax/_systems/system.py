"""`System`, the interface of a matrix, and `Stack`, which applies it to a chunk of problems."""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from wlcp_jax._arrays import PyTree, Tree, epsilon, every, per_problem

Solver = Callable[[Array], Array]

SYMMETRY_EXPONENT = 0.75
"""Asymmetry up to `eps ** 0.75` is rounding, and refinement removes its effect."""

NOISE = 1e-15
"""A coefficient under this share of the largest near it counts as a zero that rounding has disturbed.

The value is for float64.
"""

SEMIDEFINITE_SLACK = 16
"""Rounding moves an eigenvalue by a few epsilons of the matrix's norm; allow this many."""

_SKEW_LIMIT = 100.0
"""The largest mean magnitude of a row's entries at which scaling to a unit diagonal counts as equilibration.

With a unit diagonal, a symmetric monotone `M` has entries up to 1. Past this limit the skew part dominates,
and the diagonal says little about the right scaling.
"""


class System:
    """The matrix `M` of one problem, as a pytree. Vectors have shape `(n,)`."""

    always_balanced: ClassVar[bool] = False
    """Whether the system equilibrates itself, by its `natural_scale`."""
    has_stable_factor: ClassVar[bool] = False
    """Whether `solve` is accurate enough for a Newton step without refinement."""
    has_exact_zeros: ClassVar[bool] = True
    """False if entries of `x` that should be zero are free variables, and so come out as noise."""

    @property
    def is_sparse(self) -> bool:
        """Whether the matrix is sparse, so that each further right-hand side costs as much as the first."""
        return False

    @property
    def iterative(self) -> bool:
        """Whether `solve` is an iteration that may fail to converge."""
        return False

    @property
    def raises_pivots(self) -> bool:
        """Whether the factorisation raises small pivots instead of exchanging rows.

        A solve may then be far off in a few directions, so it must be refined.
        """
        return self.is_sparse and not self.iterative

    @property
    def has_quick_factor(self) -> bool:
        """Whether `Tuning.quick_stack` knows a faster way to factor it."""
        return False

    def stack(self) -> "Stack":
        """Wrap the systems of a chunk, whose leaves all have a leading axis, as a `Stack`."""
        return Stack(self)

    def apply(self, x: Array) -> Array:
        """`M x`. Derivatives in the system's data come from this function alone."""
        raise NotImplementedError

    def apply_transposed(self, x: Array) -> Array:
        return self.transposed().apply(x)

    def transposed(self) -> Self:
        raise NotImplementedError

    def entrywise(self, f: Callable[[Array], Array]) -> Self:
        """A system whose `apply` uses the entries `f(|M|)`, for an `f` with `f(0) = 0`.

        With `jnp.abs` this is the *system of magnitudes*, against which residuals are measured.
        """
        raise NotImplementedError

    def scaled(self, scale: Array, diagonal: Array) -> Self:
        """`diag(scale) M diag(scale) + diag(diagonal)`, where `diagonal` is 0 unless `scale` is."""
        raise NotImplementedError

    def pattern(self) -> Self:
        """The sparsity pattern, as a system whose entries are 1 or 0.

        An entry counts if it is more than `NOISE` times the largest of its row or of its column. This default
        counts every entry that is not zero.
        """
        return self.entrywise(jnp.sign)

    def diagonal(self) -> Array:
        raise NotImplementedError

    def has_positive_diagonal(self) -> Array:
        """Whether the diagonal is positive wherever the shortcuts need it to be."""
        return every(self.diagonal() > 0)[0]

    def factor(self, d: Array, scale: Array) -> PyTree:
        """Factor `diag(scale) M diag(scale) + diag(d)`, for `d > 0`. The result is for `solve` to read."""
        raise NotImplementedError

    def solve(self, factors: PyTree, r: Array) -> Array:
        """Solve for the right-hand side `r` with the scaled and shifted matrix that `factor` was given."""
        raise NotImplementedError

    def solve_once(self, d: Array, r: Array) -> Array:
        """`(M + diag(d))^-1 r`, for `d >= 0`."""
        return self.solve(self.factor(jnp.where(d > 0, d, epsilon(d)), jnp.ones_like(d)), r)

    def is_monotone(self, scale: Array) -> Array:
        """False if `x'Mx < 0` for some `x`, beyond rounding, once `M` is equilibrated by `scale`.

        It serves to explain a failure or to choose a method, so a system that cannot tell answers True.
        """
        return jnp.asarray(True)

    def is_curved_along(self, y: Array) -> Array:
        """True if the form of `M` shows that `y'My > 0`, even where rounding hides that in the product."""
        return jnp.asarray(False)

    def natural_scale(self, w: Array) -> Array:
        """The system's own scale factors for the weights `w`. Only one that is `always_balanced` has them."""
        raise NotImplementedError

    def footprint(self) -> int:
        """About how many numbers a factorisation holds; it sets the size of a chunk."""
        raise NotImplementedError


class Stack:
    """The systems of a chunk: the methods of `System`, for `(batch, n)` vectors with a row for each problem.

    Every leaf of `system` has a leading axis, of length 1 where the problems share it.
    """

    def __init__(self, system: PyTree) -> None:
        self.system = system

    def map(self, f: Callable[..., Tree], *args: PyTree) -> Tree:
        """`f(system, *args)` for each problem, without copying what they share."""
        tree = (self.system, *args)
        if all(len(leaf) == 1 for leaf in jax.tree.leaves(tree)):
            # One problem needs no vmap, under which a branch would run both ways.
            return jax.tree.map(lambda v: v[None], f(*jax.tree.map(lambda v: jnp.squeeze(v, 0), tree)))
        axes = jax.tree.map(lambda leaf: None if len(leaf) == 1 else 0, tree)
        return jax.vmap(f, axes)(*jax.tree.map(lambda v: jnp.squeeze(v, 0) if len(v) == 1 else v, tree))

    def each(self, f: Callable[..., Array], v: Array, *args: PyTree) -> Array:
        """Evaluate `f(system, *args, v)` for each vector of `v`, which is `(batch, n)` or `(k, batch, n)`."""
        if v.ndim == 2:
            return self.map(f, *args, v)
        if len(v) == 1:
            return self.map(f, *args, v[0])[None]

        def for_each(system: System, *rest: PyTree) -> Array:
            one = partial(f, system, *rest[:-1])
            # An iterative solver takes the vectors one by one, so that none waits for another.
            return lax.map(one, rest[-1]) if system.iterative else jax.vmap(one)(rest[-1])

        return jnp.swapaxes(self.map(for_each, *args, jnp.swapaxes(v, 0, 1)), 0, 1)

    def apply(self, x: Array) -> Array:
        return self.each(lambda system, x: system.apply(x), x)

    def apply_transposed(self, x: Array) -> Array:
        return self.each(lambda system, x: system.apply_transposed(x), x)

    def apply_symmetric_part(self, x: Array) -> Array:
        """The product of `(M + M') / 2` with `x`."""
        return (self.apply(x) + self.apply_transposed(x)) / 2

    def entrywise(self, f: Callable[[Array], Array]) -> "Stack":
        return self.system.entrywise(f).stack()

    def diagonal(self) -> Array:
        """The diagonals, with the shape `(batch, n)`, or `(1, n)` for a shared system."""
        return self.map(lambda system: system.diagonal())

    def factor(self, d: Array, scale: Array) -> Solver:
        """Factor once; the result solves for `(batch, n)` or `(k, batch, n)` right-hand sides."""
        factors = self.map(lambda system, d, scale: system.factor(d, scale), d, scale)
        return lambda r: self.each(lambda system, factors, r: system.solve(factors, r), r, factors)

    def solve_once(self, d: Array, r: Array) -> Array:
        return self.map(lambda system, d, r: system.solve_once(d, r), d, r)

    def is_monotone(self, scale: Array) -> Array:
        return self.map(lambda system, scale: system.is_monotone(scale), scale)[:, None]

    def is_curved_along(self, y: Array) -> Array:
        return self.map(lambda system, y: system.is_curved_along(y), y)[:, None]

    def scale_factors(self, w: Array) -> tuple[Array, Array]:
        """Cheap `(batch, n)` scale factors, and for each problem whether they equilibrate the rows of `M`.

        Unless the system has a `natural_scale`, they give it a unit diagonal. That fails where the diagonal
        is not positive, or where the skew part dominates.
        """
        true = per_problem(w, True, bool)
        if self.system.always_balanced:
            return self.map(lambda system, w: system.natural_scale(w), w), true
        diagonal = self.diagonal()
        scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
        fits = (diagonal > 0) & (scale * self.entrywise(jnp.abs).apply(scale) <= _SKEW_LIMIT * scale.shape[1])
        return scale * jnp.ones_like(w), every(fits) & true
