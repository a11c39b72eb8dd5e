"""A passive model near one that is not: for a search that was cut short, or that rounding has misled."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._equations.arrays import Array
from .._equations.dynamics import System
from .._passivity.margin import tightening
from .._passivity.verdict import Examination
from .auto import auto
from .problem import Finished, Problem, Step

# The way back may be this share longer than the shortest, which makes it a few steps.
LOOSE_TOL = 0.25
# No margin beyond this share of the gain is asked for, however deep the violation.
WIDEST_MARGIN = 0.1


def restored(problem: Problem, change: Array, system: System, omega: Array, clearance: float) -> Array:
    """Project `system`, the model with this change, loosely onto those whose slack is `clearance` or more.

    `omega` are frequencies at which it is known not to be passive.
    """
    grid = np.union1d(problem.omega, np.minimum(omega, problem.omega[-1]))
    examination = Examination(system, problem.kind, omega=grid)
    tighten = tightening(
        examination,
        min(clearance / (problem.kind.scale(examination.peak) or 1), WIDEST_MARGIN),
        problem.holds_D,
    )
    metric = replace(problem.metric, start=change)
    latest = Step("start", change, False, 0.0)

    def report(step: Step) -> Array:
        nonlocal latest
        latest = step if step.feasible or not latest.feasible else latest
        if step.feasible and step.bound >= (1 - LOOSE_TOL) * metric.length(step.change - change):
            raise Finished
        return np.zeros(0)

    near = replace(problem, system=tighten(system), K=tighten.factor * problem.K, metric=metric)
    with suppress(Finished):
        auto(replace(near, omega=grid, tol=LOOSE_TOL), None, report)
    return latest.change
