"""The unit in which messages and plots give frequencies."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Unit:
    name: str
    radians: float  # rad/s in one of this unit

    def format(self, omega: float) -> str:
        return f"{omega / self.radians:.5g} {self.name}"


RADIANS, HERTZ = Unit("rad/s", 1.0), Unit("Hz", 2 * math.pi)
UNITS = {unit.name: unit for unit in (RADIANS, HERTZ)}
