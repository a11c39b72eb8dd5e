"""A model scaled so that its poles, its gain and its states are all of order one.

The zeros of Φ(s) - level·I, as eigenvalues of the Hamiltonian pencil: method (28).

An eigenvalue of Φ(iω) can pass the level only at such a zero, so they split the axis into intervals that
lie wholly above the level or wholly below it.

The largest ℓ with (G + G*)/2 ⪰ ℓ (a I + b G*G), and where it crosses a level: method (41).
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .._linalg.arrays import EPS, Array, adjoint, hermitian, largest, nonzero
from .._linalg.bilinear import TimeBase
from .._linalg.dynamics import System
from .._linalg.frequencies import span
from .._linalg.matrix_equations import Lyapunov
from .._linalg.scaling import equilibrate
from .._linalg.schur import schur_poles
from .._linalg.threads import callers_threads
from .._linalg.tolerances import DEFAULT_TOL, HALF_DIGITS, SAFE_CONDITION
from .kinds import IMMITTANCE, Kind

# A mode that is all but unreachable or unseen is scaled as if it had this share of a full coupling.
WEAKEST_COUPLING = 1 / SAFE_CONDITION
# The pencil is reduced to a matrix only through a pivot that costs at most this factor in accuracy.
PIVOT_CONDITION = 1e5
# One eigenvalue problem resolves zeros over this ratio of frequencies; wider models get several.
RESOLVED_RANGE = 1 / HALF_DIGITS
# The half-size matrix has the squares of the zeros, so it resolves about the root of that ratio.
HALF_SIZE_RANGE = 3 * RESOLVED_RANGE**0.5


@dataclass(frozen=True)
class Balanced:
    """An immittance model whose G + G* at s is Φ(rate · s)/gain, in the states `states` · x."""

    A: Array
    B: Array
    C: Array
    D: Array
    kind: Kind
    rate: float
    gain: float
    states: Array

    def shifted(self, level: float) -> Array:
        """The D for which G + G* is lower by `level`, in the model's own units."""
        return self.D - level / self.gain / 2 * np.eye(len(self.D))

    def unscaled(self, X: Array) -> Array:
        """A storage function of this model, for the model that it was made from."""
        return X * np.outer(self.states, self.states) * (self.gain / self.rate)


def balanced(system: System, kind: Kind, gain: float) -> Balanced:
    """Each state is scaled to be as controllable as it is observable, which no change of units affects."""
    dynamics = system.dynamics
    rate = float(np.sqrt(np.prod(span(dynamics.poles))))
    lyapunov = Lyapunov(dynamics)
    b = np.sqrt(lyapunov.energies(dynamics.B) / rate)
    c = np.sqrt(lyapunov.energies(system.C.T, transposed=True) * rate) / gain
    strongest = np.argmax(b * c) if (b * c).any() else None
    overall = 1.0 if strongest is None else np.sqrt(c[strongest] / b[strongest])
    b = b * overall
    c = c / overall
    size = np.maximum(np.sqrt(b * c), WEAKEST_COUPLING)
    larger = np.where(b + c > 0, np.maximum(b, c), size)
    states = overall * (size / larger) ** np.where(b >= c, 1, -1)
    B, C, D = kind.as_immittance(
        dynamics.B * states[:, None] / rate, system.C / states / gain, system.D / gain
    )
    return Balanced(dynamics.A * (states[:, None] / states) / rate, B, C, D, kind, rate, gain, states)


