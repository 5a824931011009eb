"""A dense QP, solved through its duals.

Let `C` be the rows of `A`, and then those of the identity if `x` has bounds. Stationarity gives
`x = -P^-1 (c + C'y)`, so the values of the rows are

    Cx = -C P^-1 c - (C P^-1 C') y.

That is the problem which `dual_active_set` solves. A batch that shares `P` and `A` forms its matrix once.

A singular `P`, as in an LP, gets a small diagonal, and the cost a term that centres it on the last `x`.
That is the proximal-point method, which DAQP uses too. Its first round nearly always finds the active set.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from wlcp_jax._arrays import diagonal_of, epsilon, every, join_by_updates, matmul, norm, norms, some, total
from wlcp_jax._kernel import in_turn
from wlcp_jax._methods.tuning import Tuning
from wlcp_jax._problem import scaling
from wlcp_jax._problem.problem import Problem
from wlcp_jax._problem.program import Program
from wlcp_jax._problem.task import Task
from wlcp_jax._problem.termination import ROUNDING
from wlcp_jax._shortcuts import dual_active_set
from wlcp_jax._shortcuts.dual_active_set import RowLimits, Vertex, times
from wlcp_jax._shortcuts.shortcut import Proposal
from wlcp_jax._systems.dense import Dense
from wlcp_jax._systems.qp_system import DenseProgram

_MAX_ROUNDS = 6
"""The most rounds. A round pivots until no row is violated, and then takes a step of refinement.

One or two are usual, or four if `P` is singular.
"""

_SINGULAR_EXPONENT, _PROXIMAL_EXPONENT = 0.75, 0.4
"""`P` is singular if a pivot of its Cholesky factorisation is under `eps ** 0.75` of its diagonal.

It then gets a proximal term of `eps ** 0.4` in scaled units. Each round gains that many digits, and the
tableau loses them.
"""

_MARGIN = 0.01
"""An `x` that refinement moves by less than this share of `tol` is final."""

_PIVOTS_PER_ITERATION = 1 / 3
"""The pivots that count as one iteration, as a share of the rows.

