"""The KYP LMI, and its trace parameterisation (Dumitrescu 2002; Coelho, Phillips and Silveira 2004)."""

import cvxpy as cp
import numpy as np
import scipy.linalg as la
import scipy.sparse
from numpy.typing import NDArray

from .coordinates import Scaled, scaled

# Clarabel's steps cost n⁶ operations and n⁴ memory, so larger models go to SCS.
CLARABEL_ORDER = 60


def kyp_lmi(A: NDArray, B: NDArray, C: NDArray, D: NDArray, kind: str) -> NDArray:
    """The passivating C, with the storage function as an unknown."""
    model = scaled(A, B, C, D, kind)
    (n, m), sparse = B.shape, scipy.sparse.csr_array(model.A)
    X, change = cp.Variable((n, n), symmetric=True), cp.Variable((m, n))
    lyapunov, reach, C_hat = -sparse.T @ X - X @ sparse, model.B.T @ X, model.C + change
    if kind == "scattering":
        I = np.eye(m)
        constraints = [
            cp.bmat([[lyapunov, -reach.T, C_hat.T], [-reach, I, model.D.T], [C_hat, model.D, I]]) >> 0
        ]
    elif (D + D.T).any():
        constraints = [cp.bmat([[lyapunov, (C_hat - reach).T], [C_hat - reach, model.D + model.D.T]]) >> 0]
    else:
        constraints = [lyapunov >> 0, C_hat == reach]
    return C + _solved(model, change, constraints) @ model.back


def trace_lmi(A: NDArray, B: NDArray, C: NDArray, D: NDArray, kind: str) -> NDArray:
    """The passivating C, with the storage function eliminated by one Lyapunov solve for each entry of C."""
    if kind == "scattering":
        raise NotImplementedError("immittance only")
    model = scaled(A, B, C, D, kind)
    n, m = B.shape
    traces = np.empty((m, n, n, n))
    T, U = la.schur(model.A)
    for port, state in np.ndindex(m, n):
        Y, scale, _ = la.lapack.dtrsyl(T, T, -np.outer(U.T @ model.B[:, port], U[state]), tranb="T")
        traces[port, state] = U @ (Y + Y.T) @ U.T / (2 * scale)
    traces[np.abs(traces) < 1e-14 * np.abs(traces).max()] = 0
    with_D = bool((D + D.T).any())
    W, change = cp.Variable((n + m * with_D,) * 2, PSD=True), cp.Variable((m, n))
    flat = scipy.sparse.csr_array(traces.reshape(m * n, n * n)) @ cp.vec(W[:n, :n], order="C")
    C_hat = cp.reshape(flat, (m, n), order="C") + (W[n:, :n] if with_D else 0)
    constraints = [C_hat == model.C + change, *([W[n:, n:] == model.D + model.D.T] if with_D else [])]
    return C + _solved(model, change, constraints) @ model.back


def _solved(model: Scaled, change: cp.Variable, constraints: list) -> NDArray:
    problem = cp.Problem(cp.Minimize(cp.norm(change @ model.R, "fro")), constraints)
    if len(model.A) <= CLARABEL_ORDER:
        problem.solve(solver=cp.CLARABEL)
    else:
        problem.solve(solver=cp.SCS, eps_abs=1e-7, eps_rel=1e-7, max_iters=10**6)
    if change.value is None:
        raise RuntimeError(f"the solver ended as {problem.status}")
    return change.value
