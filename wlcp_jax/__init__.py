"""Weighted linear complementarity problems in JAX: `x, s >= 0`, `s = Mx + q`, `x * s = w`."""

from wlcp_jax._low_rank import LowRank
from wlcp_jax._methods.full_newton import FullNewtonSigma, FullNewtonTheta
from wlcp_jax._methods.predictor_corrector import PredictorCorrector
from wlcp_jax._models.cones import solve_cones
from wlcp_jax._models.friction import solve_friction
from wlcp_jax._models.general import GeneralSolution, solve_general
from wlcp_jax._models.lcp import solve, trace
from wlcp_jax._models.market import MarketSolution, fisher_market
from wlcp_jax._models.nonlinear import solve_nonlinear
from wlcp_jax._models.qp import QPSolution, solve_qp
from wlcp_jax._results import Solution, SolveError, SolveWarning, Trace
from wlcp_jax._shortcuts.central_path import CentralPath
from wlcp_jax._shortcuts.lemke import Lemke
from wlcp_jax._shortcuts.splitting import Splitting
from wlcp_jax._status import Status

__version__ = "0.1.0"

__all__ = [
    "CentralPath",
    "FullNewtonSigma",
    "FullNewtonTheta",
    "GeneralSolution",
    "Lemke",
    "LowRank",
    "MarketSolution",
    "PredictorCorrector",
    "QPSolution",
    "Solution",
    "SolveError",
    "SolveWarning",
    "Splitting",
    "Status",
    "Trace",
    "fisher_market",
    "solve",
    "solve_cones",
    "solve_friction",
    "solve_general",
    "solve_nonlinear",
    "solve_qp",
    "trace",
]
