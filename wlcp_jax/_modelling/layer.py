"""The function that `wlcp_jax.cvxpy.layer` returns.

It is written for one problem, and mapped over a batch.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple, SupportsIndex

import jax.numpy as jnp
import numpy as np
from jax import Array

from wlcp_jax._arrays import PyTree, first_code, is_traced
from wlcp_jax._driver import batch
from wlcp_jax._driver.context import undisturbed
from wlcp_jax._driver.programs import compiled
from wlcp_jax._entry.call import as_batch, warn_of_failures
from wlcp_jax._entry.conversion import Argument, ArrayLike, as_array, cast
from wlcp_jax._entry.inputs import Inputs
from wlcp_jax._entry.options import Methods
from wlcp_jax._modelling.affine import Canonical
from wlcp_jax._modelling.presolve import Data, Presolve, sparse
from wlcp_jax._models.common import constant_unless
from wlcp_jax._models.cone_program import solve_cone_program
from wlcp_jax._models.qp import QPSolution, solve_qp
from wlcp_jax._status import FAULT_KINDS, Fault, encode, is_usable
from wlcp_jax._systems.layout import Layout

Output = tuple[tuple[Array, ...], QPSolution]
"""The values of the wanted variables, and the solver's result."""


class Parameter(NamedTuple):
    """What the layer keeps of a CVXPY parameter, so that it needs no CVXPY when it is called."""

    name: str
    shape: tuple[int, ...]
    is_symmetric: bool
    sign: int
    """1 if the parameter is declared non-negative, -1 if non-positive, and otherwise 0."""


class Layer:
    """A presolved model, as a function of the values of its parameters; see `wlcp_jax.cvxpy.layer`."""

    def __init__(self, form: Canonical, parameters: list[Parameter]) -> None:
        self._presolve, self._parameters = Presolve.of(form), parameters

    @undisturbed()
    def __call__(
        self,
        *values: ArrayLike,
        w: ArrayLike = 0.0,
        method: Methods = None,
        start: QPSolution | tuple[ArrayLike, ArrayLike] | None = None,
        tol: ArrayLike | None = None,
        max_iter: SupportsIndex | None = None,
    ) -> Output:
        """Check the values and options, broadcast their batch axes, and solve each problem."""
        if len(values) != len(self._parameters):
            names = ", ".join(p.name for p in self._parameters)
            raise TypeError(
                f"the layer takes {len(self._parameters)} values ({names}), but was given {len(values)}"
            )
        named: dict[str, PyTree] = {f"parameter {i}": value for i, value in enumerate(values)}
        inputs = Inputs(**named, w=w)
        arrays = [cast(array, inputs.dtype) for array in inputs.arrays.values()]
        options: dict[str, PyTree] = {"w": Argument(arrays.pop(), "w", 0)}
        if tol is not None:
            options["tol"] = Argument(as_array("tol", tol), "tol", 0)
        if start is not None:
            parts = (start.x, start.y) if isinstance(start, QPSolution) else start
            options["start"] = tuple(Argument(as_array("start", part), "start", 1) for part in parts)
        # Scalar options stay out of the batch, since a plain weight of 0 spares the stages for other weights.
        plain = {key: v.given for key, v in options.items() if key != "start" and v.given.ndim == 0}
        tree, rank = as_batch(
            (
                list(map(_checked, self._parameters, arrays)),
                {key: v for key, v in options.items() if key not in plain},
            )
        )
        fixed: dict[str, PyTree] = {**plain, "method": method, "max_iter": max_iter}
        output = batch.over(lambda tree: self._solve(inputs.dtype, tree[0], **tree[1], **fixed), tree, rank)
        if rank and not is_traced(output):
            warn_of_failures(output[1])
        return output

    def _solve(self, dtype: np.dtype, values: list[Array], w: Array, **options: PyTree) -> Output:
        """Solve one problem: as a cone program if the model has second-order cones, and otherwise as a QP."""
        presolve, data = self._presolve, _data(self, dtype, values)
        if presolve.form.cones:
            entries, q, bounds = _conditions(self, data)
            n, cones = len(data.c), presolve.form.cones
            M = (
                sparse(entries, _places_of_conditions(presolve), (len(q), len(q)))
                if presolve.is_sparse
                else entries
            )
            layout, free = Layout((1,) * (len(q) - sum(cones)) + cones), presolve.free_variables()
            solution = solve_cone_program(M, q, w, bounds if free is None else free, layout, n, **options)
        else:
            lower = jnp.where(np.arange(len(data.b)) < presolve.equalities, data.b, -np.inf)
            P, A = presolve.matrices(data)
            solution = solve_qp(
                P, data.c, A, lower, data.b, w, penalty=data.penalty, bounds=data.bounds, **options
            )
        return _read(self, values, solution, data.constant)


