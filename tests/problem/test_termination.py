"""The test refuses every point of a problem that has no solution, and accepts awkward true answers."""

import common
import hard_models
import jax
import jax.numpy as jnp
import no_solution
import numpy as np
import pytest
import stress
from problems import assert_close, quietly, times

import wlcp_jax as wlcp
from wlcp_jax import Status
from wlcp_jax._cones.interval import Interval
from wlcp_jax._cones.points import Point
from wlcp_jax._problem import scaling
from wlcp_jax._problem.task import Formulation, Task
from wlcp_jax._problem.termination import check_solution
from wlcp_jax._systems.dense import Dense

slow = pytest.mark.slow
f32, f64, inf = np.float32, np.float64, np.inf
L = np.array([[1.0, -1], [-1, 1]])


@pytest.mark.parametrize(
    ("dtype", "w"), [pytest.param(f32, 1, marks=slow), pytest.param(f32, 0.01, marks=slow), (f64, 1e-9)]
)
def test_small_weights_do_not_hide_a_missing_interior(rng, dtype, w):
    G, (x, s) = rng.integers(-3, 4, (200, 6, 6)), rng.integers(1, 4, (2, 200, 6))
    G[:, 1], s[:, :2] = -G[:, 0], 0
    M = G @ G.mT
    status = quietly(wlcp.solve, *(v.astype(dtype) for v in (M, s - times(M, x), np.full(x.shape, w)))).status
    assert set(status.tolist()) <= {Status.NO_INTERIOR, Status.STALLED}
    assert np.mean(status == Status.NO_INTERIOR) >= 0.9


@pytest.mark.parametrize("bounds", [{}, pytest.param({"lower": 1}, marks=slow)])
def test_rounding_excuses_at_most_a_hundred_tolerances_of_the_data(bounds):
    """The weights drive `x` far along a null vector, and each start is moved off the answer."""
    far, misses = 2.0**29, 2.0**-23 * np.arange(20)
    start = far + bounds.get("lower", 0) + np.outer(misses, [1, 0]), np.ones(2)
    result = quietly(wlcp.solve, L, np.ones(2), far, start=start, max_iter=0, **bounds)
    left = np.abs(times(L, result.x) + 1 - np.asarray(result.s)).max(axis=1)
    assert result.converged[0] and left[np.asarray(result.converged)].max() <= 100 * 1e-8


@slow
def test_rounding_excuses_at_most_a_hundred_tolerances_of_the_costs_of_a_qp():
    far, misses = 2.0**29, 2.0**-23 * np.arange(40)
    start = far + np.outer(misses, [1, 0]), -np.ones(2)
    result = quietly(wlcp.solve_qp, L, np.ones(2), np.eye(2), 0, None, far, start=start, max_iter=0)
    left = np.abs(times(L, result.x) + 1 + np.asarray(result.y)).max(axis=1)
    assert result.converged[0] and left[np.asarray(result.converged)].max() <= 100 * 1e-8


def test_a_start_far_along_a_ray_is_no_answer():
    weighted = quietly(wlcp.solve, L, [1, -1], 1, start=([1e9, 1e9 + 1], [1e-9, 1e-9]))
    plain = quietly(wlcp.solve, L, [-1e-12, -1e-12], start=([1e4, 1e4], [0, 0]))
    assert (weighted.status, plain.status) == (Status.NO_INTERIOR, Status.INFEASIBLE)


@slow
def test_a_start_far_along_the_ray_of_a_qp_is_no_answer():
    rows = [[1, -1], [1, -1]], [1, -inf], [inf, 0]
    assert quietly(wlcp.solve_qp, L, [0, 0], *rows, start=([1e9, 1e9], [0, 0])).status == Status.INFEASIBLE


@slow
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("model", "kind"), stress.RAYS)
def test_starts_at_every_distance_in_any_units(rng, model, kind, dtype):
    for units in no_solution.UNITS:
        verdicts = quietly(list, stress.unsolvable_verdicts(rng, model, 4, kind, units, dtype))
        assert not [verdict for verdict in verdicts if verdict.startswith("false")]
        assert verdicts.count("ok") >= 0.8 * len(verdicts)


