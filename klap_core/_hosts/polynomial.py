"""Powers of s as states of a descriptor model, so that the core judges and repairs them."""

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array

Matrices = tuple[Array, Array, Array, Array]


def with_powers(model: Matrices, powers: list[Array]) -> tuple[Array, Array, Array, Array, Array | None]:
    """(A, B, C, D, E) for the model plus powers[0]·s + powers[1]·s² + ..., whose states come last."""
    A, B, C, D = model
    if not any(M.any() for M in powers):
        return A, B, C, D, None
    m = D.shape[1]
    size = m * (len(powers) + 1)
    return (
        la.block_diag(A, np.eye(size)),
        np.vstack([B, np.eye(size, m, m - size)]),
        np.hstack([C, *(-M for M in reversed(powers)), np.zeros_like(D)]),
        D,
        la.block_diag(np.eye(len(A)), np.eye(size, k=m)),
    )


def without_powers(model: Matrices, E: Array | None, n: int) -> tuple[Matrices, Array]:
    """The proper model on the first n states, and the coefficient of s that the others hold."""
    A, B, C, D = model
    if E is None:
        return model, np.zeros_like(D)
    return (A[:n, :n], B[:n], C[:, :n], D - C[:, n:] @ B[n:]), -C[:, n:] @ E[n:, n:] @ B[n:]