def popov_zeros(model: Balanced, level: float, reciprocal: bool) -> Array:
    """All finite zeros, in the model's own rad/s. Some may be listed twice or be spurious."""
    A, B, C, D = model.A, model.B, model.C, model.shifted(level)
    if not len(A):
        return np.zeros(0, complex)
    slowest, fastest = span(schur_poles(A))
    with callers_threads(2 * len(A)):
        if reciprocal and fastest < HALF_SIZE_RANGE * slowest and _is_safe(D + D.T):
            roots = np.sqrt(_eigenvalues(_half_size(A, B, C, D, model.kind)))
            found = np.concatenate([roots, -roots])
        elif fastest < RESOLVED_RANGE * slowest and _is_safe(D + D.T):
            gain = np.linalg.solve(D + D.T, C)
            quadratic = B @ np.linalg.solve(D + D.T, B.T)
            closed = A - B @ gain
            found = _eigenvalues(np.block([[closed, -quadratic], [C.T @ gain, -closed.T]]))
        else:
            count = int(np.log(fastest / slowest) / np.log(RESOLVED_RANGE)) + 1
            shifts = np.geomspace(slowest, fastest, 2 * count + 1)[1::2]
            found = np.concatenate([_zeros_around(A, B, C, D, shift) for shift in shifts])
    return model.rate * found[np.isfinite(found)]


def _half_size(A: Array, B: Array, C: Array, D: Array, kind: Kind) -> Array:
    """For G = Gᵀ, a matrix of order n whose eigenvalues are the squared zeros: an eighth of the work."""
    if kind is IMMITTANCE:
        return (A - B @ np.linalg.solve(D, C)) @ A
    m = len(D) // 2
    B, C, D, bound = B[:, :m], C[m:], D[m:, :m], 2 * D[:m, :m]  # the scattering model inside its Φ
    return (A - B @ np.linalg.solve(D - bound, C)) @ (A - B @ np.linalg.solve(D + bound, C))


def _zeros_around(A: Array, B: Array, C: Array, D: Array, shift: float) -> Array:
    """By shift and invert, which needs no regular D + Dᵀ; by QZ if Φ is singular everywhere."""
    n = len(A)
    both = la.block_diag(A, -A.T)
    inputs = np.vstack([B, -C.T])
    outputs = np.hstack([C, B.T])
    for sigma in shift * np.array([1.1892, 0.3679, 3.1416]):  # unlike any pole that a user would type
        try:
            resolvent = la.block_diag(*(np.linalg.inv(sigma * np.eye(n) - M) for M in (A, -A.T)))
        except np.linalg.LinAlgError:
            continue
        right = resolvent @ inputs
        left = outputs @ resolvent
        pivot = D + D.T + outputs @ right
        if largest(resolvent) * sigma < PIVOT_CONDITION and _is_safe(pivot, largest(C @ right[:n])):
            inverses = _eigenvalues(resolvent - right @ np.linalg.solve(pivot, left))
            return sigma - 1 / inverses[inverses != 0]
    pencil = np.block([[both, inputs], [outputs, D + D.T]])
    alpha, beta = la.eigvals(
        pencil, np.diag(np.r_[np.ones(2 * n), np.zeros(len(D))]), homogeneous_eigvals=True
    )
    return alpha[beta != 0] / beta[beta != 0]


def _is_safe(pivot: Array, size: float = 1.0) -> bool:
    sigma = np.linalg.svd(pivot, compute_uv=False)
    return bool(sigma[-1] * PIVOT_CONDITION > max(size, sigma[0]))


def _eigenvalues(M: Array) -> Array:
    return la.eigvals(M, overwrite_a=True, check_finite=False)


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

    def crossings(self, model: Descriptor, level: float, time: TimeBase, rates: tuple[float, float]) -> Array:
        """All frequencies, warped in discrete time, where some eigenvalue may pass this level; and others."""
        M, N = self._pencil(model, level, bool(time.dt))
        count = int(np.log(rates[1] / rates[0]) / np.log(RESOLVED_RANGE)) + 1
        found = [np.zeros(0)]
        # The factor makes the shifts unlike any pole that a user would type.
        for shift in 1.1892 * np.geomspace(*rates, 2 * count + 1)[1::2]:
            zeros = _eigenvalues_around(M, N, time.unwarped(shift))
            with np.errstate(all="ignore"):
                found.append(np.abs(time.warped(zeros).imag))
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
