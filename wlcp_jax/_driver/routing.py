"""Which methods a call runs, and on which problems. docs/method.md describes each."""

from wlcp_jax._methods.method import Method
from wlcp_jax._methods.predictor_corrector import PredictorCorrector
from wlcp_jax._methods.tuning import Tuning
from wlcp_jax._problem.task import ALL_KINDS, POSITIVE_DIAGONAL, UNWEIGHTED, WEIGHTED, Kinds, Task
from wlcp_jax._shortcuts import dual_qp
from wlcp_jax._shortcuts.central_path import CentralPath
from wlcp_jax._shortcuts.conic_newton import ConicNewton
from wlcp_jax._shortcuts.damped_newton import DampedNewton
from wlcp_jax._shortcuts.lemke import Lemke, LemkeUnlessMonotone
from wlcp_jax._shortcuts.pivoting import Pivoting, Polish, WarmStart
from wlcp_jax._shortcuts.primal_newton import PrimalNewton
from wlcp_jax._shortcuts.smoothing_path import SmoothingPath
from wlcp_jax._shortcuts.splitting import Splitting
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.low_rank_qp import LowRankProgram
from wlcp_jax._systems.low_rank_system import DiagonalPlusLowRank
from wlcp_jax._systems.market_system import Market
from wlcp_jax._systems.qp_system import DenseProgram
from wlcp_jax._systems.sparse import Sparse

Route = tuple[tuple[Method, Kinds], ...]
"""Methods in the order in which they run, each with the kinds of problem that it is offered."""

_BOXED_PIVOTS = 4
"""With general bounds, Lemke's method goes first up to this many times `Tuning.tableau_order`.

Bounds slow the central path, but not Lemke's method.
"""


def default_methods(task: Task, sharing: int, tuning: Tuning) -> Route:
    """Return the methods that `method=None` stands for, cheapest first.

    The choice depends on the structure and the shapes of the task, on the number of problems `sharing` one
    `M`, and on the platform's `tuning`. Every route ends with `PredictorCorrector`, the robust method.
    """
    system, warm = task.system, task.start is not None
    resume: Route = ((WarmStart(), ALL_KINDS),) * (warm and not system.iterative)
    lemke, rescue, last = (
        (method(), ALL_KINDS) for method in (Lemke, LemkeUnlessMonotone, PredictorCorrector)
    )
    path, weighted_path = (CentralPath(), POSITIVE_DIAGONAL), (CentralPath(), POSITIVE_DIAGONAL & WEIGHTED)

    if not task.formulation.is_linear:
        return (DampedNewton(), ALL_KINDS), last
    if task.is_curved:
        is_low_rank = task.has_barrier and isinstance(system, DiagonalPlusLowRank)
        return (ConicNewton() if is_low_rank else SmoothingPath(), ALL_KINDS), last
    match system:
        case Dense(M) if task.domain.is_cone:
            n, shared = M.shape[-1], sharing >= tuning.min_batch
            split: Route = ((Splitting(), WEIGHTED if n <= tuning.small_order else ALL_KINDS),) * shared
            split += ((Polish(), ALL_KINDS),) * (shared and n > tuning.small_order)
            if n <= tuning.tableau_order:
                return *split, *resume, lemke, weighted_path, last
            return *split, *resume, (Pivoting(), UNWEIGHTED), path, rescue, last
        case Dense(M):
            small = M.shape[-1] <= _BOXED_PIVOTS * tuning.tableau_order
            return *resume, *((lemke, weighted_path) if small else (path, rescue)), last
        case DiagonalPlusLowRank():
            return (PrimalNewton(), POSITIVE_DIAGONAL), path, last
        case DenseProgram() if dual_qp.count_rows(task) <= 2 * tuning.small_order:
            return *((method, WEIGHTED) for method, _ in resume), lemke, weighted_path, last
        case DenseProgram():
            return *resume, (Pivoting(), UNWEIGHTED), weighted_path if task.domain.is_cone else path, last
        case LowRankProgram():
            return *resume, path, last
        case Market():
            return *((CentralPath(), ALL_KINDS),) * (not warm), last
        case Sparse(has_quick_factor=True):
            return *resume, path, last
    return *resume, last
