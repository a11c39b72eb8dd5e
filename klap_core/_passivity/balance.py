"""A model scaled so that its poles, its gain and its states are all of order one."""

from dataclasses import dataclass

import numpy as np

from .._equations.arrays import Array, norm
from .._equations.dynamics import System
from .._equations.frequencies import span
from .kinds import Kind

# A mode that is all but unreachable or unseen is scaled as if it had this share of a full coupling.
WEAKEST_COUPLING = 1e-4


@dataclass(frozen=True)
class Balanced:
    """An immittance model whose G + G* at s is Φ(rate · s)/gain, in the states `states` · x."""

    A: Array
    B: Array
    C: Array
    D: Array
    rate: float
    gain: float
    states: Array

    def shifted(self, level: float) -> Array:
        """The D for which G + G* is lower by `level`, in the model's own units."""
        return self.D - level / self.gain / 2 * np.eye(len(self.D))

    def unscaled(self, X: Array) -> Array:
        """A storage function of this model, for the model that it was made from."""
        return X * self.states * self.states[:, None] * (self.gain / self.rate)


def balanced(system: System, kind: Kind, gain: float) -> Balanced:
    dynamics = system.dynamics
    rate = float(np.sqrt(np.prod(span(dynamics.poles))))
    B, C = dynamics.B / rate, system.C / gain
    overall = np.sqrt(norm(C) / norm(B)) if B.any() and C.any() else 1.0

    def by_block(squares: Array) -> Array:
        return np.sqrt(np.bincount(dynamics.blocks, squares))[dynamics.blocks]

    b, c = by_block(np.sum(B**2, axis=1)) * overall, by_block(np.sum(C**2, axis=0)) / overall
    weakest = WEAKEST_COUPLING * np.sqrt(by_block(dynamics.poles.real**2) / rate)
    size = np.maximum(np.sqrt(b * c), weakest)
    b, c = np.where(b + c > 0, b, size), np.where(b + c > 0, c, size)
    states = overall * (size / np.maximum(b, c)) ** np.where(b >= c, 1, -1)
    B, C, D = kind.as_immittance(B * states[:, None], C / states, system.D / gain)
    return Balanced(dynamics.A / rate, B, C, D, rate, gain, states)
