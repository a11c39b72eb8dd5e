"""The default method: whichever optimiser suits the model, and the other one if that falls short."""

from itertools import islice

import numpy as np

from .._equations.arrays import Array, norm
from .._passivity.verdict import DEFAULT_TOL
from . import newton, paper
from .cutting import CuttingPlanes
from .problem import Problem, Report

# Up to this many unknowns a Newton step costs no more than a sweep, so Newton goes first.
SMALL = 100
# Unless the model is within this share of passive: Newton pays steps for each decade, and planes do not.
NEAR = 1e-5
# Above this many, the Newton matrix and its parts would take more than about 3 GB.
LARGEST = 6000
# The planes' projection costs as much as Newton's method once there are this many for each unknown.
PLANES_PER_UNKNOWN = 0.5
# Either method needs 5 to 30 steps on a problem that suits it.
FIRST_ROUNDS, NEWTON_STEPS, LAST_ROUNDS = 40, 80, 200


def auto(problem: Problem, L0: Array | None, report: Report) -> None:
    if L0 is not None:
        _descend_from(problem, L0, report)
    planes, unknowns = CuttingPlanes(problem), newton.unknowns(problem)
    distance = planes.distance()
    if unknowns <= LARGEST and distance:
        if unknowns > SMALL or distance < NEAR * problem.size:
            planes.run(report, FIRST_ROUNDS, capacity=max(PLANES_PER_UNKNOWN * unknowns, SMALL))
        for step in islice(newton.newton(problem, distance), NEWTON_STEPS):
            if len(report(step)):
                break  # it is as near as it can tell; the planes see the model in the verdict's own terms
    planes.run(report, LAST_ROUNDS)


def _descend_from(problem: Problem, L0: Array, report: Report) -> None:
    """The paper's L-BFGS from the caller's start, in coordinates that make the norm Euclidean."""
    klap, n = paper.unmoved(problem), len(L0)
    floor = 0 if problem.metric.floor is None else problem.metric.floor[:n, :n]
    R = np.linalg.cholesky(klap.P + floor)
    if n and problem.kind.slack(klap.system.D) >= -DEFAULT_TOL * norm(klap.system.D):  # else there is no M
        paper.descend(problem, klap, L0, "start", paper.Coordinates(np.linalg.inv(R.T), R.T), report)
