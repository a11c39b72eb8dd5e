"""The port-Hamiltonian form of a passive model, from its structure or its storage function."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
import scipy.linalg as la
import scipy.sparse as sp

from .._equations.arrays import (
    EPS,
    Array,
    as_dense,
    hermitian,
    is_definite,
    largest,
    least_squares,
    nearest_semidefinite,
    nonzero,
)
from .._equations.dynamics import System
from .._equations.rank import Uncertain, eliminate
from .._equations.sparse import is_regular
from .._equations.spectrum import WIDE_GAP
from .._equations.threads import one_thread
from .._errors import ModelError, PassivationError
from .._passivity.check import Check
from .._passivity.kinds import IMMITTANCE
from .._passivity.realisation import Realisation, realisations
from .energy_check import RESPONSE_TOL, check_points, dissipation, is_sound, response_mismatch, rough_points
from .parts.direct_check import require_accurate
from .parts.lossless import Term
from .parts.parts import Parts
from .parts.split import split
from .port_hamiltonian import PortHamiltonian
from .state_space import Model
from .structure import Structure, structure_of

# Multiplying the state equation by X costs the transfer function up to X's condition in accuracy.
WORST_CONDITION = 1e6
# The search for a better form ends at this share of those.
GOOD_SHARE = 1e-3


def port_hamiltonian(model: Model, X: Array) -> PortHamiltonian:
    """A form with Q = I that has passed the last check, for a passive model with the storage function X."""
    with one_thread():
        structure = structure_of(model, IMMITTANCE)
        if structure is not None:
            form = _from_structure(model, structure)
            if is_sound(form) and response_mismatch(form, model, rough_points(model)) <= 1:
                return form
        if sp.issparse(model.A):
            raise ModelError(
                "The form that the model's structure gives is singular or inaccurate, and the model is too "
                "large to be put in another. Reduce it first."
            )
        parts = require_accurate(split(model))
        points = check_points(parts)
        best = None
        least = np.inf
        for form, keeps_state in _from_storage(parts, X, points):
            mismatch = response_mismatch(form, model, points, parts) if is_sound(form) else np.inf
            if mismatch < least:
                best = form
                least = mismatch
            if mismatch <= (1 if keeps_state else GOOD_SHARE):
                break
    if best is not None and least <= 1:
        return best
    raise PassivationError(
        "No port-Hamiltonian form passed the last check: the best misses the response by "
        f"{least:.2g} times the tolerance. The model is still passive. "
        "Reduce it, or pass a margin, and try again."
    )


def _assembled(E: Any, A: Any, B: Array, C: Array, D: Array) -> PortHamiltonian:
    """The form of a model for which x'Ex/2 is a storage function: 2·[[R, P], [Pᵀ, S]] is its KYP matrix."""
    return PortHamiltonian(
        (A - A.T) / 2, -hermitian(A), (C.T + B) / 2, (C.T - B) / 2, hermitian(D), (D.T - D) / 2, hermitian(E)
    )


def _from_structure(model: Model, structure: Structure) -> PortHamiltonian:
    """States that Q does not see, as the positions of a free body, take no part and are left out."""
    E, A, B, C, Q = structure.E, structure.A, structure.B, model.C, structure.Q
    if not sp.issparse(model.A) and not is_regular(Q, 0 * Q):
        Q = as_dense(Q)
        kept = np.sort(eliminate(Uncertain(Q, np.zeros((1, *Q.shape)))).columns)
        E = as_dense(E)[np.ix_(kept, kept)]
        A = as_dense(A)[np.ix_(kept, kept)]
        B = B[kept]
        C = C[:, kept]
    if not sp.issparse(model.A):
        E, A = as_dense(E), as_dense(A)
    form = _assembled(E, A, B, C, model.D)
    if is_sound(form) or sp.issparse(A):
        return form
    size = np.abs(A).max(axis=1, initial=0.0)
    return _dissipative(form, size, largest(model.D) or largest(C) ** 2 / nonzero(largest(A)))


