"""Runs a stage with the chunk as the last axis of every array, so that each operation fills a vector unit.

Methods are written for `(batch, n)` vectors. If `n` is small, a loop along it is too short to vectorise. So
the stage is traced to a jaxpr, whose operations are then applied to arrays with the batch axis moved to the
end. That axis is recognised by its length. Another axis of the same length moves too, which changes no
result.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from wlcp_jax._arrays import PyTree, join_by_updates
from wlcp_jax._driver.engine import Stage
from wlcp_jax._kernel import fused_loop
from wlcp_jax._methods.tuning import Lanes, Tuning

_ELEMENTWISE = {
    *("abs", "add", "div", "integer_pow", "log", "max", "min", "mul", "neg", "pow", "rem", "rsqrt", "sign"),
    *("sqrt", "square", "sub", "and", "not", "or", "eq", "ge", "gt", "le", "lt", "ne", "is_finite"),
    *("select_n", "bitcast_convert_type", "convert_element_type"),
}
"""The primitives that are applied directly to the moved arrays.

An operation with no rule of its own sees the axes in their usual order, through transposes that XLA fuses
with it.
"""

_CONTROL_FLOW = frozenset({"cond", "while", "scan", "jit"})


def laid_out(stage: Stage, tuning: Tuning) -> Stage:
    """Return the stage with its batch axis last if its width is a `Lanes`, and otherwise unchanged."""
    if not isinstance(stage.width, Lanes):
        return stage
    return stage._replace(step=_BatchLast(stage.step, in_one_kernel=tuning.branches_freely))


@dataclass(frozen=True)
class _BatchLast:
    """Wraps a stage's `step` so that it runs with the batch axis last. Its callers see the usual layout."""

    step: Callable[[PyTree, PyTree, PyTree], PyTree]
    in_one_kernel: bool
    """Whether to run the step in a `fused_loop` of one iteration, which a CPU compiles as one kernel."""

    def __call__(self, task: PyTree, state: PyTree, prepared: PyTree) -> PyTree:
        traced, shapes = jax.make_jaxpr(self.step, return_shape=True)(task, state, prepared)
        run, leaves = (
            partial(_LaneLayout(len(state.status)).run, traced),
            jax.tree.leaves((task, state, prepared)),
        )
        if self.in_one_kernel:
            blank = [jnp.zeros_like(state.status, v.dtype, v.shape) for v in jax.tree.leaves(shapes)]
            results = fused_loop(jnp.int32(1), lambda _, leaves, __: run(leaves), leaves, blank)
        else:
            results = run(leaves)
        return jax.tree.unflatten(jax.tree.structure(shapes), results)


@dataclass(frozen=True)
class _LaneLayout:
    """An interpreter of jaxprs that keeps every axis of length `width` at the end of its array."""

    width: int

    def run(self, traced: ClosedJaxpr, arguments: list[Array]) -> list[Array]:
        """Evaluate `traced` in the moved layout. The arguments and the results have their usual layout."""
        moved = self._evaluate(traced, *map(self._move, arguments))
        return list(map(self._restore, moved, traced.jaxpr.outvars))

    def _order(self, shape: Sequence[int]) -> list[int]:
        """Return the permutation that moves the axes of length `width` last, and keeps the rest in order."""
        return sorted(range(len(shape)), key=lambda axis: shape[axis] == self.width)

    def _move(self, v: Array) -> Array:
        return lax.transpose(v, self._order(v.shape)) if np.ndim(v) > 1 else v

    def _restore(self, v: Array, variable: Var | Literal) -> Array:
        """Undo `_move`. The jaxpr's `variable` gives the usual shape of `v`."""
        return lax.transpose(v, np.argsort(self._order(_shape(variable)))) if np.ndim(v) > 1 else v

    def _evaluate(self, traced: ClosedJaxpr, *arguments: Array) -> list[Array]:
        """Evaluate a jaxpr on moved arguments, and return moved results."""
        variables = *traced.jaxpr.constvars, *traced.jaxpr.invars
        values = dict(zip(variables, [*map(self._move, traced.consts), *arguments], strict=True))

        def read(v: Var | Literal) -> Array:
            return self._move(v.val) if isinstance(v, Literal) else values[v]

        for equation in traced.jaxpr.eqns:
            values.update(
                zip(equation.outvars, self._apply(equation, *map(read, equation.invars)), strict=True)
            )
        return list(map(read, traced.jaxpr.outvars))

    def _apply(self, equation: JaxprEqn, *operands: Array) -> Sequence[Array]:
        """Apply one operation to moved operands, and return moved results."""
        primitive, parameters = equation.primitive, equation.params
        if primitive.name == "custom_jvp_call":  # no stage is differentiated
            return self._evaluate(parameters["call_jaxpr"], *operands)
        # The steps of a scan must stay first, as must the batch of a loop that `vmap` made.
        mapped = primitive.name == "while" and parameters["cond_jaxpr"].out_avals[0].ndim
        if primitive.name in _CONTROL_FLOW and parameters.get("length") != self.width and not mapped:
            return primitive.bind(*operands, **{key: self._inner(v) for key, v in parameters.items()})
        usual = list(map(self._restore, operands, equation.invars))
        if primitive.name == "dot_general":
            product = jax.make_jaxpr(partial(_product, parameters["dimension_numbers"]))(*usual)
            return self._evaluate(product, *operands)
        if primitive.name in _ELEMENTWISE | {"concatenate"} and len(shape := _shape(equation.outvars[0])) > 1:
            order = self._order(shape)
            moved = [lax.transpose(v, order) if np.ndim(v) else v for v in usual]
            if primitive.name == "concatenate":
                return [join_by_updates(moved, order.index(parameters["dimension"]))]
            return [primitive.bind(*moved, **parameters)]
        results = primitive.bind(*usual, **parameters)
        return list(map(self._move, results if primitive.multiple_results else [results]))

    def _inner(self, parameter: object) -> object:
        """Rewrite any jaxprs in a parameter of a loop or a branch, so that they take moved arrays."""
        if type(parameter) is tuple:
            return tuple(map(self._inner, parameter))
        if not isinstance(parameter, ClosedJaxpr):
            return parameter
        shapes = (v.update(shape=tuple(v.shape[i] for i in self._order(v.shape))) for v in parameter.in_avals)
        return jax.make_jaxpr(partial(self._evaluate, parameter))(*shapes)


def _shape(variable: Var | Literal) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _product(axes: tuple, a: Array, b: Array) -> Array:
    """Compute `lax.dot_general` as a sum of elementwise products, for which the batch can stay last."""
    (sum_a, sum_b), (batch_a, batch_b) = axes
    own_a = [axis for axis in range(a.ndim) if axis not in (*sum_a, *batch_a)]
    own_b = [axis for axis in range(b.ndim) if axis not in (*sum_b, *batch_b)]
    a, b = lax.transpose(a, (*sum_a, *batch_a, *own_a)), lax.transpose(b, (*sum_b, *batch_b, *own_b))
    common = len(sum_a) + len(batch_a)
    a, b = lax.expand_dims(a, range(a.ndim, a.ndim + len(own_b))), lax.expand_dims(b, range(common, a.ndim))
    return lax.reduce_sum(a * b, range(len(sum_a)))
