"""The functions of frequency that a change of [C D] combines."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._equations import bilinear
from ..._equations.arrays import Array
from ..._equations.dynamics import Dynamics
from ..._equations.lyapunov import gramian


@dataclass(frozen=True)
class Basis:
    """The stable states and the inputs, in the model's own time domain; or one of `copies` of them."""

    own: Dynamics
    dt: float
    copies: int = 1

    @cached_property
    def _image(self) -> tuple[Dynamics, Array | None]:
        if not self.dt:
            return self.own, None
        dynamics, warp = bilinear.to_continuous(self.own.A, self.own.B)
        return Dynamics(dynamics.A, dynamics.B, self.own.copies), warp

    @property
    def dynamics(self) -> Dynamics:
        """The image in continuous time."""
        return self._image[0]

    def continuous(self, output: Array) -> Array:
        """[C D] of the image in continuous time."""
        return output if self._image[1] is None else output @ self._image[1]

    @cached_property
    def folded(self) -> "Basis":
        """One copy of the common poles, if there are any."""
        return self if self.own.copies == 1 else Basis(self.own.unit, self.dt, self.own.copies)

    @cached_property
    def gramian(self) -> Array:
        """The controllability Gramian, which is the same in either time domain."""
        return gramian(self.dynamics)

    def signals(self, omega: Array) -> Array:
        """[x; u] per unit input, as [row, frequency, input], so that the stable part is [C D] · signals."""
        if not self.dt:
            return self.dynamics.signals(1j * omega)
        s = 1j * np.tan(omega * self.dt / 2)
        signals = self.dynamics.signals(s)
        signals[: len(self.own.A)] *= ((1 - s) / np.sqrt(2))[:, None]
        return signals
