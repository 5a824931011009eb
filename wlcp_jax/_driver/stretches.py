"""Compiles a function around its calls of the engine: it is traced once, yet the engine gets concrete arrays.

Under `jit` the engine would compile every stage, and run on one core. Without `jit`, JAX would trace the
derivative rule again at each call, which takes twenty times as long as a small solve. So the operations
between two calls of the engine, a *stretch*, are compiled together, and the calls themselves run eagerly.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from typing import NamedTuple

import jax
from jax import Array
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var, jaxpr_as_fun, primitives

from wlcp_jax._arrays import PyTree
from wlcp_jax._driver import primitive


class _Stretch(NamedTuple):
    """A part of a jaxpr, as a function from the values of its `inputs` to those of its `outputs`.

    It is either a compiled run of operations, or one operation that calls the engine.
    """

    run: Callable[..., list[Array]]
    inputs: Sequence[Var | Literal]
    outputs: list[Var]


def compile_around_the_engine(f: Callable[..., list[Array]], *example: PyTree) -> Callable[..., list[Array]]:
    """Return a function that computes `f`, for arguments with the shapes and dtypes of the `example`.

    The jaxpr of `f` is cut at each operation that calls the engine. It is read backwards, so that each
    stretch returns only the values that are needed later.
    """
    traced = jax.make_jaxpr(f)(*example)
    whole = traced.jaxpr
    needed, stretches = {v for v in whole.outvars if isinstance(v, Var)}, list[_Stretch]()
    for call, backwards in groupby(whole.eqns[::-1], lambda e: e if _calls_the_engine(e) else None):
        equations = list(backwards)[::-1]
        made = dict.fromkeys(v for equation in equations for v in equation.outvars)
        read = (v for equation in equations for v in equation.invars if isinstance(v, Var))
        inputs = list(dict.fromkeys(v for v in read if v not in made))
        outputs = [v for v in made if v in needed]
        needed.update(inputs)
        part = whole.replace(
            constvars=[],
            invars=inputs,
            outvars=outputs,
            eqns=equations,
            debug_info=whole.debug_info.with_unknown_names(),
        )
        evaluate = jaxpr_as_fun(ClosedJaxpr(part, []))
        if call is None:
            evaluate = jax.jit(evaluate)
        elif primitive.is_call(call.primitive):
            inputs, outputs, evaluate = call.invars, call.outvars, partial(primitive.call_bare, **call.params)
        elif call.primitive is primitives.linear_solve_p:  # which has stretches of its own
            inputs, outputs = call.invars, call.outvars
            shapes = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in call.invars)
            evaluate = compile_around_the_engine(partial(call.primitive.impl, **call.params), *shapes)
        stretches.insert(0, _Stretch(evaluate, inputs, outputs))

    def run(*arguments: PyTree) -> list[Array]:
        given = [*traced.consts, *jax.tree.leaves(arguments)]
        values = dict(zip([*whole.constvars, *whole.invars], given, strict=True))

        def read(v: Var | Literal) -> Array:
            return v.val if isinstance(v, Literal) else values[v]

        for stretch in stretches:
            values.update(zip(stretch.outputs, stretch.run(*map(read, stretch.inputs)), strict=True))
        return list(map(read, whole.outvars))

    return run


def _calls_the_engine(equation: JaxprEqn) -> bool:
    """Whether an operation is the engine's primitive, or holds it in a jaxpr of its own at any depth."""
    inner = (e for parameter in jax.tree.leaves(equation.params) for e in getattr(parameter, "eqns", ()))
    return primitive.is_call(equation.primitive) or any(map(_calls_the_engine, inner))
