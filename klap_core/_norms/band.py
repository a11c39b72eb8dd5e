"""The H2 norm over one band."""

from dataclasses import dataclass

import numpy as np

from .._forms.parts.basis import Basis
from .._forms.parts.parts import Parts
from .metric import Norm
from .quadrature import at_frequencies, nodes
from .weight import Weight, require_interval


@dataclass(frozen=True)
class Band(Weight):
    """Frequency-limited H2 norm: the integral of ``‖G - Ĝ‖²/π`` from `low` to `high`, in rad/s.

    D is optimised too, unless `high` is infinite.

    >>> Band(0, 2.0)
    Band(low=0, high=2.0)
    """

    __module__ = "klap_core"

    low: float
    high: float

    def __post_init__(self) -> None:
        require_interval("Band", self.low, self.high)

    def _norm(self, parts: Parts, basis: Basis) -> Norm:
        omega, factors = nodes(basis, np.zeros(0), self.low, self.high)
        held = np.eye(basis.own.B.shape[1]) * (np.isinf(self.high) and not basis.dt)
        return at_frequencies(basis, omega, factors[:, None, None], held)