@slow
def test_an_objective_that_is_zero_at_the_answer(rng):
    returns = rng.standard_normal((100, 20, 8))
    P = np.stack([np.cov(days) for days in returns])
    A, lower, upper = np.vstack([np.ones(20), np.eye(20)]), np.eye(21)[0], np.r_[1, [inf] * 20]
    result = wlcp.solve_qp(P, np.zeros(20), A, lower, upper)
    assert np.mean(np.abs(result.objective) < 1e-12) > 0.5
    gradient = times(P, result.x)  # at an optimum, no asset is better than the mix
    assert (gradient.min(axis=1) >= 2 * result.objective - 1e-7).all()


@slow
def test_a_tiny_cost_on_a_variable_that_large_forces_hold(rng):
    """The answer is `x = (1, 0)`, where both rows bear on its first entry."""
    c = np.stack([np.geomspace(1e-12, 1e-3, 100), rng.uniform(1, 2, 100)], axis=1).astype(f32)
    result = wlcp.solve_qp(0, c, [[0.3, 1], [-0.7, 1]], [0.3, -0.7])
    np.testing.assert_allclose(result.x, np.tile([1, 0], (100, 1)), atol=1e-4)


@slow
def test_a_slack_with_a_huge_price():
    P = np.stack([np.diag([2, 2 * p]) for p in np.geomspace(1e6, 1e9, 97)]).astype(f32)

    def x(lower):
        return wlcp.solve_qp(P, [0, 0], [[1, 1], [1, 0], [0, 1]], lower, [inf, 0.5, inf]).x

    found, change = jax.jvp(x, (f32([2, -0.5, 0]),), (f32([1, 0, 0]),))
    assert_close(found, [0.5, 1.5], 1e-4)
    assert_close(change, [0, 1], 1e-3)


@slow
def test_a_heavy_cube_on_a_light_one_has_its_forces_and_their_derivative(rng):
    C, g = np.array([[1, y, -x] for x in (-0.5, 0.5) for y in (-0.5, 0.5)]), 0.00981
    J, mass = np.block([[C, 0 * C], [-C, C]]), 2000 * rng.uniform(0.9, 1.1, 100)
    M = np.stack([J * [1, 6, 6, 1 / m, 6 / m, 6 / m] @ J.T for m in mass]).astype(f32)
    q = (J @ [-g, 0, 0, -g, 0, 0]).astype(f32)
    result, change = jax.jvp(lambda q: wlcp.solve(M, q), (q,), (q,))
    assert set(result.status.tolist()) <= {Status.SOLVED, Status.INACCURATE}
    np.testing.assert_allclose(result.x[:, :4].sum(axis=1), (1 + mass) * g, rtol=2e-3)
    np.testing.assert_allclose(change.x[:, :4].sum(axis=1), (1 + mass) * g, rtol=1e-2)


@slow
def test_weighted_centres_of_polytopes_with_redundant_equalities(rng):
    """Doubly stochastic matrices. Weights `x * (u + v)` put the centre at `x`."""
    x = sum(np.eye(4)[rng.permuted(np.tile(range(4), (100, 1)), axis=1)] for _ in range(4)) / 8 + 1 / 8
    w = x * (rng.uniform(0.1, 1, (100, 4, 1)) + rng.uniform(0.1, 1, (100, 1, 4)))
    A = np.vstack([np.kron(np.eye(4), np.ones(4)), np.kron(np.ones(4), np.eye(4)), np.eye(16)])
    lower, upper = np.repeat([1, 0], [8, 16]), np.repeat([1, inf], [8, 16])
    data = np.zeros(16), A, lower, upper, np.pad(w.reshape(100, 16), ((0, 0), (8, 0)))
    assert_close(wlcp.solve_qp(0, *(v.astype(f32) for v in data)).x, x.reshape(100, 16), 1e-3)


