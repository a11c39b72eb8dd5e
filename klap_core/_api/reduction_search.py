"""Makes each start passive, descends from the best of them, and keeps the best model."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .._errors import ModelError, PassivationError
from .._linalg import bilinear
from .._linalg.arrays import Array
from .._linalg.tolerances import DEFAULT_TOL
from .._models.model import validated
from .._passivity.kinds import kind_named
from .._reduction.descent import descend, factor_of, iterate_at
from .._reduction.target import Reduced, Target
from .._results.results import HistoryRecord
from .held import passivated
from .options import Options, ReduceOptions, completed
from .progress import Progress, interruption, remaining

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
    def __init__(
        self, target: Target, holds_D: bool, options: ReduceOptions, deadline: float, progress: Progress
    ) -> None:
        self.target = target
        self.holds_D = holds_D
        self.options = options
        self.deadline = deadline
        self.progress = progress
        self.candidates: list[Candidate] = []
        self.history: list[HistoryRecord] = []
        self.interrupted = ""

    @property
    def best(self) -> Candidate:
        return min(self.candidates, key=lambda candidate: candidate.error)

    def run(self, given: Reduced | None, starts: Iterator[Reduced]) -> None:
        if given is not None:
            self._start_from(given)
        own = len(self.candidates)
        tried: list[float] = []
        while not self.interrupted and (start := next(starts, None)) is not None:
            # On the axis an unstable start has a finite error too, which tells it from the others.
            error = self.target.error(start.system)
            if not np.isclose(error, tried, rtol=self.options["tol"], atol=0).any():
                tried.append(error)
                with suppress(ModelError, PassivationError):
                    self._start_from(start)
        if not self.candidates:
            raise PassivationError("No start could be made passive. Pass one as start, or try another order.")
        ranked = sorted(self.candidates[own:], key=lambda candidate: candidate.error)
        for candidate in self.candidates[:own] + ranked[:EXPLORED_STARTS]:
            self._advance(candidate, EXPLORING_STEPS)
        self._advance(self.best, MOST_STEPS)

    def retarget(self, target: Target) -> None:
        """Go on from the best model against a more accurate target."""
        best = self.best
        self.target = target
        self.candidates = [Candidate(best.model, best.X, target.error(best.model.system))]
        self._advance(self.best, MOST_STEPS)

    def verified(self, model: Reduced, deadline: float = np.inf) -> tuple[Reduced, Array]:
        """The nearest passive model, which is the same object if it is passive, and its storage function."""
        dt = self.target.dt
        matrices = bilinear.to_discrete(*model.matrices) if dt else model.matrices
        options = Options(
            kind=self.options["kind"],
            weight=self.options["weight"],
            preserve_feedthrough=self.holds_D,
            unstable="reflect",
            max_order=model.order,
            progress=False,
            time_limit=remaining(deadline),
        )
        result = passivated(
            validated(*matrices, None, dt, model.order), dt, completed(Options, options)
        ).result
        new = result.A, result.B, result.C, result.D
        if all(map(np.array_equal, matrices, new)):
            return model, result.X
        return Reduced.of(*(bilinear.from_discrete(*new) if dt else new)), result.X

    def _start_from(self, start: Reduced) -> None:
        model, X = self.verified(start, self.deadline)
        if (model.poles.real < -DEFAULT_TOL * np.abs(model.poles)).all():
            self.candidates.append(Candidate(model, X, self.target.error(model.system)))
            self._record("start", self.candidates[-1].error)

    def _advance(self, candidate: Candidate, count: int) -> None:
        if not self.interrupted:
            candidate.steps = candidate.steps or self._descent(candidate)
            for _ in islice(candidate.steps, count):
                if self.interrupted:
                    break

    def _descent(self, candidate: Candidate) -> Iterator[None]:
        """Improves the candidate in place, a step at a time."""
        if not candidate.model.order:
            candidate.converged = True
            return
        kind = kind_named(self.options["kind"])
        first = iterate_at(factor_of(candidate.model, candidate.X, kind, self.holds_D), self.target)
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
            self._record("descent", point.error)
            if len(errors) > PATIENCE and errors[-PATIENCE - 1] < (1 + self.options["tol"]) * point.error:
                break
            yield
        candidate.converged = True

    def _record(self, stage: str, error: float) -> None:
        record = HistoryRecord(len(self.history) + 1, stage, error, 0.0, True)
        self.history.append(record)
        self.progress.show(f"{stage}, error {self.best.error:.5g}", steps=1)
        self.interrupted = interruption(record, self.options, self.deadline)
