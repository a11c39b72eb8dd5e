"""Pole-residue models, as vector fitting makes them."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array, batches, largest, norm
from .._normal.model import Form, Model, check_order, validated
from .._normal.polynomial import Matrices, without_powers
from .._passivity.kinds import Kind

# A fit of reciprocal data is symmetric to the rounding of its least-squares solve, well within this share.
RECIPROCAL_TOL = 1e-8
# Data count as passive to this share of their peak: files round them to about this many digits.
DATA_TOL = 1e-9


@dataclass(frozen=True)
class PoleResidue(Form):
    """G(s) = constant + s·proportional + Σ residue/(s - pole), plus the conjugate of each complex term."""

    poles: Array
    residues: Array  # as [output, input, pole]
    constant: Array
    proportional: Array

    @property
    def _first(self) -> Array:
        """Each pole's first state within one input's states, and then their number."""
        return np.r_[0, np.cumsum(1 + (self.poles.imag != 0))]

    @property
    def order(self) -> int:
        return len(self.constant) * int(self._first[-1])

    def model(self, max_order: int) -> Model:
        check_order(self.order, max_order)
        slope = self.proportional.copy() if self.proportional.any() else None
        return replace(
            validated(*self.realisation(), None, 0, max_order), slope=slope, reciprocal=self.reciprocal
        )

    def realisation(self) -> Matrices:
        """(A, B, C, D) of the proper part, with the poles once for each input, so that C holds the residues."""
        m, first, paired = len(self.constant), self._first[:-1], self.poles.imag != 0
        A = np.diag(np.repeat(self.poles.real, 1 + paired))
        A[first[paired], first[paired] + 1] = self.poles.imag[paired]
        A[first[paired] + 1, first[paired]] = -self.poles.imag[paired]
        b, C = np.zeros((len(A), 1)), np.zeros((m, m, len(A)))
        b[first, 0], C[:, :, first] = 1 + paired, self.residues.real
        C[:, :, first[paired] + 1] = self.residues.imag[:, :, paired]
        return la.block_diag(*[A] * m), np.kron(np.eye(m), b), C.reshape(m, -1), self.constant

    def read_back(self, model: Matrices, E: Array | None) -> "PoleResidue":
        """The pole-residue form of a model that was made from `realisation`."""
        m, first, paired = len(self.constant), self._first[:-1], self.poles.imag != 0
        (A, B, C, D), proportional = without_powers(model, E, self.order)
        B, C, second = B.reshape(m, -1, m), C.reshape(m, m, -1), first + paired
        c = C[:, :, first] + 1j * paired * C[:, :, second]
        b = (B[:, first] - 1j * paired[:, None] * B[:, second]) / (1 + paired[:, None])
        poles = A[first, first] + 1j * paired * A[first, second]
        return PoleResidue(poles, np.einsum("ick,ckj->ijk", c, b), D, proportional)

    def at(self, omega: Array) -> Array:
        s, G = 1j * omega[:, None], self.constant + 1j * omega[:, None, None] * self.proportional
        for part in batches(len(omega), len(self.poles)):
            G[part] += np.tensordot(1 / (s[part] - self.poles), self.residues, (1, 2))
            G[part] += np.tensordot(
                (self.poles.imag != 0) / (s[part] - self.poles.conj()), self.residues.conj(), (1, 2)
            )
        return G

    @property
    def reciprocal(self) -> bool:
        size = np.maximum(np.abs(self.poles.real), RECIPROCAL_TOL * largest(self.poles))
        gains = np.dstack([self.residues / np.where(size > 0, size, 1), self.constant])
        return len(gains) > 1 and all(
            norm(M - M.swapaxes(0, 1)) <= RECIPROCAL_TOL * norm(M) for M in (gains, self.proportional)
        )

    def symmetrised(self) -> "PoleResidue":
        """(G + Gᵀ)/2, which is passive if G is."""
        terms = self.residues, self.constant, self.proportional
        return PoleResidue(self.poles, *((M + M.swapaxes(0, 1)) / 2 for M in terms))

    def misfit(self, omega: Array, data: Array) -> float:
        """The distance to the data, relative to the larger of the two."""
        with np.errstate(all="ignore"):  # a sample may lie on a pole, and a conversion may be singular
            G = self.at(omega)
            usable = np.isfinite(G + data).all(axis=(1, 2))
        G, data = G[usable], data[usable]
        return norm(G - data) / (max(norm(G), norm(data)) or 1) if usable.any() else 1.0


def data_violation(data: Array, kind: Kind) -> tuple[int, int, float]:
    """How many samples are not passive, which is the worst, and by how much."""
    slack = kind.slack(data)
    return (
        int(np.sum(slack < -DATA_TOL * kind.scale(largest(data)))),
        int(slack.argmin()),
        -float(slack.min()),
    )
