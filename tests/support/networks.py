"""Sampled networks with known answers: lines, lumped parts and filters. S is on 50 ohms."""

import numpy as np
import skrf


def as_network(f, S, z0=50):
    return skrf.Network(frequency=skrf.Frequency.from_f(f, unit="hz"), s=S, z0=z0)


def of_chain(*sections):
    """S of a cascade of two-ports, each given as its chain matrices [frequency, 2, 2]."""
    chain = sections[0]
    for section in sections[1:]:
        chain = chain @ section
    (A, B), (C, D) = chain.transpose(1, 2, 0)
    B, C, two = B / 50, C * 50, np.full(len(A), 2)
    return (np.array([[A + B - C - D, two], [two, D + B - C - A]]) / (A + B + C + D)).transpose(2, 0, 1)


def series(Z):
    return np.array([[Z**0, Z], [0 * Z, Z**0]]).transpose(2, 0, 1)


def shunt(Y):
    return series(Y).swapaxes(1, 2)


def line(f, delay, ohms=55):
    """A causal line with skin effect and dielectric loss."""
    s = 2j * np.pi * np.maximum(f, 1e-3)
    Z = s * ohms * delay + 1e9 * delay * (0.4 + 3e-5 * np.sqrt(s))
    Y = s * delay / ohms * (1 + 0.005 * np.log((1e13 + s) / (1e4 + s)))
    angle, z = np.sqrt(Z) * np.sqrt(Y), np.sqrt(Z) / np.sqrt(Y)
    return np.array([[np.cosh(angle), z * np.sinh(angle)], [np.sinh(angle) / z, np.cosh(angle)]]).transpose(
        2, 0, 1
    )


def channel(f, delay=1e-9):
    pad = shunt(2j * np.pi * f * 1.5e-13)
    return of_chain(pad, line(f, delay), pad)


def capacitor(f):
    """The impedance of 10 µF with 2 mΩ and 0.4 nH, and a little skin effect."""
    s = 2j * np.pi * f
    return 1 / (s * 1e-5) + 2e-3 + s * 4e-10 + 1e-7 * np.sqrt(s)


def tee(f):
    """S of 20 Ω and 3 nH in series, and then 200 Ω and 1 pF to ground."""
    s = 2j * np.pi * f
    return of_chain(series(20 + s * 3e-9), shunt(1 / 200 + s * 1e-12))


def with_noise(S, level, seed=0):
    return S + level * np.random.default_rng(seed).normal(size=(*S.shape, 2)) @ [1, 1j] / np.sqrt(2)
