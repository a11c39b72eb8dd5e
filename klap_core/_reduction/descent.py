"""Levenberg-Marquardt steps on the passive parameters, with a second-order correction: method (35)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._equations.arrays import (
    EPS,
    Array,
    batches,
    largest,
    nonzero,
    norm,
    semidefinite_factor,
    svd,
    triangular_factor,
)
from .._equations.tolerances import TRANSFORMED_TOL
from .factor import Factor
from .target import ROUGH_POINTS, Residual, Target

# The damping falls by the first factor after a good step, and rises by the second after a failed one.
FALL = 10
RISE = 4
# This many rises take it from rounding to where the step is all but zero.
TRIALS = 25
# Each correction removes one more order of the step's nonlinearity.
CORRECTIONS = 2
# The normal equations are several times faster than QR, and accurate enough above this relative error.
NORMAL_EQUATIONS = 1e-4


@dataclass(frozen=True)
class Iterate:
    factor: Factor
    residual: Residual

    @property
    def error(self) -> float:
        return self.residual.error


def iterate_at(factor: Factor, target: Target) -> Iterate | None:
    return Iterate(factor, target.residual(factor.model.system)) if factor.model.is_damped else None


def descend(point: Iterate, target: Target) -> Iterator[Iterate]:
    """Ever better iterates, until no step helps or the error is next to rounding."""
    damping = (point.error / nonzero(target.size)) ** 2
    while point.error > TRANSFORMED_TOL * target.size:
        linear = _Linearised(point, target)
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
        yield point


class _Linearised:
    """The error's quadratic model at one iterate, in parameters scaled to move the response alike.

    Only the gradient needs the full model. The Hessian is a sum over the reduced model's own few nodes.
    """

    def __init__(self, point: Iterate, target: Target) -> None:
        self.factor = factor = point.factor
        rule = point.residual.rule
        y, x = factor.sensitivities(rule.s)
        Z = self._pulled_back(y, rule.filtered(x), rule.entrywise(point.residual.values))

        self.rule = target.rule(factor.model.system, points=ROUGH_POINTS)
        self.response = factor.model.system.at(self.rule.s)
        self.y, x = factor.sensitivities(self.rule.s)
        self.x = self.rule.filtered(x)
        gradient = factor.gradient(Z)
        R = self._jacobian_factor(len(gradient), is_rough=point.error > NORMAL_EQUATIONS * target.size)
        scale = np.linalg.norm(R, axis=0)
        self.scale = factor.evened(np.maximum(scale, EPS * nonzero(largest(scale))))
        _, self.sigma, self.Vt = svd(R / self.scale)
        self.slope = self.Vt @ (gradient / self.scale)

    def _jacobian_factor(self, count: int, is_rough: bool) -> Array:
        """R with RᵀR = JᵀJ."""
        R = np.zeros((count, count))
        for part in batches(len(self.x), count * self.response[0].size):
            J = self.rule.entrywise(self.factor.jacobian(self.y[part], self.x[part]), part).reshape(count, -1)
            J = np.ascontiguousarray(J).view(float)
            R = R + J @ J.T if is_rough else triangular_factor(np.vstack([R, J.T]))
        return semidefinite_factor(R).T if is_rough else R

    @staticmethod
    def _pulled_back(y: Array, x: Array, values: Array) -> Array:
        """Z with <Z, dS> = Σ <values, y · dS · x>."""
        return np.tensordot(y, values.conj() @ x.swapaxes(1, 2), ((0, 1), (0, 1))).real

    def step(self, damping: float) -> tuple[Array, float]:
        """The step, and by how much it promises to lower the squared error."""
        scaled = -self.slope / (self.sigma**2 + damping)
        promised = -2 * self.slope @ scaled - norm(self.sigma * scaled) ** 2
        return self.Vt.T @ scaled / self.scale, float(promised)

    def corrected(self, step: Array, damping: float) -> Factor | None:
        """The parameters near the step's end whose response is what the step predicts."""
        factor = self.factor
        predicted = self.rule.entrywise(self.y @ factor.differential(step) @ self.x)
        moved = factor.moved(step)
        best = None
        least = np.inf
        for left in range(CORRECTIONS, -1, -1):
            if not moved.model.is_damped:
                break
            excess = self.rule.weighted(moved.model.system.at(self.rule.s) - self.response) - predicted
            if norm(excess) >= least:
                break
            best = moved
            least = norm(excess)
            if left:
                slope = self.Vt @ (
                    factor.gradient(self._pulled_back(self.y, self.x, self.rule.entrywise(excess)))
                    / self.scale
                )
                step = step - self.Vt.T @ (slope / (self.sigma**2 + damping)) / self.scale
                moved = factor.moved(step)
        return best
