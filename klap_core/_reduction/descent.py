"""A descent over all passive models of one order: method (33) to (35).

The parameters are the paper's with A and B free, in coordinates with X = I, so that every value of them is a
passive model. The steps are those of Levenberg and Marquardt, with a second-order correction.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from .._linalg.arrays import (
    EPS,
    Array,
    batches,
    frobenius,
    hermitian,
    largest,
    nonzero,
    square_root,
    svd,
    times,
    triangular_factor,
)
from .._linalg.tolerances import TRANSFORMED_TOL
from .._norms.norm import Comparison
from .._passivity.kinds import IMMITTANCE, Kind
from .._passivity.storage import positive_definite
from .target import Reduced, Target

# Blocks of J whose frequencies are within this share of each other are free to couple.
CLOSE_FREQUENCIES = 0.02
# The damping falls by the first factor after a good step, and rises by the second after a failed one.
FALL = 10
RISE = 4
# This many rises take it from rounding to where the step is all but zero.
TRIALS = 25
# Each correction removes one more order of the step's nonlinearity.
CORRECTIONS = 2
# The Hessian need not be accurate, and has this many Gauss points on each panel.
HESSIAN_POINTS = 1
# The normal equations are several times faster than QR, and accurate enough while the damping exceeds this.
NORMAL_EQUATIONS = 1e-12
QR_COST = 5


@dataclass(frozen=True)
class Factor:
    """The immittance with [[-A, -B], [C, D]] = K + F Fᵀ/2, which is passive for every skew K and every F.

    With a `turn` U, the model is the scattering U (I - Y)(I + Y)⁻¹ of that immittance Y.
    """

    K: Array
    F: Array
    order: int
    fixes_D: bool
    turn: Array | None

    @cached_property
    def _signs(self) -> Array:
        return np.where(np.arange(len(self.K)) < self.order, -1.0, 1.0)

    @cached_property
    def _closed(self) -> tuple[Array, Array, Array]:
        """S of the model, and the matrices with dS = left · d(K + F Fᵀ/2) · right."""
        S = self._signs[:, None] * (self.K + self.F @ self.F.T / 2)
        left = np.diag(self._signs)
        if self.turn is None:
            return S, left, np.eye(len(S))
        S, before, after = _cayley(S, self.order)
        turn = la.block_diag(np.eye(self.order), self.turn)
        return turn @ S, turn @ before @ left, after

    @cached_property
    def model(self) -> Reduced:
        return Reduced(self._closed[0], self.order)

    @cached_property
    def _free(self) -> tuple[Array, Array, int]:
        """The free entries above the diagonal of K, and the number of free rows of F."""
        r = self.order
        is_free = np.ones(self.K.shape, bool)
        frequencies = np.abs(self.K[:r, :r]).max(axis=1, initial=0.0)
        gaps = np.abs(frequencies[:, None] - frequencies)
        is_free[:r, :r] = gaps <= CLOSE_FREQUENCIES * frequencies + r * EPS * largest(frequencies)
        is_free[r:, r:] = not self.fixes_D
        rows, columns = np.nonzero(np.triu(is_free, 1))
        return rows, columns, r if self.fixes_D else len(self.F)

    def sensitivities(self, s: Array) -> tuple[Array, Array]:
        """y and x with dG = y · d(K + F Fᵀ/2) · x, as [s, output, row] and [s, column, input]."""
        y, x = self.model.sensitivities(s)
        left, right = self._maps
        return times(left.T, y).transpose(1, 2, 0), times(right, x).swapaxes(0, 1)

    @cached_property
    def _maps(self) -> tuple[Array, Array]:
        left, right = self.model.maps
        return left @ self._closed[1], self._closed[2] @ right

    def pulled_back(self, s: Array, values: Array) -> Array:
        """The gradient of Σ <values, G(s)>. The sum comes first, since the nodes are many."""
        y, x = self.model.sensitivities(s)
        left, right = self._maps
        seen = (y.swapaxes(0, 1) @ values.conj()).swapaxes(0, 1)
        Z = (seen.reshape(len(y), -1) @ x.reshape(len(x), -1).T).real
        return self.gradient(left.T @ Z @ right.T)

    def jacobian(self, y: Array, x: Array) -> Array:
        """dG for each parameter, as [parameter, s, output, input]."""
        i, j, rows = self._free
        y = np.ascontiguousarray(y.transpose(2, 0, 1))[..., None]
        x = np.ascontiguousarray(x.swapaxes(0, 1))[:, :, None]
        yF, Fx = (np.tensordot(self.F.T / 2, M, 1) for M in (y, x))
        J = np.empty((len(i) + rows * len(Fx), y.shape[1], y.shape[2], x.shape[3]), complex)
        J[: len(i)] = y[i] * x[j] - y[j] * x[i]
        for row, block in enumerate(J[len(i) :].reshape(rows, len(Fx), *J.shape[1:])):  # each fits the cache
            np.multiply(y[row], Fx, out=block)
            block += yF * x[row]
        return J

    def gradient(self, Z: Array) -> Array:
        """Of a function whose gradient in K + F Fᵀ/2 is Z."""
        i, j, rows = self._free
        return np.r_[Z[i, j] - Z[j, i], (hermitian(Z) @ self.F)[:rows].ravel()]

    def evened(self, scale: Array) -> Array:
        """The parameters' scales with one for each row of F, since a column that is zero has none."""
        i, _, rows = self._free
        return np.r_[
            scale[: len(i)], np.repeat(scale[len(i) :].reshape(rows, -1).max(axis=1), self.F.shape[1])
        ]

    def _unpacked(self, step: Array) -> tuple[Array, Array]:
        i, j, rows = self._free
        dK = np.zeros_like(self.K)
        dK[i, j] = step[: len(i)]
        dF = np.zeros_like(self.F)
        dF[:rows] = step[len(i) :].reshape(rows, -1)
        return dK - dK.T, dF

    def differential(self, step: Array) -> Array:
        """d(K + F Fᵀ/2)."""
        dK, dF = self._unpacked(step)
        return dK + hermitian(dF @ self.F.T)

    def moved(self, step: Array) -> "Factor":
        dK, dF = self._unpacked(step)
        return replace(self, K=self.K + dK, F=self.F + dF)

    def canonical(self) -> "Factor":
        """The same model with a block diagonal J. A rotation keeps X = I, so only those blocks need move."""
        r = self.order
        Q = la.schur(self.K[:r, :r], check_finite=False)[1]
        Q = la.block_diag(Q, np.eye(len(self.K) - r))
        K = Q.T @ self.K @ Q
        return replace(self, K=(K - K.T) / 2, F=Q.T @ self.F)


