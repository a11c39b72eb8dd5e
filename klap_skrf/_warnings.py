"""Warnings about a fit's data and its weight."""

import math
from typing import Any

import numpy as np

from klap_core import Band, Samples
from klap_core.adapters import warn

# Data that were written to a file and converted miss passivity by less than this share through rounding.
DATA_TOL = 1e-9


def warn_of_hertz(weight: object, omega: Any) -> None:
    if not isinstance(weight, Band | Samples):
        return
    top = weight.high if isinstance(weight, Band) else weight.omega.max()
    if top < omega.min() or math.isclose(2 * math.pi * top, omega.max(), rel_tol=1e-3):
        warn(
            f"The weight ends at {_hertz(top)}, but the data reach {_hertz(omega.max())}. "
            "Weights take rad/s: multiply frequencies in Hz by 2π."
        )


def warn_of_active_data(omega: Any, data: Any, kind: str) -> None:
    if kind == "scattering":
        what = "the largest singular value exceeds 1"
        depth = np.linalg.norm(data, 2, axis=(1, 2)) - 1
        scale = 1.0
    else:
        what = "G + G* has an eigenvalue below 0"
        depth = -np.linalg.eigvalsh(data + data.conj().swapaxes(1, 2))[:, 0]
        scale = np.abs(data).max()
    if count := np.count_nonzero(depth > DATA_TOL * scale):
        warn(
            f"The data themselves are not passive at {count} of {len(omega)} samples: {what} by up to "
            f"{depth.max():.3g}, at {_hertz(omega[depth.argmax()])}. No passive model can match them there."
        )


def _hertz(omega: float) -> str:
    return f"{omega / (2 * math.pi):.5g} Hz"
