"""The distance at given frequencies, to the model itself or to data."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from .._equations.arrays import Array, nonzero, norm
from .._errors import ModelError
from .._forms.parts.basis import Basis
from .._forms.validation import as_array
from .quadrature import Resolution, Rule
from .weight import Weight, freeze, real_array


@dataclass(frozen=True, eq=False, init=False)
class Samples(Weight):
    """RMS distance at the frequencies `omega`, in rad/s: ``sqrt(mean((weights · ‖Ĝ - values‖_F)²))``.

    `values` has shape (frequency, port, port), or is flat for one port. Without it the distance is to the
    model's own response. `weights` has one factor for each frequency. D is optimised too.
    """

    __module__ = "klap_core"

    omega: Array
    values: Array | None
    weights: Array | None

    def __init__(
        self, omega: ArrayLike, values: ArrayLike | None = None, weights: ArrayLike | None = None
    ) -> None:
        w = np.atleast_1d(real_array("omega", omega))
        if w.ndim != 1 or not w.size or (w < 0).any():
            raise ModelError("omega must be a flat, non-empty array of frequencies that are not negative.")
        data = None if values is None else as_array("values", values)
        if data is not None:
            data = data.reshape(-1, 1, 1) if data.ndim < 2 else data
            if data.ndim != 3 or data.shape != (len(w), data.shape[1], data.shape[1]):
                raise ModelError(
                    f"values must have shape (frequency, port, port) with {len(w)} frequencies first, "
                    f"but has shape {data.shape}."
                )
        factors = None if weights is None else np.atleast_1d(real_array("weights", weights))
        if factors is not None and (factors.shape != w.shape or (factors < 0).any() or not factors.any()):
            raise ModelError(f"weights must be {len(w)} numbers, none negative and not all zero.")
        freeze(self, omega=w, values=data, weights=factors)

    @property
    def _data(self) -> Array | None:
        return self.values

    @property
    def _samples(self) -> int:
        return len(self.omega)

    def _rule(self, resolution: Resolution) -> Rule:
        count = len(self.omega)
        factors = (np.ones(count) if self.weights is None else self.weights) / np.sqrt(count)
        held = np.zeros((resolution.ports, resolution.ports))
        return Rule(self.omega, factors[:, None, None], resolution.dt, held, self.values)

    def _strength(self, basis: Basis) -> float:
        """Evenly spread samples weigh like the H2 norm over their band; clustered ones count for no more."""
        width = self.omega.max() * nonzero(basis.dt)
        total = norm(self._rule(Resolution.of(basis)).W) ** 2
        return np.pi * total / width if width else np.inf
