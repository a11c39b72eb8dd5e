"""How far inside the passive set the methods of multipliers aim: method (16).

Their iterates arrive from outside. So each frequency asks for the slack that a ball around θ needs.
"""

from .._linalg.arrays import Array
from .._passivity.kinds import IMMITTANCE
from .constraints import Constraint

# The clearance may cost this fraction of the gap that tol allows.
GAP_FRACTION = 0.65


class Clearance:
    """The radius of that ball, for the constraint of passivity."""

    def __init__(self, passivity: Constraint) -> None:
        self.passivity = passivity
        self.problem = passivity.face.problem
        self.radius = 0.0
        self._fraction = GAP_FRACTION
        self._least = 0.0
        self._disagreements = 0

    def update(self, theta: Array) -> None:
        """Size it for the present multipliers at this θ, or double it if it was lost in rounding."""
        problem, passivity = self.problem, self.passivity
        if problem.grid.disagreements > self._disagreements:
            self.radius = self._least = 2 * max(self.radius, self._least)
            self._disagreements = problem.grid.disagreements
        # A clearance c adds 2 Σ c ‖Y‖ to ‖θ‖², or half that for G + G*.
        cost = (1 if problem.kind is IMMITTANCE else 2) * passivity.multipliers.sizes @ passivity.rates
        if cost:
            allowed = problem.allowed_excess(problem.metric.change(theta))
            self.radius = max(self._fraction * allowed / cost, self._least)

    def halve(self) -> None:
        """From the next update on."""
        self._fraction /= 2
