"""What `device.py` runs: batches whose answers and gradients are known. A new entry point adds to `CASES`."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import workloads

import wlcp_jax as wlcp

PENALTY, BOUND = 5.0, 10.0
"""Beyond any dual of a `qp_layer`, and any entry of its `x`."""

CONE = 4
"""The size of each second-order cone, which divides every order."""


class Case(NamedTuple):
    solve: Callable
    """From the `data` to a result with the fields `x` and `converged`."""
    data: tuple
    """Arrays in float64: a matrix or a batch of them, a batch of vectors, and any others."""
    x: np.ndarray
    gradient: np.ndarray
    """Of `sum(x)` in `data[1]`."""
    qpax: Callable | None = None
    """From the `data` to qpax's `x`, if qpax can take such a problem."""


def qpax_qp(P, c, A, upper):
    """qpax's differentiable `x` for a batch in which `A` is shared, and `P` may be."""
    import qpax

    def one(P, c, upper):
        return qpax.solve_qp_primal(P, c, A[:0], c[:0], A, upper)

    return jax.vmap(one, (0 if P.ndim == 3 else None, 0, 0))(P, c, upper)


def qpax_lcp(M, q, w=None):
    """qpax takes no weights, so it gets the same `M` and `q` at `w = 0`."""
    return qpax_qp(M, q, -jnp.eye(q.shape[1], dtype=q.dtype), jnp.zeros_like(q))


def lcp(rng, n, batch, weighted, shared):
    M = workloads.wishart_matrix(rng, n, *([] if shared else [batch]))
    x, s = rng.uniform(0.2, 4, (2, batch, n))
    if not weighted:
        positive = rng.random((batch, n)) < 0.5
        x, s = x * positive, s * ~positive
    q = s - (M @ x[..., None])[..., 0]
    # A change of q moves x by (S + XM) dx = -X dq, and M is symmetric.
    adjoint = np.linalg.solve(M * x[:, None] + s[:, None] * np.eye(n), np.ones((batch, n, 1)))[..., 0]
    return Case(wlcp.solve, (M, q, x * s) if weighted else (M, q), x, -x * adjoint, qpax_lcp)


def _solve_qp(P, c, A, upper):
    return wlcp.solve_qp(P, c, A, upper=upper)


def _solve_soft_qp(P, c, A, upper):
    return wlcp.solve_qp(P, c, A, upper=upper, penalty=PENALTY, bounds=(-BOUND, BOUND))


def soft_qp(rng, n, batch):
    """A `qp_layer` with bounds that are not reached, and with a quarter of its slack rows violated
    instead."""
    case = qp_layer(rng, n, batch)
    P, c, A, upper = case.data
    slack = upper - case.x @ A.T
    is_violated = (slack > 0.1) & (rng.random(slack.shape) < 0.25)
    data = P, c - PENALTY * is_violated @ A, A, upper - 2 * slack * is_violated
    return Case(_solve_soft_qp, data, case.x, case.gradient)


