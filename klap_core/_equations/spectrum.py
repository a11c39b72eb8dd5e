"""The one decomposition of A that every stage shares, and its invariant subspaces."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .arrays import EPS, Array, norm

# The diagonal form is used where the eigenvectors cost at most about four digits; else the Schur form.
SAFE_CONDITION = 1e4
# A pole's uncertainty is this many times its first-order rounding error.
DOUBT_FACTOR = 64
# Balancing a nearly triangular matrix blows its rounding noise up, and gains nothing. So a scaling wider
# than the first factor must shrink the norm by the second.
WIDE_SCALING, USEFUL_GAIN = 1e5, 4


@dataclass(frozen=True)
class Spectrum:
    """A = right · S · left with left · right = I, and S real and quasi-triangular.

    Where it is safe S is block diagonal, with a block [[a, b], [-b, a]] for the poles a ± ib.
    """

    S: Array
    right: Array
    left: Array
    poles: Array  # in the order of S's diagonal
    backward: Array  # the error in A, as each pole's eigenvectors see it
    doubt: Array  # how far that may have moved each pole


def decompose(A: Array, scale: float = 0.0, uncertainty: Array | None = None) -> Spectrum:
    """Decompose a real A, one uncoupled group of states at a time.

    Balancing leaves entries of order `scale` alone. `uncertainty` bounds the errors in a computed A.
    """
    n = len(A)
    S, right, left = np.zeros((3, n, n))
    poles, (backward, doubt) = np.zeros(n, complex), np.zeros((2, n))
    known: dict[bytes, Spectrum] = {}  # a vector fit repeats each block once for each port
    start = 0
    for states in groups(A != 0):
        block = A[np.ix_(states, states)]
        errors = EPS * np.abs(block) if uncertainty is None else uncertainty[np.ix_(states, states)]
        key = block.tobytes() + errors.tobytes()
        part = known[key] = known.get(key) or _decompose_coupled(block, scale, errors)
        here = slice(start, start + len(states))
        S[here, here], right[states, here], left[here, states] = part.S, part.right, part.left
        poles[here], backward[here], doubt[here] = part.poles, part.backward, part.doubt
        start = here.stop
    return Spectrum(S, right, left, poles, backward, doubt)


def groups(linked: Array) -> list[Array]:
    """The connected components of a boolean matrix, as arrays of indices."""
    if linked.all():
        return [np.arange(len(linked))] if len(linked) else []
    labels = connected_components(csr_array(linked), directed=False)[1]
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def _decompose_coupled(A: Array, size: float, errors: Array) -> Spectrum:
    n = len(A)
    if n == 1 or (n == 2 and A[0, 0] == A[1, 1] and A[0, 1] == -A[1, 0]):
        return Spectrum(
            A, np.eye(n), np.eye(n), schur_poles(A), *np.full((2, n), DOUBT_FACTOR * errors.sum() / n)
        )
    scale = balancing(errors / EPS + size * np.eye(n))
    A, errors = A * scale / scale[:, None], errors * scale / scale[:, None]
    if np.array_equal(A, A.T):
        poles, V = np.linalg.eigh(A)
        poles, W = poles.astype(complex), V
    else:
        poles, W, V = la.eig(A, left=True, check_finite=False)
    overlap = np.abs(np.sum(W.conj() * V, axis=0))
    backward, doubt = pole_doubt(A, errors, poles, W, V)

    upper = np.flatnonzero(poles.imag > 0)
    right = V.real.copy()
    right[:, upper + 1] = V[:, upper].imag
    right[:, poles.imag != 0] *= np.sqrt(2)
    if overlap.min() * SAFE_CONDITION > 1 and np.linalg.cond(right) < SAFE_CONDITION:
        S = np.diag(poles.real)
        S[upper, upper + 1], S[upper + 1, upper] = poles[upper].imag, -poles[upper].imag
        left = np.linalg.inv(right)
    else:
        S, right = la.schur(A, check_finite=False)
        left = right.T
        poles, unordered = schur_poles(S), poles
        nearest = np.abs(poles[:, None] - unordered).argmin(axis=1)
        backward, doubt = backward[nearest], doubt[nearest]
    return Spectrum(S, scale[:, None] * right, left / scale, poles, backward, doubt)


def balancing(magnitudes: Array) -> Array:
    """Powers of two d that even out the rows and columns of diag(d)⁻¹ · magnitudes · diag(d)."""
    balanced, _, _, scale, _ = la.lapack.dgebal(magnitudes, scale=1)
    harmful = scale.max() > WIDE_SCALING * scale.min() and norm(magnitudes) < USEFUL_GAIN * norm(balanced)
    return np.ones(len(scale)) if harmful else scale


def pole_doubt(A: Array, errors: Array, poles: Array, W: Array, V: Array) -> tuple[Array, Array]:
    """Each pole's backward error, from these errors in A and its residual, and how far that may move it.

    The first-order figure is infinite for a defective pole. Errors split that into a ring, so the figure is
    capped at twice the distance to the next pole: enough for the discs of a ring to touch.
    """
    residual = np.abs(np.sum(W.conj() * (A @ V - V * poles), axis=0))
    moved = DOUBT_FACTOR * (np.sum(np.abs(W) * (errors @ np.abs(V)), axis=0) + residual)
    overlap = np.maximum(np.abs(np.sum(W.conj() * V, axis=0)), EPS**2)
    distances = np.abs(poles[:, None] - poles)
    np.fill_diagonal(distances, np.inf)
    return moved, np.maximum(moved, np.minimum(moved / overlap, 2 * distances.min(axis=1)))


def schur_poles(S: Array) -> Array:
    """The eigenvalues of a standardised real or complex Schur form, in the order of its diagonal."""
    poles = np.diag(S).astype(complex)
    first = np.flatnonzero(np.diag(S, -1))
    imaginary = np.sqrt(np.abs(S[first, first + 1])) * np.sqrt(np.abs(S[first + 1, first]))
    poles[first] += 1j * imaginary
    poles[first + 1] -= 1j * imaginary
    return poles


@dataclass(frozen=True)
class Subspace:
    """An invariant subspace of a matrix M: block = left · M · right and left · right = I."""

    block: Array
    right: Array
    left: Array

    def inside(self, right: Array, left: Array) -> "Subspace":
        """The same subspace for a larger matrix, of which M = left · (larger) · right."""
        return Subspace(self.block, right @ self.right, self.left @ left)


def separate(S: Array, chosen: Array) -> tuple[Subspace, Subspace]:
    """The invariant subspaces of the Schur form S for the chosen diagonal entries, and for the others."""
    n, k = len(S), int(chosen.sum())
    reorder, sylvester = la.get_lapack_funcs(("trsen", "trsyl"), (S,))
    Q, Y = np.eye(n, dtype=S.dtype), np.zeros((k, n - k))
    if 0 < k < n:
        S, Q = reorder(chosen, S, Q, job="N")[:2]
        Y, scale, _ = sylvester(S[:k, :k], S[k:, k:], -S[:k, k:], isgn=-1)
        Y = Y / scale
    Q1, Q2 = Q[:, :k], Q[:, k:]
    first = Subspace(S[:k, :k], Q1, Q1.conj().T - Y @ Q2.conj().T)
    return first, Subspace(S[k:, k:], Q2 + Q1 @ Y, Q2.conj().T)


def clusters(M: Array, poles: Array, radius: Array) -> list[Subspace]:
    """One complex invariant subspace of M for each set of its poles whose discs of this radius touch."""
    if not len(M):
        return []
    labels = np.zeros(len(M), int)
    for label, members in enumerate(groups(np.abs(poles[:, None] - poles) <= radius[:, None] + radius)):
        labels[members] = label
    T, Q = la.schur(M, output="complex", check_finite=False)
    labels = labels[np.abs(np.diag(T)[:, None] - poles).argmin(axis=1)]
    return _halve(Subspace(T, Q, Q.conj().T), labels)


def _halve(space: Subspace, labels: Array) -> list[Subspace]:
    distinct = np.unique(labels)
    if len(distinct) == 1:
        return [space]
    chosen = labels < distinct[len(distinct) // 2]
    first, second = (half.inside(space.right, space.left) for half in separate(space.block, chosen))
    return _halve(first, labels[chosen]) + _halve(second, labels[~chosen])
