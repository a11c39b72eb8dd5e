"""A passive model near one that is not, on the line to a strictly passive one.

The slack is concave along that line, so the violations tell in closed form how far to go.
"""

import numpy as np

from .._equations.arrays import Array, hermitian, largest
from .._equations.dynamics import System, replicated
from .._equations.tolerances import DEFAULT_TOL
from .._passivity.kinds import IMMITTANCE
from .._passivity.margin import reference, reference_without_dc
from .problem import Problem, Violations

# The step is this factor longer than the known violations ask, for the worse ones next to them.
OVERSHOOT = 1.1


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
