"""The positive-real Riccati equation  Aᵀ X + X A + (Cᵀ - X B) R⁻¹ (C - Bᵀ X) = 0,  R = D + Dᵀ."""

from collections.abc import Callable

import numpy as np
import scipy.linalg as la
import slycot

from .arrays import EPS, Array, adjoint, batches, hermitian, largest, norm, times
from .bilinear import to_discrete
from .dynamics import Dynamics

# SB02MD returns non-solutions without complaint. A true one leaves far less than this, relative to its terms.
RESIDUAL_TOL = 1e-6
# Each doubling squares the closed loop; after this many, even a damping of one rounding unit has died out.
DOUBLINGS = 60


def solve_by_schur(A: Array, B: Array, C: Array, D: Array) -> Array | None:
    """The minimal solution from SB02MD, or None if there is none. R must be positive definite."""
    gain = np.linalg.solve(D + D.T, C)
    quadratic = B @ np.linalg.solve(D + D.T, B.T)
    try:
        X = slycot.sb02md(len(A), A - B @ gain, -quadratic, C.T @ gain, "C")[0]
    except slycot.exceptions.SlycotArithmeticError:
        return None
    X = hermitian(X)
    linear = A.T @ X + X @ A
    remainder = C - B.T @ X
    quadratic = remainder.T @ np.linalg.solve(D + D.T, remainder)
    return X if norm(linear + quadratic) <= RESIDUAL_TOL * (norm(A.T @ X) + norm(C.T @ gain)) else None


def solve_from_zeros(
    dynamics: Dynamics, C: Array, popov: Callable[[Array], Array], zeros: Array
) -> Array | None:
    """The minimal solution from the stable zeros λ of Φ(s) = G(s) + G(-s)ᵀ, if there are n: method (32).

    With u the null vector at λ,  X (λI - A)⁻¹ B u = (λI + Aᵀ)⁻¹ Cᵀ u.  That is one linear solve for X.
    """
    zeros = zeros[(zeros.real < 0) & (zeros.imag >= 0)]
    paired = zeros.imag > 0
    if len(zeros) + paired.sum() != len(dynamics.A):
        return None
    try:
        u = np.concatenate([_null_vectors(popov(zeros[part])) for part in batches(len(zeros), len(C) ** 2)]).T
    except np.linalg.LinAlgError:
        return None
    both = np.stack(
        [dynamics.solve(zeros, times(dynamics.B, u)), -dynamics.solve(-zeros, times(C.T, u), transposed=True)]
    )
    both /= np.linalg.norm(both[0], axis=0)
    x, Xx = np.concatenate([both.real, both[:, :, paired].imag], axis=2)
    X, singular = la.lapack.dgesv(x.T, Xx.T)[2:]
    return None if singular else X


def _null_vectors(M: Array) -> Array:
    """For a stack of all but singular matrices, by inverse iteration on M*M; real where M is."""
    count, m = M.shape[:2]
    if m == 1:
        return np.ones((count, 1))
    M = M + np.abs(M).max(axis=(1, 2), keepdims=True) * EPS * np.eye(m)
    u = np.random.default_rng(0).standard_normal((count, m, 1))
    for side in (adjoint(M), M):
        u = np.linalg.solve(side, u)
        u /= np.linalg.norm(u, axis=1, keepdims=True)
    return u[:, :, 0] * np.exp(-0.5j * np.angle(np.sum(u**2, axis=1)))


def solve_by_doubling(A: Array, B: Array, C: Array, D: Array) -> Array | None:
    """The minimal solution, as the energy that can be drawn over ever doubled horizons; or None.

    It inverts G(1) + G(1)ᵀ and never R, so R may be all but singular. The poles should surround 1.
    """
    A, B, C, D = to_discrete(A, B, C, D)
    try:
        factor = np.linalg.cholesky(D + D.T)
    except np.linalg.LinAlgError:
        return None
    B = la.solve_triangular(factor, B.T, lower=True).T
    C = la.solve_triangular(factor, C, lower=True)
    A, Y, X = A - B @ C, B @ B.T, C.T @ C
    for _ in range(DOUBLINGS):
        lu, pivots, singular = la.lapack.dgetrf(np.eye(len(A)) - Y @ X)
        if singular:
            break
        inverse = la.lapack.dgetri(lu, pivots, lwork=64 * len(A))[0]
        forward = inverse @ A
        growth = hermitian(A.T @ (X @ forward))
        # X grows as long as the model is passive; a fall means that rounding has taken over.
        if not np.trace(growth) > EPS * np.trace(X):
            break
        A, Y, X = A @ forward, Y + hermitian(A @ (inverse @ Y) @ A.T), X + growth
        A[np.abs(A) < EPS**2 * largest(A)] = 0  # subnormal numbers would slow every later product
    return X if np.isfinite(X).all() else None
