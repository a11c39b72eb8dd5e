"""The one decomposition of A that every stage shares: diagonal where that is safe, else triangular."""

import numpy as np
import scipy.linalg as la

from .arrays import EPS, Array, largest, nonzero, norm
from .scaling import balancing
from .subspaces import Subspace, groups, is_modal, joined, schur_poles, separate
from .tolerances import ROUNDING_UNITS, SAFE_CONDITION

# A Schur form is cut between two poles whose sizes are this factor apart, whatever the cut's condition.
WIDE_GAP = 100


def decompose(A: Array, errors: Array | None = None, discrete: bool = False) -> Subspace:
    """A = right · block · left for a real A, with a real Schur form as the block, one group at a time.

    `errors` bounds the errors in a computed A, so that balancing does not blow them up.
    """
    n = len(A)
    errors = EPS * np.abs(A) if errors is None else errors
    if not np.tril(A, -2).any() and _is_decomposed(A):
        return Subspace(A, np.eye(n), np.eye(n))
    S, right, left = np.zeros((3, n, n))
    known: dict[bytes, Subspace] = {}  # a model with common poles repeats each block once for each port
    start = 0
    for states in groups(A != 0):
        block = A[np.ix_(states, states)]
        block_errors = errors[np.ix_(states, states)]
        key = block.tobytes() + block_errors.tobytes()
        if key not in known:
            known[key] = _decompose_coupled(block, block_errors, discrete)
        part = known[key]
        here = slice(start, start + len(states))
        S[here, here] = part.block
        right[states, here] = part.right
        left[here, states] = part.left
        start = here.stop
    return Subspace(S, right, left)


def _is_decomposed(A: Array) -> bool:
    first = np.flatnonzero(np.diag(A, -1))
    pairs = (np.diff(first) > 1).all() and (A[first, first] == A[first + 1, first + 1]).all()
    return bool(pairs) and is_modal(A)


def _decompose_coupled(A: Array, errors: Array, discrete: bool) -> Subspace:
    n = len(A)
    if n <= 2 and _is_decomposed(A):
        return Subspace(A, np.eye(n), np.eye(n))
    # In discrete time the response is decided on the unit circle, however small the poles are.
    scale = balancing(errors / EPS + discrete * np.eye(n))
    A = A * scale / scale[:, None]
    errors = errors * scale / scale[:, None]
    if np.array_equal(A, A.T):
        poles, V = np.linalg.eigh(A)
        return Subspace(np.diag(poles), scale[:, None] * V, V.T / scale)
    poles, W, V = la.eig(A, left=True, check_finite=False)
    right = _real_vectors(poles, V)
    overlap = np.abs(np.sum(W.conj() * V, axis=0))
    if overlap.min() * SAFE_CONDITION > 1 and np.linalg.cond(right) < SAFE_CONDITION:
        space = _diagonal(poles, right)
    else:
        radii = pole_radii(A, errors, poles, W, V)
        apart = _stand_apart(poles, radii, discrete)
        space = _diagonal(poles, right) if apart.all() else _triangular(A, poles, radii, apart, discrete)
    return Subspace(space.block, scale[:, None] * space.right, space.left / scale)


def _real_vectors(poles: Array, V: Array) -> Array:
    upper = np.flatnonzero(poles.imag > 0)
    right = V.real.copy()
    right[:, upper + 1] = V[:, upper].imag
    right[:, poles.imag != 0] *= np.sqrt(2)
    return right


def _diagonal(poles: Array, right: Array) -> Subspace:
    upper = np.flatnonzero(poles.imag > 0)
    S = np.diag(poles.real)
    S[upper, upper + 1] = poles[upper].imag
    S[upper + 1, upper] = -poles[upper].imag
    return Subspace(S, right, np.linalg.inv(right))


def _stand_apart(poles: Array, radii: Array, discrete: bool) -> Array:
    """The poles whose terms cannot cancel with the others', however skew the coordinates make their vectors.

    A term exceeds the whole response by at most the Blaschke product of the other poles at its own.
    """
    distances = np.abs(poles[:, None] - poles)
    mirrored = np.abs(1 - poles[:, None] * poles.conj() if discrete else poles[:, None] + poles.conj())
    np.fill_diagonal(distances, np.inf)
    resolved = (distances > WIDE_GAP * (radii[:, None] + radii)).all(axis=1)
    ratios = mirrored / np.where(distances > 0, distances, np.inf)
    return resolved & (np.log(np.maximum(ratios, 1)).sum(axis=1) < np.log(SAFE_CONDITION) / 2)


def _triangular(A: Array, poles: Array, radii: Array, apart: Array, discrete: bool) -> Subspace:
    """The Schur form, cut into smaller ones where that is safe."""
    S, Q = la.schur(A, check_finite=False)
    space = Subspace(S, Q, Q.T)
    nearest = np.abs(schur_poles(S)[:, None] - poles).argmin(axis=1)
    if apart[nearest].any() and not apart[nearest].all():
        return _each_decomposed(separate(space, apart[nearest]), discrete)
    return space if discrete else _by_time_scale(space, radii[nearest])


def _each_decomposed(halves: tuple[Subspace, Subspace], discrete: bool) -> Subspace:
    error = EPS * max(largest(half.block) for half in halves)
    return joined(
        [
            decompose(half.block, np.full(half.block.shape, error), discrete).inside(half.right, half.left)
            for half in halves
        ]
    )


def _by_time_scale(space: Subspace, radii: Array) -> Subspace:
    """Cut a stiff Schur form into slow and fast blocks, since a block's errors are of its largest size."""
    size = np.abs(schur_poles(space.block))
    order = np.argsort(size)
    below = np.maximum.accumulate((size + radii)[order])[:-1]
    above = np.minimum.accumulate((size - radii)[order][::-1])[::-1][1:]
    gaps = above / np.maximum(below, nonzero(EPS**2 * size.max()))
    if size.max() <= WIDE_GAP * size.min() or gaps.max() <= 1:
        return space
    is_slow = size <= size[order[gaps.argmax()]]
    halves = separate(space, is_slow)
    if gaps.max() < WIDE_GAP and norm(halves[0].left) > SAFE_CONDITION:
        return space
    return _each_decomposed(halves, discrete=False)


def pole_radii(A: Array, errors: Array, poles: Array, W: Array, V: Array) -> Array:
    """How far these errors in A, and those of its computed eigenvectors W and V, may have moved each pole."""
    residual = np.abs(np.sum(W.conj() * (A @ V - V * poles), axis=0))
    backward = ROUNDING_UNITS * (np.sum(np.abs(W) * (errors @ np.abs(V)), axis=0) + residual)
    return amplified(backward, np.abs(np.sum(W.conj() * V, axis=0)), poles)


def amplified(backward: Array, overlap: Array, poles: Array) -> Array:
    """The poles' errors, from their backward errors and the cosines between left and right eigenvectors.

    The first-order figure is infinite for a defective pole. Errors split that into a ring, so the figure is
    capped at twice the distance to the next pole: enough for the discs of a ring to touch.
    """
    distances = np.abs(poles[:, None] - poles)
    np.fill_diagonal(distances, np.inf)
    first_order = backward / np.maximum(overlap, EPS**2)
    return np.maximum(backward, np.minimum(first_order, 2 * distances.min(axis=1, initial=np.inf)))
