"""Input-normal coordinates, in which the Gramian is I and A + Aᵀ = -B Bᵀ.

Hammarling's recursion gives them one pole at a time and never inverts the Gramian's factor, so they are
exact to rounding even for states that are barely controllable, or not at all.
"""

import numpy as np
import scipy.linalg as la

from .arrays import Array, largest
from .dynamics import Dynamics
from .tolerances import ERROR_BOUND


def input_normal(dynamics: Dynamics) -> tuple[Array, Array, Array]:
    """(Aₙ, Bₙ, R) with A R = R Aₙ, B = R Bₙ and Aₙ + Aₙᵀ = -Bₙ Bₙᵀ; the Gramian is R Rᵀ."""
    A = dynamics.A
    rest = dynamics.B.copy()
    An, Bn, R = np.zeros_like(A), np.zeros_like(rest), np.zeros_like(A)
    stop = len(A)
    while stop:
        start = stop - 2 if stop > 1 and A[stop - 1, stop - 2] else stop - 1
        here = slice(start, stop)
        An[here, here], Bn[here], R[here, here] = _normalise_block(A[here, here], rest[here])
        if start:
            right_side = A[:start, here] @ R[here, here] + rest[:start] @ Bn[here].T
            T, Q = la.schur(An[here, here], check_finite=False)
            column, scale, _ = la.lapack.dtrsyl(A[:start, :start], T, -right_side @ Q, tranb="T")
            R[:start, here] = column @ Q.T / scale
            rest[:start] -= R[:start, here] @ Bn[here]
        An[here, stop:] = -Bn[here] @ Bn[stop:].T
        stop = start
    return An, Bn, R


def _normalise_block(A: Array, B: Array) -> tuple[Array, Array, Array]:
    """The same for one real pole or one complex pair."""
    size = largest(B)
    trace = np.trace(A)
    m = B.shape[1]
    B = B / size if size else np.ones_like(B)
    if len(A) == 1:
        R = np.linalg.norm(B) / np.sqrt(-2 * trace)
        return A, B / R, np.array([[size * R]])
    determinant = A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0]
    factor = np.hstack([B, (A - trace * np.eye(2)) @ B / np.sqrt(determinant)])  # of -2 tr(A) P
    U, sigma, Vt = np.linalg.svd(factor, full_matrices=False)
    A, Bn = U.T @ A @ U, Vt[:, :m] * np.sqrt(-2 * trace)
    if sigma[1] < ERROR_BOUND * sigma[0]:  # a double real pole, of which the input reaches one direction
        Bn[1] = Bn[0] * np.sqrt(A[1, 1] / A[0, 0])
    An = -Bn @ Bn.T / 2
    An[0, 1] = A[0, 1] * sigma[1] / sigma[0]
    An[1, 0] = -Bn[0] @ Bn[1] - An[0, 1]
    return An, Bn, U * (size * sigma / np.sqrt(-2 * trace))
