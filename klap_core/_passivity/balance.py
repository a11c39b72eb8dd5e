"""A model scaled so that its poles, its gain and its states are all of order one."""

from dataclasses import dataclass

import numpy as np

from .._equations.arrays import Array
from .._equations.dynamics import System
from .._equations.frequencies import span
from .._equations.lyapunov import Lyapunov
from .._equations.tolerances import SAFE_CONDITION
from .kinds import Kind

# A mode that is all but unreachable or unseen is scaled as if it had this share of a full coupling.
WEAKEST_COUPLING = 1 / SAFE_CONDITION


@dataclass(frozen=True)
class Balanced:
    """An immittance model whose G + G* at s is Φ(rate · s)/gain, in the states `states` · x."""

    A: Array
    B: Array
    C: Array
    D: Array
    kind: Kind
    rate: float
    gain: float
    states: Array

    def shifted(self, level: float) -> Array:
        """The D for which G + G* is lower by `level`, in the model's own units."""
        return self.D - level / self.gain / 2 * np.eye(len(self.D))

    def unscaled(self, X: Array) -> Array:
        """A storage function of this model, for the model that it was made from."""
        return X * np.outer(self.states, self.states) * (self.gain / self.rate)


def balanced(system: System, kind: Kind, gain: float) -> Balanced:
    """Each state is scaled to be as controllable as it is observable, which no change of units affects."""
    dynamics = system.dynamics
    rate = float(np.sqrt(np.prod(span(dynamics.poles))))
    lyapunov = Lyapunov(dynamics)
    b = np.sqrt(lyapunov.energies(dynamics.B) / rate)
    c = np.sqrt(lyapunov.energies(system.C.T, transposed=True) * rate) / gain
    strongest = np.argmax(b * c) if (b * c).any() else None
    overall = 1.0 if strongest is None else np.sqrt(c[strongest] / b[strongest])
    b = b * overall
    c = c / overall
    size = np.maximum(np.sqrt(b * c), WEAKEST_COUPLING)
    larger = np.where(b + c > 0, np.maximum(b, c), size)
    states = overall * (size / larger) ** np.where(b >= c, 1, -1)
    B, C, D = kind.as_immittance(
        dynamics.B * states[:, None] / rate, system.C / states / gain, system.D / gain
    )
    return Balanced(dynamics.A * (states[:, None] / states) / rate, B, C, D, kind, rate, gain, states)