def _from_storage(parts: Parts, X: Array, points: Array) -> Iterator[tuple[PortHamiltonian, bool]]:
    """The state equation times a storage function, in one set of coordinates after another; and whether
    they are the caller's.
    """
    model = parts.model
    check = _stable_part(parts, points)
    # A state that the ports all but miss stores next to no energy, and its equation would vanish.
    is_usable = is_definite(X - np.diag(np.diag(X) / WORST_CONDITION + EPS**2 * largest(X)))
    if not parts.lossless and not model.is_complex and is_usable:
        A, B = (M if model.E is None else np.linalg.solve(model.E, M) for M in (model.A, model.B))
        form = _assembled(X, X @ A, X @ B, model.C, model.D)
        yield _dissipative(form, np.sum(np.abs(X * A.T), axis=1), check.gain), True
    # Each lossless term with its conjugate; a pole at zero has no conjugate and may lie just below the axis.
    terms = [
        _lossless(term)
        for term in parts.lossless
        if term.present and (not term.oscillates or term.pole.imag > 0)
    ]
    # Last comes no stable state at all, for a stable part that cancels to rounding.
    m = len(model.D)
    static = Realisation(np.zeros((0, 0)), np.zeros((0, m)), np.zeros((m, 0)), None)
    for realisation in chain(realisations(check), [static]):
        form = _from_realisation(realisation, check.system.D, check.gain)
        J, G, E = ([term[k] for term in terms] for k in range(3))
        rest = sum(map(len, J))
        whole = PortHamiltonian(
            la.block_diag(form.J, *J),
            la.block_diag(form.R, np.zeros((rest, rest))),
            np.vstack([form.G, *G]),
            np.vstack([form.P, np.zeros((rest, len(form.S)))]),
            form.S,
            form.N,
            la.block_diag(form.E, *E),
        )
        yield whole, False


def _stable_part(parts: Parts, points: Array) -> Check:
    """The stable part; with what the lossless terms put down to rounding taken up, if it stays passive.

    Rounding in a singular E gives a term in s, and an error in the fastest residues that cancels it below
    those poles. Leaving out the term alone would show there.
    """
    check = parts.check(IMMITTANCE)
    if not parts.lossless or not len(parts.dynamics.A):
        return check
    G, rounding = parts.model.respond(points)
    allowed = RESPONSE_TOL * np.abs(G).max(axis=(1, 2)) + rounding
    if not (allowed.all() and (parts.neglected(points) > allowed).any()):
        return check
    speeds = np.abs(parts.dynamics.poles)
    is_free = np.r_[speeds * WIDE_GAP > speeds.max(), np.ones(len(parts.model.D), bool)]
    signals = (parts.dynamics.signals(points)[is_free] / allowed[:, None]).reshape(is_free.sum(), -1).T
    missing = ((G - parts.at(points)) / allowed[:, None, None]).swapaxes(1, 2).reshape(len(signals), -1)
    change = np.zeros_like(parts.output)
    change[:, is_free] = least_squares(signals, missing).T
    moved = Check(System(parts.dynamics, parts.output + change), IMMITTANCE, least_gain=parts.split_gain)
    return moved if moved.dips.passive else check


def _from_realisation(realisation: Realisation, D: Array, gain: float) -> PortHamiltonian:
    A, B, C, W = realisation.A, realisation.B, realisation.C, realisation.W
    n = len(A)
    if W is not None:
        return _with_dissipation(_assembled(np.eye(n), A, B, B.T + W[n:, :n], D), W / 2)
    # The energy's unit makes R no smaller than the gain, so that one tolerance suits all of the dissipation.
    unit = max(gain / (largest(np.diag(A)) or np.inf), 1)
    form = _assembled(unit * np.eye(n), unit * A, np.sqrt(unit) * B, np.sqrt(unit) * C, D)
    return _dissipative(form, np.abs(np.diag(form.R)) + np.linalg.norm(np.triu(form.J), axis=1), gain)


def _lossless(term: Term) -> tuple[Array, Array, Array]:
    """(J, G, E) of a minimal realisation of the term and its conjugate."""
    F = term.factor()
    I = np.eye(len(F))
    turn = np.array([[0.0, -1], [1, 0]])
    if term.at_infinity:
        return np.kron(turn.T, I), np.vstack([0 * F, F]), np.kron(np.diag([1.0, 0]), I)
    if term.oscillates:
        return term.pole.imag * np.kron(turn, I), np.sqrt(2) * np.vstack([F.real, F.imag]), np.eye(2 * len(F))
    return 0 * I, F, I


def _dissipative(form: PortHamiltonian, sizes: Array, gain: float) -> PortHamiltonian:
    """The form with the nearest semidefinite dissipation, where each state's errors go with its size."""
    scale = np.sqrt(
        np.r_[np.maximum(sizes, nonzero(EPS**2 * largest(sizes))), np.full(len(form.S), nonzero(gain))]
    )
    scale = np.outer(scale, scale)
    return _with_dissipation(form, nearest_semidefinite(dissipation(form) / scale) * scale)


def _with_dissipation(form: PortHamiltonian, W: Array) -> PortHamiltonian:
    """S is replaced only if it must be, since a feedthrough of zero should stay zero."""
    n = len(form.R)
    form = replace(form, R=W[:n, :n], P=W[:n, n:])
    return form if is_sound(form) else replace(form, S=W[n:, n:])
