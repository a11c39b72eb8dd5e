"""Lyapunov equations on the shared decomposition."""

from functools import cached_property

import numpy as np
import slycot

from .arrays import Array, hermitian
from .dynamics import Dynamics


class Lyapunov:
    """Solves Lyapunov equations with one A: entrywise in the diagonal form, else by SB03MD."""

    def __init__(self, dynamics: Dynamics) -> None:
        self.dynamics = dynamics

    @cached_property
    def _cauchy(self) -> Array:
        poles = self.dynamics.poles
        return -1 / (poles[:, None] + poles.conj())

    def solve(self, F: Array, G: Array, transposed: bool = False) -> Array:
        """X with A X + X Aᵀ + (F Gᵀ + G Fᵀ)/2 = 0, or with Aᵀ in place of A."""
        if self.dynamics.modal:
            return self._diagonal(F, G, transposed)
        return self._schur(F, G, transposed)

    def energies(self, F: Array, transposed: bool = False) -> Array:
        """The diagonal of the solution for G = F, averaged over the two states of each complex pair."""
        if self.dynamics.modal:
            energy = np.sum(F**2, axis=1) / (-2 * self.dynamics.poles.real)
        else:
            energy = np.abs(np.diag(self._schur(F, F, transposed)))
        first = np.flatnonzero(np.diag(self.dynamics.A, -1))
        energy[first] = energy[first + 1] = (energy[first] + energy[first + 1]) / 2
        return energy

    def _diagonal(self, F: Array, G: Array, transposed: bool) -> Array:
        U = self.dynamics.rotation
        X = (U.conj().T @ F) @ (U.T @ G).T
        X *= self._cauchy.conj() if transposed else self._cauchy
        return hermitian((U.conj() @ (U @ X).T).real)

    def _schur(self, F: Array, G: Array, transposed: bool) -> Array:
        A = self.dynamics.A
        _, _, X, scale, *_ = slycot.sb03md57(
            A, np.eye(len(A)), -hermitian(F @ G.T), fact="F", trana="N" if transposed else "T"
        )
        return X / scale


def gramian(dynamics: Dynamics) -> Array:
    """The controllability Gramian: A P + P Aᵀ + B Bᵀ = 0."""
    return Lyapunov(dynamics).solve(dynamics.B, dynamics.B)
