"""The storage function x'Xx/2 of a stable passive model: a solution of the KYP inequality, method (2)."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._equations import riccati
from .._equations.arrays import EPS, Array, hermitian, is_definite, largest, norm
from .._equations.dynamics import Dynamics
from .._equations.input_normal import input_normal
from .._equations.threads import callers_threads
from .balance import Balanced
from .check import Check

# A model that touches the boundary has its Riccati solution at a branch point. Raising Φ by these shares
# of the gain, one after the other, moves off it; the KYP inequality is then met to that share.
LIFTS = (1e-13, 1e-11, 1e-10, 1e-8, 1e-6)
# The search for X ends once the KYP matrix is semidefinite to this share of its terms, for each
# hundred states: the errors of all states add up in its least eigenvalue.
GOOD_DEFECT = 1e-10


def kyp_matrix(A: Array, B: Array, C: Array, D: Array, X: Array) -> Array:
    """W(X) = [[-AᵀX - XA, Cᵀ - XB], [C - BᵀX, D + Dᵀ]]."""
    XA = X @ A
    coupling = C - B.T @ X
    return np.block([[-XA - XA.T, coupling.T], [coupling, D + D.T]])


def storage(check: Check) -> tuple[Array, float]:
    """A positive definite X, and by what share of its terms W(X) fails to be semidefinite."""
    model = check.balanced
    X, defect = _best(model, candidates(check))
    return model.unscaled(X), defect


def _best(model: Balanced, solutions: Iterator[Array | None]) -> tuple[Array, float]:
    best = np.eye(len(model.A))
    least = np.inf
    if not len(model.A):
        return best, 0.0
    # A candidate that breaks down overflows harmlessly: its defect is what judges it.
    with callers_threads(len(model.A)), np.errstate(all="ignore"):
        for X in solutions:
            if X is not None and np.isfinite(X).all():
                X = positive_definite(X)
                if (defect := _defect(model, X)) < least:
                    best = X
                    least = defect
            if not least:
                break
    return best, least


def candidates(check: Check) -> Iterator[Array | None]:
    """Minimal solutions of the Riccati equation for the balanced model, the cheapest first."""
    model = check.balanced

    def popov(s: Array) -> Array:
        G, mirrored = (check.system.at(model.rate * points) for points in (s, -s))
        return model.kind.popov(G, mirrored, -check.level)

    yield riccati.solve_from_zeros(Dynamics(model.A, model.B), model.C, popov, check.zeros / model.rate)
    normal, R = output_normal(model)
    for X in doublings(normal):
        yield None if X is None else R.T @ X @ R


def output_normal(model: Balanced) -> tuple[Balanced, Array]:
    """The model in the states R x, in which X is of order one however much cancels in C; and R."""
    A, C, R = input_normal(Dynamics(np.ascontiguousarray(model.A.T[::-1, ::-1]), model.C.T[::-1]))
    return replace(model, A=A.T, B=R[::-1].T @ model.B, C=C.T), R[::-1].T


def doublings(model: Balanced) -> Iterator[Array | None]:
    for lift in LIFTS:
        yield riccati.solve_by_doubling(model.A, model.B, model.C, model.shifted(-lift * model.gain))


def positive_definite(X: Array) -> Array:
    """X with its rounding-level eigenvalues, those of states that the output barely sees, made positive."""
    X = hermitian(X)
    floor = max(16 * EPS * largest(X), EPS**2)
    I = np.eye(len(X))
    return X if is_definite(X - floor * I) else X + (2 * floor - np.linalg.eigvalsh(X)[0]) * I


def _defect(model: Balanced, X: Array) -> float:
    W = kyp_matrix(model.A, model.B, model.C, model.D, X)
    size = max(norm(X @ model.A) / np.sqrt(len(X)), largest(model.C), largest(model.D), EPS)
    if is_definite(W + GOOD_DEFECT * max(len(X) / 100, 1) * size * np.eye(len(W))):
        return 0.0
    return float(-np.linalg.eigvalsh(W)[0] / size) if np.isfinite(W).all() else np.inf