def _checked(parameter: Parameter, value: Array | np.ndarray) -> Argument:
    """Check that the last axes of `value` have the parameter's shape, and mark the others as batch axes."""
    name, shape, *_ = parameter
    if value.ndim < len(shape) or value.shape[value.ndim - len(shape) :] != shape:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(map(str, shape))}), but has shape {value.shape}"
        )
    return Argument(value, name, len(shape))


@partial(compiled, static=2)
def _data(layer: Layer, dtype: np.dtype, values: list[Array]) -> Data:
    """Evaluate the solver's data at one problem's parameters.

    CVXPY reads only one triangle of a symmetric parameter, so such a value is replaced by its symmetric part.
    """
    pairs = zip(layer._parameters, values, strict=True)
    return layer._presolve.data([(v + v.mT) / 2 if p.is_symmetric else v for p, v in pairs], dtype)


@partial(compiled, static=1)
def _conditions(layer: Layer, data: Data) -> tuple[Array, Array, tuple[Array, Array]]:
    """Return `M = [[P, A'], [-A, 0]]`, `q = [c, b]` and the bounds of a cone program's optimality conditions.

    The bounds are on `x` and then on the duals. For a sparse model, `M` is only the entries that go with
    `_places_of_conditions`.
    """
    (n,), (m,), dtype, presolve = data.c.shape, data.b.shape, data.c.dtype, layer._presolve
    if presolve.is_sparse:
        M = jnp.concatenate([*([] if data.P is None else [data.P]), data.A, -data.A])
    else:
        M = jnp.block(
            [
                [jnp.zeros((n, n), dtype) if data.P is None else data.P, data.A.T],
                [-data.A, jnp.zeros((m, m), dtype)],
            ]
        )
    lower, upper = data.bounds or (jnp.full(n, -np.inf, dtype), jnp.full(n, np.inf, dtype))
    least_dual = np.where(np.arange(m) < presolve.equalities, -np.inf, 0).astype(dtype)
    penalty = jnp.full(m, np.inf, dtype) if data.penalty is None else data.penalty
    return (
        M,
        jnp.concatenate([data.c, data.b]),
        (jnp.concatenate([lower, least_dual]), jnp.concatenate([upper, penalty])),
    )


def _places_of_conditions(presolve: Presolve) -> np.ndarray:
    """Return the coordinates of the entries of a sparse `M`: those of `P`, then of `A'`, then of `-A`."""
    below = presolve.form.A.part(presolve.hard_rows).places() + np.array([len(presolve.kept), 0], np.int32)
    return np.concatenate([presolve.form.P.places(), below[:, ::-1], below])


@partial(compiled, static=1)
def _read(layer: Layer, given: list[Array], solution: QPSolution, constant: Array) -> Output:
    """Gather the wanted variables from the solver's `x`, and restore the objective's constant and sign."""
    presolve, x = layer._presolve, jnp.pad(solution.x, (0, 1))
    values = tuple(
        x[np.where(at < 0, len(presolve.kept), np.searchsorted(presolve.kept, at))]
        for at in presolve.form.places
    )
    constant = jnp.nan_to_num(constant_unless(is_usable(solution.status), constant), posinf=0, neginf=0)
    objective = presolve.form.sign * (solution.objective + constant)
    return values, replace(solution, objective=objective, _fault=_blame(layer, given, solution._fault))


def _blame(layer: Layer, given: list[Array], fault: Array) -> Array:
    """Trace a fault in the solver's data, which the user never saw, to the parameter that caused it.

    An infinity is suspected last, since it may stand for an absent bound.
    """
    pairs = zip(layer._parameters, given, strict=True)
    forbidden = [(jnp.isnan(v) | (p.sign * jnp.sign(v) < 0)).any() for p, v in pairs]
    infinite = [jnp.isinf(v).any() for v in given]
    kind = fault % FAULT_KINDS
    is_in_data = (kind == Fault.NOT_FINITE) | (kind == Fault.BAD_BOUND) | (kind == Fault.BAD_PARAMETER)
    cases = (
        (is_in_data & is_bad, encode(Fault.BAD_PARAMETER, "parameters", index))
        for suspects in (forbidden, infinite)
        for index, is_bad in enumerate(suspects)
    )
    return first_code(*cases, otherwise=fault)
