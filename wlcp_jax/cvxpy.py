"""A CVXPY model as a JAX function. Needs the extra `cvxpy`, which only `layer` itself calls."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

from wlcp_jax._modelling.layer import Layer, Output, Parameter

try:
    from wlcp_jax._modelling import canonical
except ImportError as error:
    raise ImportError('wlcp_jax.cvxpy needs CVXPY; install the extra: pip install ".[cvxpy]"') from error

if TYPE_CHECKING:
    import cvxpy

__all__ = ["layer"]


def layer(
    problem: "cvxpy.Problem", parameters: Sequence["cvxpy.Parameter"], variables: Sequence["cvxpy.Variable"]
) -> Callable[..., Output]:
    """A pure function from the values of `parameters` to those of `variables` at the optimum.

    The model must follow CVXPY's rules for parameters (DPP), and come down to an LP, a QP or second-order
    cones. The function works under `jit`, `vmap` and `grad`:

        values, solution = f(*parameter_values, w=0.0, method=None, start=None, tol=None, max_iter=None)

    Each value has its parameter's shape, after any batch axes, which broadcast. `values` is a tuple with an
    array for each variable. `solution` is a `QPSolution`, whose `objective` is the model's own. Its other
    arrays are those of the solver's form of the model, and serve as a `start`. `w` is a scalar, or one for
    each problem of the batch. It smooths every inequality and every kink.
    """
    form = canonical.read(problem, parameters, variables)
    kept = [
        Parameter(p.name(), p.shape, canonical.is_symmetric(p), p.is_nonneg() - p.is_nonpos())
        for p in parameters
    ]
    return Layer(form, kept)
