"""Real coordinates for a complex realisation of a real system.

In such a realisation the states of each pole are, up to a matrix J, the conjugates of those of the
conjugate pole. Their real and imaginary parts are the real coordinates.
"""

import numpy as np
import scipy.linalg as la

from ..._equations.arrays import EPS, Array, nonzero, norm
from ..._equations.scaling import balancing
from ..._equations.spectrum import pole_radii
from ..._equations.subspaces import Subspace, clusters
from ..._equations.tolerances import ERROR_BOUND, HALF_DIGITS
from ..._errors import ModelError

TRULY_COMPLEX = (
    "The system is complex: {}. Passivity is enforced for real systems only. If it was fitted or reduced "
    "from frequency data, include the conjugate frequencies (conjugate=True in pyMOR's Loewner reductor)."
)


def real_coordinates(A: Array, B: Array, C: Array) -> Subspace:
    """Coordinates in which A, B and C are all real."""
    n = len(A)
    if not n:
        return Subspace(*np.zeros((3, 0, 0)))
    scale = balancing(np.abs(A))
    balanced = A * scale / scale[:, None]
    poles, W, V = la.eig(balanced, left=True)
    radius = np.maximum(
        pole_radii(balanced, EPS * np.abs(balanced), poles, W, V), HALF_DIGITS * np.abs(poles)
    )
    rounding = ERROR_BOUND * norm(balanced)
    spaces = [space.inside(np.diag(scale), np.diag(1 / scale)) for space in clusters(balanced, poles, radius)]
    centres = np.array([np.diag(space.block).mean() for space in spaces])
    partners = np.abs(centres[:, None] - centres.conj()).argmin(axis=1)
    B, C = B / nonzero(norm(B)), C / nonzero(norm(C))

    pieces = []
    for k, partner in enumerate(partners):
        unpaired = ModelError(TRULY_COMPLEX.format(f"its pole {centres[k]:.6g} has no conjugate partner"))
        if partners[partner] != k or len(spaces[k].block) != len(spaces[partner].block):
            raise unpaired
        if k <= partner:
            piece = _real_piece(spaces[k], spaces[partner], B, C, rounding)
            if norm(piece.block.imag) > HALF_DIGITS * norm(piece.block) + rounding:
                raise unpaired
            pieces.append(piece)
    sides = [(piece.left @ B, C @ piece.right) for piece in pieces]
    strongest = max(norm(b) * norm(c) for b, c in sides)
    for piece, (b, c) in zip(pieces, sides, strict=True):
        imaginary = norm(b.imag) * norm(c) + norm(b) * norm(c.imag)
        if not imaginary <= HALF_DIGITS * max(norm(b) * norm(c), np.sqrt(HALF_DIGITS) * strongest):
            pole = np.linalg.eigvals(piece.block.real)[0]
            raise ModelError(
                TRULY_COMPLEX.format(f"its residues at {pole:.6g} and its mirror are not conjugate")
            )
    return Subspace(
        la.block_diag(*(piece.block.real for piece in pieces)),
        np.hstack([piece.right for piece in pieces]),
        np.vstack([piece.left for piece in pieces]),
    )


def _real_piece(space: Subspace, partner: Subspace, B: Array, C: Array, rounding: float) -> Subspace:
    J, I = _conjugation(space, partner, B, C, rounding), np.eye(len(space.block))
    if space is partner:
        # Conjugating twice must give the state back. J does so by itself only on a minimal model.
        if np.linalg.cond(J.conj() @ J) < 1 / HALF_DIGITS:
            J = J @ np.linalg.inv(la.sqrtm(J.conj() @ J).astype(complex))
        # Re(x), Im(x) or any mix of them is real; some mixes lose rank.
        mixes = [np.exp(1j * phase) * I + np.exp(-1j * phase) * J for phase in (0.0, 0.7, 1.5, 2.3)]
        S = max(mixes, key=lambda mix: np.linalg.svd(mix, compute_uv=False)[-1])
        inverse = np.linalg.pinv(S)
        return Subspace(S @ space.block @ inverse, space.right @ inverse, S @ space.left)
    S = np.block([[I, J], [1j * I, -1j * J]]) / 2
    inverse = np.block([[I, -1j * I], [np.linalg.pinv(J), 1j * np.linalg.pinv(J)]])
    return Subspace(
        S @ la.block_diag(space.block, partner.block) @ inverse,
        np.hstack([space.right, partner.right]) @ inverse,
        S @ np.vstack([space.left, partner.left]),
    )


def _conjugation(space: Subspace, partner: Subspace, B: Array, C: Array, rounding: float) -> Array:
    """J with J A₂ = conj(A₁) J, J B₂ = conj(B₁) and conj(C₁) J = C₂, in the least-squares sense."""
    I = np.eye(len(space.block))
    shifted = np.kron(I, partner.block.T) - np.kron(space.block.conj(), I)
    shifted[np.abs(shifted) <= HALF_DIGITS * norm(space.block) + rounding] = 0
    equations = np.vstack(
        [
            shifted / nonzero(norm(space.block)),
            np.kron(I, (partner.left @ B).T),
            np.kron((C @ space.right).conj(), I),
        ]
    )
    values = np.r_[np.zeros(I.size), (space.left @ B).conj().ravel(), (C @ partner.right).ravel()]
    J = np.linalg.lstsq(equations, values)[0]
    # What the equations leave open, on states that are neither reached nor seen, is filled from I.
    open_part = I.ravel() - np.linalg.lstsq(equations, equations @ I.ravel())[0]
    return (J + open_part * (np.abs(open_part) > HALF_DIGITS)).reshape(I.shape)
