"""The problem every optimiser sees: the shortest θ for which  [C D] + θ K  is passive.

A passive model near one that is not, on the line to a strictly passive one.

The slack is concave along that line, so the violations tell in closed form how far to go.
"""

import time
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._linalg.arrays import Array, hermitian, largest
from .._linalg.dynamics import Dynamics, System, fold, replicated, unfold
from .._linalg.tolerances import DEFAULT_TOL
from .._norms.metric import Metric
from .._passivity.kinds import IMMITTANCE, Kind
from .._passivity.margin import reference, reference_without_dc

# A problem whose floor is too heavy for tol is only a stage, and is solved to this share of its cost.
ROUGH_TOL = 0.05
# The step is this factor longer than the known violations ask, for the worse ones next to them.
OVERSHOOT = 1.1


def tolerated_excess(error: float, tol: float) -> float:
    """By how much a squared error may exceed the least, to first order, for a gap of tol."""
    return 2 * tol * error**2


@dataclass
class Grid:
    """Frequencies that resolve the poles, and those at which a check has since found a violation."""

    omega: Array
    missed: Array = field(default_factory=lambda: np.zeros(0))

    def add(self, omega: Array) -> None:
        self.missed = np.r_[self.missed, np.minimum(omega, self.omega[-1])]
        self.omega = np.union1d(self.omega, self.missed)


@dataclass(frozen=True)
class Problem:
    """`system` and K are in continuous time and include the margin; `metric` maps θ to the change.

    For a model with common poles, θ has a row for each entry of G, and K acts on one copy of the poles.
    """

    system: System
    to_system: Array  # takes a folded change to the change in `system`
    kind: Kind
    metric: Metric
    grid: Grid
    size: float  # the model's own norm, in the units of θ
    tol: float
    holds_dc: bool
    held_at: float | None  # the s at which G is held, as a whole or in part, to keep D
    gain_limit: float = np.inf  # the spectral norm that G may not exceed, beyond what passivity asks
    deadline: float = np.inf  # on the clock of time.monotonic
    needs_forces: bool = False  # whether the caller wants the multipliers at each frequency

    @cached_property
    def K(self) -> Array:
        return self.metric.K @ self.to_system

    @property
    def copies(self) -> int:
        return self.metric.norm.copies

    @property
    def dynamics(self) -> Dynamics:
        """The states that K acts on."""
        return self.system.dynamics.unit if self.copies > 1 else self.system.dynamics

    def at(self, theta: Array) -> System:
        return System(
            self.system.dynamics,
            self.system.output + unfold(self.metric.stretch.forward(theta) @ self.K, self.copies),
        )

    def changed(self, change: Array) -> System:
        """The system that goes with a change."""
        move = fold(change - self.metric.start, self.copies) @ self.to_system
        return System(self.system.dynamics, self.system.output + unfold(move, self.copies))

    def change_to(self, system: System) -> Array:
        """The change that goes with a system."""
        move = np.linalg.solve(self.to_system.T, fold(system.output - self.system.output, self.copies).T).T
        return self.metric.start + unfold(move, self.copies)

    def allowed_excess(self, change: Array) -> float:
        """By how much ‖θ‖² may exceed its optimum: what tol allows, or more while the floor is too heavy."""
        metric = self.metric
        loose = 0.0 if metric.floor is None else min(metric.floor.allowance, ROUGH_TOL * metric.cost(change))
        return max(tolerated_excess(metric.norm(change), self.tol), loose)

    @property
    def origin(self) -> Array:
        return np.zeros((len(self.system.D) * self.copies, len(self.K)))

    @property
    def overdue(self) -> bool:
        return time.monotonic() > self.deadline

    @cached_property
    def holds_D(self) -> bool:
        return not self.K[:, len(self.dynamics.A) :].any()

    @cached_property
    def fixed_slack(self) -> float:
        """The rounding-level violation, if any, at the frequencies that θ cannot move."""
        fixed = [self.system.D] * self.holds_D + [*self.system.at(np.zeros(int(self.holds_dc)))]
        return min([0.0] + [float(self.kind.slack(G)) for G in fixed])


@dataclass(frozen=True)
class Violations:
    """Frequencies at which a model is not passive, and its slack there."""

    omega: Array
    slack: Array


@dataclass(frozen=True)
class Forces:
    """The multipliers: at the optimum ‖θ‖²/2 + Σ <Y, G(iω)> is stationary."""

    omega: Array
    Y: Array


@dataclass(frozen=True)
class Step:
    """One iterate."""

    stage: str
    change: Array
    feasible: bool  # passive as far as the optimiser can tell; it is verified before it is returned
    bound: float  # no passive model has a shorter θ
    violations: Violations | None = None  # if it is not feasible, and the optimiser knows where
    forces: Forces | None = None


def interior_point(problem: Problem) -> System | None:
    """A model that keeps what must be kept and is as far inside as that allows; None if we know of none."""
    system = problem.system
    kind = problem.kind
    omega = problem.grid.omega
    m = len(system.D)
    dynamics = problem.dynamics
    peak = kind.scale(max(largest(system.at(1j * omega)), largest(system.D)))
    if problem.holds_dc and problem.held_at is not None:
        return None
    point = 0.0 if problem.holds_dc else problem.held_at
    if point is None:
        constant = np.eye(m) * (peak if kind is IMMITTANCE else 0.0)
    else:
        constant = system.D if np.isinf(point) else system.at(np.array([point]))[0].real
    output = np.hstack([np.zeros_like(system.C), constant])
    if len(dynamics.A) and problem.holds_dc:
        H = replicated(reference_without_dc(dynamics, omega), problem.copies)
        output += (
            peak * H
            if kind is IMMITTANCE
            else -constant @ H * _contraction(System(system.dynamics, H), omega)
        )
    elif len(dynamics.A) and point == np.inf and kind is IMMITTANCE:
        output += peak * replicated(reference(dynamics, omega), problem.copies)
    inside = System(system.dynamics, output)
    least = min(kind.slack(inside.at(1j * omega)).min(), kind.slack(inside.D)) if point is not None else 0.0
    return inside if least >= problem.fixed_slack - DEFAULT_TOL * peak else None


def _contraction(H: System, omega: Array) -> float:
    """An ε with ‖I - εH‖ < 1 for a strictly positive real H: half the largest with H + H* ⪰ ε H*H."""
    G = H.at(1j * omega[omega > 0])
    return max(float(np.linalg.eigvalsh(hermitian(np.linalg.pinv(G))).min()), 0.0)


def share_needed(problem: Problem, inside: System, violations: Violations) -> float:
    """The share of the way to `inside` that ends these violations: method (18)."""
    omega = np.minimum(violations.omega, problem.grid.omega[-1])
    depth = problem.fixed_slack - violations.slack
    spare = np.maximum(problem.kind.slack(inside.at(1j * omega)) - problem.fixed_slack, 0)
    shares = np.divide(depth, depth + spare, out=np.zeros_like(depth), where=depth > 0)
    return min(OVERSHOOT * largest(shares), 1.0)
