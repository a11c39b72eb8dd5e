"""Floors under a norm that is all but blind to some changes.

Without them the optimum would make those changes enormous: rounding would undo passivity, and a model
that is judged in a band would be absurd outside it.
"""

import numpy as np
import scipy.linalg as la
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from .._decomposition.parts import Basis, Decomposition
from .._linalg.arrays import Array, as_dense, compact, is_definite, nonzero, semidefinite_factor
from .._linalg.dynamics import fold
from .._linalg.schur import groups
from .._linalg.tolerances import DEFAULT_TOL, HALF_DIGITS
from .metric import Floor
from .norm import Norm, at_frequencies
from .quadrature import Quadrature

# The Gramian is known to about 1e-15 of its diagonal, so it is trusted down to this share.
GRAMIAN_FLOOR = DEFAULT_TOL
# The caller's C may grow until its terms cancel to the root of this; rounding then leaves nine digits.
CANCELLATION_FLOOR = 1e-14
# The floor on the gain may take this share of the gap that tol allows.
FLOOR_SHARE = 0.1
# A weight that gives some change less than this share of its squared H2 norm is blind to it.
BLIND_SHARE = HALF_DIGITS
# Terms that cancel to the root of this share cost as much as the gain that they leave.
CANCELLING_TERMS = HALF_DIGITS
# The terms weigh at least this share of the norm's own weight, which keeps four digits in the joint factor.
LEAST_SHARE = 1e-24


def rounding_floor(norm: Norm, parts: Decomposition, basis: Basis) -> Floor | None:
    """The floor that the Gramian's and the result's rounding need; None if the norm is above it already."""
    floor = _rounding(norm, parts, basis)
    if _is_above(norm, floor):
        return None
    F = semidefinite_factor(floor)
    return Floor(F, np.zeros((len(norm.shared.target), F.shape[1])))


def is_blind(norm: Norm, parts: Decomposition, basis: Basis) -> bool:
    """Whether the weight needs `gain_floor`."""
    strength = _strength(norm, basis)
    Q = np.sum(norm.F[len(basis.gramian) :] ** 2, axis=1)
    h2 = la.block_diag(strength * basis.gramian, (Q.max() or strength) * np.eye(len(Q)))
    return not _is_above(norm, BLIND_SHARE * h2 + _rounding(norm, parts, basis))


def gain_floor(
    norm: Norm, parts: Decomposition, basis: Basis, omega: Array, limit: float, allowance: float
) -> Floor:
    """Method (26) on the grid `omega`: at most `allowance` for a result whose gain is within `limit`."""
    output = fold(parts.output, basis.copies)
    (n, inputs) = basis.dynamics.B.shape
    mean = Quadrature(
        omega, np.full((len(omega), 1, 1), len(omega) ** -0.5), basis.dt, np.zeros((inputs, inputs))
    )
    gain = at_frequencies(basis, mean).F
    energy = np.sum(gain**2, axis=1)
    reached = energy > 0
    share = allowance / (len(parts.model.D) * limit**2)
    least = LEAST_SHARE * np.max(np.sum(norm.F**2, axis=1)[reached] / energy[reached])
    terms = la.block_diag(_terms(parts, basis, energy[:n]), np.eye(inputs))
    terms = np.sqrt(max(CANCELLING_TERMS * share, least)) * semidefinite_factor(terms)
    # Terms that cancel in a model of moderate gain are needed, and may stay. Those of a wild model need not.
    is_wild = np.linalg.norm(output @ gain) > limit * np.sqrt(len(parts.model.D))
    F = np.hstack([np.sqrt(share) * gain, terms])
    target = -output @ np.hstack([np.sqrt(share) * gain, is_wild * terms])
    if norm.from_gramian:
        rounding = semidefinite_factor(_rounding(norm, parts, basis))
        F = np.hstack([F, rounding])
        target = np.hstack([target, np.zeros((len(target), rounding.shape[1]))])
    return Floor(F, target, allowance)


def _is_above(norm: Norm, floor: Array) -> bool:
    """Also where the free terms make up for a change as well as they can."""
    F = norm.exact.F[..., : len(norm.F), norm.extra :]
    if F.ndim == 3:
        excess = F @ F.swapaxes(1, 2) - norm.row_scales[:, :, None] ** 2 * floor
        return is_definite(norm.free @ excess @ norm.free.T)
    free = compact(norm.free)
    return is_definite(free @ (free @ (F @ F.T - floor)).T)


def _strength(norm: Norm, basis: Basis) -> float:
    """The largest ratio, over the states, of the squared norm to the squared H2 norm."""
    energy = np.diag(basis.gramian)
    weighted = np.sum(norm.F[: len(energy)] ** 2, axis=1)
    return nonzero(min(np.max(weighted[energy > 0] / energy[energy > 0], initial=0.0), norm.strength))


def _rounding(norm: Norm, parts: Decomposition, basis: Basis) -> Array:
    energy = np.abs(np.diag(basis.gramian))
    weighted = np.sum(norm.F**2, axis=1)
    n = len(energy)
    strength = _strength(norm, basis)
    states = GRAMIAN_FLOOR * np.diag(strength * energy + weighted[:n])
    states += strength * CANCELLATION_FLOOR * _terms(parts, basis, energy)
    return la.block_diag(states, GRAMIAN_FLOOR * (weighted[n:].max() or strength) * np.eye(len(norm.held)))


def _terms(parts: Decomposition, basis: Basis, energy: Array) -> Array:
    """The Gramian that the caller's states would have if they were uncorrelated, in working coordinates."""
    if basis.copies > 1:
        return np.diag(energy)
    model = parts.model
    squares = np.abs(parts.stable.right) ** 2
    own = squares @ energy
    if model.E is None:
        own[~_reached(model.A, model.B)] = 0
    # No change to an unreached state has any effect, so any positive cost will do; this one is of like size.
    own = np.where(own > 0, own, squares.sum(axis=1) * nonzero(energy.max(initial=0.0)))
    reader = compact(parts.reader * np.sqrt(own))
    return as_dense((reader @ reader.conj().T).real) + np.diag(_noise(parts, energy))


def _noise(parts: Decomposition, energy: Array) -> Array:
    """A prohibitive energy for each state that the input reaches only through the errors of removing E."""
    dynamics = parts.dynamics
    if parts.model.E is None or not len(dynamics.A):
        return np.zeros(len(dynamics.A))
    inputs = np.linalg.norm(parts.basis.own.B, axis=1)
    noise = np.zeros(len(dynamics.A))
    for states in groups(dynamics.A != 0):
        error = parts.input_error[states]
        if inputs[states].any() and (inputs[states] <= error).all():
            noise[states] = (
                energy[states].max() * (error.max() / inputs[states].max() / CANCELLATION_FLOOR) ** 2
            )
    return noise


def _reached(A: Array, B: Array) -> Array:
    """The states that a chain of nonzero entries links to an input."""
    driven = np.count_nonzero(B, axis=1) > 0
    if driven.all() or not driven.any():
        return driven
    links = csr_array(A.T != 0)
    return np.isfinite(dijkstra(links, indices=np.flatnonzero(driven), unweighted=True, min_only=True))
