"""The warning about a weight that seems to be in Hz."""

import math
from typing import Any

from klap_core import Band, Samples
from klap_core.adapters import warn


def warn_of_hertz(weight: object, omega: Any) -> None:
    if not isinstance(weight, Band | Samples):
        return
    top = weight.high if isinstance(weight, Band) else weight.omega.max()
    if top < omega.min() or math.isclose(2 * math.pi * top, omega.max(), rel_tol=1e-3):
        warn(
            f"The weight ends at {_hertz(top)}, but the data reach {_hertz(omega.max())}. "
            "Weights take rad/s: multiply frequencies in Hz by 2π."
        )


def _hertz(omega: float) -> str:
    return f"{omega / (2 * math.pi):.5g} Hz"
