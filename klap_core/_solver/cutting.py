"""The cutting-plane method: project onto the planes so far, and add planes where that is not passive."""

import numpy as np

from .._equations.arrays import Array, largest, norm
from .._equations.dynamics import System
from .._passivity import sweep, verdict
from .planes import Planes
from .problem import Problem, Report, Step

# Iterates aim this far inside the verdict's tolerance, to leave the rest of it for mapping back.
AIM = verdict.DEFAULT_TOL / 10
# A plane need not sit exactly on a minimum, so two parabolic steps are enough while there are violations.
REFINEMENTS = 2
# The projection is solved this much more accurately than the gap that is asked for.
PROJECTION_SHARE = 0.05
# After this many passive iterates that did not end the search, rounding is what keeps the gap open.
MOST_ARRIVALS = 6
# A clearance that proves too small is raised by this factor.
RADIUS_GROWTH = 4
# The first projection only has to show which planes matter.
FIRST_EXCESS = 1e-2
# Projecting onto up to this many planes takes a few milliseconds.
FEW_PLANES = 200


def violations(problem: Problem, system: System, omega: Array) -> Array:
    """Frequencies at which to cut: the dips below zero, and some points across the wide ones."""
    response = system.at(1j * omega)
    peak, values = max(largest(response), largest(system.D)), problem.kind.slack(response)
    for steps in (REFINEMENTS, verdict.REFINEMENTS):
        where, depth = sweep.minima(
            lambda w: problem.kind.slack(system.at(1j * w)), omega, values, problem.fixed_slack, steps
        )
        where = where[
            depth < problem.fixed_slack - AIM * verdict.local_gain(system, problem.kind, where, peak)
        ]
        if len(where):
            break
    return np.concatenate([where, omega[values < problem.fixed_slack - AIM * problem.kind.scale(peak)][1::3]])


class CuttingPlanes:
    """Closes on the optimum from outside, aiming just inside it so as to arrive. It can be resumed."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.planes, self.omega = problem, Planes(problem), problem.omega
        self.planes.add(problem.system, violations(problem, problem.system, self.omega))
        self.radius, self.least_radius, self.excess = 0.0, 0.0, FIRST_EXCESS

    def distance(self) -> float:
        """A rough guess at the optimal ‖θ‖: twice the distance to the first planes, or to the farthest."""
        if len(self.planes) > FEW_PLANES:
            return -2 * float(self.planes.table["offset"].min())
        return 2 * norm(self.planes.project(0.0, FIRST_EXCESS)[0])

    def run(self, report: Report, rounds: int, capacity: float = np.inf) -> None:
        """Until the rounds are used up, or there are more planes than `capacity`."""
        problem, planes, arrivals = self.problem, self.planes, 0
        for _ in range(rounds):
            if len(planes) > capacity or arrivals == MOST_ARRIVALS:
                return
            theta, bound = planes.project(max(self.radius, self.least_radius), PROJECTION_SHARE * self.excess)
            system, change = problem.at(theta), problem.metric.change(theta)
            # New dips open between the planes, too close to them for the pole grid to tell apart.
            cuts = violations(problem, system, np.union1d(self.omega, planes.between()))
            missed = report(Step("cutting planes", change, not len(cuts), bound))
            arrivals += not len(cuts)
            self.omega = np.union1d(self.omega, missed)
            planes.prune()
            if pressure := planes.table["weight"] @ planes.table["room"]:
                # The excess of ‖θ‖² that tol allows. A radius r adds 2·r·pressure: spend half of it on that.
                self.excess = 2 * problem.tol * min(1, (problem.metric.norm(change) / norm(theta)) ** 2)
                self.radius = self.excess * norm(theta) ** 2 / (4 * pressure) / 2 ** max(arrivals - 1, 0)
            missed = np.minimum(missed, problem.omega[-1])
            planes.add(system, np.concatenate([cuts, missed]))
            if len(missed) and (problem.kind.slack(system.at(1j * missed)) > 0).any():
                # The verdict sees a violation that we do not, so the clearance is lost in rounding.
                self.least_radius = RADIUS_GROWTH * max(self.radius, self.least_radius)


def bound_near(problem: Problem, system: System) -> float:
    """The lower bound from planes where a passive model comes closest to the boundary."""

    def slack(w: Array) -> Array:
        return problem.kind.slack(system.at(1j * w))

    touching = sweep.minima(slack, problem.omega, slack(problem.omega), np.inf, verdict.REFINEMENTS)[0]
    planes = Planes(problem)
    planes.add(system, np.concatenate([touching, violations(problem, problem.system, problem.omega)]))
    return planes.project(0.0, PROJECTION_SHARE * problem.tol)[1]
