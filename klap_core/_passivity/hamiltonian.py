"""The zeros of Φ(s) - level·I, as eigenvalues of the Hamiltonian pencil: method (28).

An eigenvalue of Φ(iω) can pass the level only at such a zero, so they split the axis into intervals that
lie wholly above the level or wholly below it.
"""

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array, largest
from .._equations.frequencies import span
from .._equations.subspaces import schur_poles
from .._equations.threads import callers_threads
from .._equations.tolerances import HALF_DIGITS
from .balance import Balanced
from .kinds import IMMITTANCE, Kind

# The pencil is reduced to a matrix only through a pivot that costs at most this factor in accuracy.
PIVOT_CONDITION = 1e5
# One eigenvalue problem resolves zeros over this ratio of frequencies; wider models get several.
RESOLVED_RANGE = 1 / HALF_DIGITS
# The half-size matrix has the squares of the zeros, so it resolves about the root of that ratio.
HALF_SIZE_RANGE = 3 * RESOLVED_RANGE**0.5


def zeros(model: Balanced, level: float, reciprocal: bool) -> Array:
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
