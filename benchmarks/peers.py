"""Other solvers, at their defaults unless told. Each sets a batch up and returns a function that solves it.

Whatever depends only on the shape of the problem is done here, outside the timed function.
"""

import clarabel
import cvxpy
import daqp
import jax
import moreau
import numpy as np
import qpax
import scipy.sparse as sp


def _moreau(P, P_values, A, cones, c, b):
    P, A = sp.csr_array(P), sp.csr_array(A)
    solver = moreau.CompiledSolver(
        n=P.shape[0],
        m=A.shape[0],
        P_row_offsets=P.indptr,
        P_col_indices=P.indices,
        A_row_offsets=A.indptr,
        A_col_indices=A.indices,
        cones=cones,
        settings=moreau.Settings(batch_size=len(c)),
    )
    b = np.ascontiguousarray(np.broadcast_to(b, (len(c), A.shape[0])))
    A_values = np.tile(A.data, (*P_values.shape[:-1], 1))

    def run():
        solver.setup(P_values, A_values)
        return solver.solve(c, b).x

    return run


def moreau_wlcp(M, q, w):
    """Minimise x'Mx/2 + q'x - w't with t <= log x: an exponential cone for each weight."""
    n = w.shape[1]
    q, values = np.broadcast_to(q, w.shape), M.reshape(*M.shape[:-2], n * n)
    if not w.any():
        cones = moreau.Cones(num_nonneg_cones=n)
        return _moreau(np.ones((n, n)), values, -np.eye(n), cones, q.copy(), 0.0)
    i = np.arange(n)
    A = sp.coo_array((-np.ones(2 * n), (np.r_[3 * i, 3 * i + 2], np.r_[n + i, i])), (3 * n, 2 * n))
    run = _moreau(
        np.pad(np.ones((n, n)), (0, n)),
        values,
        A,
        moreau.Cones(num_exp_cones=n),
        np.hstack([q, -w]),
        np.tile([0.0, 1.0, 0.0], n),
    )
    return lambda: run()[:, :n]


def moreau_friction(M, q, mu):
    """The convex law is a QP over cones, once the tangential forces are in units of `mu`."""
    n, scale = q.shape[1], np.stack([np.ones_like(mu), mu, mu], axis=-1).reshape(q.shape)
    values, cones = (
        (scale[..., None] * M * scale[:, None]).reshape(len(q), -1),
        moreau.Cones(so_cone_dims=[3] * (n // 3)),
    )
    run = _moreau(np.ones((n, n)), values, -np.eye(n), cones, scale * q, 0.0)
    return lambda: scale * run()


def _as_inequalities(A, lower, upper):
    """`(E, e, G, h)` with `Ex = e` and `Gx <= h`, for a batch whose rows all have the same sides."""
    equal = lower[0] == upper[0]
    above, below = np.isfinite(lower[0]) & ~equal, np.isfinite(upper[0]) & ~equal
    return (
        A[equal],
        upper[:, equal],
        np.vstack([A[below], -A[above]]),
        np.hstack([upper[:, below], -lower[:, above]]),
    )


def moreau_qp(P, c, A, lower, upper):
    """Minimise x'Px/2 + c'x for lower <= Ax <= upper, with P and A shared."""
    E, e, G, h = _as_inequalities(A, lower, upper)
    cones = moreau.Cones(num_zero_cones=len(E), num_nonneg_cones=len(G))
    return _moreau(P, P[P != 0], np.vstack([E, G]), cones, c, np.hstack([e, h]))


def daqp_qp(P, c, A, lower, upper, **settings):
    """`P` and `A` are shared, so they are factored once. No problem starts from another's answer."""
    sense = np.where(lower[0] == upper[0], 5, 0).astype(np.intc)  # 5 marks an equality
    # DAQP takes any array for one stored by rows.
    P, c, A, lower, upper = (np.ascontiguousarray(v.clip(-1e30, 1e30)) for v in (P, c, A, lower, upper))
    problems = list(zip(c, upper, lower, strict=True))

    def run():
        model, x = daqp.Model(), np.empty_like(c)
        model.settings = settings
        model.setup(P, c[0], A, upper[0], lower[0], sense.copy())
        for i, (f, above, below) in enumerate(problems):
            model.update(f=f, bupper=above, blower=below, sense=sense.copy())
            x[i] = model.solve()[0]
        return x

    return run


def daqp_lcp(M, q, w, **settings):
    M, q, n = np.ascontiguousarray(M), np.ascontiguousarray(q), q.shape[1]
    A, upper, lower = np.zeros((0, n)), np.full(n, 1e30), np.zeros(n)
    if M.ndim == 2:
        return daqp_qp(M, q, A, *(np.broadcast_to(v, q.shape) for v in (lower, upper)), **settings)
    problems = list(zip(M, q, strict=True))
    return lambda: np.array([daqp.solve(H, f, A, upper, lower, **settings)[0] for H, f in problems])


def qpax_qp(P, c, A, lower, upper, backend="e"):
    """As `moreau_qp`, but P may be batched."""
    E, e, G, h = _as_inequalities(A, lower, upper)
    axes = (0 if P.ndim == 3 else None, 0, None, 0, None, 0)
    solve = jax.jit(jax.vmap(lambda *problem: qpax.solve_qp(*problem, backend=backend)[0], axes))
    arguments = jax.device_put((P, c, E, e, G, h))
    return lambda: solve(*arguments).block_until_ready()


def qpax_lcp(M, q, w, backend="e"):
    return qpax_qp(M, q, np.eye(q.shape[1]), np.zeros_like(q), np.full_like(q, np.inf), backend)


def clarabel_market(utilities, budgets, supply):
    """The Eisenberg-Gale program. The function gives Clarabel's own time, prices and allocation."""
    X = cvxpy.Variable(utilities.shape, nonneg=True)
    sold = cvxpy.sum(X, axis=0) <= supply
    welfare = budgets @ cvxpy.log(cvxpy.sum(cvxpy.multiply(utilities, X), axis=1))
    problem = cvxpy.Problem(cvxpy.Maximize(welfare), [sold])

    def run():
        problem.solve(solver=cvxpy.CLARABEL, warm_start=False)
        return problem.solver_stats.solve_time, sold.dual_value, X.value

    return run


def clarabel_wlcp(M, q, w):
    """A symmetric sparse WLCP. The function gives Clarabel's own time and `x`."""
    x, weighted = cvxpy.Variable(len(q), nonneg=True), np.flatnonzero(w)
    objective = cvxpy.quad_form(x, M, assume_PSD=True) / 2 + q @ x
    if len(weighted):
        objective -= w[weighted] @ cvxpy.log(x[weighted])
    problem = cvxpy.Problem(cvxpy.Minimize(objective))

    def run():
        problem.solve(solver=cvxpy.CLARABEL, warm_start=False)
        return problem.solver_stats.solve_time, x.value

    return run


def clarabel_qp(P, c, A, lower, upper, tol=None):
    """A sparse QP. The function gives Clarabel's own time and `x`."""
    P, A, equal = sp.csc_array(P), sp.csr_array(A), lower == upper
    above, below = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    rows, bounds = (
        sp.vstack([A[equal], A[below], -A[above]], "csc"),
        np.r_[upper[equal], upper[below], -lower[above]],
    )
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    if tol:
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol

    def run():
        result = clarabel.DefaultSolver(sp.triu(P, format="csc"), c, rows, bounds, cones, settings).solve()
        return result.solve_time, np.array(result.x)

    return run
