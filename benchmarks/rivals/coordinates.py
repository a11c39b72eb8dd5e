"""Well-scaled coordinates, without which no rival solves a model with poles at 1e10 rad/s."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from numpy.typing import NDArray

# Keeps the Gramian's factor regular for weakly controllable models.
FLOOR = 1e-10


@dataclass(frozen=True)
class Scaled:
    """Poles and gain around 1, and a Gramian R Rᵀ with unit diagonal; modal, and so sparse, if possible."""

    A: NDArray
    B: NDArray
    C: NDArray
    D: NDArray
    R: NDArray
    back: NDArray  # a change of this C, times `back`, is the change of the original C


def scaled(A: NDArray, B: NDArray, C: NDArray, D: NDArray, kind: str) -> Scaled:
    A, T = la.matrix_balance(A, permute=False)
    poles, V = la.eig(A)
    if np.linalg.cond(V) < 1e6:
        A, V = la.cdf2rdf(poles, V)
        T = T @ V
    rate = np.sqrt(np.abs(poles).min() * np.abs(poles).max())
    A, B, C = A / rate, np.linalg.solve(T, B) / rate, C @ T
    P = la.solve_continuous_lyapunov(A, -B @ B.T)
    size = np.sqrt(np.maximum(np.diag(P), 1e-14 * np.diag(P).max()))
    A, B, C = A * size / size[:, None], B / size[:, None], C * size
    R = np.linalg.cholesky((P + P.T) / 2 / size / size[:, None] + FLOOR * np.eye(len(A)))
    gain = 1.0 if kind == "scattering" else la.norm(C @ R)
    return Scaled(A, B, C / gain, D / gain, R, gain * np.linalg.inv(T) / size[:, None])
