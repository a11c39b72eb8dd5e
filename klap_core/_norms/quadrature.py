"""The frequencies and weights of a norm that is a sum over them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._decomposition.parts import Basis
from .._linalg.arrays import Array, adjoint
from .._linalg.bilinear import TimeBase
from .._linalg.frequencies import GAUSS_POINTS, quadrature


@dataclass(frozen=True)
class Resolution:
    """What a sum over frequencies must resolve: poles in continuous time, of a model with this time base."""

    poles: Array
    chained: bool  # whether they may be factors of a product
    dt: float
    ports: int
    points: int = GAUSS_POINTS
    undamped: tuple[float, ...] = ()  # the frequencies of lossless terms that the sum will see

    @staticmethod
    def of(basis: Basis, points: int = GAUSS_POINTS) -> "Resolution":
        dynamics = basis.dynamics
        return Resolution(dynamics.poles, not dynamics.modal, basis.dt, dynamics.B.shape[1], points)

    def with_poles(self, poles: Array, chained: bool) -> "Resolution":
        return replace(self, poles=np.r_[self.poles, poles], chained=self.chained or chained)


@dataclass(frozen=True)
class Quadrature:
    """A squared norm as the sum of ‖(entries ∘ (G(ω) - values)) W‖².

    W is a stack of matrices, or of 1 × 1 factors.
    """

    omega: Array
    W: Array
    dt: float
    held: Array  # the projector H for which the norm is finite only if ΔD H is zero
    values: Array | None = None  # None for the response of the model that is approximated
    entries: Array | None = None  # a stack with one matrix for each node, or one for all

    @cached_property
    def s(self) -> Array:
        """The nodes of the image in continuous time."""
        return 1j * (np.tan(self.omega * self.dt / 2) if self.dt else self.omega)

    @cached_property
    def heaviest(self) -> Array:
        """The largest weight of an entry at each node."""
        return np.ones(len(self.omega)) * (1 if self.entries is None else self.entries.max(axis=(1, 2)))

    @cached_property
    def sizes(self) -> Array:
        """The weight of each node as one number."""
        return self.heaviest * np.abs(self.W).max(axis=(1, 2))

    def filtered(self, M: Array, part: slice = slice(None)) -> Array:
        """M W, for a stack with one matrix for each node."""
        return M * self.W[part] if self.W.shape[1:] == (1, 1) else M @ self.W[part]

    def entrywise(self, G: Array, part: slice = slice(None)) -> Array:
        if self.entries is None:
            return G
        return G * (self.entries if len(self.entries) == 1 else self.entries[part])

    def weighted(self, G: Array) -> Array:
        return self.filtered(self.entrywise(G))

    def adjoint(self, G: Array) -> Array:
        return self.entrywise(G * self.W.conj() if self.W.shape[1:] == (1, 1) else G @ adjoint(self.W))

    def with_entries(self, entries: Array | None) -> "Quadrature":
        return self if entries is None else replace(self, entries=self.entrywise(entries[None]))

    def in_units(self, units: Array | float) -> "Quadrature":
        """The same norm for a model whose entries are multiplied by these."""
        if np.isscalar(units):
            return self
        values = None if self.values is None else self.values * units
        return replace(self, values=values).with_entries(1 / np.asarray(units))


def over_band(resolution: Resolution, low: float = 0.0, high: float = np.inf) -> Quadrature:
    """The integral over dω/π, or in discrete time over dθ/π."""
    dt = resolution.dt
    held = np.eye(resolution.ports) * (np.isinf(high) and not dt)
    if not dt:
        omega, weights = quadrature(resolution.poles, low, high, resolution.chained, resolution.points)
        return Quadrature(omega, np.sqrt(weights / np.pi)[:, None, None], dt, held)
    low, high = TimeBase(dt).warped_band((low, high))
    warped, weights = quadrature(
        np.r_[resolution.poles, -1], low, high, resolution.chained, resolution.points
    )
    factors = np.sqrt(2 * weights / (1 + warped**2) / np.pi)
    return Quadrature(2 * np.arctan(warped) / dt, factors[:, None, None], dt, held)