def test_an_answer_that_is_nearly_there_is_usable_but_not_converged():
    """The rounding of `Mx` is 1e-5 of `q`, so no answer can be shown to meet `tol`."""
    M, q = L + 2.0**-35 * np.eye(2), np.array([-1, -1.1])
    with pytest.warns(wlcp.SolveWarning, match="INACCURATE.*has its derivative"):
        result = wlcp.solve(M, q, tol=1e-7 / 4)
    assert result.status == Status.INACCURATE == 9 and not result.converged
    with pytest.raises(wlcp.SolveError, match="INACCURATE"):
        result.raise_for_status()
    assert_close(result.x, np.linalg.solve(M, -q), 1e-4)
    assert_close(slope_along_q(M, q), result.x, 1e-3)


def slope_along_q(M, q):
    return jax.jvp(lambda q: wlcp.solve(M, q, tol=1e-7 / 4).x, (q,), (q,))[1]


@slow
def test_rounding_in_the_sides_of_equalities_whose_other_sides_are_negative(rng):
    """The kind of QSCSD8, of Maros and Meszaros: a flow along a chain, with noise at its inner nodes."""
    nodes, c = 30, rng.uniform(1, 4, (20, 87))
    arcs = np.hstack([np.eye(nodes, nodes - 1) - np.eye(nodes, nodes - 1, -1)] * 3)[1:]
    sides = 1e-16 * rng.integers(-3, 4, (20, nodes - 1))
    sides[:, -1] = -2
    A, lower = np.vstack([arcs, np.eye(87)]), np.pad(sides, ((0, 0), (0, 87)))
    result = wlcp.solve_qp(0, c, A, lower, np.where(np.arange(len(A)) < nodes - 1, lower, inf))
    np.testing.assert_allclose(result.objective, 2 * c.reshape(20, 3, -1).min(axis=1).sum(axis=1), rtol=1e-7)


@slow
@pytest.mark.parametrize(
    ("n", "batch", "dtype"),
    [(2, 430, "float64"), (4, 85, "float32")],
    ids=["a probe that misses its equations", "noise beside a ray that is level"],
)
def test_what_once_misled_the_search_for_an_interior(n, batch, dtype):
    rng = np.random.default_rng([0, n, batch])
    verdicts = stress.unsolvable_verdicts(rng, "box", n, "no_interior", "overall", dtype, far=n == 2)
    assert not [verdict for verdict in quietly(list, verdicts) if verdict.startswith("false")]


@slow
def test_a_cost_that_two_bounds_take_up_does_not_hide_the_interior(rng):
    """The last variable is independent, and without its bounds its cost would take it to -5e14."""
    M, *vectors = stress.boxed_batch(rng, "low_rank", "tiny", 7)
    M = np.pad(M, ((0, 0), (0, 1), (0, 1))) + np.diag(1e-14 * (np.arange(8) == 7))
    last = zip(vectors, (5, 1e-10, -1, 1), strict=True)
    batch = M, *(np.pad(v, ((0, 0), (0, 1)), constant_values=value) for v, value in last)
    assert set(stress.boxed_verdicts(batch)) == {"ok"}


@slow
@pytest.mark.parametrize(
    ("n", "batch", "kind", "units", "dtype"),
    [(2, 247, "no_interior", "overall", "float64"), (4, 610, "infeasible", "overall", "float32")],
    ids=["noise in a ray, on a row with a bound", "a huge slack beside rows that cross"],
)
def test_what_once_misled_a_qp_from_a_far_start(n, batch, kind, units, dtype):
    verdicts = stress.unsolvable_verdicts(np.random.default_rng([0, n, batch]), "qp", n, kind, units, dtype)
    assert not [verdict for verdict in quietly(list, verdicts) if verdict.startswith("false")]


@slow
@pytest.mark.parametrize(("n", "index", "count"), [(3, 36, stress.LARGE_BATCH), (8, 133, stress.BATCH)])
def test_duals_of_two_bounds_that_cancel_excuse_no_other_row(n, index, count):
    batch = stress.boxed_batch(np.random.default_rng([0, n, index]), "low_rank", "wide", n, count)
    assert "false SOLVED" not in quietly(list, stress.boxed_verdicts(batch, "float32"))


