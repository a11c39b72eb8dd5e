"""The plain H2 norm, and the factor of any Gramian in working coordinates."""

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array, semidefinite_factor
from .._forms.parts.basis import Basis
from .metric import Norm


def h2_norm(basis: Basis) -> Norm:
    return from_gramian(basis, basis.gramian, moves_D=bool(basis.dt))


def from_gramian(basis: Basis, P: Array, moves_D: bool) -> Norm:
    m = basis.own.B.shape[1]
    F = la.block_diag(semidefinite_factor(P), np.eye(m)[:, : m * moves_D])
    target = np.zeros((m * basis.copies**2, F.shape[1]))
    return Norm(F, target, np.eye(m) * (not moves_D), basis.copies, from_gramian=True)
