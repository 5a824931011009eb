"""Takes CVXPY's canonical form of a model, once. This file holds every call of CVXPY.

Under CVXPY's rules for parameters (DPP), each entry of its data is an affine function of the parameters.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import cvxpy
import numpy as np
import scipy.sparse

from wlcp_jax._modelling.affine import Affine, Canonical

_REFUSED_CONES = {"exp": "exponential", "psd": "semidefinite", "p3d": "power", "pnd": "power"}


def read(
    problem: cvxpy.Problem, parameters: Sequence[cvxpy.Parameter], variables: Sequence[cvxpy.Variable]
) -> Canonical:
    """Check a model, and return the conic form that CVXPY makes of it for Clarabel, which keeps `P`."""
    _check(problem, parameters, variables)
    # Left to itself, CVXPY gives a model without parameters to a back end that builds no map from them.
    data, chain, _ = problem.get_problem_data(cvxpy.CLARABEL, enforce_dpp=True, canon_backend="COO")
    cones, form = data["dims"], data[cvxpy.settings.PARAM_PROB]
    if refused := sorted({word for name, word in _REFUSED_CONES.items() if getattr(cones, name)}):
        raise ValueError(
            f"the model needs {' and '.join(refused)} cones, but only linear and quadratic terms and "
            "second-order cones are supported"
        )
    n, m = form.x.size, cones.zero + cones.nonneg + sum(cones.soc)
    sources, sizes = _sources(form, chain, parameters), [p.size for p in parameters]

    def affine(tensor: Any, rows: int, columns: int) -> Affine:
        """Convert one of CVXPY's tensors to an `Affine` matrix with this many rows and columns.

        The tensor has a row for each entry of the matrix, in column-major order, and a column for each entry
        of a parameter.
        """
        tensor = scipy.sparse.coo_array((1, 1) if tensor is None else tensor)
        column, row = np.divmod(tensor.row, max(rows, 1))
        return Affine((rows, columns), row, column, sources[tensor.col], tensor.data, tuple(sizes)).merged()

    costs, rows, places = affine(form.q, n + 1, 1), affine(form.A, m, n + 1), _places(form, chain)
    own = np.concatenate([places[v.id].ravel() for v in problem.variables()])
    return Canonical(
        P=affine(form.P, n, n),
        c=costs.part(np.arange(n)),
        constant=costs.part(np.array([n])),
        A=rows.part(np.arange(m), np.arange(n)).times(-1),
        b=rows.part(np.arange(m), np.array([n])),
        equalities=cones.zero,
        inequalities=cones.nonneg,
        cones=tuple(map(int, cones.soc)),
        places=[places[v.id].reshape(v.shape) for v in variables],
        is_auxiliary=~np.isin(np.arange(n), own),
        sign=-1 if isinstance(problem.objective, cvxpy.Maximize) else 1,
    )


def is_symmetric(parameter: cvxpy.Parameter) -> bool:
    return any(parameter.attributes[name] for name in ("symmetric", "PSD", "NSD"))


def _check(problem: cvxpy.Problem, parameters: Sequence, variables: Sequence) -> None:
    """Raise unless the model is real, continuous, DCP and DPP, and the two lists fit it.

    `parameters` must list each parameter of the problem once, and `variables` may list any of its variables.
    """
    if not isinstance(problem, cvxpy.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, but is a {type(problem).__name__}")
    for name, given, kind, own in (
        ("parameters", parameters, cvxpy.Parameter, problem.parameters()),
        ("variables", variables, cvxpy.Variable, problem.variables()),
    ):
        if not isinstance(given, list | tuple) or not all(isinstance(leaf, kind) for leaf in given):
            raise TypeError(f"{name} must be a list of cvxpy.{kind.__name__}")
        if strangers := [leaf.name() for leaf in given if leaf.id not in {each.id for each in own}]:
            raise ValueError(f"{name} has {', '.join(strangers)}, which the problem does not")
    listed = [p.id for p in parameters]
    if len(set(listed)) < len(listed):
        raise ValueError("parameters has one of them twice")
    if missing := [p.name() for p in problem.parameters() if p.id not in listed]:
        raise ValueError(f"parameters must list all those of the problem, but lacks {', '.join(missing)}")
    if problem.is_mixed_integer():
        raise ValueError("the model has integer or boolean variables, so it has no derivative")
    if any(leaf.is_complex() for leaf in (*problem.variables(), *parameters)):
        raise ValueError("the model has complex variables or parameters; state their two parts apart")
    if not problem.is_dcp():
        raise ValueError("the model does not follow CVXPY's rules for convex problems (DCP)")
    if not problem.is_dpp():
        raise ValueError(
            "the model does not follow CVXPY's rules for parameters (DPP). Make a product of two parameters "
            "one parameter, and write quad_form(x, P) as sum_squares(root @ x)"
        )


def _sources(form: Any, chain: Any, parameters: Sequence[cvxpy.Parameter]) -> np.ndarray:
    """Map each column of CVXPY's tensors to an index into the parameters' entries, or -1 for the constant.

    CVXPY keeps only some entries of a symmetric or a diagonal parameter. To find out which, parameters whose
    entries are their own indices are passed through its reductions.
    """
    ends = np.cumsum([p.size for p in parameters], dtype=int)
    numbered = {
        p.id: np.arange(end - p.size, end, dtype=float).reshape(p.shape)
        for p, end in zip(parameters, ends, strict=True)
    }
    sources = np.full(form.total_param_size + 1, -1)
    for key, numbers in reduce(
        lambda values, step: step.param_forward(values), chain.reductions, numbered
    ).items():
        if key in form.param_id_to_col:
            sources[form.param_id_to_col[key] :][: np.size(numbers)] = np.ravel(numbers, "F")
    return sources


def _places(form: Any, chain: Any) -> dict[int, np.ndarray]:
    """Map the id of each variable to the indices of its entries in `x`, with -1 for an entry that is zero.

    As in `_sources`, numbered entries are passed through CVXPY's reductions, but in the other direction. They
    count from 1, so that the zeros that a reduction fills in can be told apart.
    """
    numbered = {
        v.id: (1.0 + form.var_id_to_col[v.id] + np.arange(v.size)).reshape(v.shape, order="F")
        for v in form.variables
    }
    found = reduce(lambda values, step: step.var_forward(values), reversed(chain.reductions), numbered)
    return {
        key: np.asarray(v.toarray() if scipy.sparse.issparse(v) else v).astype(int) - 1
        for key, v in found.items()
    }
