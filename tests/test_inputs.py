import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from problems import PAPER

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
    np.testing.assert_array_equal(solve(*tensors).x, solve(M, q, w).x)


def test_python_numbers_follow_the_dtype_of_the_arrays():
    shape = jax.eval_shape(lambda M: wlcp.solve(M, q.tolist(), 0.5), M.astype(np.float32))
    assert shape.x.dtype == np.float32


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
