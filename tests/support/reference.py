"""Independent references: direct solves, SciPy's Lyapunov solver and the KYP LMI."""

import warnings
from contextlib import suppress

import cvxpy as cp
import numpy as np
import scipy.linalg as la


def matrices(result):
    return result.A, result.B, result.C, result.D


def response(model, points, E=None):
    """G at the given s or z, one dense solve each."""
    A, B, C, D = model
    if not len(A):
        return np.broadcast_to(D + 0j, (len(points), *D.shape))
    if E is None:
        A, (scale, _) = la.matrix_balance(A, permute=False, separate=True)
        B, C, E = B / scale[:, None], C * scale, np.eye(len(A))
    return C @ np.linalg.solve(np.asarray(points)[:, None, None] * E - A, B[None]) + D


def slack(G, kind="immittance"):
    if kind == "scattering":
        return 1 - np.linalg.norm(G, 2, axis=(1, 2))
    return np.linalg.eigvalsh(G + G.conj().swapaxes(1, 2))[:, 0]


def dense_grid(A):
    poles = la.eigvals(A)
    angles = np.tan(np.linspace(-1.55, 1.55, 201))
    around = np.abs(poles.imag[:, None] + poles.real[:, None] * angles).ravel()
    return np.unique(np.r_[0, around, np.geomspace(abs(poles).min() / 1e4, abs(poles).max() * 1e6, 1500)])


def worst_slack(model, kind="immittance"):
    """The least slack on a dense grid, relative to the peak gain."""
    G = response(model, 1j * dense_grid(model[0]))
    return slack(G, kind).min() / (1 if kind == "scattering" else np.abs(G).max() or 1)


def gramian(A, B, discrete=False):
    return la.solve_discrete_lyapunov(A, B @ B.T) if discrete else la.solve_continuous_lyapunov(A, -B @ B.T)


def h2(A, B, C):
    return np.sqrt(np.trace(C @ gramian(A, B) @ C.conj().T).real)


def distance(first, second):
    """The H2 norm of the difference of two models' strictly proper parts."""
    return h2(
        la.block_diag(first[0], second[0]),
        np.vstack([first[1], second[1]]),
        np.hstack([first[2], -second[2]]),
    )


def kyp_blocks(A, B, C, D, X, kind, discrete, stack):
    """The KYP matrix, for arrays or for cvxpy expressions."""
    m = B.shape[1]
    if discrete:
        xx, xu, uu = X - A.conj().T @ X @ A, -A.conj().T @ X @ B, -B.conj().T @ X @ B
    else:
        xx, xu, uu = -A.conj().T @ X - X @ A, -X @ B, np.zeros((m, m))
    if kind == "scattering":
        I = np.eye(m)
        return stack([[xx, xu, C.conj().T], [xu.conj().T, uu + I, D.conj().T], [C, D, I]])
    return stack([[xx, xu + C.conj().T], [xu.conj().T + C, uu + D + D.conj().T]])


def kyp_defect(result):
    """How far X is from proving passivity, relative to the KYP matrix's terms, in any units."""
    A, B, C, D = matrices(result)
    if getattr(result, "E", None) is not None:
        A, B = la.solve(result.E, A), la.solve(result.E, B)
    W = kyp_blocks(A, B, C, D, result.X, result.kind, bool(result.dt), np.block)
    poles = la.eigvals(A)
    size = 1 if result.dt else np.abs(poles).max()
    energy = np.diag(result.X).real * size
    ports = (
        1
        if result.kind == "scattering"
        else np.max(np.abs(C) ** 2 / energy + (np.abs(B.T) / size) ** 2 * energy) + np.abs(D).max()
    )
    if not result.dt and (poles.real < -1e-9 * size).all():
        ports = max(ports, np.abs(response((A, B, C, D), 1j * poles.imag)).max())
    scale = np.sqrt(np.r_[energy, np.full(len(W) - len(A), ports)])
    return -np.linalg.eigvalsh(W / scale / scale[:, None])[0]


def square_root(P):
    values, vectors = la.eigh(P)
    return vectors * np.sqrt(np.maximum(values, 0))


def lmi_optimum(
    model, F=None, target=0, *, kind="immittance", free_D=False, dc=False, discrete=False, tol=1e-8, more=()
):
    """The least ‖[ΔC ΔD] F - target‖ over the KYP LMI. F defaults to that of plain H2.

    F may also be a function from the change to its error, whose own variables `more` constrains.
    """
    A, B, C, D = model
    n, m = B.shape
    if F is None:
        F = la.block_diag(square_root(gramian(A, B, discrete)), np.eye(m) * discrete)
    X, change = cp.Variable((n, n), symmetric=True), cp.Variable((m, n + m))
    W = kyp_blocks(A, B, C + change[:, :n], D + change[:, n:], X, kind, discrete, cp.bmat)
    constraints = [] if free_D else [change[:, n:] == 0]
    if kind == "immittance" and not (free_D or discrete):
        # The LMI has no interior where D + Dᵀ is singular, so those rows become equations.
        values, vectors = la.eigh(D + D.T)
        T = la.block_diag(np.eye(n), vectors)
        null = np.r_[np.zeros(n, bool), values <= 1e-12 * max(values[-1], 1)]
        constraints += [T[:, null].T @ W[:, :n] == 0] if null.any() else []
        W = T[:, ~null].T @ W @ T[:, ~null]
    if dc:
        constraints.append(change @ np.vstack([la.solve(discrete * np.eye(n) - A, B), np.eye(m)]) == 0)
    error = F(change) if callable(F) else cp.norm(change @ F - target, "fro")
    problem = cp.Problem(cp.Minimize(error), [*more, *constraints, (W + W.T) / 2 >> 0])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with suppress(cp.SolverError):
            problem.solve(solver=cp.CLARABEL, tol_feas=tol)
        if problem.status not in ("optimal", "infeasible"):  # Clarabel gave up, or just missed its tolerance
            problem.solve(solver=cp.SCS, eps=1e-9, max_iters=20_000)
    return problem.value if problem.status in ("optimal", "infeasible") else None


def signals(A, B, omega):
    """[x; u] as [frequency, row, input]."""
    n, m = B.shape
    return response((A, B, np.eye(n + m, n), np.eye(n + m, m, -n)), 1j * omega)


def on_samples(model, omega, weights, missing=0, extra=lambda i: 0):
    """The RMS of weights ∘ (ΔG - missing) as a function of the LMI's change."""
    X = signals(*model[:2], omega)
    shape = len(omega), *model[3].shape
    weights, missing = (np.broadcast_to(M, shape) for M in (weights, missing))

    def error(change):
        rows = [
            cp.multiply(weights[:, i].ravel(), change[i] @ np.hstack(X) + extra(i) - missing[:, i].ravel())
            for i in range(shape[1])
        ]
        return cp.norm(cp.hstack(rows)) / np.sqrt(len(omega))

    return error


def proves(result, optimum):
    return (
        result.converged
        and result.lower_bound <= optimum * (1 + 1e-5) <= result.error * (1 + 2e-5) <= 1.002 * optimum
    )
