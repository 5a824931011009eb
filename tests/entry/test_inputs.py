import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray
from problems import PAPER, quietly

import wlcp_jax as wlcp

M, q, w = PAPER


def solve(M, q, w):
    return wlcp.solve(M, q, w, free=np.zeros(4, bool))


@pytest.mark.filterwarnings("ignore:the matrix subclass")
@pytest.mark.parametrize(
    "dress",
    [
        lambda: (M.tolist(), tuple(q), w.tolist()),
        lambda: (M.astype(np.int16), q.astype(np.int64), w),
        lambda: (np.asfortranarray(M), q[::-1].copy()[::-1], w),
        lambda: (M.astype(">f8"), q.astype(">i4"), w.astype(">f8")),
        lambda: (np.matrix(M), q, w),
        lambda: (pd.DataFrame(M).convert_dtypes(), pd.Series(q), pd.Series(w, dtype="Float64")),
        lambda: (M.astype(np.float32), jnp.asarray(q, jnp.float16), w),
    ],
)
def test_input_as_people_have_it(dress):
    np.testing.assert_array_equal(solve(*dress()).x, solve(M, q, w).x)


def test_pytorch_tensors():
    torch = pytest.importorskip("torch")
    tensors = torch.tensor(M, requires_grad=True), torch.tensor(q), torch.tensor(w)
    with pytest.warns(UserWarning, match="M is a torch tensor"):
        np.testing.assert_array_equal(solve(*tensors).x, solve(M, q, w).x)


def test_python_numbers_follow_the_dtype_of_the_arrays():
    shape = jax.eval_shape(lambda M: wlcp.solve(M, q.tolist(), 0.5), M.astype(np.float32))
    assert shape.x.dtype == np.float32


def test_numpy_float64_in_a_float32_program_gives_float32_and_no_warning():
    with jax.enable_x64(False):
        assert jax.eval_shape(lambda: wlcp.solve(*map(np.float64, (M, q, w)))).x.dtype == np.float32


@pytest.mark.parametrize("scalar", [np.float32, np.float64, jnp.float64])
def test_every_entry_of_a_list_has_a_say_in_the_dtype(scalar):
    mixed = [1.0, *map(scalar, q[1:])]
    shape = jax.eval_shape(lambda M: wlcp.solve(M, mixed), M.astype(np.float32))
    assert shape.x.dtype == np.dtype(scalar)


@pytest.mark.parametrize(
    ("problem", "error", "message"),
    [
        ((M, q[:, None]), ValueError, r"q must have shape \(..., 4\), but has shape \(4, 1\).*ravel"),
        ((M, q, w[:, None]), ValueError, r"w must be a scalar or have shape.*column vector"),
        ((M, q[:3]), ValueError, r"q must have shape \(..., 4\), but has shape \(3,\)"),
        ((M[:3], q), ValueError, r"M must have shape \(..., n, n\), but has shape \(3, 4\)"),
        ((M + 0j, q), TypeError, "M must hold real numbers, but has dtype complex128"),
        ((M, ["a"] * 4), TypeError, "q must hold real numbers"),
        (([[1, 2], [3]], q), TypeError, "M must be a rectangular array"),
        ((M, None), TypeError, "q must be a rectangular array"),
        ((np.broadcast_to(np.int8(1), (10**5, 10**5)), q), ValueError, "limit is 20,000.*sparse"),
        ((M, scipy.sparse.eye_array(10**5)), ValueError, "q needs a dense matrix of order 100,000"),
    ],
)
def test_bad_input_is_named(problem, error, message):
    with pytest.raises(error, match=message):
        wlcp.solve(*problem)


def test_labels_that_disagree_are_an_error():
    frame = pd.DataFrame(M, index=list("abcd"), columns=list("abcd"))
    for shuffled in pd.Series(q, list("bacd")), [pd.Series(q, list("abcd")), pd.Series(q, list("bacd"))]:
        with pytest.raises(
            ValueError, match=r"q has the labels \['b', 'a', 'c', 'd'\] where M has \['a', 'b'"
        ):
            wlcp.solve(frame, shuffled)
    with pytest.raises(ValueError, match="M has the labels"):
        wlcp.solve(frame[list("bacd")], q)
    with pytest.raises(ValueError, match=r"w has the labels \['y', 'x'\]"):
        wlcp.solve(M, pd.DataFrame([q, q], list("xy")), pd.DataFrame([w, w], list("yx")))
    renamed = frame.set_axis(list("wxyz"), axis=1)
    np.testing.assert_array_equal(
        solve(renamed, pd.Series(q, list("abcd")), pd.Series(w)).x, solve(M, q, w).x
    )


def named(v, dims):
    return xarray.DataArray(v, dims=dims.split())


def test_dimensions_with_different_names_are_not_matched():
    three = np.ones((3, 4))
    with pytest.raises(ValueError, match="w has the dimension 'scenario' where q has 'day'"):
        wlcp.solve(M, named(three, "day i"), named(three, "scenario i"))
    for given in (M, named(q, "i")), (named(M, "i j"), q):
        with pytest.raises(ValueError, match=r"w has the dimension 'scenario' where \w has '[ij]'"):
            wlcp.solve(*given, named(w, "scenario"))
    with pytest.raises(ValueError, match="budgets has the dimension 'buyer' where utilities has 'good'"):
        wlcp.fisher_market(named(abs(M), "good buyer"), named(w, "buyer"))
    with pytest.raises(ValueError, match="lower has the dimension 'row' where A has 'i'"):
        wlcp.solve_qp(named(M, "i j"), q, named(M, "i row"), named(q, "row"))


def test_names_that_leave_no_doubt():
    expected = solve(M, [q, q], [w, w]).x
    for given in (
        (named(M, "i j"), named([q, q], "day i"), named([w, w], "day j")),
        (named(M, "i j"), named([q], "day i"), named([w, w], "scenario i")),
        map(xarray.DataArray, (M, [q, q], w)),
    ):
        np.testing.assert_array_equal(solve(*given).x, expected)


@pytest.mark.parametrize(
    "batch",
    [
        [np.ma.array(q), np.ma.array(q, mask=[0, 1, 0, 0])],
        [q.tolist(), [1, np.ma.masked, 1, 1]],
        [q.tolist(), [1, None, 1, 1]],
        pd.DataFrame([q.tolist(), [1, pd.NA, 1, 1]]),
        pd.DataFrame([q.tolist(), [1, pd.NA, 1, 1]], dtype="Float64"),
    ],
)
def test_a_missing_value_is_the_status_of_its_own_problem(batch):
    assert quietly(solve, M, batch, w).status.tolist() == [wlcp.Status.SOLVED, wlcp.Status.INVALID_INPUT]


@pytest.mark.parametrize(
    "vector",
    [np.ma.array(q.astype(np.float32), mask=[0, 1, 0, 0]), pd.Series([1, pd.NA, 1, 1], dtype="Float32")],
)
def test_missing_values_leave_the_dtype_alone(vector):
    assert jax.eval_shape(lambda: wlcp.solve(M.astype(np.float32), vector)).x.dtype == np.float32


def test_none_among_bounds_is_no_bound():
    np.testing.assert_allclose(wlcp.solve_qp(np.eye(2), [-1, -1], np.eye(2), upper=[0.5, None]).x, [0.5, 1])


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16])
def test_half_precision_is_solved_in_float32(dtype):
    assert jax.eval_shape(wlcp.solve, *(jnp.asarray(v, dtype) for v in PAPER)).x.dtype == np.float32
