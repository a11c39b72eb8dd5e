"""Minima and level crossings of a function of frequency, refined from a grid."""

from collections.abc import Callable

import numpy as np

from .._equations.arrays import Array
from .._equations.tolerances import DEFAULT_TOL

Curve = Callable[[Array], Array]

# This many halvings of a grid interval locate a band's edge to the tolerance of the check.
BISECTIONS = int(np.ceil(-np.log2(DEFAULT_TOL)))
# Points of a bracket that are closer than this share of its width count as one.
SAME_POINT = 1e-6
# A minimum whose sign is all that counts is settled once it can fall by no more than this share.
SETTLED = 0.1


def minima(
    curve: Curve, omega: Array, values: Array, below: float, steps: int, share: float = SETTLED
) -> tuple[Array, Array]:
    """The local minima of the sampled curve that may lie under `below`: where, and how low to this share."""
    padded = np.concatenate([[np.inf], values, [np.inf]])
    index = np.flatnonzero((values <= padded[:-2]) & (values < padded[2:]))
    around = np.clip(index[:, None] + np.array([-1, 0, 1]), 0, len(omega) - 1)
    x = omega[around]
    y = values[around]
    for _ in range(steps):
        # Between its neighbours, a resolved curve cannot fall by more than a few times what it rises.
        fall = 4 * (y.max(axis=1) - y[:, 1])
        promising = y[:, 1] - fall <= below
        x = x[promising]
        y = y[promising]
        if (fall[promising] <= share * np.abs(y[:, 1])).all():
            break
        x, y = _narrow(curve, x, y)
    return x[:, 1], y[:, 1]


def _narrow(curve: Curve, x: Array, y: Array) -> tuple[Array, Array]:
    """Shrink each bracket of three points, by its parabola's vertex and by halving both sides."""
    left = x[:, 1] - x[:, 0]
    right = x[:, 2] - x[:, 1]
    p = right * (y[:, 0] - y[:, 1])
    q = left * (y[:, 2] - y[:, 1])
    share = np.divide(p, p + q, out=np.full_like(p, 0.5), where=p + q > 0)
    vertex = x[:, 1] + (share * right - (1 - share) * left) / 2
    # A vertex that repeats a point would leave the bracket with no width on one side.
    is_end = np.minimum(share, 1 - share) < SAME_POINT
    repeats = is_end | (np.abs(vertex - x[:, 1]) < SAME_POINT * (left + right))
    vertex = np.where(repeats, x[:, 1] + np.where(left > right, -left, right) / 8, vertex)
    new = np.stack([x[:, 1] - left / 2, vertex, x[:, 1] + right / 2], axis=1)
    x = np.hstack([x, new])
    y = np.hstack([y, curve(new.ravel()).reshape(new.shape)])
    rows = np.arange(len(x))[:, None]
    best = y.argmin(axis=1)[:, None]
    offset = x - x[rows, best]
    before = np.where(offset < 0, offset, -np.inf).argmax(axis=1)[:, None]
    after = np.where(offset > 0, offset, np.inf).argmin(axis=1)[:, None]
    before = np.where(offset[rows, before] < 0, before, best)
    after = np.where(offset[rows, after] > 0, after, best)
    keep = np.hstack([before, best, after])
    return x[rows, keep], y[rows, keep]


def crossings(curve: Curve, inside: Array, outside: Array) -> Array:
    """Where the curve changes sign between points at which it is negative and points at which it is not."""
    for _ in range(BISECTIONS):
        middle = (inside + outside) / 2
        negative = curve(middle) < 0
        inside = np.where(negative, middle, inside)
        outside = np.where(negative, outside, middle)
    return np.where(outside == 0, 0.0, (inside + outside) / 2)
