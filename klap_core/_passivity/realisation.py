"""Realisations of a stable passive model in which the energy is x'x/2."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np
import scipy.linalg as la

from .._equations.arrays import EPS, Array, hermitian, norm, square_root
from .._equations.dynamics import Dynamics
from .._equations.lyapunov import Lyapunov
from .._equations.subspaces import schur_poles
from .balance import Balanced
from .check import Check
from .storage import candidates, doublings, kyp_matrix, output_normal, positive_definite

# The factor is polished by dense Gauss-Newton steps, which pays up to this many entries in it.
MOST_UNKNOWNS = 400
# Where the model touches the boundary each step only quarters the residual.
MOST_STEPS = 20
# The Jacobian is singular there too, so each step takes the best of these Levenberg-Marquardt dampings.
DAMPINGS = (1e-12, 1e-9, 1e-6, 1e-4, 1e-2)


@dataclass(frozen=True)
class Realisation:
    """(A, B, C) with the storage function X = I; and the KYP matrix, if its factor is known."""

    A: Array
    B: Array
    C: Array
    W: Array | None


def realisations(check: Check) -> Iterator[Realisation]:
    """From one solution for X after another, since which is the most accurate depends on the model."""
    model = check.balanced
    if not len(model.A):
        return
    # With the fast states first, a triangular change of coordinates keeps their size out of the slow ones.
    graded = np.argsort(-np.abs(schur_poles(model.A)), kind="stable")
    with np.errstate(all="ignore"):  # a solution that breaks down overflows harmlessly
        for X in filter(_is_usable, candidates(check)):
            yield _normalised(model, X, graded)
            # A model that is passive only to the tolerance has no factor until Φ is raised by that.
            for level in (0.0, 2 * check.level) if model.B.size <= MOST_UNKNOWNS else ():
                polished, factor = _polished(replace(model, D=model.shifted(level)), X)
                yield _normalised(model, polished, graded, factor)
        normal = output_normal(model)[0]
        for X in filter(_is_usable, doublings(normal)):
            yield _normalised(normal, X, np.arange(len(X)))


def _is_usable(X: Array | None) -> TypeGuard[Array]:
    return X is not None and bool(np.isfinite(X).all())


def _normalised(model: Balanced, X: Array, order: Array, factor: Array | None = None) -> Realisation:
    """The model in the states F x for X = FᵀF, and in its own units."""
    here = np.ix_(order, order)
    root = np.sqrt(model.gain * model.rate)
    F = np.linalg.cholesky(positive_definite(X)[here], upper=True)

    def over_F(M: Array) -> Array:
        return la.solve_triangular(F, M.T, trans="T").T

    W = None
    if factor is not None:
        L, M = over_F(factor[order].T).T, factor[len(X) :]
        factor = np.vstack([np.sqrt(model.rate) * L, np.sqrt(model.gain) * M])
        W = factor @ factor.T
    A = model.rate * over_F(F @ model.A[here])
    return Realisation(A, root * F @ model.B[order], root * over_F(model.C[:, order]), W)


def _polished(model: Balanced, X: Array) -> tuple[Array, Array]:
    """X and the factor [L; M] of its KYP matrix, from Gauss-Newton steps on the paper's Ĉ(L) = C.

    Every L gives a semidefinite KYP matrix exactly, so what error is left lies in C, on each state's scale.
    """
    (n, m) = model.B.shape
    lyapunov = Lyapunov(Dynamics(model.A, model.B))
    M = square_root(model.D + model.D.T)
    energy = np.maximum(np.diag(X), EPS * np.abs(np.diag(X)).max() or EPS)
    scale = np.sqrt(-schur_poles(model.A).real * energy)[:, None]
    weights = 1 / np.maximum(
        np.linalg.norm(model.C, axis=0), energy * np.linalg.norm(model.B, axis=1) + EPS**2
    )

    def product(L: Array, other: Array) -> Array:
        return model.B.T @ lyapunov.solve(L, other, transposed=True)

    def residual(L: Array) -> Array:
        return ((product(L, L) + M @ L.T - model.C) * weights).ravel()

    L = _leading_factor(kyp_matrix(model.A, model.B, model.C, model.D, hermitian(X)), scale, M)
    directions = np.eye(n * m).reshape(-1, n, m) * scale
    for _ in range(MOST_STEPS):
        jacobian = np.array([((2 * product(L, dL) + M @ dL.T) * weights).ravel() for dL in directions]).T
        if not (np.isfinite(jacobian).all() and jacobian.any()):
            break
        U, sigma, Vt = np.linalg.svd(jacobian)
        pull = sigma * (U.T @ residual(L))
        steps = [Vt.T @ (pull / (sigma**2 + (damping * sigma[0]) ** 2)) for damping in DAMPINGS]
        better = min(
            (L - step.reshape(n, m) * scale for step in steps), key=lambda trial: norm(residual(trial))
        )
        if not norm(residual(better)) < 0.9 * norm(residual(L)):
            break
        L = better
    return lyapunov.solve(L, L, transposed=True), np.vstack([L, M])


def _leading_factor(W: Array, scale: Array, M: Array) -> Array:
    """The L for which [L; M] is nearest to a factor of W."""
    scale = np.vstack([scale, np.ones((len(M), 1))])
    values, vectors = np.linalg.eigh(W / scale / scale.T)
    factor = scale * vectors[:, -len(M) :] * np.sqrt(np.maximum(values[-len(M) :], 0))
    return factor[: -len(M)] @ la.orthogonal_procrustes(factor[-len(M) :], M)[0]
