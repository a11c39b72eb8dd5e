"""The plain H2 norm, and the factor of any Gramian in working coordinates."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array, semidefinite_factor
from .._equations.dynamics import Dynamics
from .._forms.parts.basis import Basis
from .norm import Factors, Norm


def h2_norm(basis: Basis) -> Norm:
    return from_gramian(basis, basis.gramian, moves_D=bool(basis.dt))


def from_gramian(basis: Basis, P: Array, moves_D: bool) -> Norm:
    m = basis.own.B.shape[1]
    F = la.block_diag(semidefinite_factor(P), np.eye(m)[:, : m * moves_D])
    target = np.zeros((m * basis.copies**2, F.shape[1]))
    return Norm(Factors(F, target), np.eye(m) * (not moves_D), basis.copies, from_gramian=True)


def with_entries(own: Callable[[Basis], Norm], basis: Basis, entries: Array) -> Norm:
    """A row with the weights w has the norm that it would have if the inputs were scaled by w."""
    plain = own(basis)
    shared = Factors(entries.max() * plain.F, plain.shared.target)
    if basis.copies > 1:
        return replace(plain, shared=shared, rows=Factors(entries.reshape(-1, 1, 1) * plain.F, shared.target))
    n = len(basis.own.A)
    F = np.zeros((len(entries), len(plain.F), len(plain.F)))
    for row, weights in zip(F, entries, strict=True):
        factor = own(replace(basis, own=Dynamics(basis.own.A, basis.own.B * weights))).F
        row[:, : factor.shape[1]] = factor
        row[n:] *= weights[:, None]
    return replace(plain, shared=shared, rows=Factors(F, np.zeros(F.shape[:2])))
