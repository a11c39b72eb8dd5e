"""The samples as the search for poles sees them, and their compression by Gauss quadrature: method (66).

Where no pole is near, every fit is a polynomial of low degree to working accuracy. A stretch of many samples
is then replaced by the Gauss rule of their weights (Golub and Welsch, 1969). The least-squares problem stays
the same, so the noise is averaged as before.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._linalg.arrays import Array, frobenius, nonzero
from .._passivity.kinds import IMMITTANCE, Kind
from .._results.findings import least_misfit

# The nodes of a Gauss rule. It replaces at least twice as many samples.
RULE_NODES = 16
# A rule is this many times more accurate than the fit.
RULE_ACCURACY = 100


@dataclass(frozen=True)
class Rows:
    """Equations weight · G(iω) = weight · value at rising frequencies, with `values` as [row, entry]."""

    omega: Array
    values: Array
    weights: Array
    counts: Array  # the samples that each row stands for
    unreached: Array  # the part of their squared error that no polynomial reaches

    @staticmethod
    def joined(parts: list["Rows"]) -> "Rows":
        return Rows(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


@dataclass(frozen=True)
class Data:
    """Samples at rising frequencies, as [sample, entry], with a weight for each sample."""

    omega: Array
    values: Array
    weights: Array
    kind: Kind
    entry_weights: Array  # m × m; the values have them already, and so have the DC value and D
    may_rise: bool  # whether a fit may have a term in s
    is_proper: bool  # whether that term must become a fast pole in the end
    dc: tuple[Array, float] | None = None  # a value for 0 Hz, and its standard error, which may be zero
    feedthrough: Array | None = None  # a known D
    _rules: dict[tuple[int, int], Rows] = field(default_factory=dict)

    @property
    def is_immittance(self) -> bool:
        return self.kind is IMMITTANCE

    @cached_property
    def size(self) -> float:
        return nonzero(frobenius(self.weights[:, None] * self.values))

    @cached_property
    def typical(self) -> float:
        """The RMS norm of a sample, under the weights."""
        return self.size / frobenius(self.weights)

    @cached_property
    def band(self) -> Array:
        """The frequencies at which the response is known: those of the samples, and DC if that is held."""
        return self.omega if self.dc is None else np.union1d(0, self.omega)

    def spare(self, order: int) -> int:
        """An entry's real equations, less the parameters of so many poles, their residues and a constant.

        With none to spare a fit interpolates any data, so its residual says nothing of its error.
        """
        return 2 * len(self.omega) - int(self.omega[0] == 0) - 2 * order - 1

    def weights_at(self, omega: Array, values: Array) -> Array:
        """Weights between the samples, for a fit with these values there.

        On a resonance of an immittance, the error is relative to the height.
        """
        weights = 1 / np.interp(omega, self.omega, 1 / self.weights)
        if not self.is_immittance:
            return weights
        near = np.interp(omega, self.omega, self._sizes) + self.typical
        return weights * near / np.maximum(near, np.linalg.norm(values, axis=1))

    @cached_property
    def _sizes(self) -> Array:
        return np.linalg.norm(self.values, axis=1)

    def violation(self, values: Array) -> Array:
        """What each row of values like these must lose to be passive."""
        G = values.reshape(-1, *self.entry_weights.shape) / self.entry_weights
        return (least_misfit(G, self.kind) * self.entry_weights).reshape(values.shape)

    def spacing(self, omega: Array) -> Array:
        """The gap between the samples around each of these frequencies."""
        return np.diff(self.omega)[np.clip(np.searchsorted(self.omega, omega) - 1, 0, len(self.omega) - 2)]

    def hides(self, poles: Array) -> Array:
        """Which poles are resonances in the band that are narrower than the gap in which they lie."""
        is_inside = (poles.imag > self.band[0]) & (poles.imag < self.band[-1])
        return is_inside & (-2 * poles.real < self.spacing(poles.imag))

    def rows(self, poles: Array, level: float) -> Rows:
        """Few rows that give a fit with these poles the error that the samples do, if that is about `level`.

        The samples are bisected until a polynomial of the rule's degree resolves the poles on each stretch.
        """
        # The error of a polynomial falls as ρ to the power -degree, if no pole is in the Bernstein ellipse ρ.
        rho = (RULE_ACCURACY / level) ** (1 / RULE_NODES)
        roots = np.r_[poles, poles[poles.imag != 0].conj()]
        parts, stretches = [], [(0, len(self.omega))]
        while stretches:
            start, stop = stretches.pop()
            if stop - start < 2 * RULE_NODES:
                parts.append(self._samples(start, stop))
                continue
            low, high = (1j * self.omega[k] - roots for k in (start, stop - 1))
            width = self.omega[stop - 1] - self.omega[start]
            is_clear = (2 * (np.abs(low) + np.abs(high)) >= (rho + 1 / rho) * width).all()
            # Many poles together act as a delay, which needs two degrees for each radian of their phase.
            is_clear = is_clear and 2 * np.angle(high / low).sum() <= RULE_NODES
            # No rule may hide much of the error, or no pole would be drawn there.
            if (
                is_clear
                and 2 * RULE_NODES * self._rule(start, stop).unreached.sum() <= (level * self.size) ** 2
            ):
                parts.append(self._rule(start, stop))
            else:
                stretches += [((start + stop) // 2, stop), (start, (start + stop) // 2)]
        return Rows.joined(parts)

    def _samples(self, start: int, stop: int) -> Rows:
        part, ones = slice(start, stop), np.ones(stop - start)
        return Rows(self.omega[part], self.values[part], self.weights[part], ones, 0 * ones)

    def _rule(self, start: int, stop: int) -> Rows:
        if (start, stop) not in self._rules:
            self._rules[start, stop] = _gauss_rule(self._samples(start, stop))
        return self._rules[start, stop]


def _gauss_rule(samples: Rows) -> Rows:
    """The values of the least-squares polynomial at the Gauss nodes, by the Arnoldi process."""
    omega, weights = samples.omega, samples.weights
    x = omega - omega[0]
    Q = np.zeros((RULE_NODES, len(x)))
    q = weights
    for degree in range(RULE_NODES):
        for _ in range(2):
            q = q - Q @ q @ Q
        Q[degree] = q / frobenius(q)
        q = x * Q[degree]
    nodes, V = np.linalg.eigh((Q * x) @ Q.T)
    Q = V.T @ Q
    weighted, of_nodes = weights[:, None] * samples.values, Q @ weights
    projected = Q @ weighted
    each = np.full(RULE_NODES, 1 / RULE_NODES)
    unreached = frobenius(weighted - Q.T @ projected) ** 2
    return Rows(
        omega[0] + nodes, projected / of_nodes[:, None], np.abs(of_nodes), len(x) * each, unreached * each
    )
