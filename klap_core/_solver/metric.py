"""Coordinates θ in which the norm of the change is Euclidean and the equality constraints hold."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array, norm, semidefinite_factor, triangular_factor


@dataclass(frozen=True)
class Norm:
    """The norm of a change Δ = [ΔC ΔD] is the hypotenuse of ‖Δ F - target‖ and `beyond_reach`."""

    F: Array
    target: Array
    held: Array  # the projector H for which ΔD H must be zero
    beyond_reach: float = 0.0  # the part of the distance to the data that no change affects
    strength: float = np.inf  # at most this many times the squared H2 norm, for sizing a floor

    def __call__(self, change: Array) -> float:
        return float(np.hypot(norm(change @ self.F - self.target), self.beyond_reach))

    @cached_property
    def free(self) -> Array:
        """Orthonormal rows that span the changes which leave the held part of D alone."""
        values, vectors = np.linalg.eigh(self.held)
        return la.block_diag(np.eye(len(self.F) - len(self.held)), vectors[:, values < 0.5].T)


@dataclass(frozen=True)
class Metric:
    """The allowed changes are Δ = start + θ K, with  norm(Δ)² + penalty(Δ) = least + ‖θ‖²."""

    norm: Norm
    floor: Array | None
    start: Array
    K: Array
    least: float

    def change(self, theta: Array) -> Array:
        return self.start + theta @ self.K

    def penalty(self, change: Array) -> float:
        return 0.0 if self.floor is None else float(np.vdot(change @ self.floor, change))

    def length(self, move: Array) -> float:
        """The length of a difference of two changes, in the units of θ."""
        return float(np.sqrt(norm(move @ self.norm.F) ** 2 + self.penalty(move)))

    def lower_bound(self, change: Array, shortest: float) -> float:
        """If no passive θ is shorter, then no passive change with at most this one's penalty is smaller."""
        return float(np.sqrt(max(self.least + shortest**2 - self.penalty(change), 0.0)))


def metric_of(measure: Norm, floor: Array | None, kept: tuple[Array, Array] | None) -> Metric:
    """`kept` = (x, y) asks for Δ x = y."""
    free, (m, count) = measure.free, measure.target.shape
    F = measure.F if floor is None else np.hstack([measure.F, semidefinite_factor(floor)])
    size, n = len(free), len(F) - m
    target = np.hstack([measure.target, np.zeros((m, F.shape[1] - count))])
    R = triangular_factor(np.vstack([F[:n], free[n:, n:] @ F[n:], target]).T)
    K = la.solve_triangular(R[:size, :size], free, trans="T", check_finite=False) if size else free
    start = R[:size, size:].T @ K
    if kept is not None:
        x, y = kept
        U, sigma, Vt = np.linalg.svd(K @ x)
        rank = np.linalg.matrix_rank(np.diag(sigma)) if size else 0
        start = start + (y - start @ x) @ (Vt[:rank].T / sigma[:rank]) @ U[:, :rank].T @ K
        K = U[:, rank:].T @ K
    penalty = Metric(measure, floor, start, K, 0.0).penalty(start)
    return Metric(measure, floor, start, K, measure(start) ** 2 + penalty)
