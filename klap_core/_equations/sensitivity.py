"""First-order bounds on what errors in a pencil's entries do to its poles and subspaces: method (31)."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .arrays import EPS, Array, compact
from .pencil import Pencil, Weierstrass
from .spectrum import amplified
from .subspaces import Subspace, rotation, schur_poles, triangles
from .tolerances import ROUNDING_UNITS


@dataclass(frozen=True)
class PoleBounds:
    """For each pole of a Schur form, in the order of its diagonal."""

    poles: Array
    rounding: Array  # how far the errors in the pencil's entries can move it
    backward: Array  # the same for the mean of a cluster, which is far less sensitive than a defective pole
    error: Array  # how far it may be from the pole of the pencil as it is stored


def pole_bounds(pencil: Pencil, space: Subspace, error: Array | None = None) -> PoleBounds:
    """|δλ| ≤ |y|ᵀ (|δA| + |λ| |δE|) |x| / |yᵀ E x|, with the eigenvectors x and y of the pencil itself.

    `error` is that of a refined block's diagonal. Without it the error is judged by the residual.
    """
    S = space.block
    poles = schur_poles(S)
    U = rotation(S)
    x = space.right @ U
    y = U.conj().T @ space.left
    overlap = np.ones(len(S))
    blocks = triangles(S)
    for states in blocks:
        own, W, V = la.eig(S[np.ix_(states, states)], left=True, check_finite=False)
        nearest = np.abs(poles[states, None] - own).argmin(axis=1)
        x[:, states] = space.right[:, states] @ V[:, nearest]
        y[states] = W[:, nearest].conj().T @ space.left[states]
        overlap[states] = np.abs(np.sum(W.conj() * V, axis=0))[nearest]
    moved = compact(pencil.A_error) @ np.abs(x)
    if pencil.E_error is not None:
        moved += compact(pencil.E_error) @ np.abs(x * poles)
    backward = ROUNDING_UNITS * np.sum(np.abs(y.T) * moved, axis=0)
    if error is None:
        Ex = x if pencil.E is None else compact(pencil.E) @ x
        error = np.abs(np.sum(y.T * (compact(pencil.A) @ x - Ex * poles), axis=0)) + backward / ROUNDING_UNITS
    error = ROUNDING_UNITS * error
    rounding = backward.copy()
    computed = error.copy()
    for states in blocks:
        rounding[states] = amplified(backward[states], overlap[states], poles[states])
        computed[states] = amplified(error[states], overlap[states], poles[states])
    return PoleBounds(poles, rounding, backward + error, computed)


def basis_errors(
    pencil: Pencil, form: Weierstrass, space: Subspace, own: Array | None
) -> tuple[Array, Array]:
    """Entrywise bounds on the errors of a subspace's right and left bases, as far as they leave it.

    `own` marks, for each of its states, the finite poles that belong to the same cluster. It is None for
    the subspace at infinity.
    """
    U = rotation(form.finite.block)
    poles = schur_poles(form.finite.block)
    finite = Subspace(poles, form.finite.right @ U, U.conj().T @ form.finite.left)
    right = _leak(pencil, finite, form.infinite, form.index, space, own)
    left = _leak(
        pencil.transposed(),
        finite.transposed(),
        form.infinite.transposed(),
        form.index,
        space.transposed(),
        own,
    )
    return right, left.T


def _leak(
    pencil: Pencil, finite: Subspace, infinite: Subspace, index: int, space: Subspace, own: Array | None
) -> Array:
    """The residual of a right basis, carried to each other pole and divided by the distance to it."""
    x = space.right
    T = space.block
    Ax = compact(pencil.A) @ x
    A_error = compact(pencil.A_error) @ np.abs(x)
    Ex = x if pencil.E is None else compact(pencil.E) @ x
    E_error = pencil.error_of_E(np.abs(x))
    poles = finite.block[:, None]
    if own is None:
        residual = np.abs(Ex - Ax @ T) + E_error + A_error @ np.abs(T)
        term = share = np.abs(finite.left) @ residual
        for _ in range(index - 1):
            term = np.abs(poles) * (term @ np.abs(T))
            share = share + term
        leak = np.abs(finite.right) @ share
    else:
        residual = np.abs(Ax - Ex @ T) + A_error + E_error @ np.abs(T)
        distance = np.where(own.T, np.inf, np.abs(poles - np.diag(T)))
        leak = np.abs(finite.right) @ (np.abs(finite.left) @ residual / distance)
        term = np.abs(infinite.left) @ residual
        for _ in range(index):
            leak += np.abs(infinite.right) @ term
            term = np.abs(infinite.block) @ term @ np.abs(T)
    return ROUNDING_UNITS * (leak + EPS * np.abs(x))
