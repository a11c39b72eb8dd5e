"""Sampled networks of the kinds that users bring, as S on 50 ohms. Each is exactly causal and passive."""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.typing import NDArray

from .meshes import mesh_data

Sampled = tuple[NDArray, NDArray]  # frequencies in Hz, and S


def _line(s: NDArray, delay: float, ohms: float, loss: float = 1.0) -> NDArray:
    """The chain matrices of a line with skin effect and dielectric loss, as `loss` times those of a trace."""
    Z = s * ohms * delay + loss * 1e9 * delay * (0.4 + 3e-5 * np.sqrt(s))
    Y = s * delay / ohms * (1 + loss * 0.005 * np.log((1e13 + s) / (1e4 + s)))
    angle, z = np.sqrt(Z) * np.sqrt(Y), np.sqrt(Z) / np.sqrt(Y)
    cosh, sinh = np.cosh(angle), np.sinh(angle)
    return np.array([[cosh, z * sinh], [sinh / z, cosh]]).transpose(2, 0, 1)


def _series(Z: NDArray) -> NDArray:
    return np.array([[Z**0, Z], [0 * Z, Z**0]]).transpose(2, 0, 1)


def _shunt(Y: NDArray) -> NDArray:
    return _series(Y).swapaxes(1, 2)


def _cascade(*sections: NDArray) -> NDArray:
    chain = sections[0]
    for section in sections[1:]:
        chain = chain @ section
    (A, B), (C, D) = chain.transpose(1, 2, 0)
    B, C, two = B / 50, C * 50, np.full(len(A), 2)
    return (np.array([[A + B - C - D, two], [two, D + B - C - A]]) / (A + B + C + D)).transpose(2, 0, 1)


def _coupled(modes: list[NDArray]) -> NDArray:
    """Lanes whose modes are these two-ports, with cosines across the lanes as their shapes."""
    lanes = np.arange(len(modes))
    shapes = np.linalg.qr(np.cos(np.pi * np.outer(lanes + 0.5, lanes) / len(lanes)))[0]
    S = np.einsum("im,jm,mkab->kaibj", shapes, shapes, np.array(modes))
    return S.reshape(len(S), 2 * len(lanes), -1)


def _noisy(S: NDArray, level: float) -> NDArray:
    return S + level * np.random.default_rng(0).normal(size=(*S.shape, 2)) @ [1, 1j] / np.sqrt(2)


def channel(delay: float, count: int, noise: float, lanes: int = 2, loss: float = 1.0) -> Sampled:
    """Coupled traces with a via in their middle, up to 20 GHz."""
    f = np.linspace(20e9 / count, 20e9, count)
    s = 2j * np.pi * f
    via = _shunt(s * 2e-13)
    modes = [
        _cascade(via, _line(s, 0.4 * each, ohms, loss), via, _line(s, 0.6 * each, ohms - 3, loss), via)
        for each, ohms in zip(delay * np.linspace(1, 0.96, lanes), np.linspace(56, 46, lanes), strict=True)
    ]
    return f, _noisy(_coupled(modes), noise)


def band_pass() -> Sampled:
    """Six resonators with a Q of 2000 and a bandwidth of 2%, measured around their pass band."""
    f, centre = np.linspace(0.94e9, 1.06e9, 601), 2e9 * np.pi
    s = 2j * np.pi * f
    detuning = (s / centre + centre / s + 1 / 2000) / 0.02
    g = 2 * np.sin(np.pi * (np.arange(6) + 0.5) / 6)
    sections = [_series(50 * x * detuning) if k % 2 else _shunt(x * detuning / 50) for k, x in enumerate(g)]
    lead = _line(s, 3e-10, 50)
    return f, _noisy(_cascade(lead, *sections, lead), 1e-4)


def decoupling() -> Sampled:
    """A power rail with four banks of capacitors, measured as a shunt from 1 kHz to 1 GHz."""
    f = np.geomspace(1e3, 1e9, 401)
    s = 2j * np.pi * f
    banks = ((470e-6, 8e-3, 3e-9), (22e-6, 2e-3, 4e-10), (1e-6, 5e-3, 1e-10), (2e-8, 3e-2, 2e-11))
    Y = 1 / (1e-3 + s * 5e-8) + sum(1 / (1 / (s * C) + R + s * L + 2e-8 * np.sqrt(s)) for C, R, L in banks)
    return f, _noisy(_cascade(_shunt(Y)), 1e-7)


def circulator() -> Sampled:
    """A junction whose two rotating modes resonate on either side of 5 GHz. It is not reciprocal."""
    f = np.linspace(3e9, 7e9, 401)
    s = 2j * np.pi * f / (2 * np.pi * 5e9)
    gyration = np.array([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
    Y = (4 * (s + 1 / s) + 0.03)[:, None, None] * (np.eye(3) - 1 / 3) + gyration + 10 / s[:, None, None]
    return f, _noisy(np.linalg.solve(np.eye(3) + Y, np.eye(3) - Y) * np.exp(-3 * s)[:, None, None], 3e-4)


def board(ports: int) -> Sampled:
    """A power mesh with a regulator and twelve capacitors, seen at the pins of a chip from 1 kHz to 1 GHz.

    Its impedance is a few milliohms, so that S is all but lossless, and a fit must be very accurate.
    """
    side, rng, f = 16, np.random.default_rng(ports), np.geomspace(1e3, 1e9, 301)
    s, line = 2j * np.pi * f[:, None], np.diff(np.eye(side), axis=0)
    levels, modes = np.linalg.eigh(
        np.kron(line.T @ line, np.eye(side)) + 1.3 * np.kron(np.eye(side), line.T @ line)
    )
    banks = np.array([(1, 1e-3, 2e-8), *[(4.7e-5, 6e-3, 9e-10)] * 4, *[(2.2e-7, 2e-2, 5e-10)] * 8])
    shapes = modes[rng.choice(side**2, ports + len(banks), replace=False)]
    series, shunt = 1.2e-10 * s + 1e-3 + 3e-7 * np.sqrt(s), 1.1e-11 * s * (s / 6e9) ** -0.01
    Z = (shapes / (shunt + np.abs(levels) / series)[:, None]) @ shapes.T
    C, R, L = banks.T
    own = np.hstack([np.repeat(3e-4 + 6e-11 * s, ports, axis=1), 1 / (s * C) * (C < 1) + R + s * L])
    Y = np.linalg.inv(Z + own[:, None] * np.eye(len(shapes)))[:, :ports, :ports]  # the parts go to ground
    S = np.linalg.solve(np.eye(ports) + 50 * Y, np.eye(ports) - 50 * Y)
    return f, (S + S.swapaxes(1, 2)) / 2


NETWORKS: dict[str, Callable[[], Sampled]] = {
    "decoupling": decoupling,
    "circulator": circulator,
    "band-pass filter": band_pass,
    "power plane": lambda: mesh_data(8, "scattering"),
    "connector": lambda: channel(1.5e-10, 400, 1e-4, lanes=8),
    "short channel": lambda: channel(8e-10, 500, 1e-3),
    "long channel": lambda: channel(4e-9, 1000, 1e-3),
    "cable, 7 ns": lambda: channel(7e-9, 2000, 1e-3, loss=0.15),
    "cable, 10 ns": lambda: channel(1e-8, 2000, 1e-3, loss=0.15),
    **{f"board, {m} ports": partial(board, m) for m in (2, 4, 8, 16, 32, 64, 100, 150)},
}
