"""Every system against its own matrix, written out by differentiating `apply`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from wlcp_jax._arrays import rigid
from wlcp_jax._systems.condensed import Condensed
from wlcp_jax._systems.dense import CholeskyStack, Definite, Dense, DenseStack
from wlcp_jax._systems.inverse import Eliminated, InverseStack
from wlcp_jax._systems.low_rank_qp import LowRankProgram, WoodburyProgram
from wlcp_jax._systems.low_rank_system import DiagonalPlusLowRank
from wlcp_jax._systems.market_system import Market
from wlcp_jax._systems.qp_system import DenseProgram
from wlcp_jax._systems.woodbury import RowByRow, Woodbury


def market(rng, buyers, goods):
    U = rng.random((goods, buyers)) * (rng.random((goods, buyers)) < 0.7)
    return Market(U, np.sign(U)), buyers * goods + buyers + goods


def qp(rng, n, m):
    G, sides = rng.standard_normal((n, n)), rng.integers(0, 2, (2, m)).astype(float)
    return DenseProgram(Dense(G @ G.T), Dense(rng.standard_normal((m, n))), *sides), n + 2 * m


def factor_qp(rng, n, m, kind):
    P, sides = (
        DiagonalPlusLowRank(rng.random((2, n)), rng.random(n)),
        rng.integers(0, 2, (2, m)).astype(float),
    )
    return kind(P, Dense(rng.standard_normal((m, n))), *sides), n + 2 * m


def low_rank(rng, n, r, kind):
    """Positive, since the magnitudes are those of the factor."""
    return kind(rng.random((r, n)), rng.random(n)), n


@pytest.mark.parametrize(
    ("make", "shape"),
    [(market, (4, 3)), (market, (2, 5)), (qp, (4, 5)), (qp, (2, 9))]
    + [(low_rank, (11, 3, kind)) for kind in (DiagonalPlusLowRank, Woodbury, RowByRow)]
    + [(factor_qp, (14, 3, kind)) for kind in (LowRankProgram, WoodburyProgram)],
)
def test_structured_systems(rng, make, shape):
    system, n = make(rng, *shape)
    d, unit, r = 10 ** rng.uniform(-3, 3, n), rng.uniform(0.5, 2, n), rng.standard_normal(n)

    @jax.jit
    def evaluate(system):
        flipped, sizes = system.transposed(), system.entrywise(jnp.abs)
        matrices = [jax.jacfwd(s.apply)(r) for s in (system, flipped, sizes, sizes.transposed())]
        return *matrices, [s.solve(s.factor(d, unit), jnp.asarray(r)) for s in (system, flipped)]

    M, *others, solved = jax.device_get(evaluate(system))
    np.testing.assert_allclose(others, [M.T, np.abs(M), np.abs(M.T)])
    K = unit[:, None] * M * unit + np.diag(d)
    np.testing.assert_allclose(solved, [np.linalg.solve(K, r), np.linalg.solve(K.T, r)], rtol=1e-7)


def condensed(system, kind):
    system = Condensed(**vars(system) | {"P": kind(system.P.M)})
    return jax.tree.map(lambda leaf: jnp.asarray(leaf[None]), system).stack()


@pytest.mark.parametrize(("transposed", "kind"), [(False, Definite), (True, Definite), (False, Eliminated)])
def test_condensed_qp(rng, transposed, kind):
    system, n = qp(rng, 4, 9)
    system = system.transposed() if transposed else system
    d, unit, r = 10 ** rng.uniform(-3, 3, n), rng.uniform(0.5, 2, n), rng.random(n)
    stack = condensed(system, kind)
    z = jax.jit(lambda: stack.factor(d[None], unit[None])(r[None]))()[0]
    np.testing.assert_allclose(unit * system.apply(unit * z) + d * z, r, rtol=1e-7)


def test_condensed_qps_of_which_some_or_all_have_no_active_row(rng):
    system, n = qp(rng, 4, 9)
    M, r = np.asarray(jax.jacfwd(system.apply)(np.zeros(n))), rng.random((2, n))
    stack = condensed(system, Definite)
    solve = jax.jit(lambda d: stack.factor(d, np.ones_like(r))(r))
    for sides in (rigid(r), rigid(r)), (rigid(r), 0.1), (1e4, rigid(r)):
        d = np.outer(sides, np.arange(n) >= 4)
        expected = [np.linalg.solve(M + np.diag(d[i]), r[i]) for i in range(2)]
        np.testing.assert_allclose(solve(d), expected, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("stack", [InverseStack, CholeskyStack, DenseStack])
@pytest.mark.parametrize("n", [5, 14])
def test_quick_factorisations(rng, stack, n):
    G, d, r = rng.standard_normal((9, n, n)), 10 ** rng.uniform(-2, 30, (9, n)), rng.random((9, n))
    solve = jax.jit(lambda M: stack(Dense(M)).factor(d, np.ones_like(d))(r))
    for M in G @ G.mT, G @ G.mT + G - G.mT:
        z = np.asarray(solve(M))
        np.testing.assert_allclose(np.einsum("bij,bj->bi", M, z) + d * z, r)


@pytest.mark.parametrize("n", [6, 15])
def test_an_inverse_with_any_number_of_pinned_variables(rng, n):
    G, r = rng.standard_normal((1, n, n)), rng.random((1, n))
    M = G @ G.mT + G - G.mT
    solve = jax.jit(lambda d: InverseStack(Dense(M)).factor(d, np.ones_like(r))(r))
    for count in range(n + 1):
        d = np.where(rng.permutation(n) < count, rigid(r), 0.1)
        np.testing.assert_allclose(solve(d[None])[0], np.linalg.solve(M[0] + np.diag(d), r[0]), rtol=1e-9)