def test_a_huge_weight_between_two_bounds_leaves_the_allowance_of_other_rows_alone():
    """The last two rows ask for `x[1] - x[2]` to be both 1 and 0.99, and `x` is far along their ray."""
    M, q, x = (
        np.array([[1.0, 0, 0], [0, 1, -1], [0, -1, 1]]),
        np.array([-2.0, -1, 0.99]),
        [2, 1e7 + 0.995, 1e7],
    )
    domain = Interval(np.array([[1, -np.inf, -np.inf]]), np.array([[3, np.inf, np.inf]]))
    errors = []
    for weight in 1.0, 1e14:
        w, tol, count = np.array([[weight, 0, 0]]), np.full((1, 1), 1e-8), np.zeros((1, 1), np.int32)
        task = Task(Dense(M[None]), Formulation(), q[None], w, domain, None, tol, count, count)
        answer = Point(jnp.array([x]), jnp.zeros((1, 3)))
        errors.append(jax.jit(lambda t, a: check_solution(scaling.by_diagonal(t, t.matrix), a))(task, answer))
    assert np.min(errors) > 1e-4


@slow
@pytest.mark.parametrize("as_qp", [False, True])
def test_a_far_bound_on_a_null_vector_excuses_no_miss(rng, as_qp):
    shape = 400, 8
    G = rng.standard_normal((*shape, 2)) * 10 ** rng.uniform(-2, 0, (*shape, 1))
    M, x, held = f32(G @ G.mT), rng.uniform(-1, 1, shape), rng.random(shape) < 0.4
    q, far = f32(held * rng.uniform(0.2, 2, shape) - times(M, x)), f32(10 ** rng.uniform(4, 7, (2, *shape)))
    lower, upper = f32(np.where(held, x, -far[0])), far[1]
    if as_qp:
        result = quietly(wlcp.solve_qp, M, q, np.eye(8, dtype=f32), lower, upper)
    else:
        result = quietly(wlcp.solve, M, q, lower=lower, upper=upper)
    errors = np.array(list(map(common.box_error, *map(f64, (M, q, 0 * q, lower, upper, result.x)))))
    solved = np.asarray(result.converged)
    assert solved.mean() > 0.95 and errors[solved].max() < 1e-3


@slow
@pytest.mark.parametrize(("kind", "batch"), [("mixed_rows", 193), ("mixed_rows", 343), ("lp", 458)])
def test_terms_that_elimination_cancelled_excuse_no_miss(kind, batch):
    rng, options = np.random.default_rng([0, 16, 7, batch]), (16, 7, kind, "sparse")
    verdicts = quietly(
        stress.model_verdicts, wlcp.solve_general, hard_models.general, rng, options, "float32"
    )
    assert set(verdicts) <= {"ok", "INACCURATE", "STALLED"} and verdicts.count("ok") >= 45


@slow
def test_two_rows_that_cross_do_not_each_get_the_whole_tolerance():
    rng, options = np.random.default_rng([0, 6, 14, 209]), (6, 14, "crossing", "plain")
    assert set(quietly(stress.model_verdicts, wlcp.solve_qp, hard_models.qp, rng, options, "float64")) == {
        "ok"
    }


@slow
def test_an_answer_far_along_its_face_hides_no_rows_that_cross():
    """The barrier takes these to an `x` of hundreds, whose rounding in float32 is as large as the gap."""
    for batch in 58, 226, 887, 1192:
        rng = np.random.default_rng([0, 20, 36, batch])
        problems = [hard_models.qp(rng, 20, 36, "crossing", "sparse", 1e-5)[0] for _ in range(50)]
        result = quietly(wlcp.solve_qp, *(f32(part) for part in zip(*problems, strict=True)))
        assert not result.converged.any()


@slow
def test_a_zero_inside_the_bounds_is_exact():
    batch = stress.boxed_batch(np.random.default_rng([0, 2, 115]), "ill_conditioned", "mixed", 2)
    assert not batch[1][47].any() and set(stress.boxed_verdicts(batch)) == {"ok"}
    weighted = stress.boxed_batch(np.random.default_rng([0, 2, 60]), "skew", "positive", 2)
    assert weighted[1][40, 1] == 0 and set(stress.boxed_verdicts(weighted)) == {"ok"}
