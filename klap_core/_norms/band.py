"""The H2 norm over one band."""

from dataclasses import dataclass

import numpy as np

from .._equations.tolerances import HALF_DIGITS
from .quadrature import Resolution, Rule, over_band
from .weight import Weight, require_interval


@dataclass(frozen=True)
class Band(Weight):
    """Frequency-limited H2 norm: the integral of ``‖G - Ĝ‖²/π`` from `low` to `high`, in rad/s.

    D is optimised too, unless `high` is infinite.

    >>> Band(0, 2.0)
    Band(low=0, high=2.0)
    """

    __module__ = "klap_core"

    low: float
    high: float

    def __post_init__(self) -> None:
        require_interval("Band", self.low, self.high)

    def _rule(self, resolution: Resolution) -> Rule:
        undamped = np.array(resolution.undamped)
        poles = 1j * (np.tan(undamped * resolution.dt / 2) if resolution.dt else undamped)
        return over_band(resolution.with_poles(poles, False), self.low, self.high)

    def _is_finite_at(self, frequency: float, dt: float) -> bool:
        return not self.low <= frequency * (1 + HALF_DIGITS) <= self.high * (1 + 2 * HALF_DIGITS)
