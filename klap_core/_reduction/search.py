"""Makes each start passive, descends from the best of them, and keeps the best model."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .._enforcement.search import solve
from .._enforcement.task import Method, Requirements, task_of
from .._errors import ModelError, PassivationError
from .._linalg import bilinear
from .._linalg.arrays import Array, hermitian
from .._linalg.tolerances import DEFAULT_TOL
from .._models.model import validated
from .._passivity.storage import storage
from .._passivity.structure import structure_of
from .._solvers.monitor import Monitor
from .descent import descend, factor_of, iterate_at
from .target import Reduced, Target

# A start is made passive to this share of the least change.
START_TOL = 1e-3
# So many of the best starts get so many steps each, and the best of them then goes on for at most so many.
EXPLORED_STARTS = 4
EXPLORING_STEPS = 20
MOST_STEPS = 200
# A descent has ended when this many steps together gain less than a share tol.
PATIENCE = 8


@dataclass
class Candidate:
    """A passive model with its storage function, and the descent that goes on from it."""

    model: Reduced
    X: Array
    error: float
    steps: Iterator[None] | None = None
    converged: bool = False
    is_stuck: bool = False  # too stiff for the coordinates of a descent


class ReductionSearch:
    """With `requirements.keeps_D`, every start must have the D that the result is to have."""

    def __init__(self, target: Target, requirements: Requirements, tol: float, monitor: Monitor) -> None:
        self.target = target
        self.requirements = requirements
        self.tol = tol
        self.monitor = monitor
        self.candidates: list[Candidate] = []

    @property
    def best(self) -> Candidate:
        return min(self.candidates, key=lambda candidate: candidate.error)

    def run(self, given: Reduced | None, starts: Iterator[Reduced]) -> None:
        """The caller's start is always explored, and of the others the best few."""
        if given is not None:
            self._start_from(given)
        given_count = len(self.candidates)
        tried: list[float] = []
        while not self.monitor.interrupted and (start := next(starts, None)) is not None:
            # On the axis an unstable start has a finite error too, which tells it from the others.
            error = self.target.error(start.system)
            if not np.isclose(error, tried, rtol=self.tol, atol=0).any():
                tried.append(error)
                with suppress(ModelError, PassivationError):
                    self._start_from(start)
        if not self.candidates:
            raise PassivationError("No start could be made passive. Pass one as start, or try another order.")
        ranked = sorted(self.candidates[given_count:], key=lambda candidate: candidate.error)
        for candidate in self.candidates[:given_count] + ranked[:EXPLORED_STARTS]:
            self._advance(candidate, EXPLORING_STEPS)
        self._advance(self.best, MOST_STEPS)

    def retarget(self, target: Target) -> None:
        """Go on from the best model against a more accurate target."""
        best = self.best
        self.target = target
        self.candidates = [Candidate(best.model, best.X, target.error(best.model.system))]
        self._advance(self.best, MOST_STEPS)

    def made_passive(self, model: Reduced, monitor: Monitor) -> tuple[Reduced, Array]:
        """The nearest passive model, which is the same object if it is passive, and its storage function."""
        norm = self.target.norm
        matrices = bilinear.to_discrete(*model.matrices) if norm.dt else model.matrices
        given = validated(*matrices, None, norm.dt, model.order)
        if structure := structure_of(given, self.requirements.kind):
            return model, hermitian(structure.E)
        method = Method(START_TOL)
        verified = solve(task_of(given, self.requirements, norm, method), method, monitor).verified
        new = verified.parts.model
        if new is not given:
            matrices = new.A, new.B, new.C, new.D
            model = Reduced.of(*(bilinear.from_discrete(*matrices) if norm.dt else matrices))
        return model, verified.parts.storage(storage(verified.check)[0])

    def _start_from(self, start: Reduced) -> None:
        model, X = self.made_passive(start, self.monitor.inner())
        if (model.poles.real < -DEFAULT_TOL * np.abs(model.poles)).all():
            self.candidates.append(Candidate(model, X, self.target.error(model.system)))
            self.monitor.record("start", self.candidates[-1].error)

    def _advance(self, candidate: Candidate, count: int) -> None:
        if not self.monitor.interrupted:
            candidate.steps = candidate.steps or self._descent(candidate)
            for _ in islice(candidate.steps, count):
                if self.monitor.interrupted:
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
        for point in descend(first, self.target):
            if point.error < candidate.error:
                candidate.model = point.factor.model
                candidate.X = np.eye(point.factor.order)
                candidate.error = point.error
            errors.append(point.error)
            self.monitor.record("descent", point.error)
            if len(errors) > PATIENCE and errors[-PATIENCE - 1] < (1 + self.tol) * point.error:
                break
            yield
        candidate.converged = True
