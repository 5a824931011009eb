"""Second-order cones. Most tests share one layout and the batch size of the stress run."""

from functools import partial

import chex
import hard_cones
import hard_problems
import jax
import jax.numpy as jnp
import jax.test_util
import numpy as np
import pytest
from problems import quietly

import wlcp_jax as wlcp

SIZES = hard_cones.LAYOUTS[1]
N = sum(SIZES)
slow = pytest.mark.slow
solve = partial(quietly, wlcp.solve_cones)


@pytest.mark.parametrize("weights", ["zero", "degenerate", "mixed", "positive", "tiny"])
def test_planted_answers(rng, weights):
    assert set(hard_cones.verdicts(rng, SIZES, "dense", "definite", weights, "float64", solve=solve)) == {
        "ok"
    }


@slow
@pytest.mark.parametrize("kind", hard_problems.MATRICES)
def test_hard_matrices_and_certificates(rng, kind):
    for weights in "zero", "degenerate", "tiny", "infeasible":
        assert set(hard_cones.verdicts(rng, SIZES, "dense", kind, weights, "float64", solve=solve)) == {"ok"}


@slow
@pytest.mark.parametrize(("form", "sizes"), [("low_rank", SIZES), ("sparse", (1, 3, 5) * 30)])
def test_low_rank_and_sparse_matrices(rng, form, sizes):
    for kind, weights in ("definite", "zero"), ("non_symmetric", "mixed"):
        assert set(hard_cones.verdicts(rng, sizes, form, kind, weights, "float64", 4, solve)) == {"ok"}


@slow
def test_a_cone_program_with_free_variables_a_warm_start_and_bad_values():
    """The point of the plane `x[1] + x[2] = 2` that is nearest to 0, at the distance `x[0]`."""
    M, q = np.zeros((4, 4)), np.tile([1.0, 0, 0, -2], (3, 1))
    M[3, 1:3], M[1:3, 3], q[1, 0], q[2, 0] = 1, -1, np.nan, -1
    result = solve(M, q, cones=(3, 1), free=[False, True], start=(0, 0))
    assert [wlcp.Status(code).name for code in result.status] == ["SOLVED", "INVALID_INPUT", "INFEASIBLE"]
    np.testing.assert_allclose(result.x[0], [2**0.5, 1, 1, 0.5**0.5])
    warm = solve(M, 1.001 * q, cones=(3, 1), free=[False, True], start=result)
    assert warm.converged[0] and warm.iterations[0] < result.iterations[0]


@slow
def test_cones_of_size_one_are_the_usual_problem(rng):
    M, q, w = hard_problems.matrix(rng, "definite", 6), rng.standard_normal(6), rng.random(6)
    chex.assert_trees_all_equal(wlcp.solve_cones(M, q, w, cones=(1,) * 6), wlcp.solve(M, q, w))


@slow
@pytest.mark.parametrize(
    ("kind", "weights"), [("non_symmetric", "zero"), ("low_rank", "zero"), ("definite", "mixed")]
)
def test_derivatives_against_the_linearised_equations(rng, kind, weights):
    assert set(hard_cones.derivative_verdicts(rng, SIZES, "dense", kind, weights, "float64")) == {"ok"}


@slow
def test_second_derivatives_where_the_tails_are_zero_and_nan_at_a_kink():
    def x(q, w):
        return wlcp.solve_cones(jnp.eye(3) + 0.1 * jnp.eye(3, k=1), q, w, cones=(3,), tol=1e-12).x

    hessian = jax.jit(lambda q, w: (jax.jacfwd(x, (0, 1))(q, w), jax.jacfwd(jax.jacfwd(x))(q, w)))
    for q, w in (np.array([-1.0, 0, 0]), 0.5), (np.array([-1.0, 2, 1]), 0.0):
        differences = [hessian(q + step, w)[0][0] - hessian(q - step, w)[0][0] for step in 1e-5 * np.eye(3)]
        np.testing.assert_allclose(hessian(q, w)[1], np.stack(differences, axis=-1) / 2e-5, atol=1e-7)
    by_q, by_w = hessian(np.zeros(3), 0.0)[0]
    assert (by_q == 0).all() and np.isnan(by_w).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        (dict(cones=(3, 2)), ValueError, "add up to 5, but M has the order 4"),
        (dict(cones=(4, 0)), ValueError, "at least 1"),
        (dict(cones=(2.0, 2)), TypeError, "tuple of integers"),
        (dict(cones=4), TypeError, "tuple of integers"),
        (dict(cones=(3, 1), w=np.ones(4)), ValueError, r"w must be a scalar or have shape \(..., 2\)"),
        (dict(cones=(3, 1), free=[True, False]), ValueError, "only those of size 1"),
        (dict(cones=(3, 1), method=wlcp.Lemke()), ValueError, "Lemke takes neither cones"),
        (dict(cones=(3, 1), method=wlcp.FullNewtonTheta(0.5)), ValueError, "cannot take cones"),
    ],
)
def test_refusals(options, error, message):
    with pytest.raises(error, match=message):
        wlcp.solve_cones(np.eye(4), np.ones(4), **options)
