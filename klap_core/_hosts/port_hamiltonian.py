"""A passive model in port-Hamiltonian form."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array, hermitian, is_definite
from .._equations.threads import one_thread
from .._errors import ModelError
from .._interface.result import PassivationResult
from .._normal.lossless import Mode
from .._normal.model import validated
from .._normal.split import split
from .._passivity.kinds import IMMITTANCE
from .._passivity.storage import well_conditioned_storage

# Multiplying the state equation by X costs the transfer function up to X's condition in accuracy.
WORST_CONDITION = 1e6


@dataclass(frozen=True)
class PortHamiltonian:
    """E x' = (J - R) x + (G - P) u,  y = (G + P)ᵀ x + (S - N) u,  with the energy x'Ex/2."""

    J: Array
    R: Array
    G: Array
    P: Array
    S: Array
    N: Array
    E: Array


def port_hamiltonian(result: PassivationResult) -> PortHamiltonian:
    """The state equation times X, so that 2·[[R, P], [Pᵀ, S]] is the KYP matrix and X is never inverted.

    The state is kept if the model is real, has only stable poles, and X is well conditioned.
    """
    if result.dt or result.kind != IMMITTANCE.name:
        raise ModelError(
            "A port-Hamiltonian form exists only in continuous time and for the immittance kind."
        )
    with one_thread():
        parts = split(validated(result.A, result.B, result.C, result.D, result.E, 0, len(result.A)))
        if parts.lossless or parts.model.is_complex or not _well_conditioned(result.X):
            model, X = well_conditioned_storage(parts.examine(IMMITTANCE))
            A, B, C, X = (
                model.rate * model.A,
                model.rate * model.B,
                model.gain * model.C,
                X * model.gain / model.rate,
            )
        else:
            A, B = (M if result.E is None else np.linalg.solve(result.E, M) for M in (result.A, result.B))
            C, X = result.C, result.X
    # Each lossless term with its conjugate; a pole at zero has no conjugate and may lie just below the axis.
    terms = [_lossless(mode) for mode in parts.lossless if mode.at_infinity or mode.pole.imag >= -mode.radius]
    E, XA = la.block_diag(X, *(t[0] for t in terms)), la.block_diag(X @ A, *(t[1] for t in terms))
    XB, Ct, D = (
        np.vstack([X @ B, *(t[2] for t in terms)]),
        np.vstack([C.T, *(t[2] for t in terms)]),
        parts.system.D,
    )
    return PortHamiltonian(
        (XA - XA.T) / 2, -hermitian(XA), (Ct + XB) / 2, (Ct - XB) / 2, hermitian(D), (D.T - D) / 2, E
    )


def _well_conditioned(X: Array) -> bool:
    return is_definite(X - np.diag(np.diag(X)) / WORST_CONDITION)


def _lossless(mode: Mode) -> tuple[Array, Array, Array]:
    """(E, J, G) of a minimal realisation of the mode's term."""
    oscillates = not mode.at_infinity and mode.pole.imag > mode.radius
    values, vectors = np.linalg.eigh(hermitian(mode.K if oscillates else mode.K.real))
    F = (vectors * np.sqrt(np.abs(values)))[:, values > mode.tolerance].conj().T  # K = F* F
    I, turn = np.eye(len(F)), np.array([[0.0, -1], [1, 0]])
    if mode.at_infinity:
        return np.kron(np.diag([1.0, 0]), I), np.kron(turn.T, I), np.vstack([0 * F, F])
    if oscillates:
        return np.eye(2 * len(F)), mode.pole.imag * np.kron(turn, I), np.sqrt(2) * np.vstack([F.real, F.imag])
    return I, 0 * I, F
