"""One primal-dual step along a central path W Z = μ I, in the scaling of Nesterov and Todd.

In that scaling W and Z are the same diagonal matrix Λ: method (21). Every function takes one such pair, or a
stack of them, with `lam` as the diagonals.
"""

import numpy as np
import scipy.linalg as la

from .._linalg.arrays import Array, adjoint, hermitian

# Steps shorter than this mean that rounding has ended the progress.
SHORTEST_STEP = 1e-3


def diagonal(lam: Array) -> Array:
    """Λ."""
    return lam[..., None] * np.eye(lam.shape[-1])


def steepest(lam: Array, direction: Array) -> float:
    """1/t for the least t at which Λ + t·direction turns singular; not positive if it never does."""
    root = np.sqrt(lam)
    relative = direction / root[..., None] / root[..., None, :]
    if lam.ndim == 1:
        return -float(la.lapack.dsyevr(relative, compute_v=0, range="I", il=1, iu=1)[0][0])
    return -float(np.linalg.eigvalsh(relative).min(initial=0.0))


def gap_after(lam: Array, dW: Array, dZ: Array, length: float) -> float:
    """<W, Z> after a step of this length."""
    Lambda = diagonal(lam)
    return float(np.vdot(Lambda + length * dW, Lambda + length * dZ).real)


def corrector_aim(lam: Array, dW: Array, dZ: Array, length: float, mu: float) -> Array:
    """R of method (23), which aims at this μ and makes up for the second order of the predictor's step."""
    aim = mu * np.eye(lam.shape[-1]) - length * hermitian(dW @ dZ)
    return 2 * aim / (lam[..., None] + lam[..., None, :])


def rescaled(lam: Array, dW: Array, dZ: Array, length: float) -> tuple[Array, Array, Array] | None:
    """Method (24): the new λ after this step, the factor by which F changes, and the inverse of that.

    Returns None if rounding has ended the progress.
    """
    Lambda = diagonal(lam)
    try:
        L = np.linalg.cholesky(Lambda + length * dW)
    except np.linalg.LinAlgError:
        return None
    LZ = adjoint(L) @ (Lambda + length * dZ)
    squares, V = np.linalg.eigh(LZ @ L)
    if not (squares > 0).all():
        return None
    return (
        np.sqrt(squares),
        L @ (V / squares[..., None, :] ** 0.25),
        adjoint(V) @ LZ / squares[..., None] ** 0.75,
    )
