"""Poles on the stability boundary, the one at infinity included.

Each adds K/(s - iω), K·s or (K/2)(z + z₀)/(z - z₀) to G. That term is passive, and then lossless, exactly
when the pole is simple and K is Hermitian positive semidefinite.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._equations.arrays import Array, adjoint, hermitian, nearest_semidefinite, norm
from .._equations.spectrum import Subspace
from .model import Model

# A residue passes if it is semidefinite to this share of itself; near poles cost it digits that G keeps.
RESIDUE_TOL = 1e-9
# A residue is zero if it is below this share of the products that cancelled to give it.
CANCELLATION_TOL = 1e-13


@dataclass(frozen=True)
class Mode:
    """A cluster of poles outside the stable part, and the term it adds to the model's transfer function."""

    model: Model
    space: Subspace
    at_infinity: bool = False
    radius: float = 0.0  # how far apart rounding may have put the cluster's poles
    uncancelled: tuple[float, float] = (0.0, 0.0)  # the norms that B and C would have if nothing cancelled

    @cached_property
    def pole(self) -> complex:
        return complex(np.inf if self.at_infinity else np.diag(self.space.block).mean())

    @cached_property
    def B(self) -> Array:
        return self.space.left @ self.model.B

    @cached_property
    def C(self) -> Array:
        return self.model.C @ self.space.right

    @cached_property
    def _nilpotent(self) -> Array:
        block = self.space.block
        return block if self.at_infinity else block - self.pole * np.eye(len(block))

    @cached_property
    def _seen(self) -> Array:
        """The matrix that B multiplies to give K."""
        if self.at_infinity:
            return -self.C @ self._nilpotent
        return self.C / self.pole if self.model.discrete else self.C

    @cached_property
    def K(self) -> Array:
        return self._seen @ self.B

    @property
    def constant(self) -> Array:
        """What is left of the term once its lossless function is taken out."""
        constant = -self.C @ self.B if self.at_infinity else -self.K / 2 * self.model.discrete
        return constant * (norm(constant) > self.rounding)

    @property
    def frequency(self) -> float:
        if self.model.discrete and not self.at_infinity:
            return abs(float(np.angle(self.pole))) / self.model.dt
        return np.inf if self.at_infinity else abs(self.pole.imag)

    @cached_property
    def rounding(self) -> float:
        """The error to expect in C·B."""
        full_B, full_C = self.uncancelled
        return CANCELLATION_TOL * (
            full_C * norm(self.B) + norm(self.C) * full_B + CANCELLATION_TOL * full_C * full_B
        )

    @cached_property
    def tolerance(self) -> float:
        """The error to expect in K."""
        return RESIDUE_TOL * norm(self.K) + self.rounding * (norm(self._nilpotent) if self.at_infinity else 1)

    @property
    def present(self) -> bool:
        """Whether G has this pole, or it is hidden from the ports."""
        return norm(self.K) > self.tolerance or not self.simple

    @cached_property
    def simple(self) -> bool:
        """Whether the pole is at most simple in G, whatever Jordan blocks are hidden from the ports."""
        size = norm(self._nilpotent)
        spread = 2 * self.radius * len(self.B)  # the width of a chain of touching discs
        if size <= spread:
            return True
        N, allowed = self._nilpotent / size, self.rounding + RESIDUE_TOL * norm(self.C @ self.B)
        allowed += spread / size * norm(self.C) * norm(self.B)
        reached = N @ N @ self.B if self.at_infinity else N @ self.B
        for _ in range(len(N)):
            if norm(self.C @ reached) > allowed:
                return False
            reached = N @ reached
        return True

    @property
    def semidefinite(self) -> bool:
        return norm(self.K - nearest_semidefinite(self.K)) <= self.tolerance

    def at(self, points: Array) -> Array:
        """The term at finite s or z, less the constant that the stable part takes."""
        s, block, I = points[:, None, None], self.space.block, np.eye(len(self.B))
        if self.simple:
            return s * self.K if self.at_infinity else self.C @ self.B / (s - self.pole) - self.constant
        shifted = s * block - I if self.at_infinity else s * I - block
        return self.C @ np.linalg.solve(shifted, self.B[None]) - self.constant

    def _through(self) -> Array | None:
        """The matrix M for which left · M · right is the identity; None if M is."""
        return self.model.A if self.at_infinity else self.model.E

    def reader(self) -> Array:
        """The map from the caller's state to this mode's."""
        M = self._through()
        return self.space.left if M is None else self.space.left @ M

    def writer(self) -> Array:
        """The map from this mode's equations to the caller's."""
        M = self._through()
        return self.space.right if M is None else M @ self.space.right

    def storage(self) -> Array:
        """X for w* K⁺ w / 2, where w is what the mode puts out (at infinity, K u)."""
        w = self._seen @ self.reader()
        return adjoint(w) @ _pseudo_inverse(hermitian(self.K), self.tolerance) @ w

    def repair(self) -> tuple[Array, Array, Array]:
        """Changes to (B, C, D) that make K the nearest semidefinite matrix; to B only if C cannot do it."""
        target, I = nearest_semidefinite(self.K), np.eye(len(self.K))
        target = target * (norm(target) > self.tolerance)
        left, right = target @ _pseudo_inverse(self.K, self.tolerance), I
        if norm(left @ self.K - target) > self.tolerance:
            right = target @ _pseudo_inverse(target, self.tolerance)
            left = target @ _pseudo_inverse(right @ self.K @ right, self.tolerance)
        return (
            self.writer() @ self.B @ (right - I),
            (left - I) @ self.C @ self.reader(),
            (self.constant - left @ self.constant @ right) * self.at_infinity,
        )


def _pseudo_inverse(M: Array, zero: float) -> Array:
    U, sigma, Vh = np.linalg.svd(M)
    kept = sigma > zero
    return adjoint(Vh[kept]) / sigma[kept] @ adjoint(U[:, kept])
