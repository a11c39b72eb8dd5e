"""Matrices of polynomial ratios, in units in which a conversion to state space is safe."""

from dataclasses import dataclass

import numpy as np

from .._equations.arrays import Array, largest
from .._errors import ModelError
from .polynomial import Matrices

Polynomials = list[list[Array]]


@dataclass(frozen=True)
class Units:
    """G(s) = gain · Ĝ(s/rate). Both are powers of two, so scaling by them is exact."""

    rate: float
    gain: float

    @classmethod
    def of(cls, num: Polynomials, den: Polynomials, discrete: bool) -> "Units":
        nonzero = [np.trim_zeros(d, "b") for row in den for d in row]
        octaves = [np.log2(abs(d[-1] / d[0])) / (len(d) - 1) for d in nonzero if len(d) > 1]
        rate = 1.0 if discrete or not octaves else 2.0 ** round(np.mean(octaves))
        scaled = zip(*map(_entries, cls(rate, 1.0).scaled(num, den)), strict=True)
        peak = max(largest(n) / largest(d) for n, d in scaled)
        return cls(rate, 2.0 ** round(np.log2(peak)) if peak else 1.0)

    def scaled(self, num: Polynomials, den: Polynomials) -> tuple[Polynomials, Polynomials]:
        """The polynomials of Ĝ."""

        def each(polynomials: Polynomials, gain: float) -> Polynomials:
            return [
                [
                    p * self.rate ** (np.arange(len(p))[::-1] + 1.0 - len(d)) / gain
                    for p, d in zip(*rows, strict=True)
                ]
                for rows in zip(polynomials, den, strict=True)
            ]

        return each(num, self.gain), each(den, 1.0)

    def applied(self, model: Matrices) -> Matrices:
        """A realisation of G from one of Ĝ."""
        A, B, C, D = model
        return self.rate * A, self.rate * B, self.gain * C, self.gain * D

    @property
    def inverse(self) -> "Units":
        return Units(1 / self.rate, 1 / self.gain)


def _entries(polynomials: Polynomials) -> list[Array]:
    return [p for row in polynomials for p in row]


def proper_part(num: Polynomials, den: Polynomials) -> tuple[Polynomials, list[Array]]:
    """The numerators of the proper part, and the coefficients of s, s², ... that are left over."""
    if not all(np.isfinite(p).all() for p in _entries(num) + _entries(den)):
        raise ModelError("The transfer function has a NaN or infinite coefficient; all must be finite.")
    excess = max(len(n) - len(d) for n, d in zip(_entries(num), _entries(den), strict=True))
    powers = np.zeros((max(excess, 0), len(num), len(num[0])))
    proper = [[np.array(n, float) for n in row] for row in num]
    for i, j in np.ndindex(powers.shape[1:]):
        n, d = proper[i][j], den[i][j]
        while len(n) > len(d):
            powers[len(n) - len(d) - 1, i, j] = factor = n[0] / d[0]
            n = (n - factor * np.pad(d, (0, len(n) - len(d))))[1:]
        proper[i][j] = n
    return proper, list(powers)
