"""Norms that are sums over frequencies."""

import numpy as np

from .._equations.arrays import Array, batches, triangular_factor
from .._equations.frequencies import GAUSS_POINTS, quadrature
from .._errors import ModelError
from .._forms.parts.basis import Basis
from .metric import Norm


def nodes(
    basis: Basis, poles: Array, low: float, high: float, points: int = GAUSS_POINTS
) -> tuple[Array, Array]:
    """Frequencies, and factors whose squares integrate over dω/π, or in discrete time over dθ/π."""
    dt = basis.dt
    chained = len(poles) > 0 or not basis.dynamics.modal
    poles = np.r_[basis.dynamics.poles, poles]
    if not dt:
        omega, weights = quadrature(poles, low, high, chained, points)
        return omega, np.sqrt(weights / np.pi)
    if low * dt >= np.pi:
        raise ModelError(f"The band starts above the Nyquist frequency, {np.pi / dt:.6g} rad/s.")
    low, high = (np.tan(end * dt / 2) if end * dt < np.pi else np.inf for end in (low, high))
    warped, weights = quadrature(np.r_[poles, -1], low, high, chained, points)
    return 2 * np.arctan(warped) / dt, np.sqrt(2 * weights / (1 + warped**2) / np.pi)


def at_frequencies(basis: Basis, omega: Array, W: Array, held: Array, residual: Array | None = None) -> Norm:
    """The norm whose square is the sum of ‖(ΔG(ω) - residual) W‖², compressed to a triangular factor.

    W is a stack of matrices, or of 1 × 1 factors for all inputs.
    """
    n, m = basis.own.B.shape
    count = m * basis.copies**2

    def real_rows(M: Array, part: slice) -> Array:
        M = (M * W[part] if W.shape[1:] == (1, 1) else M @ W[part]).swapaxes(1, 2).reshape(-1, M.shape[1])
        return np.vstack([M.real, M.imag])

    R = np.zeros((0, n + m))
    target = np.zeros((0, count))
    lost = 0.0
    for part in batches(len(omega), (n + m) * max(m, W.shape[2])):
        signals = basis.signals(omega[part]).swapaxes(0, 1)
        signals[:, n:] = np.eye(m) - held
        rows = np.vstack([R, real_rows(signals, part)])
        if residual is None:
            R = triangular_factor(rows)
        else:
            Q, R = np.linalg.qr(rows)
            data = np.vstack([target, real_rows(residual[part].reshape(len(signals), count, m), part)])
            target = Q.T @ data
            lost = np.hypot(lost, np.linalg.norm(data - Q @ target))
    return Norm(
        R.T, np.zeros((count, len(R))) if residual is None else target.T, held, basis.copies, float(lost)
    )
