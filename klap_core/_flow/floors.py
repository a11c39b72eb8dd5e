"""Floors under a norm that is all but blind to some changes.

Without them the optimum would make those changes enormous: rounding would undo passivity, and a model
that is judged in a band would be absurd outside it.
"""

import numpy as np
import scipy.linalg as la
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from .._equations.arrays import Array, compact, is_definite
from .._equations.subspaces import groups
from .._normal.parts import Parts
from .._solver.metric import Norm

# The Gramian is known to about 1e-15 of its diagonal, so it is trusted down to this share.
GRAMIAN_FLOOR = 1e-12
# The caller's C may grow until its terms cancel to the root of this; rounding then leaves nine digits.
CANCELLATION_FLOOR = 1e-14
# Shares of the squared H2 norm that are added to a weighted norm. The first keeps the in-band optimum to
# several digits; each later one is tried only if the gain outside the band has run away.
H2_SHARES = (1e-8, 1e-6, 1e-4, 1e-2)


def floor_under(norm: Norm, parts: Parts, share: float) -> Array | None:
    """The matrix that is added to F Fᵀ, or None if the norm is above it already."""
    P, Q = parts.gramian, norm.F @ norm.F.T
    n, energy = len(P), np.diag(P)
    reached = energy > 0
    strength = min(np.max(np.diag(Q)[:n][reached] / energy[reached], initial=0.0), norm.strength) or 1.0
    states = strength * (
        share * P
        + GRAMIAN_FLOOR * np.diag(np.abs(energy))
        + CANCELLATION_FLOOR * _spread(parts)
        + np.diag(_noise(parts))
    )
    on_D = max(share, GRAMIAN_FLOOR) * (np.diag(Q)[n:].max() or strength)
    floor = la.block_diag(states + GRAMIAN_FLOOR * np.diag(np.diag(Q)[:n]), on_D * np.eye(len(norm.held)))
    free = compact(norm.free)
    return None if is_definite(free @ (free @ (Q - floor)).T) else floor


def _spread(parts: Parts) -> Array:
    """The Gramian that the caller's states would have if they were uncorrelated, in working coordinates."""
    model = parts.model
    energy = np.abs(parts.stable.right) ** 2 @ np.abs(np.diag(parts.gramian))
    if model.E is None and not (reached := _reached(model.A, model.B)).all():
        energy[~reached] = 0
    # No change to an unreached state has any effect, so any positive cost will do; this one is of like size.
    unit = np.abs(parts.stable.right) ** 2 @ np.ones(len(parts.gramian))
    energy = np.where(energy > 0, energy, unit * (np.diag(parts.gramian).max(initial=0.0) or 1.0))
    reader = compact(parts.reader * np.sqrt(energy))
    spread = (reader @ reader.conj().T).real
    return spread if isinstance(spread, np.ndarray) else spread.toarray()


def _noise(parts: Parts) -> Array:
    """A prohibitive energy for each state that the input reaches only through the errors of removing E."""
    dynamics = parts.dynamics
    if parts.model.E is None or not len(dynamics.A):
        return np.zeros(len(dynamics.A))
    error, is_noise = parts.input_error, np.ones(len(dynamics.A), bool)
    reached = np.linalg.norm((parts.stable.left @ parts.model.B).real, axis=1) > error
    for states in groups(dynamics.A != 0):
        is_noise[states] = not reached[states].any()
    return is_noise * error**2 / -dynamics.poles.real / CANCELLATION_FLOOR


def _reached(A: Array, B: Array) -> Array:
    """The states that a chain of nonzero entries links to an input."""
    driven = np.count_nonzero(B, axis=1) > 0
    if driven.all() or not driven.any():
        return driven
    links = csr_array(A.T != 0)
    return np.isfinite(dijkstra(links, indices=np.flatnonzero(driven), unweighted=True, min_only=True))