def qp_layer(rng, n, batch):
    """QPs that share `P` and `A`, as in a layer of a network. Of the `2n` rows, `n / 2` are active."""
    P, A = workloads.wishart_matrix(rng, n), rng.standard_normal((2 * n, n)) / np.sqrt(n)
    active = rng.random((batch, 2 * n)).argsort(axis=1)[:, : n // 2]
    x, slack = rng.standard_normal((batch, n)), rng.uniform(0.2, 4, (batch, 2 * n))
    np.put_along_axis(slack, active, 0, axis=1)
    y = rng.uniform(0.2, 4, slack.shape) * (slack == 0)
    # The active rows B hold, so dx = -P^-1 (dc + B' dy) with B dx = 0.
    P_inverse, B = np.linalg.inv(P), A[active]
    free = P_inverse.sum(axis=1)
    dy = np.linalg.solve(B @ P_inverse @ B.mT, (B @ free)[..., None])
    gradient = (B.mT @ dy)[..., 0] @ P_inverse - free
    return Case(_solve_qp, (P, -x @ P - y @ A, A, x @ A.T + slack), x, gradient, qpax_qp)


def _solve_cones(M, q, w):
    return wlcp.solve_cones(M, q, w, cones=[CONE] * w.shape[1])


def _arrow(cones):
    """For `(batch, cones, CONE)` vectors, the matrices of Jordan's product with them."""
    blocks = cones[..., :1, None] * np.eye(CONE)
    blocks[..., 0, :] = blocks[..., 0] = cones
    return np.einsum("bcij,cd->bcidj", blocks, np.eye(cones.shape[1])).reshape(len(cones), cones[0].size, -1)


def cones(rng, n, batch):
    """One `M`, and weighted second-order cones, in which `s` is the weight times the inverse of `x`."""
    M, x = workloads.wishart_matrix(rng, n), rng.uniform(-0.5, 0.5, (batch, n // CONE, CONE))
    x[..., 0], w = rng.uniform(1, 4, (2, batch, n // CONE))
    mirrored = x * np.where(np.arange(CONE) == 0, 1, -1)
    s = (w / (x * mirrored).sum(axis=-1))[..., None] * mirrored
    X, S, x, s = _arrow(x), _arrow(s), x.reshape(batch, n), s.reshape(batch, n)
    gradient = -X @ np.linalg.solve(M @ X + S, np.ones((batch, n, 1)))
    return Case(_solve_cones, (M, s - x @ M, w), x, gradient[..., 0])


def friction(rng, n, batch):
    """One `M`, and contacts in a plane that are open or stick. The mass is well above the coupling, so that
    Coulomb's law has no other answer."""
    M, sticks = workloads.wishart_matrix(rng, n) + 4 * np.eye(n), rng.random((batch, n // 2)) < 0.5
    sticks, inside = np.repeat(sticks, 2, axis=1), rng.uniform(-0.3, 0.3, (batch, n))
    inside[:, ::2] = rng.uniform(1, 4, (batch, n // 2))
    x, s = inside * sticks, inside * ~sticks
    adjoint = np.linalg.solve(M * sticks[:, None] + ~sticks[:, None] * np.eye(n), np.ones((batch, n, 1)))
    return Case(wlcp.solve_friction, (M, s - x @ M, np.full(n // 2, 0.5)), x, -adjoint[..., 0] * sticks)


def _cubic(x, M, q):
    return jnp.matmul(M, x, precision="highest") + q + x**3


def _solve_nonlinear(M, q):
    return jax.vmap(lambda q: wlcp.solve_nonlinear(_cubic, jnp.ones_like(q), (M, q)))(q)


def nonlinear(rng, n, batch):
    """One `M`, with a cube added to each row."""
    M, is_positive = workloads.wishart_matrix(rng, n), rng.random((batch, n)) < 0.5
    x, s = rng.uniform(0.5, 2, (2, batch, n)) * [is_positive, ~is_positive]
    K = M * x[:, None] + (3 * x**3 + s)[:, None] * np.eye(n)
    gradient = -x * np.linalg.solve(K, np.ones((batch, n, 1)))[..., 0]
    return Case(_solve_nonlinear, (M, s - x @ M - x**3), x, gradient)


CASES = {
    "weighted-one": partial(lcp, weighted=True, shared=True),
    "weighted-many": partial(lcp, weighted=True, shared=False),
    "unweighted-one": partial(lcp, weighted=False, shared=True),
    "unweighted-many": partial(lcp, weighted=False, shared=False),
    "qp-layer": qp_layer,
    "soft-qp": soft_qp,
    "cones": cones,
    "friction": friction,
    "nonlinear": nonlinear,
}
"""Each makes a `Case` from a random generator, an order and a batch size. `one` and `many` count the `M`."""
