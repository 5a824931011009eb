"""The direct sparse solver against SciPy's, on a pattern for each of its parts."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp
from problems import assert_close

from wlcp_jax._systems import ordering, plan
from wlcp_jax._systems.sparse import Sparse


def band(rng, n, width):
    K = sp.diags_array(rng.standard_normal((width, n)), offsets=range(1, width + 1), shape=(n, n))
    return K - K.T + K.T @ K / width


def with_dense_rows(rng, M):
    rows = sp.csr_array(rng.standard_normal((3, M.shape[0])))
    return sp.block_array([[M, -rows.T], [rows, None]])


def grid(side):
    line = sp.diags_array([-1.3, 2, -0.7], offsets=[-1, 0, 1], shape=(side, side))
    return sp.kronsum(line, line)


PATTERNS = {  # each with whether it needs rounds, a band and a border
    "chain": (lambda rng: band(rng, 500, 1), (True, False, True)),
    "wide": (lambda rng: band(rng, 500, 40), (False, True, False)),
    "bordered": (lambda rng: with_dense_rows(rng, band(rng, 900, 40)), (False, True, True)),
    "grid": (lambda _: grid(60), (True, True, False)),
    "diagonal": (lambda _: sp.eye_array(50), (True, False, False)),
}


def as_system(M):
    M = M.tocsr().tocoo()
    indices = np.stack(M.coords, axis=1).astype(np.int32)
    return Sparse(M.data, indices, M.shape, plan.plan_for(indices, M.shape[0]))


@pytest.mark.parametrize(
    "name", [n if n == "bordered" else pytest.param(n, marks=pytest.mark.slow) for n in PATTERNS]
)
def test_solves_and_the_test_of_monotony(rng, name):
    make, parts = PATTERNS[name]
    M = make(rng)
    system, n = as_system(M), M.shape[0]
    assert (bool(system.plan.phases), system.plan.core.blocks > 0, system.plan.core.border > 0) == parts
    d, unit, r = 10 ** rng.uniform(-2, 6, n), rng.uniform(0.5, 2, n), rng.standard_normal(n)
    solve = jax.jit(lambda system: system.solve(system.factor(d, unit), r))
    K = sp.diags_array(unit) @ M @ sp.diags_array(unit) + sp.diags_array(d)
    assert_close(solve(system), sp.linalg.spsolve(K.tocsc(), r), 1e-4)
    assert_close(solve(system.transposed()), sp.linalg.spsolve(K.T.tocsc(), r), 1e-4)

    is_monotone = jax.jit(lambda system: system.is_monotone(jax.numpy.asarray(unit)))
    assert is_monotone(system)
    assert not is_monotone(as_system(M - 1.5 * sp.diags_array(M.diagonal() * (np.arange(n) == n // 2))))


def test_a_factor_beyond_the_memory_limit_has_no_plan(monkeypatch):
    monkeypatch.setattr(ordering, "MAX_ENTRIES", 10_000)
    assert as_system(grid(41)).iterative
