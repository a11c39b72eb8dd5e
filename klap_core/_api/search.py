"""Follows an optimiser: keeps its best step and bound, decides when to stop, and verifies the answer."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._decomposition.parts import Decomposition
from .._errors import ModelError, PassivationError
from .._linalg.arrays import Array
from .._linalg.dynamics import System
from .._norms.free_terms import FreeTerms
from .._norms.regularisation import FLOOR_SHARE
from .._passivity.check import Check, check_of
from .._passivity.margin import Tightening
from .._results.results import HistoryRecord
from .._solvers.auto import towards_passivity
from .._solvers.problem import (
    Forces,
    Problem,
    Step,
    Violations,
    interior_point,
    share_needed,
    tolerated_excess,
)
from .options import Options
from .progress import Progress, interruption

# A model that still fails the check goes these multiples of its violation further inside, in turn. The
# later ones are for a check that differs from the optimiser's view by rounding.
OVERSHOOTS = (1, 2, 64, np.inf)
# A floor that takes more than this share of the gap that tol allows is replaced by a lighter one.
HEAVIEST_FLOOR = 2 * FLOOR_SHARE
# One that takes less than this share of what it may only makes the problem stiff, and is replaced too.
LIGHTEST_FLOOR = 0.01
# A lower bound of this many times the model's own norm means that the constraints contradict each other.
INFEASIBLE = 1e5


@dataclass(frozen=True)
class Verified:
    """A changed model, in the caller's coordinates, that has passed the passivity test."""

    change: Array
    parts: Decomposition
    check: Check
    terms: FreeTerms | None = None
    coefficients: Array | None = None

    def moved_terms(self, points: Array) -> Array | float:
        """What the change of the free terms adds to G."""
        if self.terms is None or self.coefficients is None:
            return 0.0
        return self.terms.at(self.terms.residues(self.coefficients) - self.terms.K, points)


