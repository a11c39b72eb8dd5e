"""Vector fitting that keeps a fit tame where there are no samples: method (49) to (51).

The poles are moved by the relaxed iteration of Gustavsen (2006). All entries share one orthonormal basis, so
a step is a few matrix products for each of the dominant combinations of the entries.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg as la

from .._linalg.arrays import EPS, Array, frobenius, nonzero, svd, triangular_factor
from .._linalg.frequencies import panels, span
from .._linalg.threads import callers_threads
from .._linalg.tolerances import ERROR_BOUND, SAFE_CONDITION
from .._models.pole_residue import real_form
from .._passivity.kinds import IMMITTANCE, Kind
from .._results.findings import least_misfit
from .gradient import as_residues, terms

# Outside the band, a response as large as the gain costs this share of the error so far.
TAMING = 0.3
# Where the samples do not resolve the poles, a violation of passivity weighs this share of a sample's error.
BETWEEN = 0.1
# The poles follow at most this many combinations of the entries, each with more than this share of the error.
MOST_COMBINATIONS = 12
NOTABLE_SHARE = 0.03
# No pole is farther than this factor from the band, nor more lightly damped than its inverse squared.
REACH = SAFE_CONDITION


@dataclass(frozen=True)
class Data:
    """Samples at rising frequencies, as [sample, entry], with a weight for each sample."""

    omega: Array
    values: Array
    weights: Array
    kind: Kind
    entry_weights: Array  # m × m; the values have them already
    has_proportional: bool
    dc: tuple[Array, float] | None = None  # a value for 0 Hz, and its standard error, which may be zero

    @property
    def is_immittance(self) -> bool:
        return self.kind is IMMITTANCE

    def nearest_passive(self, values: Array) -> Array:
        """For each row of values like these."""
        G = values.reshape(-1, *self.entry_weights.shape) / self.entry_weights
        excess = np.zeros_like(G)
        is_active = self.kind.slack(G) < 0
        excess[is_active] = least_misfit(G[is_active], self.kind)
        return values - (excess * self.entry_weights).reshape(values.shape)

    @cached_property
    def activity(self) -> float:
        """The relative error that any passive model has, since the samples themselves are active."""
        excess = self.values - self.nearest_passive(self.values)
        return frobenius(self.weights[:, None] * excess) / self.size

    @cached_property
    def weighted(self) -> Array:
        return self.weights[:, None] * self.values

    @cached_property
    def size(self) -> float:
        return nonzero(frobenius(self.weighted))

    @property
    def full_scale(self) -> float:
        """The size of the data, or for S that of a lossless network."""
        return self.size if self.is_immittance else frobenius(self.weights) * self.values.shape[1] ** 0.25

    @cached_property
    def combinations(self) -> tuple[Array, Array]:
        """The singular values of the entries' responses, and the dominant combinations as columns."""
        _, sigma, Vt = svd(_stacked(self.weighted))
        return sigma[:MOST_COMBINATIONS], Vt[:MOST_COMBINATIONS].T

    def spacing(self, omega: Array) -> Array:
        """The gap between the samples around each of these frequencies."""
        return np.diff(self.omega)[np.clip(np.searchsorted(self.omega, omega) - 1, 0, len(self.omega) - 2)]


