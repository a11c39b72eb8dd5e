"""Follows an optimiser: keeps its best step and bound, decides when to stop, and verifies the answer."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._equations.arrays import Array, largest
from .._errors import ModelError, PassivationError
from .._interface.options import Settings
from .._interface.result import HistoryRecord
from .._normal.parts import Parts
from .._passivity.margin import Tightening
from .._passivity.verdict import Examination
from .._solver.problem import Finished, Problem, Report, Step
from .._solver.restore import restored
from .progress import Progress

# A model that fails the verdict is brought back inside, by these multiples of its violation in turn. The
# later ones are for a verdict that differs from the optimiser's view by rounding.
CAUTIONS = (0, 2, 8, 64, 512)
# A lower bound of this many times the model's own norm means that the constraints contradict each other.
UNREACHABLE = 1e5


@dataclass(frozen=True)
class Verified:
    """A changed model, in the caller's coordinates, that has passed the passivity test."""

    change: Array
    parts: Parts
    examination: Examination


@dataclass
class Search:
    parts: Parts
    problem: Problem
    tighten: Tightening
    settings: Settings
    symmetrise: Callable[[Array], Array]
    progress: Progress
    history: list[HistoryRecord]
    bound: float = 0.0
    interrupted: str = ""
    _first_bound: float = 0.0
    _best: Step | None = None
    _verified: Verified | None = None

    def run(self, optimiser: Callable[[Report], None]) -> Verified:
        if not len(self.problem.K) and not self._verify(self.problem.metric.start)[0]:
            raise self._no_model()
        with suppress(Finished):
            optimiser(self._report)
        return self._verified or self._restored(
            self._best.change if self._best else self.problem.metric.start
        )

    def measure(self, change: Array) -> tuple[float, float, float]:
        """(error, lower bound, gap)."""
        metric = self.problem.metric
        error = metric.norm(change)
        lower = min(metric.lower_bound(change, self.bound), error)
        return error, lower, 1 - lower / error if error else 0.0

    def _cost(self, change: Array) -> float:
        return self.problem.metric.norm(change) ** 2 + self.problem.metric.penalty(change)

    def _report(self, step: Step) -> Array:
        settings, missed = self.settings, np.zeros(0)
        self.bound = max(self.bound, step.bound)
        self._first_bound = self._first_bound or step.bound
        if self._kept and self.bound > UNREACHABLE * (self._first_bound + self.problem.size):
            raise self._no_model()
        step = replace(step, change=self.symmetrise(step.change))
        best = self._best
        if not (best and best.feasible) or (
            step.feasible and self._cost(step.change) <= self._cost(best.change)
        ):
            self._best = best = step
        # A better bound can also close the gap of an earlier step, which then takes this one's place.
        if best.feasible and self.measure(best.change)[2] <= settings.tol:
            self.progress.show("verifying")
            self._verified, missed, _ = self._verify(best.change)
            self._best = replace(best, feasible=self._verified is not None)
            step = replace(self._best, stage=step.stage)

        error, lower, _ = self.measure(step.change)
        record = HistoryRecord(len(self.history) + 1, step.stage, error, lower, step.feasible)
        self.history.append(record)
        self.progress.show(f"{step.stage}, error {error:.5g}, bound {lower:.5g}", steps=1)
        if settings.callback and settings.callback(record):
            self.interrupted = "the callback asked to stop"
        elif len(self.history) == settings.maxiter:
            self.interrupted = f"maxiter={settings.maxiter} was reached"
        if self._verified or self.interrupted:
            raise Finished
        return missed

    def _verify(self, change: Array) -> tuple[Verified | None, Array, Array]:
        """The model if it is passive with its margin; else where it is not, and by how much."""
        parts, kind = self.parts.changed(change), self.problem.kind
        examination = parts.examine(kind, omega=self.problem.omega)
        dips = self.tighten.dips(examination)
        verified = Verified(change, parts, examination) if dips.passive else None
        return verified, dips.omega[dips.violating], dips.slack[dips.violating]

    def _restored(self, change: Array) -> Verified:
        """The step itself if it is passive, and else a passive model close to it."""
        self.progress.show("verifying")
        for caution in (*CAUTIONS, None):
            verified, omega, depth = self._verify(change)
            if verified:
                return verified
            if caution is not None:
                system = self.tighten(self.parts.changed(change).system)
                change = self.symmetrise(
                    restored(self.problem, change, system, omega, caution * largest(depth))
                )
        cause = (
            f"There may be none with these poles that meets {self._kept}: try without."
            if self._kept
            else "The realisation may be too ill-conditioned: balance it or reduce it, and try again."
        )
        raise PassivationError(f"No model was found that could be verified passive. {cause}")

    @property
    def _kept(self) -> str:
        """The options that can leave no passive model at all."""
        names = ("preserve_dc", "preserve_feedthrough", "margin")
        return " and ".join(name for name in names if getattr(self.settings, name))

    def _no_model(self) -> ModelError:
        return ModelError(
            f"No passive model with these poles meets {self._kept}, short of an absurd change. "
            "Leave that out, or use more states."
        )
