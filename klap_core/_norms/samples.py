"""The distance at given frequencies, to the model itself or to data."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from .._equations.arrays import Array, nonzero, norm
from .._equations.tolerances import HALF_DIGITS
from .._errors import ModelError
from .._forms.parts.basis import Basis
from .._forms.validation import as_array
from .entries import relative_weights
from .quadrature import Resolution, Rule
from .weight import Weight, freeze, real_array


@dataclass(frozen=True, eq=False, init=False)
class Samples(Weight):
    """RMS distance at the frequencies `omega`, in rad/s: ``sqrt(mean((weights · ‖Ĝ - values‖_F)²))``.

    `values` has shape (frequency, port, port), or is flat for one port. Without it the distance is to the
    model's own response. `weights` has one factor for each frequency, or for each entry of each sample. Or it
    is ``"relative"``, for ``1/|value|`` with a floor 80 dB below the peaks of the entry's row and column.
    D is optimised too.
    """

    __module__ = "klap_core"

    omega: Array
    values: Array | None
    weights: Array | None

    def __init__(
        self,
        omega: ArrayLike,
        values: ArrayLike | None = None,
        weights: ArrayLike | Literal["relative"] | None = None,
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
        freeze(self, omega=w, values=data, weights=_factors(weights, len(w), data))

    @property
    def _entries(self) -> Array | None:
        return self.weights if self.weights is not None and self.weights.ndim == 3 else None

    def _is_finite_at(self, frequency: float, dt: float) -> bool:
        if np.isinf(frequency):
            return bool(self.omega.any())
        return bool((np.abs(self.omega - frequency) > HALF_DIGITS * frequency).all())

    @property
    def _data(self) -> Array | None:
        return self.values

    @property
    def _samples(self) -> int:
        return len(self.omega)

    def _rule(self, resolution: Resolution) -> Rule:
        count = len(self.omega)
        factors = (
            self.weights if self.weights is not None and self._entries is None else np.ones(count)
        ) / np.sqrt(count)
        held = np.zeros((resolution.ports, resolution.ports))
        return Rule(self.omega, factors[:, None, None], resolution.dt, held, self.values, self._entries)

    def _strength(self, basis: Basis) -> float:
        """Evenly spread samples weigh like the H2 norm over their band; clustered ones count for no more."""
        width = self.omega.max() * nonzero(basis.dt)
        total = norm(self._rule(Resolution.of(basis)).sizes) ** 2
        return np.pi * total / width if width else np.inf


def _factors(weights: ArrayLike | None, count: int, data: Array | None) -> Array | None:
    if weights is None:
        return None
    if isinstance(weights, str):
        if weights != "relative" or data is None:
            raise ModelError(
                f'weights must be numbers, or "relative" together with values, not {weights!r} alone.'
            )
        return relative_weights(np.abs(data))
    factors = np.atleast_1d(real_array("weights", weights))
    m = factors.shape[-1] if data is None else data.shape[1]
    if factors.shape not in ((count,), (count, m, m)) or (factors < 0).any() or not factors.any(axis=0).all():
        raise ModelError(
            f"weights must be {count} numbers, or as many matrices with a number for each entry, "
            "none negative. Each entry needs a weight above zero at some sample."
        )
    return factors
