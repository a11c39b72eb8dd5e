"""Makes each start passive, descends from the best of them, and keeps the best model."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np

from .._decomposition.changes import Kept
from .._enforcement.search import solve
from .._enforcement.task import Method, Requirements, task_of
from .._errors import ModelError, PassivationError
from .._linalg import bilinear
from .._linalg.arrays import Array, nonzero
from .._linalg.matrix_equations import input_normal
from .._linalg.tolerances import DEFAULT_TOL, TRANSFORMED_TOL
from .._models.model import validated
from .._norms.norm import Norm
from .._norms.protocol import FrequencyWeight
from .._norms.quadrature import Quadrature, Resolution, over_band
from .._passivity.storage import storage
from .._solvers.monitor import Monitor
from .descent import descend, factor_of, iterate_at
from .target import Reduced, Target

# A start is made passive to this share of the least change.
START_TOL = 1e-3
# A start is not made passive if its error is this many times that of the best passive one.
HOPELESS = 5
# Once there is a passive start, the passivation of another is cut short after this many steps.
START_STEPS = 25
# A miss at DC weighs this many times as much as the same share of the peak gain does everywhere.
DC_WEIGHT = 10
# In each heat, so many of the best models get so many steps. The winner then goes on for at most so many.
EXPLORING = ((4, 8), (2, 12))
MOST_STEPS = 200
# The flops of all steps, times tol, are at most this. By default that is some ten seconds, with many ports.
MOST_WORK = 1.5e8
# A descent has ended when this many steps together gain less than a share tol.
PATIENCE = 8
# One that is behind its start also ends if it would need this many such stretches to reach it.
CATCHING_UP = 3


@dataclass
class Candidate:
    """A passive model with its storage function, and the descent that goes on from it."""

    model: Reduced
    X: Array
    error: float
    steps: Iterator[None] | None = None
    converged: bool = False
    is_stuck: bool = False  # too stiff for the coordinates of a descent


@dataclass(frozen=True)
class _WithDc(FrequencyWeight):
    """A norm with one more node, at DC, which is so heavy that a descent all but keeps the value there."""

    norm: Norm
    factor: float
    value: Array

    def _quadrature(self, resolution: Resolution) -> Quadrature:
        weight = self.norm.weight
        q = weight._quadrature(resolution) if isinstance(weight, FrequencyWeight) else over_band(resolution)
        W = self.factor * np.eye(q.W.shape[1], max(q.W.shape[1:]))[None]
        padded = np.pad(q.W, ((0, 0), (0, 0), (0, W.shape[2] - q.W.shape[2])))
        values = None if q.values is None else np.r_[q.values, [self.value]]
        entries = None if q.entries is None else np.r_[q.entries, np.ones_like(q.entries[:1])]
        return replace(q, omega=np.r_[q.omega, 0], W=np.r_[padded, W], values=values, entries=entries)


@dataclass(frozen=True)
class _WithoutData(FrequencyWeight):
    weight: Any

    def _quadrature(self, resolution: Resolution) -> Quadrature:
        return replace(self.weight._quadrature(resolution), values=None)


class ReductionSearch:
    """The search at one order. `kept` says what every model must have; its DC value is the stable part's."""

    def __init__(
        self, target: Target, requirements: Requirements, kept: Kept, tol: float, monitor: Monitor
    ) -> None:
        self.norm = target.norm
        self.requirements = requirements
        self.kept = kept
        self.tol = tol
        self.monitor = monitor
        self.candidates: list[Candidate] = []
        self.work = 0.0
        self.caution = 1.0
        self.retarget(target)

    @property
    def best(self) -> Candidate:
        return min(self.candidates, key=lambda candidate: candidate.error)

    def retarget(self, target: Target) -> None:
        """Measure against this target from now on. Only the best model so far stays."""
        if self.kept.dc is not None:
            weight = _WithDc(self.norm, DC_WEIGHT * target.size / nonzero(target.peak), self.kept.dc)
            target = replace(target, norm=replace(self.norm, weight=weight))
        self._measure_against(target)

    def _measure_against(self, target: Target) -> None:
        self.target = target
        best = [self.best] if self.candidates else []
        self.candidates = [Candidate(each.model, each.X, target.error(each.model.system)) for each in best]

    def explore(self, given: Reduced | None, starts: Iterator[Reduced], enough: float = 0.0) -> None:
        """Descend a little from the caller's start and from the best others, unless one has this error."""
        if given is not None:
            self._start_from(given)
        own = list(self.candidates)
        tried: list[float] = []
        while not self._may_end(enough) and (start := next(starts, None)) is not None:
            # On the axis an unstable start has a finite error too, which tells it from the others.
            error = self.target.error(start.system)
            # The caller's start rules out none, or it could make the result worse.
            best = min((each.error for each in self.candidates[len(own) :]), default=np.inf)
            is_hopeless = np.isfinite(best) and not error < HOPELESS * best
            if not is_hopeless and not np.isclose(error, tried, rtol=self.tol, atol=0).any():
                tried.append(error)
                with suppress(ModelError, PassivationError):
                    self._start_from(start)
        if not self.candidates:
            raise PassivationError("No start could be made passive. Pass one as start, or try another order.")
        others = self.candidates[len(own) :]
        for count, steps in EXPLORING:
            others = sorted(others, key=lambda candidate: candidate.error)[:count]
            for candidate in own + others:
                self.advance(candidate, steps, enough)

    def finish(self, enough: float = 0.0) -> None:
        """Descend from the best model until it comes to rest, or has this error."""
        self.advance(self.best, MOST_STEPS, enough)

    def _may_end(self, enough: float) -> bool:
        is_spent = bool(self.monitor.interrupted) or self.work * self.tol > MOST_WORK
        return bool(self.candidates) and (is_spent or self.best.error < enough)

    def made_passive(self, model: Reduced, monitor: Monitor, margin: float = 0.0) -> tuple[Reduced, Array]:
        """The nearest passive model that has what is kept, and its minimal storage function."""
        norm = self.norm
        model = _keeping(model, self.kept)
        matrices = bilinear.to_discrete(*model.matrices) if norm.dt else model.matrices
        given = validated(*matrices, None, norm.dt, model.order)
        method = Method(START_TOL)
        # The change is to be small. Data are for the descent, since this model may be only a part of the fit.
        norm = replace(norm, weight=_WithoutData(norm.weight)) if norm.data is not None else norm
        task = task_of(given, replace(self.requirements, margin=margin), norm, method)
        verified = solve(task, method, monitor).verified
        new = verified.parts.model
        if new is not given:
            matrices = new.A, new.B, new.C, new.D
            model = Reduced.of(*(bilinear.from_discrete(*matrices) if norm.dt else matrices))
        return model, verified.parts.storage(storage(verified.check)[0])

    def _start_from(self, start: Reduced) -> None:
        monitor = replace(self.monitor.inner(), maxiter=START_STEPS if self.candidates else None)
        model, X = self.made_passive(start.stabilised(), monitor)
        if (model.poles.real < -DEFAULT_TOL * np.abs(model.poles)).all():
            self.candidates.append(Candidate(model, X, self.target.error(model.system)))
            self.monitor.record("start", self.candidates[-1].error)

    def advance(self, candidate: Candidate, count: int, enough: float = 0.0) -> None:
        """Take up to this many steps of the candidate's descent."""
        if not self._may_end(enough):
            candidate.steps = candidate.steps or self._descent(candidate)
            for _ in islice(candidate.steps, count):
                if self._may_end(enough):
                    break

    def _descent(self, candidate: Candidate) -> Iterator[None]:
        """Improves the candidate in place, a step at a time."""
        if not candidate.model.order:
            candidate.converged = True
            return
        factor = factor_of(candidate.model, candidate.X, self.requirements.kind, self.requirements.keeps_D)
        first = iterate_at(factor, self.target)
        if first is None:
            candidate.is_stuck = True
            return
        errors = [first.error]
        for point, work in descend(first, self.target, self.caution):
            self.work += work
            if point.error < candidate.error:
                candidate.model = point.factor.model
                candidate.X = np.eye(point.factor.order)
                candidate.error = point.error
            errors.append(point.error)
            self.monitor.record("descent", point.error)
            # The parameters of a very accurate start are further off than itself, and may never catch up.
            least_gain = max(1 + self.tol, (point.error / nonzero(candidate.error)) ** (1 / CATCHING_UP))
            if len(errors) > PATIENCE and errors[-PATIENCE - 1] < least_gain * point.error:
                break
            yield
        candidate.is_stuck = (
            errors[-1] > (1 + self.tol) * candidate.error + TRANSFORMED_TOL * self.target.size
        )
        candidate.converged = not candidate.is_stuck


def _keeping(model: Reduced, kept: Kept) -> Reduced:
    """With the D that is fixed, and with the change of least H2 norm that gives it the DC value."""
    A, B, C, D = model.matrices
    if kept.fixed.any():
        model = Reduced.of(A, B, C, D := kept.D)
    if kept.dc is None or not model.order:
        return model
    dynamics, output = model.system.dynamics, model.system.C
    A, B, R = input_normal(dynamics)
    miss = kept.dc - model.system.at(np.zeros(1))[0].real
    return Reduced.of(A, B, output @ R + miss @ np.linalg.pinv(np.linalg.solve(-A, B)), D)