class Search:
    """It may follow several problems in turn, which differ in their floors alone."""

    problem: Problem

    def __init__(
        self, parts: Decomposition, tighten: Tightening, options: Options, progress: Progress
    ) -> None:
        self.parts = parts
        self.tighten = tighten
        self.options = options
        self.progress = progress
        self.history: list[HistoryRecord] = []
        self.interrupted = ""
        self.verified: Verified | None = None
        self.forces: Forces | None = None  # those that gave the best bound
        self.best: Array | None = None  # the cheapest change that is thought to be passive

    def follow(self, problem: Problem, steps: Iterator[Step]) -> bool:
        """Take steps. True once the search is over, and False once the floor proves to be the wrong size."""
        self.problem = problem
        self.bound = self._first_bound = 0.0
        self._last = Step("start", problem.metric.start, False, 0.0)
        if not len(problem.K):
            self.verified = self._only_model()
            return True
        for step in steps:
            self._take(step)
            if self.best is not None and self.measure(self.best)[2] <= self.options["tol"]:
                step = replace(step, change=self.best)
                self.verified = self._verified_best()
                step = replace(step, feasible=self.verified is not None)
            self._record(step)
            if self.verified or self.interrupted:
                break
            if self.is_floor_too_light or (self.best is not None and self._is_held_by_floor(self.best)):
                return False
        return True

    @property
    def expected_error(self) -> float:
        """What the bound so far says of the error; it counts the floor's terms, so it is no proof."""
        metric = self.problem.metric
        allowance = 0.0 if metric.floor is None else metric.floor.allowance
        error = float(np.sqrt(max(metric.least + self.bound**2 - allowance, 0.0)))
        return error if self.best is None else min(error, metric.norm(self.best))

    @property
    def is_floor_too_light(self) -> bool:
        floor = self.problem.metric.floor
        if floor is None or not floor.allowance:
            return False
        affordable = FLOOR_SHARE * tolerated_excess(self.expected_error, self.options["tol"])
        return floor.allowance < LIGHTEST_FLOOR * affordable

    def _is_near_optimum(self, change: Array) -> bool:
        """Whether the change solves the problem with its floor, which may be heavier than tol allows."""
        metric = self.problem.metric
        return metric.cost(change) - metric.least - self.bound**2 <= self.problem.allowed_excess(change)

    def _is_held_by_floor(self, change: Array) -> bool:
        floor = self.problem.metric.floor
        if floor is None:
            return False
        tolerated = tolerated_excess(self.problem.metric.norm(change), self.options["tol"])
        return floor.allowance > HEAVIEST_FLOOR * tolerated and self._is_near_optimum(change)

    def measure(self, change: Array) -> tuple[float, float, float]:
        """(error, lower bound, gap)."""
        metric = self.problem.metric
        error = metric.norm(change)
        lower = min(metric.lower_bound(change, self.bound), error)
        return error, lower, 1 - lower / error if error else 0.0

    def _take(self, step: Step) -> None:
        """Keep the step's bound, and its model or a passive one next to it if that is the best so far."""
        if step.forces is not None and step.bound >= self.bound:
            self.forces = step.forces
        self.bound = max(self.bound, step.bound)
        self._first_bound = self._first_bound or step.bound
        if self._kept and self.bound > INFEASIBLE * (self._first_bound + self.problem.size):
            raise self._no_model()
        if step.feasible:
            self._offer(step.change)
            return
        self._last = step
        if step.violations is not None and self._is_near_optimum(step.change):
            self._offer(self._pulled_inside(step.change, step.violations))

    def _offer(self, change: Array | None) -> None:
        cost = self.problem.metric.cost
        if change is not None and (self.best is None or cost(change) <= cost(self.best)):
            self.best = change

    def _record(self, step: Step) -> None:
        error, lower, _ = self.measure(step.change)
        record = HistoryRecord(len(self.history) + 1, step.stage, error, lower, step.feasible)
        self.history.append(record)
        self.progress.show(f"{step.stage}, error {error:.5g}, bound {lower:.5g}", steps=1)
        self.interrupted = interruption(record, self.options, self.problem.deadline)

    def _verified_best(self) -> Verified | None:
        """The best change, or one a little further inside if that also closes the gap."""
        change = self.best
        self.best = None
        for overshoot in OVERSHOOTS[:2]:
            if change is None or self.measure(change)[2] > self.options["tol"]:
                self._offer(change)
                break
            outcome = self._verify(change)
            if isinstance(outcome, Verified):
                return outcome
            self.problem.grid.add(outcome.omega)
            self._last = Step("start", change, False, 0.0, outcome)
            change = self._pulled_inside(change, outcome, overshoot)
        return None

    def _verify(self, change: Array) -> Verified | Violations:
        """The model if it is passive with its margin; else where it is not."""
        self.progress.show("verifying")
        measure = self.problem.metric.norm
        coefficients = measure.coefficients(change)
        parts = self.parts.changed(change)
        if measure.terms is not None:
            parts = measure.terms.applied(parts, coefficients)
        check = check_of(parts, self.problem.kind, omega=self.problem.grid.omega)
        minima = self.tighten.minima(check)
        if minima.passive:
            return Verified(change, parts, check, measure.terms, coefficients)
        return Violations(minima.omega[minima.violating], minima.slack[minima.violating])

    @cached_property
    def _inside(self) -> System | None:
        return interior_point(self.problem)

    def _pulled_inside(self, change: Array, violations: Violations, overshoot: float = 1.0) -> Array | None:
        if self._inside is None:
            return None
        share = share_needed(self.problem, self._inside, violations)
        share = min(overshoot * share, 1.0) if share else float(np.isinf(overshoot))
        return change + share * (self.problem.change_to(self._inside) - change)

    def nearest_passive(self) -> Verified:
        """For a search that has ended with its gap open: the best passive model within reach."""
        if self._last.violations is not None:
            self._offer(self._pulled_inside(self._last.change, self._last.violations))
        change = self._last.change if self.best is None else self.best
        for overshoot in (*OVERSHOOTS, None):
            outcome = self._verify(change)
            if isinstance(outcome, Verified):
                return outcome
            if overshoot is None:
                break
            self.problem.grid.add(outcome.omega)
            pulled = self._pulled_inside(change, outcome, overshoot)
            change = towards_passivity(self.problem, change) if pulled is None else pulled
        cause = (
            f"There may be none with these poles that meets {self._kept}: try without."
            if self._kept
            else "The realisation may be too ill-conditioned: balance it or reduce it, and try again."
        )
        raise PassivationError(f"No model was found that could be verified passive. {cause}")

    def _only_model(self) -> Verified:
        """What must be kept leaves no freedom."""
        outcome = self._verify(self.problem.metric.start)
        if isinstance(outcome, Violations):
            raise self._no_model()
        return outcome

    @property
    def _kept(self) -> str:
        """The options that can leave no passive model at all."""
        names = ("preserve_dc", "preserve_feedthrough", "margin")
        return " and ".join(name for name in names if self.options.get(name))

    def _no_model(self) -> ModelError:
        return ModelError(
            f"No passive model with these poles meets {self._kept}, short of an absurd change. "
            "Leave that out, or use more states."
        )
