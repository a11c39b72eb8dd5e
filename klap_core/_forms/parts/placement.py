"""On which side of the stability boundary each pole lies.

A pole is on the boundary if rounding the pencil's entries could put it there, and that takes only a small
move. Any other pole lies where the stored pencil has it. If that cannot be computed, the model is refused.
"""

from dataclasses import dataclass

import numpy as np

from ..._equations.arrays import Array, largest
from ..._equations.sensitivity import PoleBounds
from ..._equations.subspaces import groups
from ..._equations.tolerances import DEFAULT_TOL, ERROR_BOUND, HALF_DIGITS, ROUNDING_LIMIT, TRANSFORMED_TOL
from ..._errors import ModelError

# The mean of a ring of poles is off its centre by far less than this share of its radius.
OFF_CENTRE = 1e-3


@dataclass(frozen=True)
class Placement:
    """For each pole."""

    stable: Array
    unstable: Array
    error_bound: Array  # how far from the boundary it may be, and yet count as on it
    radius: Array  # poles off the stable part whose discs of this radius touch are one cluster
    damped: Array  # stable as stored, with a peak that frequencies in double precision can resolve


def growth(poles: Array, discrete: bool) -> Array:
    """The signed distance from the boundary, positive for an unstable pole."""
    return np.abs(poles) - 1 if discrete else np.real(poles)


def needs_refinement(bounds: PoleBounds, discrete: bool) -> bool:
    return bool((bounds.error > HALF_DIGITS * np.abs(growth(bounds.poles, discrete))).any())


def place(bounds: PoleBounds, discrete: bool, rates: Array | tuple[()] = ()) -> Placement:
    """`rates` are frequencies that, like the poles, tell the model's scale."""
    poles = bounds.poles
    distance = growth(poles, discrete)
    size = np.abs(poles)
    radius = np.maximum(bounds.rounding + bounds.error, DEFAULT_TOL * size)
    stable = distance < -radius
    unstable = distance > radius
    damped = distance < -np.maximum(bounds.error, ERROR_BOUND * size)
    if not stable.all():
        clear = np.r_[size[size > radius], np.abs(rates)]
        for members in groups(np.abs(poles[:, None] - poles) <= radius[:, None] + radius):
            if not (stable[members].all() or unstable[members].all()):
                # The origin has no size of its own, so there a move is measured against the next pole.
                scale = max(abs(poles[members].mean()), clear.min() if len(clear) else np.inf)
                side = _side(bounds, members, 1.0 if discrete else scale, discrete)
                stable[members] = side < 0
                unstable[members] = side > 0
    return Placement(stable, unstable, radius, np.maximum(radius, TRANSFORMED_TOL * size), damped)


def _side(bounds: PoleBounds, members: Array, scale: float, discrete: bool) -> Array:
    """-1, 0 or 1 for each pole of a cluster whose discs reach the boundary.

    Rounding splits a multiple pole into a ring and leaves the mean in place, so the mean decides.
    """
    poles = bounds.poles[members]
    mean = poles.mean()
    distance = float(growth(mean, discrete))
    each = growth(poles, discrete)
    by_rounding = max(bounds.backward[members].max(), OFF_CENTRE * largest(poles - mean))
    error_bound = max(min(by_rounding, ROUNDING_LIMIT * scale), DEFAULT_TOL * abs(mean))
    if abs(distance) <= error_bound and largest(poles - mean) <= ROUNDING_LIMIT ** (1 / len(poles)) * scale:
        return np.zeros(len(poles))
    is_ring = abs(distance) > by_rounding and (np.abs(each) > bounds.backward[members]).all()
    if is_ring or (np.abs(each) > bounds.error[members]).all():
        return np.sign(each)
    raise unplaced(complex(mean), discrete)


def unplaced(pole: complex, discrete: bool) -> ModelError:
    return ModelError(
        f"The pole at {'z' if discrete else 's'} = {pole:.6g} cannot be placed: rounding leaves it open "
        "whether it is damped, lossless or unstable, and the verdict depends on that. Add damping, or use a "
        "better conditioned realisation."
    )
