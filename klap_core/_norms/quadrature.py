"""Norms that are sums over frequencies."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._equations.arrays import Array, adjoint, batches, triangular_factor
from .._equations.frequencies import GAUSS_POINTS, quadrature
from .._errors import ModelError
from .._forms.parts.basis import Basis
from .metric import Norm


@dataclass(frozen=True)
class Resolution:
    """What a sum over frequencies must resolve: poles in continuous time, of a model with this time base."""

    poles: Array
    chained: bool  # whether they may be factors of a product
    dt: float
    ports: int
    points: int = GAUSS_POINTS

    @staticmethod
    def of(basis: Basis, points: int = GAUSS_POINTS) -> "Resolution":
        dynamics = basis.dynamics
        return Resolution(dynamics.poles, not dynamics.modal, basis.dt, dynamics.B.shape[1], points)

    def with_poles(self, poles: Array, chained: bool) -> "Resolution":
        return replace(self, poles=np.r_[self.poles, poles], chained=self.chained or chained)


@dataclass(frozen=True)
class Rule:
    """A squared norm as the sum of ‖(G(ω) - values) W‖². W is a stack of matrices, or of 1 × 1 factors."""

    omega: Array
    W: Array
    dt: float
    held: Array  # the projector H for which the norm is finite only if ΔD H is zero
    values: Array | None = None  # None for the response of the model that is approximated

    @cached_property
    def s(self) -> Array:
        """The nodes of the image in continuous time."""
        return 1j * (np.tan(self.omega * self.dt / 2) if self.dt else self.omega)

    def weighted(self, G: Array, part: slice = slice(None)) -> Array:
        """For a stack with one matrix for each node."""
        return G * self.W[part] if self.W.shape[1:] == (1, 1) else G @ self.W[part]

    def adjoint(self, G: Array) -> Array:
        return G * self.W.conj() if self.W.shape[1:] == (1, 1) else G @ adjoint(self.W)


def over_band(resolution: Resolution, low: float = 0.0, high: float = np.inf) -> Rule:
    """The integral over dω/π, or in discrete time over dθ/π."""
    dt = resolution.dt
    held = np.eye(resolution.ports) * (np.isinf(high) and not dt)
    if not dt:
        omega, weights = quadrature(resolution.poles, low, high, resolution.chained, resolution.points)
        return Rule(omega, np.sqrt(weights / np.pi)[:, None, None], dt, held)
    if low * dt >= np.pi:
        raise ModelError(f"The band starts above the Nyquist frequency, {np.pi / dt:.6g} rad/s.")
    low, high = (np.tan(end * dt / 2) if end * dt < np.pi else np.inf for end in (low, high))
    warped, weights = quadrature(
        np.r_[resolution.poles, -1], low, high, resolution.chained, resolution.points
    )
    factors = np.sqrt(2 * weights / (1 + warped**2) / np.pi)
    return Rule(2 * np.arctan(warped) / dt, factors[:, None, None], dt, held)


def at_frequencies(basis: Basis, rule: Rule, residual: Array | None = None) -> Norm:
    """The norm whose square is the sum of ‖(ΔG(ω) - residual) W‖², compressed to a triangular factor."""
    omega = rule.omega
    held = rule.held
    n, m = basis.own.B.shape
    count = m * basis.copies**2

    def real_rows(M: Array, part: slice) -> Array:
        M = rule.weighted(M, part).swapaxes(1, 2).reshape(-1, M.shape[1])
        return np.vstack([M.real, M.imag])

    R = np.zeros((0, n + m))
    target = np.zeros((0, count))
    lost = 0.0
    for part in batches(len(omega), (n + m) * max(m, rule.W.shape[2])):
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