That many take about as long as one factorisation.
"""


class Dual(NamedTuple):
    """The matrices of the dual problem, each with a leading axis that has length 1 if it is shared."""

    P: Array
    """`P` with the `proximal` term on its diagonal. That term is zero unless `P` is singular."""
    proximal: Array
    P_inverse: Array
    scale: Array
    """The scale factors that give `C P^-1 C'` a unit diagonal. `Ct`, `G` and `M` already include them."""
    Ct: Array
    """`C'`. It is stored transposed since a long last axis vectorises better."""
    G: Array
    """`C P^-1`."""
    M: Array | None
    """`G C'`, or `None` if each problem has its own `P` or `A`, and would read too few rows to repay it."""

    @property
    def factors(self) -> tuple[Array, ...]:
        """`C P^-1 C'`, as a `dual_active_set.MatrixProduct`."""
        return (self.G, self.Ct) if self.M is None else (self.M,)

    def stationary(self, x: Array, cost: Array) -> Array:
        """The minimiser `-P^-1 cost` for this linear cost, as a Newton step from `x`.

        Starting from a nearby `x` spares the result most of the rounding of `P^-1`.
        """
        return x - times(cost + times(x, self.P), self.P_inverse)


def count_rows(task: Task) -> int:
    """The number of rows of `C`: those of `A`, and one for each variable if `x` has bounds."""
    (m, n), program = task.system_as(DenseProgram).A.M.shape[-2:], task.formulation
    assert isinstance(program, Program)
    return m + n * program.has_bounds


def capacity(task: Task) -> int:
    """How many updates of the tableau are stored, which limits the pivots that a problem may take.

    Most rows become active once at most, and a soft one may do so on its way to its penalty.
    """
    (m, n), program = task.system_as(DenseProgram).A.M.shape[-2:], task.formulation
    assert isinstance(program, Program)
    return dual_active_set.rounded_up(3 * min(n, count_rows(task)) + 2 * m * program.has_soft_rows + 4)


def prepare(task: Task) -> Dual:
    """Invert `P` and form the matrices of the dual problem.

    It runs once for a block of problems that share `P` and `A`, and otherwise for each chunk.
    """
    system = task.system_as(DenseProgram)
    (P, proximal, L), A = _made_definite(task), system.A.M
    eye = jnp.eye(P.shape[-1], dtype=P.dtype)
    shares_P, shares_A, has_bounds = len(P) == 1, len(A) == 1, count_rows(task) > A.shape[-2]
    L_inverse = solve_triangular(L, jnp.broadcast_to(eye, P.shape), lower=True)
    P_inverse = matmul(L_inverse.mT, L_inverse)
    C, G = A, matmul(A, P_inverse[0] if shares_P else P_inverse)
    if has_bounds:  # then C = [A; I] and G = [A P^-1; P^-1]
        C, G = (
            join_by_updates([v, jnp.broadcast_to(below, (len(v), *eye.shape))], 1)
            for v, below in ((C, eye), (G, P_inverse))
        )
    diagonal = total(C * G)[..., 0]
    scale = lax.rsqrt(jnp.where(diagonal > 0, diagonal, 1))
    Ct, G = scale[:, None] * C.mT, scale[..., None] * G
    return Dual(P, proximal, P_inverse, scale, Ct, G, matmul(G, Ct) if shares_P and shares_A else None)


def _made_definite(task: Task) -> tuple[Array, Array, Array]:
    """Add a proximal term to a singular `P`. Returns the new `P`, that diagonal, and the Cholesky factor."""
    system = task.system_as(DenseProgram)
    P, cholesky = system.P.M, partial(lax.linalg.cholesky, symmetrize_input=False)
    L, eps = cholesky(P), epsilon(P)
    is_singular = ~every(diagonal_of(L) ** 2 > eps**_SINGULAR_EXPONENT * diagonal_of(P))

    def with_proximal_term() -> tuple[Array, Array, Array]:
        # Problems that share `P` take the units of the first.
        scale = system.unpack(scaling.by_sinkhorn(task, jnp.zeros_like(task.tol)).scale_factors)[0][: len(P)]
        proximal = jnp.where(is_singular, eps**_PROXIMAL_EXPONENT / scale / scale, 0)
        definite = P + proximal[:, None] * jnp.eye(P.shape[-1], dtype=P.dtype)[None]
        return definite, proximal, cholesky(definite)

    return lax.cond(some(is_singular), with_proximal_term, lambda: (P, jnp.zeros_like(P[:, 0]), L))


def propose(problem: Problem, budget: Array, dual: Dual, tuning: Tuning) -> Proposal:
    """Solve a chunk of QPs from their unconstrained minima. `x` is NaN where the method fails."""
    task, system = problem.task, problem.task.system_as(DenseProgram)
    c, factoring = system.unpack(task.q)[0], jnp.minimum(budget, 1)  # that of P counts as one iteration
    rows, per_iteration = _rows(task, dual.scale), max(round(count_rows(task) * _PIVOTS_PER_ITERATION), 1)
    x = dual.stationary(-times(c, dual.P_inverse), c)
    vertex = dual_active_set.begin(rows, times(x, dual.Ct), _hints(task))
    limit = jnp.minimum(budget - factoring, capacity(task)) * per_iteration
    solve = partial(_solve, capacity(task), tuning.branches_freely)
    if count_rows(task):
        run = partial(in_turn, solve) if tuning.pivot_in_turn else solve
        x, vertex = run((dual, rows, c, limit, task.tol), (x, vertex))
    x = jnp.where(vertex.has_failed | (budget == 0), jnp.nan, x)
    v = _variables(problem, x, dual.scale * vertex.y, vertex.level)
    return Proposal(v, factoring - (-vertex.pivots // per_iteration))


def _solve(
    capacity: int, branches_freely: bool, data: tuple, first: tuple[Array, Vertex]
) -> tuple[Array, Vertex]:
    """Alternate pivoting with refinement, until no row is violated and `x` has settled.

    `data` is `(dual, rows, c, limit, tol)`, and `first` holds the starting `x` and vertex. Each round centres
    the proximal term, if there is one, on the `x` of the round before.
    """
    dual, rows, c, limit, tol = data
    is_proximal = dual.proximal[:, :1] > 0

    def one_round(carry: tuple) -> tuple:
        x, vertex, updates, _, rounds = carry
        vertex, updates = dual_active_set.pivot(dual.factors, rows, vertex, updates, limit, branches_freely)
        centre = jnp.where(rounds > 0, x, 0)
        x = dual.stationary(x, c - dual.proximal * centre + Dense(dual.Ct).stack().apply(vertex.y))
        # Huge duals may round this change away, so `x` takes it directly.
        dy = dual_active_set.correction(
            dual.factors, rows, vertex, updates, times(x, dual.Ct), branches_freely
        )
        dx = -times(dy, dual.G)
        change, size, from_centre = norms(dx, jnp.where(is_proximal, x + dx, x), x + dx - centre)
        # If rows hold all of `x` at zero, only the rounding of this step is left.
        x = jnp.where(jnp.abs(x + dx) <= ROUNDING * epsilon(x) * change, 0, x + dx)
        vertex = dual_active_set.resume(rows, vertex._replace(y=vertex.y + dy), times(x, dual.Ct))
        is_rough = jnp.where(is_proximal, from_centre, change) > jnp.maximum(_MARGIN * tol, epsilon(x)) * size
        # A proximal term costs the step its digits, so only a small one leaves `x` exact to rounding.
        is_rough |= change > epsilon(x) ** _PROXIMAL_EXPONENT * size
        return x, vertex, updates, some(vertex.is_running | (is_rough & ~vertex.has_failed)), rounds + 1

    has_work = some(first[1].is_running | is_proximal)

    def rounds() -> tuple[Array, Vertex]:
        start = *first, dual_active_set.no_updates(first[1], capacity), has_work, jnp.int32(0)
        return lax.while_loop(lambda carry: carry[3] & (carry[4] < _MAX_ROUNDS), one_round, start)[:2]

    return lax.cond(has_work, rounds, lambda: first) if branches_freely else rounds()


def _rows(task: Task, scale: Array) -> RowLimits:
    """The scaled bounds and penalties of the rows of `C`. A row whose penalty is zero loses its bounds."""
    (x_lower, least_dual, _), (x_upper, *penalties) = _bounds(task)
    lower, upper = task.system_as(DenseProgram).limits(task.q, equality=least_dual < 0)
    penalty = jnp.minimum(*penalties)
    lower, upper = jnp.where(penalty > 0, lower, -jnp.inf), jnp.where(penalty > 0, upper, jnp.inf)
    if count_rows(task) > lower.shape[1]:
        parts = (lower, x_lower), (upper, x_upper), (penalty, jnp.full_like(x_lower, jnp.inf))
        lower, upper, penalty = (join_by_updates(pair, 1) for pair in parts)
    return RowLimits(scale * lower, scale * upper, penalty / scale)


def _hints(task: Task) -> Array | None:
    """A mask of the rows of `C` whose dual is not zero in the warm start, or `None` without one."""
    if task.start is None:
        return None
    system = task.system_as(DenseProgram)
    forces = system.duals(task.start.x), system.unpack(task.start.s)[0]
    return jnp.concatenate(forces, axis=1)[:, : count_rows(task)] != 0


def _variables(problem: Problem, x: Array, y: Array, level: Array) -> Array:
    """Assemble the task's variables, `(x, y_lower, y_upper)`. Those that are at a bound are exactly there."""
    system, domain = problem.task.system_as(DenseProgram), problem.task.domain
    m, scale = system.A.M.shape[1], system.unpack(problem.scale_factors)[0]
    y, (level, level_of_x) = y[:, :m], jnp.split(level, [m], axis=1)
    # An entry that rows hold at zero comes out as rounding, and those rows pass only if the zero is exact.
    x = jnp.where(jnp.abs(x / scale) <= ROUNDING * epsilon(x) * norm(x / scale), 0, x)
    (x_lower, least_dual, _), (x_upper, *penalties) = _bounds(problem.task)
    if not domain.is_cone:
        y = jnp.where(
            jnp.abs(level) == dual_active_set.AT_PENALTY, jnp.sign(level) * jnp.minimum(*penalties), y
        )
    if level_of_x.size:
        x = jnp.where(level_of_x == 0, x, jnp.where(level_of_x > 0, x_upper, x_lower))
    return domain.clip(join_by_updates([x, -y, jnp.where(least_dual < 0, 0, y)], 1))


def _bounds(task: Task) -> list[tuple[Array, Array, Array]]:
    """The lower and the upper bounds of the task's variables, each split into `(x, y_lower, y_upper)`."""
    return [task.system_as(DenseProgram).unpack(v + jnp.zeros_like(task.q)) for v in task.domain.bounds]
