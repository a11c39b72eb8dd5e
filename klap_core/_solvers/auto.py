"""The default method: whichever optimiser suits the model, and the other one if that falls short."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from .._linalg.arrays import Array, frobenius, largest, triangular_factor
from .._linalg.tolerances import DEFAULT_TOL
from .lagrangian import LIMIT_TOL, Lagrangian
from .newton import newton, newton_unknowns
from .paper import Coordinates, descend, unmoved
from .problem import Problem, Step

# Up to this many unknowns a Newton step costs no more than a sweep, so Newton goes first. It does so up to
# three times as many if there is a violating frequency for every few of them.
SMALL = 100
UNKNOWNS_PER_FREQUENCY = 3
# Unless the model is within this share of passive: Newton pays steps for each decade, and multipliers do not.
NEAR = 1e-5
# Above this many a Newton step takes over a second, and more rounds of the multipliers are the better buy.
LARGEST = 2500
# Either method needs 5 to 30 steps on a problem that suits it.
FIRST_ROUNDS = 30
NEWTON_STEPS = 80
LAST_ROUNDS = 70
# Up to this many unknowns Newton is cheap enough to take over after half as many rounds.
MEDIUM = 1000
# Under a rank-deficient weight the multipliers outside its range are far larger than ‖θ‖ suggests.
# Newton must start beyond them, by this factor.
DEFICIENT_START = 100
# A model that only has to be passive may be this share further away than the nearest.
LOOSE_TOL = 0.25


def auto(problem: Problem, L0: Array | None) -> Iterator[Step]:
    """The search keeps the best model and the best bound, whichever optimiser they came from."""
    if L0 is not None:
        yield from _descend_from(problem, L0)
    lagrangian = Lagrangian(problem)
    unknowns = newton_unknowns(problem)
    rounds = lagrangian.steps()
    distance = lagrangian.distance()
    crowded = min(UNKNOWNS_PER_FREQUENCY * len(lagrangian.passivity.samples), 3 * SMALL)
    is_small = unknowns <= max(SMALL, crowded) and not (
        np.isfinite(problem.gain_limit) or problem.needs_multipliers
    )
    if not is_small or distance < NEAR * problem.size:
        yield from islice(rounds, FIRST_ROUNDS if unknowns > MEDIUM else FIRST_ROUNDS // 2)
    if unknowns <= LARGEST and distance and not lagrangian.is_limited:
        yield from _newton(problem, max(distance, frobenius(lagrangian.theta)))
    yield from islice(rounds, LAST_ROUNDS)


def _newton(problem: Problem, distance: float) -> Iterator[Step]:
    """Newton's steps. It knows no limit on the gain, so a step beyond that does not count as feasible."""
    missed = len(problem.grid.missed)
    if problem.metric.allowance:
        distance *= DEFICIENT_START
    for step in islice(newton(problem, distance), NEWTON_STEPS):
        if step.feasible and np.isfinite(problem.gain_limit):
            G = problem.changed(step.change).at(1j * problem.grid.omega)
            step = replace(
                step,
                feasible=largest(np.linalg.norm(G, 2, axis=(1, 2))) < (1 + LIMIT_TOL) * problem.gain_limit,
            )
        yield step
        if len(problem.grid.missed) > missed:
            return  # it is as near as it can tell; the multipliers see the model in the check's own terms


def _descend_from(problem: Problem, L0: Array) -> Iterator[Step]:
    """The paper's L-BFGS from the caller's start, in coordinates that make the norm Euclidean."""
    klap = unmoved(problem)
    n = len(L0)
    R = triangular_factor(problem.metric.factor[:n].T).T
    if n and problem.kind.slack(klap.system.D) >= -DEFAULT_TOL * frobenius(
        klap.system.D
    ):  # else there is no M
        yield from descend(problem, klap, L0, "start", Coordinates(np.linalg.inv(R.T), R.T))


def towards_passivity(problem: Problem, change: Array) -> Array:
    """A passive change near this one, by a loose projection; for when no line leads to a passive model."""
    metric = replace(problem.metric, start=change)
    near = replace(problem, metric=metric, tol=LOOSE_TOL, deadline=np.inf)
    steps = auto(replace(near, gain_limit=np.inf), None)
    return next((metric.admissible(step.change) for step in steps if step.feasible), change)
