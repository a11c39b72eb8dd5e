"""The problem every optimiser sees: the shortest θ for which  [C D] + θ K  is passive."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._equations.arrays import Array
from .._equations.dynamics import System
from .._passivity.kinds import Kind
from .metric import Metric


@dataclass(frozen=True)
class Problem:
    """`system` and K are in continuous time and include the margin; `metric` maps θ to the change."""

    system: System
    K: Array
    kind: Kind
    metric: Metric
    omega: Array  # a grid that resolves the poles
    size: float  # the model's own norm, in the units of θ
    tol: float
    holds_dc: bool

    def at(self, theta: Array) -> System:
        return System(self.system.dynamics, self.system.output + theta @ self.K)

    @property
    def origin(self) -> Array:
        return np.zeros((len(self.system.D), len(self.K)))

    @cached_property
    def holds_D(self) -> bool:
        return not self.K[:, len(self.system.dynamics.A) :].any()

    @cached_property
    def fixed_slack(self) -> float:
        """The rounding-level violation, if any, at the frequencies that θ cannot move."""
        fixed = [self.system.D] * self.holds_D + [*self.system.at(np.zeros(int(self.holds_dc)))]
        return min([0.0] + [float(self.kind.slack(G)) for G in fixed])


@dataclass(frozen=True)
class Step:
    """One iterate."""

    stage: str
    change: Array
    feasible: bool  # passive as far as the optimiser can tell; it is verified before it is returned
    bound: float  # no passive model has a shorter θ


class Finished(Exception):
    """Unwinds the optimiser."""


# An optimiser reports each step. The report raises Finished once the search is over, and otherwise
# returns the frequencies, if any, at which a step that the optimiser took for passive was not.
Report = Callable[[Step], Array]