def factor_of(model: Reduced, X: Array, kind: Kind, fixes_D: bool) -> Factor:
    """The parameters of a passive model with the minimal storage function X, whose KYP matrix has rank m."""
    A, B, C, D = model.matrices
    r = len(A)
    scale = np.sqrt(np.maximum(np.diag(X), EPS**2 * largest(X)))
    R = np.linalg.cholesky(positive_definite(X / scale / scale[:, None]), upper=True) * scale
    inverse = la.solve_triangular(R, np.eye(r))
    S = np.block([[R @ A @ inverse, R @ B], [C @ inverse, D]])
    turn = None
    if kind is not IMMITTANCE:
        # This turn makes D semidefinite, so that I + D is safe to invert.
        turn = la.polar(D)[0]
        S[r:] = turn.T @ S[r:]
        S = _cayley(S, r)[0]
    S[:r] *= -1
    return Factor((S - S.T) / 2, _leading_factor(S + S.T, r), r, fixes_D, turn).canonical()


def _leading_factor(W: Array, r: int) -> Array:
    """[L; M] with one column more than ports, where M Mᵀ is the last block of W exactly."""
    m = len(W) - r
    M = np.hstack([square_root(W[r:, r:]), np.zeros((m, 1))])
    # The ports are put in the units of the states, or else the larger would decide alone.
    unit = np.sqrt(nonzero(largest(W[:r, :r])) / nonzero(largest(W[r:, r:])))
    scale = np.r_[np.ones(r), np.full(m, unit)]
    values, vectors = np.linalg.eigh(W * scale * scale[:, None])
    F = vectors[:, -m - 1 :] * np.sqrt(np.abs(values[-m - 1 :])) / scale[:, None]
    return np.vstack([F[:r] @ la.orthogonal_procrustes(F[r:], M)[0], M])


def _cayley(S: Array, r: int) -> tuple[Array, Array, Array]:
    """S of (I - G)(I + G)⁻¹, with the same X; and the factors of its derivative. It is its own inverse."""
    m = len(S) - r
    inverse = np.linalg.inv(np.eye(m) + S[r:, r:])
    root = np.sqrt(2)
    before = np.block([[np.eye(r), -S[:r, r:] @ inverse], [np.zeros((m, r)), -root * inverse]])
    after = np.block([[np.eye(r), np.zeros((r, m))], [-inverse @ S[r:, :r], root * inverse]])
    A = S[:r, :r] - S[:r, r:] @ inverse @ S[r:, :r]
    closed = np.block(
        [[A, root * S[:r, r:] @ inverse], [-root * inverse @ S[r:, :r], 2 * inverse - np.eye(m)]]
    )
    return closed, before, after


