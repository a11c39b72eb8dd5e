"""The last check of a port-Hamiltonian form: semidefinite energy and dissipation, and the right response."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .._equations.arrays import EPS, Array, largest
from .._equations.frequencies import span
from .._equations.sparse import STAMP_TOL, is_semidefinite
from .._equations.tolerances import DEFAULT_TOL
from .._passivity.check import LOCAL_RANGE
from .parts.direct_check import BEYOND_POLES, MOST_DIRECT_SOLVES, PROBE_DAMPING, probes
from .parts.parts import Parts
from .port_hamiltonian import PortHamiltonian
from .state_space import Model

# The form must have the model's response to the first share at each frequency, or to the second of its peak.
RESPONSE_TOL = 1e-6
PEAK_TOL = 1e-10


def dissipation(form: PortHamiltonian) -> Any:
    blocks = [[form.R, form.P], [form.P.T, form.S]]
    return sp.block_array(blocks, format="csr") if sp.issparse(form.R) else np.block(blocks)


def is_sound(form: PortHamiltonian) -> bool:
    """Whether the energy and the dissipation are semidefinite."""
    if not form.E.shape[0]:
        return is_semidefinite(form.S, STAMP_TOL)
    W = dissipation(form)
    on_ports = np.r_[np.zeros(form.E.shape[0]), np.full(len(form.S), DEFAULT_TOL * abs(W).max())]
    return all(is_semidefinite(M, STAMP_TOL) for M in (form.E, W + sp.diags_array(on_ports)))


def check_points(parts: Parts) -> Array:
    """Points over the range of the poles and a little beyond it, on the sharpest resonances, and DC."""
    poles = parts.dynamics.poles[parts.dynamics.poles.imag > 0]
    sharpest = poles[np.argsort(-poles.real / poles.imag)[:MOST_DIRECT_SOLVES]]
    across = probes(parts.model, parts.poles)
    ends = across[[0, -1]] * [1 / BEYOND_POLES, BEYOND_POLES]
    dc = [] if any(not (term.at_infinity or term.oscillates) for term in parts.lossless) else [0]
    return np.r_[across, np.sqrt(across[1:] * across[:-1]), ends, -sharpest.conj(), dc]


def rough_points(model: Model) -> Array:
    """Without the poles, the ratios of the rows of A and E tell their range."""
    A = abs(model.A).sum(axis=1)
    E = 1.0 if model.E is None else abs(model.E).sum(axis=1)
    rates = A / np.where(E > 0, E, np.inf)
    rates = rates[rates > 0] if rates.any() else np.ones(1)
    return np.geomspace(rates.min() / BEYOND_POLES, rates.max(), 3) * (PROBE_DAMPING + 1j)


def response_mismatch(
    form: PortHamiltonian, model: Model, points: Array, parts: Parts | None = None
) -> float:
    """The difference of the two responses by direct solves, over what is allowed."""
    expected, rounding = model.respond(points)
    found = form.model(len(form.G)).respond(points)[0]
    size = np.abs(expected).max(axis=(1, 2))
    allowed = RESPONSE_TOL * size + rounding
    difference = np.abs(found - expected).max(axis=(1, 2))
    peak = size.max()
    if parts is not None:
        # The peak that counts is the stable part's, and not that of a pole far below the others.
        stable = np.abs(parts.at(points, stable_only=True)).max(axis=(1, 2))
        at_fastest = np.abs(np.abs(points) - span(parts.poles)[1]).argmin()
        D = parts.system.D
        peak = np.minimum(
            stable.max(), LOCAL_RANGE * np.maximum(np.r_[stable, largest(D)], stable[at_fastest])
        )
        if D.any():
            peak[-1] = min(peak[-1], largest(D) * RESPONSE_TOL / PEAK_TOL)
        neglected = 2 * parts.neglected(points)
        allowed = np.r_[allowed + neglected, rounding.min() + neglected[at_fastest]]
        difference = np.r_[difference, largest(form.S - form.N - D)]
    share = difference / np.maximum(allowed + PEAK_TOL * peak, EPS**8)
    return float(share.max()) if np.isfinite(share).all() else np.inf
