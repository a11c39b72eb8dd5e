"""The map z = (1 + s)/(1 - s) between discrete and continuous time.

With the factors of √2 used here it keeps the state's storage function and its Gramian.
"""

import numpy as np

from .._errors import ModelError
from .arrays import Array
from .dynamics import Dynamics


def to_continuous(A: Array, B: Array) -> tuple[Dynamics, Array]:
    """The continuous dynamics of a quasi-triangular discrete (A, B), and Q with [C D] Q its output."""
    n, m = B.shape
    inverse = np.linalg.inv(A + np.eye(n))
    image = np.triu((A - np.eye(n)) @ inverse)
    # The 2 × 2 blocks keep their standard shape exactly, since the map is a function of A.
    first = np.flatnonzero(np.diag(A, -1))
    image[first + 1, first + 1] = image[first, first]
    image[first + 1, first] = image[first, first + 1] * (A[first + 1, first] / A[first, first + 1])
    Q = np.block([[np.sqrt(2) * inverse, -inverse @ B], [np.zeros((m, n)), np.eye(m)]])
    return Dynamics(image, np.sqrt(2) * inverse @ B), Q


def to_discrete(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """The discrete model with the same values at z as the continuous one has at s."""
    inverse = np.linalg.inv(np.eye(len(A)) - A)
    return (
        2 * inverse - np.eye(len(A)),
        np.sqrt(2) * inverse @ B,
        np.sqrt(2) * C @ inverse,
        D + C @ inverse @ B,
    )


def from_discrete(A: Array, B: Array, C: Array, D: Array) -> tuple[Array, Array, Array, Array]:
    """The inverse of `to_discrete`."""
    A, B, C, D = to_discrete(-A, B, -C, D)
    return -A, B, -C, D


def warped_band(low: float, high: float, dt: float) -> tuple[float, float]:
    """The band of the image in continuous time, in which the Nyquist frequency is infinite."""
    if not dt:
        return float(low), float(high)
    if low * dt >= np.pi:
        raise ModelError(f"The band starts above the Nyquist frequency, {np.pi / dt:.6g} rad/s.")
    return float(np.tan(low * dt / 2)), float(np.tan(high * dt / 2)) if high * dt < np.pi else np.inf
