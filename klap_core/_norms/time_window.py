"""The H2 norm over a stretch of time."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array, hermitian
from .._equations.tolerances import TRANSFORMED_TOL
from .._forms.parts.basis import Basis
from .._forms.parts.parts import Parts
from .h2 import from_gramian
from .norm import Norm
from .weight import Weight, require_interval


@dataclass(frozen=True)
class TimeWindow(Weight):
    """Time-limited H2 norm: the energy of the change in the impulse response from `start` to `stop`.

    In continuous time D is held. In discrete time the window has the samples with ``start ≤ k·dt ≤ stop``,
    and D is optimised if sample 0 is among them.
    """

    __module__ = "klap_core"

    start: float
    stop: float

    def __post_init__(self) -> None:
        require_interval("TimeWindow", self.start, self.stop)

    def _norm(self, parts: Parts, basis: Basis) -> Norm:
        """P(start) - P(stop), where P(t) is the Gramian of what is left of the impulse response after t."""
        A = basis.own.A
        P = basis.gramian
        dt = basis.dt

        def after(flow: Array) -> Array:
            return flow @ P @ flow.T

        if not dt:
            # Once the slowest pole has decayed below the smallest double, nothing is left.
            horizon = 800 / np.abs(basis.dynamics.poles.real).min(initial=np.inf)
            first, last = (after(la.expm(A * t)) if t < horizon else 0 * P for t in (self.start, self.stop))
            return from_gramian(basis, hermitian(first - last), moves_D=False)
        start = np.ceil(self.start / dt - TRANSFORMED_TOL)
        stop = np.floor(self.stop / dt + TRANSFORMED_TOL)
        first, last = (
            after(np.linalg.matrix_power(A, int(k))) if np.isfinite(k) else 0 * P
            for k in (max(start - 1, 0), stop)
        )
        return from_gramian(basis, hermitian(first - last), moves_D=start == 0)
