"""Weighted linear complementarity problems in JAX: `x, s >= 0`, `s = Mx + q`, `x * s = w`."""

from wlcp_jax._methods.full_newton import FullNewtonSigma, FullNewtonTheta
from wlcp_jax._methods.predictor_corrector import PredictorCorrector
from wlcp_jax._results import Solution, SolveError, SolveWarning, Trace
from wlcp_jax._solve import solve, trace
from wlcp_jax._status import Status

__all__ = [
    "FullNewtonSigma",
    "FullNewtonTheta",
    "PredictorCorrector",
    "Solution",
    "SolveError",
    "SolveWarning",
    "Status",
    "Trace",
    "solve",
    "trace",
]
