"""Frequency grids and quadrature rules that resolve every pole."""

from functools import cache

import numpy as np

from .arrays import EPS, Array, batches
from .tolerances import HALF_DIGITS

# Past this multiple of the fastest pole a response has reached its asymptote to working precision.
FAR = 1 / HALF_DIGITS
# On a panel no wider than its distance to the poles, this many Gauss points give about ten digits.
GAUSS_POINTS = 8

_gauss = cache(np.polynomial.legendre.leggauss)


def span(poles: Array) -> tuple[float, float]:
    """The smallest and largest nonzero magnitude of a pole; (1, 1) if there is none."""
    size = np.abs(poles[poles != 0])
    return (float(size.min()), float(size.max())) if len(size) else (1.0, 1.0)


def panels(poles: Array, low: float, high: float, width: float) -> Array:
    """Edges from low to high, no panel wider than `width` times its distance to the nearest pole."""
    poles = np.unique(poles[poles.imag >= 0])
    slowest = span(poles)[0]
    octaves = slowest * 2.0 ** np.arange(-1, np.log2(max(high / slowest, 1)))
    edges = [np.unique(np.clip(np.r_[low, octaves, high], low, high))]
    left = edges[0][:-1]
    right = edges[0][1:]
    while len(left) and len(poles):
        middle = (left + right) / 2
        squared = [
            ((middle[part, None] - poles.imag) ** 2 + poles.real**2).min(axis=1)
            for part in batches(len(middle), len(poles))
        ]
        wide = right - left > np.maximum(width * np.sqrt(np.concatenate(squared)), 8 * EPS * right)
        middle = middle[wide]
        edges.append(middle)
        left = np.concatenate([left[wide], middle])
        right = np.concatenate([middle, right[wide]])
    return np.sort(np.concatenate(edges))


def grid(poles: Array) -> Array:
    """Frequencies from 0 to far past the fastest pole, with several points on every resonance."""
    slowest, fastest = span(poles)
    ends = np.r_[slowest * 4.0 ** np.arange(-6, -1), np.geomspace(8 * fastest, FAR * fastest, 14)]
    return np.union1d(panels(poles, 0, 4 * fastest, width=0.4), ends)


def quadrature(
    poles: Array, low: float, high: float, chained: bool, points: int = GAUSS_POINTS
) -> tuple[Array, Array]:
    """Nodes and weights that integrate the squared response from low to high, which may be infinite.

    `chained` says that the poles may be factors of a product, which turns faster than any term of a sum.
    """
    beyond = 4 * max(span(poles)[1] * (len(poles) if chained else 1), low)
    edges = panels(poles, low, high if np.isfinite(high) else beyond, width=1.0)
    if chained:
        edges = _by_phase(edges, poles)
    x, weights = _gauss(points)
    half = np.diff(edges)[:, None] / 2
    nodes = (edges[:-1, None] + half * (1 + x)).ravel()
    if np.isfinite(high):
        return nodes, (half * weights).ravel()
    # The rest is one panel in the variable u = beyond/ω, in which the poles are far away.
    u = (1 - x) / 2
    return np.r_[nodes, beyond / u], np.r_[(half * weights).ravel(), beyond * weights / (2 * u**2)]


def _by_phase(edges: Array, poles: Array) -> Array:
    """The edges with enough more that all poles together turn the phase by at most a radian on a panel."""
    phase = np.concatenate(
        [
            np.arctan2(edges[part, None] - poles.imag, -poles.real).sum(axis=1)
            for part in batches(len(edges), len(poles))
        ]
    )
    counts = np.r_[0, np.cumsum(np.maximum(np.ceil(np.diff(phase)), 1))]
    return np.interp(np.arange(counts[-1] + 1), counts, edges)
