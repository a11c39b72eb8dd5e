"""The lossless terms of a full model: those that the result has as they are, and those that are reduced."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._decomposition.lossless import Term
from .._decomposition.parts import Decomposition
from .._linalg.arrays import Array, block_diagonal
from .._linalg.bilinear import TimeBase
from .._linalg.dynamics import Dynamics, System
from .._models.polynomial import Matrices
from .._norms.norm import Norm, Response
from .._norms.peak import Peak
from .._norms.weights import Filter
from .target import Target

# For the starts, a lossless pole is damped by this share of its distance from the norm's frequencies.
DAMPING = 1e-3


def target_of(parts: Decomposition, norm: Norm, energy: Array | None, keeps_dc: bool) -> Target:
    """The target for this full model. A lossless pole with a finite norm is reduced like any other."""
    terms = [term for term in parts.lossless if term.present]
    # A filter only cancels such a pole, so the peak error would be large right next to one that has moved.
    is_cancelled = isinstance(norm.weight, Peak) and isinstance(norm.weight.weight, Filter)
    may_move = not (parts.model.discrete or is_cancelled)
    free = [
        term
        for term in terms
        if norm.measures(term) and (term.at_infinity or (may_move and (term.oscillates or not keeps_dc)))
    ]
    reference = reference_of(parts, norm)
    system = parts.system
    if poles := [term for term in free if not term.at_infinity]:
        A, B, C, _ = realised(poles, norm.ports)
        nodes = norm.quadrature(Response(system, tuple(poles)), points=1).omega
        distances = np.abs(np.abs(A).sum(axis=1)[:, None] - nodes).min(axis=1)
        own = system.dynamics
        dynamics = Dynamics(block_diagonal(own.A, A - np.diag(DAMPING * distances)), np.vstack([own.B, B]))
        system = System(dynamics, np.hstack([system.C, C, system.D]))
        energy = None if energy is None else block_diagonal(energy, np.eye(len(A)))
    carried = tuple(term for term in terms if term not in free)
    dc = parts.dc() - dc_of(carried, parts.model.time)
    integrates = np.zeros(norm.ports, bool)
    for term in terms:
        if _is_integrator(term):
            integrates |= np.abs(term.K.diagonal()) > term.K_error.diagonal()
    has_proportional = any(term.at_infinity for term in free)
    return Target(norm, reference, system, dc, energy, carried, has_proportional, integrates)


def dc_of(terms: Sequence[Term], time: TimeBase) -> Any:
    """What these terms add to the DC value, without the integrators; 0 if there are none."""
    return sum(term.at(time.point(np.zeros(1)))[0].real for term in terms if not _is_integrator(term))


def _is_integrator(term: Term) -> bool:
    return abs(term.pole - term.model.discrete) <= term.radius


def reference_of(parts: Decomposition, norm: Norm) -> Response:
    """What the norm sees of a full model, or of a projection of it, which may have unstable poles.

    Such poles can stand for the model's own beyond a band, so they count. In plain H2, the stable part alone
    is nearer to any stable model.
    """
    response = norm.response(parts)
    unstable = [mode for mode in parts.unstable if mode.present and norm.weight is not None]
    return replace(response, terms=(*response.terms, *unstable))


def realised(terms: Sequence[Term], ports: int) -> Matrices:
    """A minimal (A, B, C, D) with the storage function I for the terms at finite poles."""
    blocks, inputs = [np.zeros((0, 0))], [np.zeros((0, ports))]
    is_discrete = any(term.model.discrete for term in terms)
    for term in terms:
        if term.at_infinity or (term.oscillates and term.pole.imag < 0):
            continue
        pole = term.pole if term.oscillates else complex(term.pole.real)
        pole = pole / abs(pole) if is_discrete else 1j * pole.imag
        for row in term.factor():
            if term.oscillates:
                blocks.append(np.array([[pole.real, -pole.imag], [pole.imag, pole.real]]))
                inputs.append(np.sqrt(2) * np.array([row.real, row.imag]))
            else:
                blocks.append(np.array([[pole.real]]))
                inputs.append(row.real[None])
    A, B = block_diagonal(*blocks), np.vstack(inputs)
    return (A, B, B.T @ A, B.T @ B / 2) if is_discrete else (A, B, B.T, np.zeros((ports, ports)))
