"""Vector fits of a low-loss power mesh, which violate passivity widely and in many directions."""

import warnings

import numpy as np
from numpy.typing import NDArray

from klap_core import PoleResidue

SIDE, TOP, REFERENCE = 24, 1.5e9, 2.0  # nodes along the mesh, the band's edge in Hz, and ohms


def mesh_data(ports: int, kind: str) -> tuple[NDArray, NDArray]:
    """Frequencies, and S or Y at vias on a square mesh of lossy inductors with a capacitor at each node."""
    rng, f = np.random.default_rng(ports), np.linspace(TOP / 150, TOP, 150)
    line = np.diff(np.eye(SIDE), axis=0)
    levels, modes = np.linalg.eigh(
        np.kron(line.T @ line, np.eye(SIDE)) + 1.4 * np.kron(np.eye(SIDE), line.T @ line)
    )
    shapes, s = modes[rng.choice(SIDE**2, ports, replace=False)], 2j * np.pi * f[:, None]
    series, shunt = 6e-11 * s + 2e-3 + 4e-7 * np.sqrt(s), 2.5e-12 * s**0.995 * 1e9**0.005
    vias = 2e-3 + s * rng.uniform(4e-11, 1e-10, ports)
    Z = (shapes / (shunt + levels / series)[:, None]) @ shapes.T + vias[:, None] * np.eye(ports)
    I = np.eye(ports)
    data = np.linalg.solve(Z + REFERENCE * I, Z - REFERENCE * I) if kind == "scattering" else np.linalg.inv(Z)
    return f, (data + data.swapaxes(1, 2)) / 2


def mesh_fit(ports: int, order: int, kind: str) -> tuple[PoleResidue, NDArray, NDArray]:
    """scikit-rf places the poles on four mixtures of the ports, and least squares gives all residues."""
    import skrf
    from skrf.vectorFitting import VectorFitting

    f, data = mesh_data(ports, kind)
    mixtures = np.linalg.qr(np.random.default_rng(0).normal(size=(ports, 4)))[0]
    fitting = VectorFitting(skrf.Network(f=f, f_unit="hz", s=mixtures.T @ data @ mixtures))
    fitting.max_iterations = 12
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        fitting.vector_fit(2, order // 2 - 1, enforce_dc=False)
    poles, rate = fitting.poles, 2 * np.pi * TOP
    is_pair = poles.imag != 0
    up, down = (rate / (2j * np.pi * f[:, None] - p) for p in (poles, poles.conj()))
    basis, flat = (
        np.c_[up + down * is_pair, 1j * (up - down)[:, is_pair], np.ones(len(f))],
        data.reshape(len(f), -1),
    )
    solved = np.linalg.lstsq(np.r_[basis.real, basis.imag], np.r_[flat.real, flat.imag])[0].reshape(
        -1, ports, ports
    )
    solved = (solved + solved.swapaxes(1, 2)) / 2
    residues = solved[: len(poles)] + 0j
    residues[is_pair] += 1j * solved[len(poles) : -1]
    return PoleResidue(poles, rate * residues, solved[-1]), f, data
