"""Removing E: the pencil sE - A as a finite part and a part at infinity."""

import numpy as np
import scipy.linalg as la

from .._equations.arrays import EPS, Array, adjoint, norm
from .._equations.spectrum import Subspace, groups
from .._errors import ModelError

# Singular values of the equilibrated pencil below this share of its norm are rounding, and count as zero.
RANK_TOL = 1e-13
# Later steps of the deflation work on computed data and need more, but never more than this.
LOOSEST_RANK_TOL = 1e-10
# An equilibrated E with a reciprocal condition above this is invertible beyond doubt, and needs no SVD.
PLAINLY_REGULAR = 1e-9
# Equilibration needs only the orders of magnitude, which this many sweeps settle.
SWEEPS = 30
# The first few also weigh E against A. A singular E can never match A, so going on would scale without end.
WEIGHING_SWEEPS = 4


# (sE - A)⁻¹ is  right (sI - block)⁻¹ left  of the first, plus  right (s·block - I)⁻¹ left  of the second.
Pencil = tuple[Subspace, Subspace | None]


def deflate(A: Array, E: Array) -> Pencil:
    """Uncoupled groups of states whose E is diagonal and regular are divided by it, and keep their form."""
    plain = np.zeros(len(A), bool)
    for states in groups((A != 0) | (E != 0)):
        plain[states] = np.count_nonzero(E[states]) == np.count_nonzero(E[states, states]) == len(states)
    I, diagonal = np.eye(len(A)), np.diag(E)[plain, None]
    divided = Subspace(A[np.ix_(plain, plain)] / diagonal, I[:, plain], I[plain] / diagonal)
    if plain.all():
        return divided, None
    finite, infinite = _deflate_coupled(A[np.ix_(~plain, ~plain)], E[np.ix_(~plain, ~plain)])
    finite = finite.inside(I[:, ~plain], I[~plain])
    return (
        Subspace(
            la.block_diag(divided.block, finite.block),
            np.hstack([divided.right, finite.right]),
            np.vstack([divided.left, finite.left]),
        ),
        infinite and infinite.inside(I[:, ~plain], I[~plain]),
    )


def _deflate_coupled(A: Array, E: Array) -> Pencil:
    n = len(A)
    rows, columns = equilibrate(A, E)
    A, E = rows[:, None] * A * columns, rows[:, None] * E * columns
    if reciprocal_condition(E) > PLAINLY_REGULAR:
        k, index, Q, Z = n, 0, np.eye(n), np.eye(n)
    else:
        k, index, Q, Z, A, E = _staircase(A, E)
    right, left = columns[:, None] * Z, adjoint(Q) * rows
    lu = la.lu_factor(E[:k, :k]) if k else None

    def over_E(M: Array) -> Array:
        return la.lu_solve(lu, M) if k else M

    block = over_E(A[:k, :k])
    if k == n:
        return Subspace(block, right, over_E(left)), None
    # The coupling is removed by a series that ends, because N is nilpotent.
    inverse = np.linalg.inv(A[k:, k:])
    N, Y = inverse @ E[k:, k:], np.zeros((k, n - k))
    for _ in range(index):
        Y = over_E((A[:k, k:] + A[:k, :k] @ Y) @ N - E[:k, k:])
    finite_left = over_E(left[:k] - (A[:k, k:] + A[:k, :k] @ Y) @ inverse @ left[k:])
    return (
        Subspace(block, right[:, :k], finite_left),
        Subspace(N, right[:, k:] + right[:, :k] @ Y, inverse @ left[k:]),
    )


def _staircase(A: Array, E: Array) -> tuple[int, int, Array, Array, Array, Array]:
    """(k, index, Q, Z, Q*AZ, Q*EZ): block triangular, with the k finite poles first."""
    k, index, dtype = len(A), 0, np.result_type(A, E)
    A, E, Q, Z = A.astype(dtype), E.astype(dtype), np.eye(k, dtype=dtype), np.eye(k, dtype=dtype)
    zero_in_A, zero_in_E = RANK_TOL * norm(A), RANK_TOL * norm(E)
    while k:
        # Rows that are exactly zero, as a circuit has many, stay out of the SVD and so stay exact.
        used = E[:k, :k].any(axis=1)
        U = np.eye(k, dtype=dtype)[:, np.argsort(~used, kind="stable")]
        U[used, : used.sum()], sigma, _ = la.svd(E[:k, :k][used], full_matrices=False, lapack_driver="gesvd")
        rank = int(np.sum(sigma > zero_in_E))
        if rank == k:
            break
        A[:k], E[:k], Q[:, :k] = adjoint(U) @ A[:k], adjoint(U) @ E[:k], Q[:, :k] @ U
        _, sigma, Vh = la.svd(A[rank:k, :k], lapack_driver="gesvd")
        if sigma[-1] <= zero_in_A:
            raise ModelError(
                "The pencil sE - A is singular: its determinant is zero for every s, so the model has no "
                "transfer function. Remove the redundant equations or states, for example by reducing to a "
                "lower order."
            )
        # The null space is known only to the condition of these rows, and the next E inherits that error.
        zero_in_E = max(zero_in_E, min(EPS * sigma[0] / sigma[-1], LOOSEST_RANK_TOL) * norm(E))
        V = adjoint(Vh)[:, ::-1]
        A[:, :k], E[:, :k], Z[:, :k] = A[:, :k] @ V, E[:, :k] @ V, Z[:, :k] @ V
        E[rank:k, :k], A[rank:k, :rank] = 0, 0
        k, index = rank, index + 1
    return k, index, Q, Z, A, E


def equilibrate(A: Array, E: Array) -> tuple[Array, Array]:
    """Powers of two for the rows and columns that even out the pencil, whatever the units of its states."""
    a, e = (np.abs(M / (np.abs(M).max() or 1)) ** 2 for M in (A, E))
    rows, columns = np.ones((2, len(A)))
    for sweep in range(SWEEPS):
        if sweep < WEIGHING_SWEEPS:
            weight_a, weight_e = (len(A) / (rows @ M @ columns or 1) for M in (a, e))
        sums = weight_a * (a @ columns) + weight_e * (e @ columns)
        rows = np.divide(2, sums, out=rows, where=sums > 0)
        sums = weight_a * (rows @ a) + weight_e * (rows @ e)
        columns = np.divide(2, sums, out=columns, where=sums > 0)
    return 2 ** np.round(np.log2(rows) / 2), 2 ** np.round(np.log2(columns) / 2)


def reciprocal_condition(M: Array) -> float:
    factorise, estimate = la.get_lapack_funcs(("getrf", "gecon"), (M,))
    lu, _, singular = factorise(M)
    return 0.0 if singular else float(estimate(lu, np.linalg.norm(M, 1))[0])
