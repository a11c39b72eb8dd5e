"""The unit in which messages and plots give frequencies."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Unit:
    name: str
    radians: float  # rad/s in one of this unit

    def format(self, omega: float) -> str:
        return f"{omega / self.radians:.5g} {self.name}"

    def at(self, omega: float) -> str:
        return "in the high-frequency limit" if math.isinf(omega) else f"at {self.format(omega)}"

    def between(self, low: float, high: float) -> str:
        return (
            f"{self.format(low)} upwards"
            if math.isinf(high)
            else f"{low / self.radians:.5g} to {self.format(high)}"
        )


RADIANS = Unit("rad/s", 1.0)
HERTZ = Unit("Hz", 2 * math.pi)
UNITS = {unit.name: unit for unit in (RADIANS, HERTZ)}


def counted(count: int, noun: str) -> str:
    """Such as "1 sample" or "2 samples"."""
    return f"{count} {noun}{'' if count == 1 else 's'}"
