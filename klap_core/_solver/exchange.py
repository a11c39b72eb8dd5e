"""Where a model is not passive, and which of those frequencies the optimiser should take up."""

from dataclasses import dataclass

import numpy as np

from .._equations.arrays import Array, largest
from .._equations.dynamics import System
from .._equations.tolerances import SIGN_TOL
from .._passivity import sweep
from .._passivity.check import PARABOLIC_STEPS, local_gain
from .problem import Problem, Violations

# A frequency need not sit exactly on a minimum, so two parabolic steps are enough while there are violations.
ROUGH_STEPS = 2
# Across a wide violation, every so many points of the grid are taken up.
THINNING = 6
# A frequency adds nothing if one next to it that is taken up already has this share of its violation.
KNOWN_SHARE = 0.9


@dataclass(frozen=True)
class Sweep:
    omega: Array
    response: Array
    violations: Violations
    wanted: Array  # the frequencies to take up


def swept(problem: Problem, system: System, own: Array) -> Sweep:
    """`own` are the optimiser's frequencies. New dips open between them, too close for the grid to tell."""
    own = np.sort(own)
    omega = np.unique(np.r_[problem.grid.omega, own, (own[1:] + own[:-1]) / 2])
    response = system.at(1j * omega)
    values = problem.kind.slack(response)
    peak = max(largest(response), largest(system.D))
    dips = _dips(problem, system, omega, values, peak)
    is_negative = values < problem.fixed_slack - SIGN_TOL * problem.kind.scale(peak)
    across = np.flatnonzero(is_negative & ~np.isin(omega, own))[1::THINNING]

    wanted = np.r_[dips.omega, omega[across]]
    slack = np.r_[dips.slack, values[across]]
    at_own = np.r_[values[np.searchsorted(omega, own)], np.inf]
    after = np.searchsorted(own, wanted)
    is_new = np.minimum(at_own[after], at_own[after - 1]) > KNOWN_SHARE * slack
    violations = Violations(np.r_[dips.omega, omega[is_negative]], np.r_[dips.slack, values[is_negative]])
    return Sweep(omega, response, violations, wanted[is_new])


def _dips(problem: Problem, system: System, omega: Array, values: Array, peak: float) -> Violations:
    for steps in (ROUGH_STEPS, PARABOLIC_STEPS):
        where, slack = sweep.minima(_slack_of(problem, system), omega, values, problem.fixed_slack, steps)
        deep = slack < problem.fixed_slack - SIGN_TOL * local_gain(system, problem.kind, where, peak)
        if deep.any():
            break
    return Violations(where[deep], slack[deep])


def touching(problem: Problem, system: System) -> Array:
    """The frequencies at which a passive model comes closest to the boundary."""
    slack = _slack_of(problem, system)
    omega = problem.grid.omega
    return sweep.minima(slack, omega, slack(omega), np.inf, PARABOLIC_STEPS, 0.0)[0]


def _slack_of(problem: Problem, system: System) -> sweep.Curve:
    return lambda omega: problem.kind.slack(system.at(1j * omega))
