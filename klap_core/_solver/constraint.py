"""One convex constraint on G(iω), imposed at a changing set of frequencies, each with a matrix multiplier."""

from dataclasses import dataclass

import numpy as np

from .._equations.arrays import EPS, Array
from .._equations.direct import ROUNDING_FACTOR
from .._equations.sampled import Sampled, apply, apply_adjoint, gradients
from .._equations.tolerances import SOLVED_TOL
from .._forms.parts.free_terms import FreeTerms
from .._norms.metric import Stretch
from .._passivity.kinds import IMMITTANCE
from .cones import ConvexSet, Excess, PositiveReal
from .face import Face

# A frequency is dropped once its multiplier has been zero for this many rounds.
IDLE_ROUNDS = 2


@dataclass(frozen=True)
class Penalty:
    """Σ σ/2 · dist²(G + Y/σ, the cone) at one θ. The arrays are for the frequencies that contribute."""

    excess: Excess
    sigma: Array
    kappa: Array
    rates: Array
    stretch: Stretch

    @property
    def value(self) -> float:
        return float(self.sigma @ np.sum(self.excess.amounts**2, axis=1)) / 2

    def gradient(self) -> Array:
        """The sum in method (10)."""
        return self.stretch.back(apply_adjoint(self.kappa * self.sigma[:, None, None], self.excess.matrix))

    def response_to(self, step: Array) -> tuple[Array, Array]:
        """The change of G for a step in θ, and that of σ times the excess to first order."""
        dG = apply(self.kappa, self.stretch.forward(step))
        return dG, self.sigma[:, None, None] * self.excess.derivative(np.float64)(dG)


@dataclass(frozen=True)
class Multipliers:
    Y: Array
    sizes: Array  # their nuclear norms


class Constraint:
    def __init__(self, face: Face, cone: ConvexSet, widest: float) -> None:
        """No clearance is asked to exceed `widest`."""
        self.face = face
        self.cone = cone
        self.widest = widest
        self.samples = face.samples(np.zeros(0), cone.kind is IMMITTANCE)
        self.multipliers = Multipliers(self.samples.G0.copy(), np.zeros(0))
        self.highest_rate = np.inf
        self._rates = np.zeros(0)
        self._idle = np.zeros(0, int)

    @property
    def rates(self) -> Array:
        """How fast θ can move the slack at each frequency. It sets the unit of both σ and the clearance."""
        return np.minimum(self._rates, self.highest_rate)

    def response(self, theta: Array) -> Array:
        return self.samples.G0 + apply(self.samples.kappa, self.face.stretch.forward(theta))

    def add(self, omega: Array, theta: Array) -> None:
        face = self.face
        new = face.samples(np.setdiff1d(omega, self.samples.omega), self.cone.kind is IMMITTANCE)
        if not len(new):
            return
        normals = self.cone.normal(new.G0 + apply(new.kappa, face.stretch.forward(theta)))
        self._add(
            new, np.linalg.norm(face.project(face.stretch.back(gradients(new.kappa, normals))), axis=(1, 2))
        )

    def _add(self, new: Sampled, rates: Array) -> None:
        usable = rates > SOLVED_TOL * np.linalg.norm(new.kappa, axis=(1, 2))
        new = new[usable]
        old = self.multipliers
        self.samples += new
        self.multipliers = Multipliers(
            np.r_[old.Y, np.zeros_like(new.G0)], np.r_[old.sizes, np.zeros(len(new))]
        )
        self._rates = np.r_[self._rates, rates[usable]]
        self._idle = np.r_[self._idle, np.zeros(len(new), int)]

    def prune(self) -> None:
        self._idle = np.where(self.multipliers.sizes > 0, 0, self._idle + 1)
        kept = self._idle < IDLE_ROUNDS
        self.samples = self.samples[kept]
        self.multipliers = Multipliers(self.multipliers.Y[kept], self.multipliers.sizes[kept])
        self._rates = self._rates[kept]
        self._idle = self._idle[kept]

    def penalty(self, theta: Array, Y: Array, sigma: float, clearance_radius: float) -> Penalty:
        """The sum in method (9), with the clearance (16) that a ball of this radius around θ needs."""
        rates = self.rates
        each = sigma / rates**2
        clearance = np.minimum(clearance_radius * rates, self.widest)
        excess = self.cone.excess(self.response(theta) + Y / each[:, None, None], clearance)
        active = excess.active
        return Penalty(excess, each[active], self.samples.kappa[active], rates[active], self.face.stretch)

    def updated(self, penalty: Penalty) -> Multipliers:
        """Y = σ · excess: method (13)."""
        Y = np.zeros_like(self.multipliers.Y)
        sizes = np.zeros(len(self.samples))
        Y[penalty.excess.active] = penalty.sigma[:, None, None] * penalty.excess.matrix
        sizes[penalty.excess.active] = penalty.sigma * penalty.excess.amounts.sum(axis=1)
        return Multipliers(Y, sizes)

    def half_space(self, multipliers: Multipliers) -> tuple[Array, float]:
        """(a, b) of method (15): <a, θ> + b ≤ 0 for every θ that meets the constraint, even with rounding."""
        G0 = self.samples.G0
        radius = self.cone.radius
        rounding = 2 * ROUNDING_FACTOR * EPS * (radius + np.linalg.norm(G0, axis=(1, 2)))
        offset = np.vdot(multipliers.Y, G0).real - multipliers.sizes @ (radius + rounding)
        return self.face.stretch.back(apply_adjoint(self.samples.kappa, multipliers.Y)), float(offset)


class ResidueConstraint(Constraint):
    """The free terms' residues K are Hermitian semidefinite if K, iK and -iK are all positive real."""

    def __init__(self, face: Face, terms: FreeTerms) -> None:
        super().__init__(face, PositiveReal(), 0.0)
        metric = face.problem.metric
        K = terms.residues(metric.start_terms)
        kappa = terms.directions @ metric.K_terms.T
        turns = (1,) if terms.is_real else (1, 1j, -1j)
        G0, kappa = (np.concatenate([turn * M for turn in turns]) for M in (K, kappa))
        rates = np.linalg.norm(kappa, axis=(1, 2)) * np.sqrt(face.stretch.mean_square)
        self._add(Sampled(np.full(len(G0), np.nan), G0, kappa), rates)

    def prune(self) -> None:
        """No sweep would bring one back."""