class LinearFit:
    """The least-squares fit with these poles, of which a pair lists the upper one: method (49).

    `level` is the relative error that the fit is expected to have. It sizes the taming outside the band.
    Between the samples the fit is drawn to the nearest passive values of the `guide`, which is the last fit.
    """

    def __init__(self, data: Data, poles: Array, level: float, guide: "LinearFit | None" = None) -> None:
        self.data = data
        self.poles = poles
        omega, weights, self.targets = _equations(data, poles, level)
        between = slice(len(omega), None)
        if guide is not None:
            gaps = _unresolved(data, poles)
            guided = guide.at(gaps)
            passive = data.nearest_passive(guided)
            # Where the guide is passive the pull is faint, or it would flatten a resonance that is real.
            shares = np.where((passive != guided).any(axis=1), BETWEEN, BETWEEN * min(level, BETWEEN))
            omega = np.r_[omega, gaps]
            weights = np.r_[weights, shares * np.interp(gaps, data.omega, data.weights)]
            self.targets = np.vstack([self.targets, passive])
        basis = _stacked(weights[:, None] * self._basis(omega))
        scales = np.linalg.norm(basis, axis=0)
        with callers_threads(2 * basis.shape[1]):
            self.Q, R = la.qr(basis / scales, mode="economic", overwrite_a=True, check_finite=False)
        R.flat[:: len(R) + 1] += np.copysign(EPS, R.diagonal())  # two poles may coincide
        self.R = R * scales
        right_side = _stacked(weights[:, None] * self.targets)
        self._projected = self.Q.T @ right_side
        rest = right_side - self.Q @ self._projected
        rest = rest[: len(omega)] + 1j * rest[len(omega) :]
        # From here on only this fit's own violations count between the samples.
        own = self.targets[between] - rest[between] / weights[between, None]
        self.targets[between] = data.nearest_passive(own)
        full = BETWEEN * np.interp(omega[between], data.omega, data.weights)
        rest[between] = full[:, None] * (self.targets[between] - own)
        self.residual = rest[: len(data.omega)]
        self.error = frobenius(self.residual) / data.size
        self.tamed_error = float(np.hypot(frobenius(rest) / data.size, data.activity))

    def _basis(self, omega: Array) -> Array:
        proportional = [1j * omega] if self.data.has_proportional else []
        return np.column_stack([terms(self.poles, omega), np.ones(len(omega)), *proportional])

    def at(self, omega: Array) -> Array:
        return self._basis(omega) @ self.coefficients

    @property
    def order(self) -> int:
        return len(self.poles) + int(np.count_nonzero(self.poles.imag))

    @cached_property
    def coefficients(self) -> Array:
        """[term, entry]: of the poles' real terms, the constant and any term in s."""
        return la.solve_triangular(self.R, self._projected, check_finite=False)

    def relocated(self) -> Array:
        """The zeros of the relaxed denominator, made stable: method (50) and (51)."""
        data, n = self.data, self.order
        count, half = len(data.omega), len(self.Q) // 2
        # The denominator has no term in s, which is the last column.
        denominator = self.Q[:half, : n + 1] + 1j * self.Q[half:, : n + 1]
        sigma, V = data.combinations
        responses = self.targets @ V[:, : max(1, int(np.sum(sigma > NOTABLE_SHARE * self.error * data.size)))]
        with callers_threads(2 * n):
            factor = self._misfit_factor(denominator, responses)
        mean = denominator[:count].real.sum(axis=0)
        y = la.solve_triangular(factor, la.solve_triangular(factor, mean, trans="T"))
        c = la.solve_triangular(self.R[: n + 1, : n + 1], y)
        if not (np.isfinite(c).all() and c[-1]):
            return self.poles
        zeros = _zeros(self.poles, c[:-1] / c[-1])
        slowest, fastest = span(data.omega)
        sizes = np.maximum(np.abs(zeros), EPS * slowest)
        zeros = np.where(zeros == 0, -sizes, zeros) * np.clip(sizes, slowest / REACH, REACH * fastest) / sizes
        return -np.maximum(np.abs(zeros.real), np.abs(zeros) / REACH**2) + 1j * zeros.imag

    def _misfit_factor(self, denominator: Array, responses: Array) -> Array:
        """A triangular factor of what no numerator can fit of each response times the denominator."""
        Q = self.Q
        if self.error > 1 / SAFE_CONDITION:  # the normal equations are quicker, and have enough digits
            whole = _stacked(np.linalg.norm(responses, axis=1)[:, None] * denominator)
            normal = whole.T @ whole
            rounding = len(normal) * ERROR_BOUND * normal.diagonal().max()
            for response in responses.T:
                fitted = Q.T @ _stacked(response[:, None] * denominator)
                normal -= fitted.T @ fitted
            return la.cholesky(normal + rounding * np.eye(len(normal)), check_finite=False)
        factor = EPS * nonzero(np.abs(responses).max()) * np.eye(denominator.shape[1])
        for response in responses.T:
            product = _stacked(response[:, None] * denominator)
            factor = triangular_factor(np.vstack([factor, product - Q @ (Q.T @ product)]))
        return factor


def _equations(data: Data, poles: Array, level: float) -> tuple[Array, Array, Array]:
    """Frequencies, weights and values: the samples, any DC value, and zeros outside the band."""
    omega, weights = data.omega, data.weights
    low, high = span(omega)
    top = 4 * max(span(poles)[1], high)
    above = np.r_[panels(poles, high, top, width=1.0)[1:], 10 * top]
    below = panels(poles, 0, low, width=1.0)[:-1] if omega[0] and data.dc is None else np.zeros(0)
    if data.is_immittance:
        ends = [np.linalg.norm(data.values[k]) + data.size / frobenius(weights) for k in (0, -1)]
        scales = np.r_[below / low / ends[0], high / above / ends[1]]
    else:
        scales = np.full(len(below) + len(above), data.values.shape[1] ** -0.25)
    taming = TAMING * level * data.size * scales / np.sqrt(len(scales))
    omega, weights = np.r_[omega, below, above], np.r_[weights, taming]
    values = np.vstack([data.values, np.zeros((len(taming), data.values.shape[1]))])
    if data.dc is None:
        return omega, weights, values
    value, uncertainty = data.dc
    noise = level * data.size / np.sqrt(len(data.omega))
    weight = min(noise / uncertainty, data.weights[0]) if uncertainty else frobenius(data.weights)
    return np.r_[omega, 0], np.r_[weights, weight], np.vstack([values, value])


def _unresolved(data: Data, poles: Array) -> Array:
    """Frequencies that resolve the poles, in those gaps between the samples that do not."""
    known = data.omega if data.dc is None else np.union1d(0, data.omega)
    omega = np.setdiff1d(panels(poles, known[0], known[-1], width=1.0), known)
    gaps = np.searchsorted(known, omega)
    return omega[np.bincount(gaps)[gaps] > 1]


def _zeros(poles: Array, coefficients: Array) -> Array:
    """The real and the upper zeros of one plus this combination of the poles' real terms."""
    a, b = real_form(poles)
    residues = as_residues(poles, coefficients)
    c = np.column_stack([residues.real, residues.imag]) * (1 + (poles.imag != 0))[:, None]
    c = c[np.column_stack([np.ones(len(poles), bool), poles.imag != 0])]
    zeros = la.eigvals(a - b * c, overwrite_a=True, check_finite=False)
    return np.asarray(zeros[zeros.imag >= 0])


def _stacked(M: Array) -> Array:
    return np.concatenate([M.real, M.imag])
