"""The largest ℓ with (G + G*)/2 ⪰ ℓ (a I + b G*G), and where it crosses a level: method (41)."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .._equations.arrays import EPS, Array, adjoint, hermitian, largest, nonzero
from .._equations.scaling import equilibrate
from .._equations.tolerances import DEFAULT_TOL, SAFE_CONDITION
from .hamiltonian import RESOLVED_RANGE

Descriptor = tuple[Array, Array, Array, Array, Array | None]


@dataclass(frozen=True)
class Supply:
    a: float
    b: float

    def level(self, G: Array, lossless: Array, rounding: Array) -> Array:
        """For a stack of G + lossless, with the benefit of the rounding in G where that is singular."""
        _, sigma, Vh = np.linalg.svd(G + lossless)
        doubt = np.maximum(rounding[:, None], EPS**8) * (not self.a)
        # A direction that G all but annihilates is no limit, and must not swamp the others' eigenvalues.
        least = np.sqrt(doubt * np.maximum(sigma[:, :1], doubt)) / SAFE_CONDITION
        scale = np.sqrt(self.a + self.b * np.maximum(sigma, least + EPS * sigma[:, :1]) ** 2)
        M = Vh @ hermitian(G) @ adjoint(Vh) + doubt[:, None] * np.eye(G.shape[1])
        return np.linalg.eigvalsh(M / scale[:, None] / scale[:, :, None])[:, 0]

    def crossings(self, model: Descriptor, level: float, discrete: bool, rates: tuple[float, float]) -> Array:
        """All frequencies, warped in discrete time, where some eigenvalue may pass this level; and others."""
        M, N = self._pencil(model, level, discrete)
        count = int(np.log(rates[1] / rates[0]) / np.log(RESOLVED_RANGE)) + 1
        found = [np.zeros(0)]
        # The factor makes the shifts unlike any pole that a user would type.
        for shift in 1.1892 * np.geomspace(*rates, 2 * count + 1)[1::2]:
            point = (1 + shift) / (1 - shift) if discrete else shift
            zeros = _eigenvalues_around(M, N, point)
            with np.errstate(all="ignore"):
                found.append(np.abs(((zeros - 1) / (zeros + 1) if discrete else zeros).imag))
        omega = np.concatenate(found)
        return np.unique(omega[np.isfinite(omega)])

    def _pencil(self, model: Descriptor, level: float, discrete: bool) -> tuple[Array, Array]:
        """M - zN on the state, the costate and the input."""
        A, B, C, D, E = model
        n, m = B.shape
        E = np.eye(n) if E is None else E
        I = np.eye(m)
        # What y and u contribute to the gradient of the supply in y; the gradient in u follows.
        in_y = np.hstack([-2 * level * self.b * C, np.zeros((m, n)), I - 2 * level * self.b * D])
        in_u = np.hstack([C, adjoint(B), D - 2 * level * self.a * I]) + adjoint(D) @ in_y
        state = np.hstack([A, 0 * A, B]), np.hstack([E, 0 * A, 0 * B])
        forward = np.hstack([0 * A, adjoint(A), 0 * B]) + adjoint(C) @ in_y
        backward = np.hstack([0 * A, adjoint(E), 0 * B])
        costate = (backward, forward) if discrete else (forward, -backward)
        # A Φ that is singular everywhere would leave no zeros to find.
        in_u[:, 2 * n :] += DEFAULT_TOL * largest(in_u[:, 2 * n :]) * I
        return np.vstack([state[0], costate[0], in_u]), np.vstack([state[1], costate[1], 0 * in_u])


def _eigenvalues_around(M: Array, N: Array, point: float) -> Array:
    rows, columns = equilibrate(M - point * N)
    M, N = (rows[:, None] * each * columns for each in (M, N))
    try:
        inverses = la.eigvals(np.linalg.solve(M - point * N, N))
    except (np.linalg.LinAlgError, ValueError):
        alpha, beta = la.eigvals(M, N * nonzero(abs(point)), homogeneous_eigvals=True)
        return nonzero(abs(point)) * alpha[beta != 0] / beta[beta != 0]
    return point + 1 / inverses[inverses != 0]


INPUT = Supply(1.0, 0.0)
OUTPUT = Supply(0.0, 1.0)
BOTH = Supply(1.0, 1.0)
