"""Coordinates θ in which the norm is Euclidean and the equality constraints hold: method (5)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array, norm
from .._equations.dynamics import fold, transposed, unfold


@dataclass(frozen=True)
class Norm:
    """The norm of a change Δ = [ΔC ΔD] is the hypotenuse of ‖Δ F - target‖ and `residual`.

    With `copies` of the same poles, Δ is folded first, so that F is that of one copy.
    """

    F: Array
    target: Array
    held: Array  # the projector H for which ΔD H must be zero
    copies: int = 1
    residual: float = 0.0  # the part of the distance to the data that no change affects
    strength: float = np.inf  # at most this many times the squared H2 norm, for sizing a floor
    from_gramian: bool = False  # then F has only half the digits

    def __call__(self, change: Array) -> float:
        return float(np.hypot(norm(fold(change, self.copies) @ self.F - self.target), self.residual))

    def length(self, output: Array) -> float:
        """The norm of [C D] itself, or of a difference of two changes."""
        return norm(fold(output, self.copies) @ self.F)

    @cached_property
    def free(self) -> Array:
        """Orthonormal rows that span the changes which leave the held part of D alone."""
        values, vectors = np.linalg.eigh(self.held)
        return la.block_diag(np.eye(len(self.F) - len(self.held)), vectors[:, values < 0.5].T)


@dataclass(frozen=True)
class Floor:
    """A penalty ‖Δ F - target‖² that is added to a squared norm which is all but blind to some changes."""

    F: Array
    target: Array
    allowance: float = 0.0  # the bound is to hold for models whose penalty is this much above the result's


@dataclass(frozen=True)
class Metric:
    """The allowed changes are Δ = start + θ K, with  norm(Δ)² + penalty(Δ) = least + ‖θ‖²."""

    norm: Norm
    floor: Floor | None
    start: Array
    K: Array
    symmetric: bool = False  # whether G and θ are symmetric in the ports

    @cached_property
    def least(self) -> float:
        return self.cost(self.start)

    def change(self, theta: Array) -> Array:
        if self.symmetric:
            theta = self.symmetrised(theta)
        return self.start + unfold(theta @ self.K, self.norm.copies)

    def symmetrised(self, theta: Array) -> Array:
        return (theta + transposed(theta, self.norm.copies)) / 2

    def penalty(self, change: Array) -> float:
        if self.floor is None:
            return 0.0
        return norm(fold(change, self.norm.copies) @ self.floor.F - self.floor.target) ** 2

    def cost(self, change: Array) -> float:
        return self.norm(change) ** 2 + self.penalty(change)

    def theta(self, change: Array) -> Array:
        """The coordinates of an allowed change."""
        F = self.norm.F if self.floor is None else np.hstack([self.norm.F, self.floor.F])
        return fold(change - self.start, self.norm.copies) @ F @ (self.K @ F).T

    def lower_bound(self, change: Array, shortest: float) -> float:
        """Method (27): if no passive θ is shorter, no passive change with about this penalty is smaller."""
        allowed = 0.0 if self.floor is None else self.penalty(change) + self.floor.allowance
        return float(np.sqrt(max(self.least + shortest**2 - allowed, 0.0)))


def metric_of(measure: Norm, floor: Floor | None, kept: tuple[Array, Array] | None) -> Metric:
    """`kept` = (x, y) asks for Δ x = y, with Δ folded."""
    F = measure.F
    target = measure.target
    free = measure.free
    if floor is not None:
        F = np.hstack([F, floor.F])
        target = np.hstack([target, floor.target])
    n = len(F) - len(measure.held)
    F = np.vstack([F[:n], free[n:, n:] @ F[n:]])
    if not len(F):
        projected = np.zeros((len(target), 0))
        K = free
    else:
        projected, R = la.qr_multiply(F.T, target, mode="right")
        # Solved from this side, K F is orthonormal to rounding times the condition, and not its square.
        K = la.solve_triangular(R, np.eye(len(R)), check_finite=False).T @ free
    start = projected @ K
    if kept is not None:
        x, y = kept
        U, sigma, Vt = np.linalg.svd(K @ x)
        rank = np.linalg.matrix_rank(np.diag(sigma)) if len(K) else 0
        inverse = (Vt[:rank].T / sigma[:rank]) @ U[:, :rank].T @ K
        K = U[:, rank:].T @ K
        # A floored K is large, and its rounding would show in the kept value. A second pass removes that.
        for _ in range(2):
            start = start + (y - start @ x) @ inverse
            K = K - K @ x @ inverse
    return Metric(measure, floor, unfold(start, measure.copies), K)


def symmetric(metric: Metric, output: Array) -> Metric:
    """The metric of the changes that make [C D] symmetric in its ports.

    What is skew in the model or in the data is orthogonal to them, and so becomes part of `least`.
    """
    copies = metric.norm.copies
    folded = fold(output + metric.start, copies)
    start = unfold((folded + transposed(folded, copies)) / 2, copies) - output
    return replace(metric, start=start, symmetric=True)
