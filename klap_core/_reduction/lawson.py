"""The search for a reduced model with the least peak error, by Lawson's iteration: method (61).

The error's mean square on fixed nodes is lowered for a few steps. Then each node's weight grows with the
error there, so that the weight gathers where the error is worst, and in its worst direction.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._decomposition.changes import Kept
from .._enforcement.task import Requirements
from .._errors import ModelError, PassivationError
from .._linalg.arrays import Array, adjoint, nonzero
from .._norms.protocol import FrequencyWeight
from .._norms.quadrature import ROUGH_POINTS, Quadrature, Resolution
from .._solvers.monitor import Monitor
from .search import Candidate, ReductionSearch
from .target import Reduced, Target

# Each round has this many steps. The iteration ends after the first number of rounds, or once so many in a
# row have lowered the peak by less than tol.
STEPS = 2
MOST_ROUNDS = 200
PATIENCE = 25
# A round multiplies the squared weights by at most e to this power.
RATE = 0.5
# A round that raises the peak by this factor is taken back, and the next is damped by the second factor more.
# After any other round the damping falls by the third.
SETBACK = 1.02
MORE_CAUTION = 4
LESS_CAUTION = 1.5
# Each node keeps this share of the mean squared weight, so that the model stays tame there.
FLOOR = 1e-2


@dataclass(frozen=True)
class _Nodes(FrequencyWeight):
    """A sum over nodes that do not depend on the poles."""

    nodes: Quadrature

    def _quadrature(self, resolution: Resolution) -> Quadrature:
        return self.nodes


class PeakSearch(ReductionSearch):
    """Its candidates are measured by their peak. A search in the weighted mean square proposes them."""

    def __init__(
        self, target: Target, requirements: Requirements, kept: Kept, tol: float, monitor: Monitor
    ) -> None:
        super().__init__(target, requirements, kept, tol, monitor)
        self.inner = ReductionSearch(self._weighted(), requirements, kept, tol, monitor.inner())

    def retarget(self, target: Target) -> None:
        self._measure_against(target)
        self.nodes = target.norm.quadrature(target.reference, points=ROUGH_POINTS)
        m = target.norm.ports
        self.logs = np.zeros((len(self.nodes.omega), m, m), complex)  # of the weights' squares

    def explore(self, given: Reduced | None, starts: Iterator[Reduced], enough: float = 0.0) -> None:
        starts_so_far = []

        def noted(start: Reduced) -> Reduced:
            starts_so_far.append(start)
            return start

        self.inner.explore(given, map(noted, starts))
        for candidate in self.inner.candidates:
            self._consider(candidate.model, candidate.X, "start")
        # A start with a lower peak is also tried with the least peak change that makes it passive.
        for start in starts_so_far:
            if not self.monitor.interrupted and self.target.error(start.system) < self.best.error:
                with suppress(ModelError, PassivationError):
                    self._consider(*self.made_passive(start.stabilised(), self.monitor.inner()), "start")
        self._iterate(PATIENCE, enough)

    def finish(self, enough: float = 0.0) -> None:
        self._iterate(MOST_ROUNDS, enough)

    def _iterate(self, rounds: int, enough: float) -> None:
        inner, current, peaks = self.inner, self.best, []
        for _ in range(rounds):
            self.work = inner.work
            if self._may_end(enough):
                return
            inner.candidates = [current]
            inner.retarget(self._weighted())
            inner.advance(inner.best, STEPS)
            trial = self._consider(inner.best.model, inner.best.X, "descent")
            self._reweigh(trial.model)
            if trial.error <= SETBACK * current.error:
                current = trial
                inner.caution /= LESS_CAUTION
            else:
                inner.caution *= MORE_CAUTION
            peaks.append(self.best.error)
            if len(peaks) > PATIENCE and peaks[-PATIENCE - 1] <= (1 + self.tol) * peaks[-1]:
                self.best.converged = True
                return

    def _consider(self, model: Reduced, X: Array, stage: str) -> Candidate:
        candidate = Candidate(model, X, self.target.error(model.system))
        self.candidates = [min([*self.candidates, candidate], key=lambda each: each.error)]
        self.monitor.record(stage, candidate.error)
        return candidate

    def _reweigh(self, model: Reduced) -> None:
        """Method (61)."""
        comparison = replace(self.target.compare(model.system), quadrature=self.nodes)
        peak = self.nodes.total(comparison.residual)
        E = comparison.residual * np.sqrt(len(self.logs)) / nonzero(peak)
        self.logs = self.logs + RATE * adjoint(E) @ E

    def _weighted(self) -> Target:
        values, V = np.linalg.eigh(self.logs)
        squares = np.exp(values - values.max())
        root = V * np.sqrt(squares / squares.mean() + FLOOR)[:, None]
        W = self.nodes.W * root if self.nodes.is_scalar else self.nodes.W @ root
        nodes = replace(self.nodes, W=W, is_peak=False, at=None)
        return replace(self.target, norm=replace(self.target.norm, weight=_Nodes(nodes)))
