"""Which methods a call runs, and on which problems. docs/method.md describes each."""

from wlcp_jax._methods.base import Method
from wlcp_jax._methods.predictor_corrector import PredictorCorrector
from wlcp_jax._methods.tuning import Tuning
from wlcp_jax._problem.task import ALL_KINDS, POSITIVE_DIAGONAL, UNWEIGHTED, WEIGHTED, Kinds, Task
from wlcp_jax._shortcuts.central_path import CentralPath
from wlcp_jax._shortcuts.lemke import Lemke, LemkeUnlessMonotone
from wlcp_jax._shortcuts.pivoting import Pivoting, Polish, WarmStart
from wlcp_jax._shortcuts.splitting import Splitting
from wlcp_jax._systems.box import Box
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.market import Market
from wlcp_jax._systems.qp import DenseProgram
from wlcp_jax._systems.sparse import Sparse

Route = tuple[tuple[Method, Kinds], ...]
"""Methods in the order in which they run, each with the kinds of problem that it is offered."""


def default_methods(task: Task, count: int, tuning: Tuning) -> Route:
    """What `method=None` stands for, from the shape of `count` problems and the platform. Cheapest first."""
    system, warm = task.system, task.start is not None
    resume: Route = ((WarmStart(), ALL_KINDS),) * (warm and not system.iterative)
    lemke, last = (Lemke(), ALL_KINDS), (PredictorCorrector(), ALL_KINDS)
    path, weighted_path = (CentralPath(), POSITIVE_DIAGONAL), (CentralPath(), POSITIVE_DIAGONAL & WEIGHTED)

    match system:
        case Dense(M):
            shared = len(M) == 1 and count >= tuning.min_batch
            if M.shape[-1] <= tuning.tableau_order:
                return *((Splitting(), WEIGHTED),) * shared, *resume, lemke, weighted_path, last
            split = ((Splitting(), ALL_KINDS), (Polish(), ALL_KINDS)) * shared
            return *split, *resume, (Pivoting(), UNWEIGHTED), path, (LemkeUnlessMonotone(), ALL_KINDS), last
        case Box(Dense(M)):
            small = M.shape[-1] <= tuning.tableau_order
            return *resume, *((lemke, weighted_path) if small else (path,)), last
        case DenseProgram(_, Dense(A)):
            few_rows = 0 < A.shape[-2] <= 2 * tuning.tableau_order
            return *resume, lemke if few_rows else (Pivoting(), UNWEIGHTED), weighted_path, last
        case Market():
            return *((CentralPath(), ALL_KINDS),) * (not warm), last
        case Sparse(has_quick_factor=True):
            return *resume, path, last
    return *resume, last