@dataclass(frozen=True)
class Iterate:
    factor: Factor
    comparison: Comparison

    @property
    def error(self) -> float:
        return self.comparison.error


def iterate_at(factor: Factor, target: Target) -> Iterate | None:
    return Iterate(factor, target.compare(factor.model.system)) if factor.model.is_damped else None


def descend(point: Iterate, target: Target, caution: float = 1.0) -> Iterator[tuple[Iterate, float]]:
    """Ever better iterates, each with its flops, until no step helps or the error is next to rounding.

    The first step is damped by `caution` times as much as usual.
    """
    damping = caution * (point.error / nonzero(target.size)) ** 2
    while point.error > TRANSFORMED_TOL * target.size:
        linear = _Linearised(point, target, damping)
        for _ in range(TRIALS):
            step, promised = linear.step(damping)
            if promised < EPS * point.error**2:
                return
            moved = linear.corrected(step, damping)
            trial = None if moved is None else iterate_at(moved.canonical(), target)
            if trial is not None and trial.error < point.error:
                break
            damping *= RISE
        else:
            return
        gained = (point.error**2 - trial.error**2) / promised
        damping *= max(1 / FALL, 1 - (2 * gained - 1) ** 3)  # Nielsen's rule
        damping = max(damping, EPS**2)
        point = trial
        yield point, linear.work


class _Linearised:
    """The error's quadratic model at one iterate, in parameters scaled to move the response alike.

    Only the gradient needs the full model. The Hessian is a sum over the reduced model's own few nodes.
    """

    def __init__(self, point: Iterate, target: Target, damping: float) -> None:
        self.factor = factor = point.factor
        quadrature = point.comparison.quadrature
        gradient = factor.pulled_back(quadrature.s, quadrature.adjoint(point.comparison.residual))

        self.quadrature = target.quadrature(factor.model.system, points=HESSIAN_POINTS)
        self.response = factor.model.system.at(self.quadrature.s)
        self.y, x = factor.sensitivities(self.quadrature.s)
        self.x = self.quadrature.filtered(x)
        if is_rough := damping > NORMAL_EQUATIONS:
            H = sum(J @ J.T for J in self._jacobians(len(gradient)))
            self.scale = self._scale(np.sqrt(np.diag(H)))
            squares, V = la.eigh(H / self.scale / self.scale[:, None], driver="evd", check_finite=False)
            self.sigma, self.Vt = np.sqrt(np.maximum(squares, 0)), V.T
        else:
            R = np.zeros((len(gradient),) * 2)
            for J in self._jacobians(len(gradient)):
                R = triangular_factor(np.vstack([R, J.T]))
            self.scale = self._scale(np.linalg.norm(R, axis=0))
            _, self.sigma, self.Vt = svd(R / self.scale)
        self.gradient = self.Vt @ (gradient / self.scale)
        self.work = 2.0 * self.response.size * len(gradient) ** 2 * (1 if is_rough else QR_COST)

    def _scale(self, norms: Array) -> Array:
        return self.factor.evened(np.maximum(norms, EPS * nonzero(largest(norms))))

    def _jacobians(self, count: int) -> Iterator[Array]:
        """Jᵀ, in batches of its nodes."""
        for part in batches(len(self.x), count * self.response[0].size):
            J = self.quadrature.entrywise(self.factor.jacobian(self.y[part], self.x[part]), part)
            yield np.ascontiguousarray(J.reshape(count, -1)).view(float)

    def step(self, damping: float) -> tuple[Array, float]:
        """The step, and by how much it promises to lower the squared error."""
        scaled = -self.gradient / (self.sigma**2 + damping)
        promised = -2 * self.gradient @ scaled - frobenius(self.sigma * scaled) ** 2
        return self.Vt.T @ scaled / self.scale, float(promised)

    def corrected(self, step: Array, damping: float) -> Factor | None:
        """The parameters near the step's end whose response is what the step predicts."""
        factor = self.factor
        predicted = self.quadrature.entrywise(self.y @ factor.differential(step) @ self.x)
        moved = factor.moved(step)
        best = None
        least = np.inf
        for left in range(CORRECTIONS, -1, -1):
            if not moved.model.is_damped:
                break
            excess = (
                self.quadrature.weighted(moved.model.system.at(self.quadrature.s) - self.response) - predicted
            )
            if frobenius(excess) >= least:
                break
            best = moved
            least = frobenius(excess)
            if left:
                gradient = factor.pulled_back(self.quadrature.s, self.quadrature.adjoint(excess))
                of_excess = self.Vt @ (gradient / self.scale)
                step = step - self.Vt.T @ (of_excess / (self.sigma**2 + damping)) / self.scale
                moved = factor.moved(step)
        return best
