"""Seeded pole-residue fits of a passive network, by least squares on given poles."""

import numpy as np

from klap_core import PoleResidue


def network(rng, ports, kind, omega, reciprocal=True):
    """Samples of a low-loss network with many resonances in and above the band."""
    centres = np.r_[rng.uniform(0.2, 1, 2), rng.uniform(1.5, 6, 3 * ports)]
    shapes, s = rng.normal(size=(ports, len(centres))), 1j * omega[:, None]
    Z = (shapes * (s / (s**2 + 0.06 * centres * s + centres**2))[:, None]) @ shapes.T / ports + 1e-3 * np.eye(
        ports
    )
    gyration = rng.normal(size=(ports, ports)) * (0 if reciprocal else 0.1)
    Z, I = Z + gyration - gyration.T, np.eye(ports)
    return np.linalg.solve(Z + I, Z - I) if kind == "scattering" else Z


def some_poles(rng, pairs):
    """A real pole and then pairs, in no order, so that a longer list from one seed holds the shorter."""
    draws = rng.random((pairs, 2))
    return np.r_[-2.0, (0.1 + 1.5 * draws[:, 0]) * (1j - 0.05 - 0.4 * draws[:, 1])]


def fitted(poles, omega, data):
    up, down = (1 / (1j * omega[:, None] - p) for p in (poles, poles.conj()))
    is_pair = poles.imag != 0
    basis = np.c_[up + down * is_pair, 1j * (up - down)[:, is_pair], np.ones(len(omega))]
    flat = data.reshape(len(omega), -1)
    solved = np.linalg.lstsq(np.r_[basis.real, basis.imag], np.r_[flat.real, flat.imag])[0].reshape(
        -1, *data.shape[1:]
    )
    residues = solved[: len(poles)] + 0j
    residues[is_pair] += 1j * solved[len(poles) : -1]
    return PoleResidue(poles, residues, solved[-1])


def random_fit(seed, ports=3, pairs=3, kind="scattering", reciprocal=True):
    """(fit, omega, data)."""
    omega = np.linspace(0, 1, 60)
    data = network(np.random.default_rng([4, seed]), ports, kind, omega, reciprocal)
    return fitted(some_poles(np.random.default_rng([5, seed]), pairs), omega, data), omega, data
