"""Coordinates θ in which the norm is Euclidean and the equality constraints hold: method (5) and (39)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from .._linalg.arrays import Array, by_rows, norm, triangular_factor
from .._linalg.dynamics import fold, transposed, unfold
from .._linalg.tolerances import HALF_DIGITS
from .norm import Factors, Norm


@dataclass(frozen=True)
class Floor:
    """A penalty ‖Δ F - target‖² that is added to a squared norm which is all but blind to some changes.

    A row whose weights are lighter than the heaviest has a lighter floor too.
    """

    F: Array
    target: Array
    allowance: float = 0.0  # the bound is to hold for models whose penalty is this much above the result's


@dataclass(frozen=True)
class RowScaling:
    """A matrix T for each row of θ, where the rows' weights differ; None where they do not."""

    T: Array | None = None

    def forward(self, theta: Array) -> Array:
        return theta if self.T is None else by_rows(theta, self.T)

    def back(self, gradient: Array) -> Array:
        """The adjoint, also for a stack."""
        return gradient if self.T is None else by_rows(gradient, self.T.swapaxes(1, 2))

    @cached_property
    def mean_square(self) -> float:
        return 1.0 if self.T is None else norm(self.T) ** 2 / self.T[:, 0].size


@dataclass(frozen=True)
class Metric:
    """The allowed changes are Δ = start + (θ T) K, with  norm(Δ)² + penalty(Δ) = least + ‖θ‖².

    The coefficients of any free terms are  start_terms + (θ T) K_terms.
    """

    norm: Norm
    floor: Floor | None
    start: Array
    K: Array
    start_terms: Array
    K_terms: Array
    stretch: RowScaling
    symmetric: bool  # whether G and θ are symmetric in the ports

    @cached_property
    def least(self) -> float:
        rows = np.hstack([fold(self.start, self.norm.copies), self.start_terms])
        return self.norm.of_rows(rows) ** 2 + self.penalty(self.start)

    def change(self, theta: Array) -> Array:
        if self.symmetric:
            theta = self.symmetrised(theta)
        return self.start + unfold(self.stretch.forward(theta) @ self.K, self.norm.copies)

    def coefficients(self, theta: Array) -> Array:
        return self.start_terms + self.stretch.forward(theta) @ self.K_terms

    def symmetrised(self, theta: Array) -> Array:
        return (theta + transposed(theta, self.norm.copies)) / 2

    def penalty(self, change: Array) -> float:
        if self.floor is None:
            return 0.0
        return (
            norm(self.norm.row_scales * (fold(change, self.norm.copies) @ self.floor.F - self.floor.target))
            ** 2
        )

    def cost(self, change: Array) -> float:
        return self.norm(change) ** 2 + self.penalty(change)

    def theta(self, change: Array) -> Array:
        """The coordinates of an allowed change, where all rows have the same weights and no term is free."""
        F = self.norm.F if self.floor is None else np.hstack([self.norm.F, self.floor.F])
        return fold(change - self.start, self.norm.copies) @ F @ (self.K @ F).T

    def lower_bound(self, change: Array, shortest: float) -> float:
        """Method (27): if no passive θ is shorter, no passive change with about this penalty is smaller."""
        # A penalty that dwarfs the error must not let the last digits of "about" decide.
        allowed = (
            0.0 if self.floor is None else (1 + HALF_DIGITS) * self.penalty(change) + self.floor.allowance
        )
        return float(np.sqrt(max(self.least + shortest**2 - allowed, 0.0)))


def metric_of(
    measure: Norm, floor: Floor | None, kept: tuple[Array, Array] | None, symmetric: Array | None
) -> Metric:
    """`kept` = (x, y) asks for Δ x = y, with Δ folded. `symmetric` is a [C D] that Δ must make reciprocal."""
    extra = measure.extra
    size = len(measure.F)
    copies = measure.copies
    start, K = _whitened(measure, _floored(measure.shared, floor, np.ones((1, 1))))
    if kept is not None:
        start, K = _keeping(start, K, np.pad(kept[0], ((0, extra), (0, 0))), kept[1])
    if symmetric is not None:
        # What is skew in the model or in the data is orthogonal to such changes, and is part of `least`.
        own = np.pad(fold(symmetric, copies), ((0, 0), (0, extra)))
        start = (own + start + transposed(own + start, copies)) / 2 - own
    T = None
    if measure.rows is not None and len(K):
        rows = _floored(measure.rows, floor, measure.row_scales)
        start, T = _stretched(start, K, rows, copies if symmetric is not None else 0)
    change = unfold(start[:, :size], copies)
    return Metric(
        measure,
        floor,
        change,
        K[:, :size],
        start[:, size:],
        K[:, size:],
        RowScaling(T),
        symmetric is not None,
    )


def _floored(factors: Factors, floor: Floor | None, scales: Array) -> Factors:
    if floor is None:
        return factors
    F = np.pad(floor.F, ((0, factors.F.shape[-2] - len(floor.F)), (0, 0)))
    F = F if factors.F.ndim == 2 else scales[:, :, None] * F
    return Factors(
        np.concatenate([factors.F, F], axis=-1), np.hstack([factors.target, scales * floor.target])
    )


def _whitened(measure: Norm, factors: Factors) -> tuple[Array, Array]:
    """The least-squares change, and the K for which K F has orthonormal rows."""
    n = len(measure.F) - len(measure.held)
    free = la.block_diag(measure.free, np.eye(measure.extra)) if measure.extra else measure.free
    F = np.vstack([factors.F[:n], free[n:, n:] @ factors.F[n:]])
    if not len(F):
        return np.zeros((len(factors.target), free.shape[1])), free
    projected, R = la.qr_multiply(F.T, factors.target, mode="right")
    # Solved from this side, K F is orthonormal to rounding times the condition, and not its square.
    K = la.solve_triangular(R, np.eye(len(R)), check_finite=False).T @ free
    return projected @ K, K


def _keeping(start: Array, K: Array, x: Array, y: Array) -> tuple[Array, Array]:
    U, sigma, Vt = np.linalg.svd(K @ x)
    rank = np.linalg.matrix_rank(np.diag(sigma)) if len(K) else 0
    inverse = (Vt[:rank].T / sigma[:rank]) @ U[:, :rank].T @ K
    K = U[:, rank:].T @ K
    # A floored K is large, and its rounding would show in the kept value. A second pass removes that.
    for _ in range(2):
        start = start + (y - start @ x) @ inverse
        K = K - K @ x @ inverse
    return start, K


def _stretched(start: Array, K: Array, rows: Factors, copies: int) -> tuple[Array, Array]:
    """The same for each row's own factors. With `copies`, an entry and its mirror image move as one."""
    M = np.concatenate([K @ rows.F, (rows.target - by_rows(start, rows.F))[:, None]], axis=1)
    if copies:
        mirrored = transposed(M.reshape(len(M), -1), copies).reshape(M.shape)
        is_upper = np.less_equal.outer(np.arange(copies), np.arange(copies)).reshape(-1, 1, 1)
        # Both take the two in one order, so that they get the same T.
        M = np.concatenate(
            [np.where(is_upper, M, mirrored), np.where(is_upper, mirrored, M)], axis=2
        ) / np.sqrt(2)
    R = triangular_factor(M.swapaxes(1, 2))[:, : len(K)]
    T = np.linalg.inv(R[:, :, :-1]).swapaxes(1, 2)
    return start + by_rows(R[:, :, -1], T) @ K, T
