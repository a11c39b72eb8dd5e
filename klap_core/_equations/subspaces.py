"""Invariant subspaces of a matrix in Schur form."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from .arrays import Array

# Up to this order a dense rotation multiplies faster than a sparse one.
DENSE_ROTATION = 64


@dataclass(frozen=True)
class Subspace:
    """An invariant subspace of a matrix M: block = left · M · right and left · right = I."""

    block: Array
    right: Array
    left: Array

    def __len__(self) -> int:
        return len(self.block)

    def inside(self, right: Array, left: Array) -> "Subspace":
        """The same subspace for a larger matrix, of which M = left · (larger) · right."""
        return Subspace(self.block, right @ self.right, self.left @ left)

    def part(self, states: Array) -> "Subspace":
        """The subspace of some states that the block does not couple to the others."""
        return Subspace(self.block[np.ix_(states, states)], self.right[:, states], self.left[states])

    def transposed(self) -> "Subspace":
        return Subspace(self.block.T, self.left.T, self.right.T)


def joined(spaces: list[Subspace]) -> Subspace:
    """The direct sum."""
    if len(spaces) == 1:
        return spaces[0]
    right = np.hstack([space.right for space in spaces])
    block = np.zeros((right.shape[1],) * 2, np.result_type(*{space.block.dtype for space in spaces}))
    start = 0
    for space in spaces:
        here = slice(start, start + len(space))
        block[here, here] = space.block
        start = here.stop
    return Subspace(block, right, np.vstack([space.left for space in spaces]))


def groups(linked: Array) -> list[Array]:
    """The connected components of a boolean matrix, as sorted arrays of indices."""
    if linked.all():
        return [np.arange(len(linked))] if len(linked) else []
    labels = connected_components(csr_array(linked), directed=False)[1]
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def schur_poles(S: Array) -> Array:
    """The eigenvalues of a standardised real or complex Schur form, in the order of its diagonal."""
    poles = np.diag(S).astype(complex)
    first = np.flatnonzero(np.diag(S, -1))
    imaginary = np.sqrt(np.abs(S[first, first + 1])) * np.sqrt(np.abs(S[first + 1, first]))
    poles[first] += 1j * imaginary
    poles[first + 1] -= 1j * imaginary
    return poles


def rotation(S: Array) -> Any:
    """The unitary U for which U* S U is triangular, with `schur_poles` on its diagonal."""
    n = len(S)
    first = np.flatnonzero(np.diag(S, -1))
    b = S[first, first + 1]
    w = schur_poles(S)[first].imag
    cosine = b / np.hypot(b, w)
    sine = 1j * w / np.hypot(b, w)
    diagonal = np.ones(n, complex)
    diagonal[first] = diagonal[first + 1] = cosine
    if n <= DENSE_ROTATION:
        U = np.diag(diagonal)
        U[first, first + 1] = U[first + 1, first] = sine
        return U
    rows = np.r_[:n, first, first + 1]
    columns = np.r_[:n, first + 1, first]
    return csr_array((np.r_[diagonal, sine, sine], (rows, columns)), shape=(n, n))


def is_modal(S: Array) -> bool:
    """Whether the real Schur form S is diagonal, with a block [[a, b], [-b, a]] for the poles a ± ib."""
    return not np.triu(S, 2).any() and np.array_equal(np.diag(S, 1), -np.diag(S, -1))


def triangles(S: Array) -> list[Array]:
    """The coupled groups of states on which the real Schur form S is not modal."""
    if is_modal(S):
        return []
    return [states for states in groups(S != 0) if not is_modal(S[np.ix_(states, states)])]


def separate(space: Subspace, chosen: Array) -> tuple[Subspace, Subspace]:
    """The invariant subspaces for the chosen diagonal entries of a block in Schur form, and for the rest."""
    S = space.block
    untouched = np.ones(len(S), bool)
    first = []
    second = []
    if S[np.ix_(chosen, ~chosen)].any() or S[np.ix_(~chosen, chosen)].any():
        for states in groups(S != 0):
            if chosen[states].any() and not chosen[states].all():
                untouched[states] = False
                one, other = _reordered(space.part(states), chosen[states])
                first.append(one)
                second.append(other)
    return (
        joined([space.part(untouched & chosen), *first]),
        joined([space.part(untouched & ~chosen), *second]),
    )


def _reordered(space: Subspace, chosen: Array) -> tuple[Subspace, Subspace]:
    S = space.block
    k = int(chosen.sum())
    reorder, sylvester = la.get_lapack_funcs(("trsen", "trsyl"), (S,))
    S, Q = reorder(chosen, S, np.eye(len(S), dtype=S.dtype), job="N")[:2]
    Y, scale, _ = sylvester(S[:k, :k], S[k:, k:], -S[:k, k:], isgn=-1)
    Y = Y / scale
    Q1, Q2 = Q[:, :k], Q[:, k:]
    first = Subspace(S[:k, :k], Q1, Q1.conj().T - Y @ Q2.conj().T)
    second = Subspace(S[k:, k:], Q2 + Q1 @ Y, Q2.conj().T)
    return first.inside(space.right, space.left), second.inside(space.right, space.left)


def clusters(M: Array, poles: Array, radius: Array) -> list[Subspace]:
    """One complex invariant subspace of M for each set of its poles whose discs of this radius touch."""
    if not len(M):
        return []
    labels = np.zeros(len(M), int)
    for label, members in enumerate(groups(np.abs(poles[:, None] - poles) <= radius[:, None] + radius)):
        labels[members] = label
    T, Q = la.schur(M, output="complex", check_finite=False)
    return _halve(Subspace(T, Q, Q.conj().T), poles, labels)


def _halve(space: Subspace, poles: Array, labels: Array) -> list[Subspace]:
    own = labels[np.abs(np.diag(space.block)[:, None] - poles).argmin(axis=1)]
    distinct = np.unique(own)
    if len(distinct) == 1:
        return [space]
    first, second = separate(space, own < distinct[len(distinct) // 2])
    return _halve(first, poles, labels) + _halve(second, poles, labels)
