"""The pencil sE - A with the errors of its entries, and its split into a finite part and one at infinity."""

from dataclasses import dataclass

import numpy as np

from .._errors import ModelError
from .arrays import EPS, Array, largest
from .rank import Uncertain, eliminate, reciprocal_condition, solve
from .scaling import equilibrate
from .subspaces import Subspace, groups, joined
from .tolerances import TRANSFORMED_TOL

# An E with a reciprocal condition above this is invertible beyond doubt, and needs no rank decision.
PLAINLY_REGULAR = TRANSFORMED_TOL
# The root mean square of this many samples is hardly ever a thirtieth of the error that they stand for.
SAMPLES = 4


@dataclass(frozen=True)
class Pencil:
    """sE - A, with a bound on the error of each entry. E and its errors are None for the identity."""

    A: Array
    E: Array | None
    A_error: Array
    E_error: Array | None

    @staticmethod
    def rounded(A: Array, E: Array | None) -> "Pencil":
        """The pencil in which each entry is as accurate as a double can be."""
        return Pencil(A, E, EPS * np.abs(A), None if E is None else EPS * np.abs(E))

    def error_of_E(self, magnitudes: Array) -> Array:
        """A bound on the error of E x, for an x with these magnitudes."""
        return EPS * magnitudes if self.E_error is None else self.E_error @ magnitudes

    def transposed(self) -> "Pencil":
        E, E_error = (None if M is None else M.T for M in (self.E, self.E_error))
        return Pencil(self.A.T, E, self.A_error.T, E_error)


@dataclass(frozen=True)
class Weierstrass:
    """(sE - A)⁻¹ is  right (sI - block)⁻¹ left  of `finite`, plus  right (s·block - I)⁻¹ left  of the rest.

    The block of a part at infinity vanishes, to rounding, when raised to the power `index`.
    """

    finite: Subspace
    infinite: Subspace
    index: int


def deflate(pencil: Pencil) -> Weierstrass:
    """Split the pencil, one uncoupled group of states at a time."""
    A, E, I = pencil.A, pencil.E, np.eye(len(pencil.A))
    nothing = Subspace(I[:0, :0], I[:, :0], I[:0])
    if E is None:
        return Weierstrass(Subspace(A, I, I), nothing, 0)
    assert pencil.E_error is not None
    plain = np.zeros(len(A), bool)
    finite = []
    infinite = [nothing]
    index = 0
    for states in groups((A != 0) | (E != 0)):
        here = np.ix_(states, states)
        if np.count_nonzero(E[here]) == np.count_nonzero(E[states, states]) == len(states):
            plain[states] = True  # dividing by a diagonal E keeps the form of A
            continue
        part = _deflate_coupled(A[here], E[here], pencil.A_error[here], pencil.E_error[here])
        finite.append(part.finite.inside(I[:, states], I[states]))
        infinite.append(part.infinite.inside(I[:, states], I[states]))
        index = max(index, part.index)
    diagonal = np.diag(E)[plain, None]
    divided = Subspace(A[np.ix_(plain, plain)] / diagonal, I[:, plain], I[plain] / diagonal)
    return Weierstrass(joined([divided, *finite]), joined(infinite), index)


def _deflate_coupled(A: Array, E: Array, A_error: Array, E_error: Array) -> Weierstrass:
    rows, columns = equilibrate(A, E)
    scale = np.outer(rows, columns)
    A, E, A_error, E_error = (scale * M for M in (A, E, A_error, E_error))
    if reciprocal_condition(E) * largest(E) > PLAINLY_REGULAR * largest(E_error) / EPS:
        k = len(A)
        index = 0
        left = np.eye(len(A))
        right = np.eye(len(A))
    else:
        k, index, left, right, A, E = _staircase(A, E, A_error, E_error)
    left = left * rows
    right = columns[:, None] * right

    block = solve(E[:k, :k], A[:k, :k])
    inverse = solve(A[k:, k:], np.eye(len(A) - k))
    N = inverse @ E[k:, k:]
    # The coupling is removed by a series that ends, because N is nilpotent.
    Y = np.zeros((k, len(N)))
    for _ in range(index):
        Y = solve(E[:k, :k], (A[:k, k:] + A[:k, :k] @ Y) @ N - E[:k, k:])
    finite_left = solve(E[:k, :k], left[:k] - (A[:k, k:] + A[:k, :k] @ Y) @ inverse @ left[k:])
    finite = Subspace(block, right[:, :k], finite_left)
    return Weierstrass(finite, Subspace(N, right[:, k:] + right[:, :k] @ Y, inverse @ left[k:]), index)


def _staircase(
    A: Array, E: Array, A_error: Array, E_error: Array
) -> tuple[int, int, Array, Array, Array, Array]:
    """(k, index, L, R, L A R, L E R): block triangular, with the k finite poles first.

    Each step finds the equations without a derivative, and solves them for as many states.
    """
    k = len(A)
    index = 0
    dtype = np.result_type(A, E)
    A = A.astype(dtype)
    E = E.astype(dtype)
    L = np.eye(k, dtype=dtype)
    R = np.eye(k, dtype=dtype)
    rng = np.random.default_rng(0)
    dA = Uncertain.within(A, A_error, rng, SAMPLES).samples
    dE = Uncertain.within(E, E_error, rng, SAMPLES).samples
    while k:
        A_k = A[:k, :k]
        E_k = E[:k, :k]
        dynamic = eliminate(Uncertain(E_k, dE))
        kept = dynamic.rows
        U = dynamic.left
        if len(kept) == k:
            break
        # The constraints H x = 0. An error in E tilts U, and so mixes the derivatives into them.
        derivatives = solve(E_k[np.ix_(kept, dynamic.columns)], A_k[kept])
        H = _product(U, A_k, rng)
        dH = H.samples + U @ dA - U @ dE[:, :, dynamic.columns] @ derivatives
        solved = eliminate(Uncertain(H.value, dH), _smallness(E_k[kept]))
        if len(solved.rows) < len(U):
            raise ModelError(
                "The pencil sE - A is singular: its determinant is zero to rounding for every s, "
                "so the model "
                "has no transfer function. Remove the redundant equations or states, for example by "
                "reducing to a lower order."
            )
        V = solved.right
        gone = solved.columns
        dV = -solve(H.value[:, gone], np.eye(len(U))) @ (dH @ V)
        dA, dE = (
            _product(M[kept], V, rng).samples + dM[:, kept] @ V + M[np.ix_(kept, gone)] @ dV
            for M, dM in ((A_k, dA), (E_k, dE))
        )
        on_rows = np.vstack([np.eye(k)[kept], U])
        on_columns = np.hstack([V, np.eye(k)[:, gone]])
        for M in (A, E, L):
            M[:k] = on_rows @ M[:k]
        for M in (A, E, R):
            M[:, :k] = M[:, :k] @ on_columns
        rank = len(kept)
        E[rank:k, :k] = 0
        A[rank:k, :rank] = 0
        k = rank
        index += 1
    return k, index, L, R, A, E


def _product(M: Array, X: Array, rng: np.random.Generator) -> Uncertain:
    """M X, with the error of forming it."""
    return Uncertain.within(M @ X, EPS * np.abs(M) @ np.abs(X), rng, SAMPLES)


def _smallness(E: Array) -> Array:
    """Eliminating a state adds its column of E to the others, so the smallest columns should go first."""
    if not E.any():
        return np.ones(E.shape[1])
    size = np.abs(E).max(axis=0)
    return 1 / np.maximum(size, size[size > 0].min())
