"""Whether a stable model is passive at every frequency. The manual's "The check of passivity" derives it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._equations.arrays import Array, largest, nonzero
from .._equations.dynamics import System
from .._equations.frequencies import FAR, grid, span
from .._equations.tolerances import DEFAULT_TOL, ROUNDING_LIMIT, SAFE_CONDITION, SIGN_TOL
from . import hamiltonian, sweep
from .balance import Balanced, balanced
from .kinds import Kind

# A peak far away, such as a pole next to the origin, must not excuse a violation here. So the gain
# that counts is at most this many times |G| at the real point s = ω, which averages the resonances near ω.
LOCAL_RANGE = SAFE_CONDITION
# A slack that leaves zero as ω² is within SIGN_TOL of the gain up to this factor below the slowest pole.
FADED = 1e6
# Parabolic steps converge superlinearly; this many reach rounding level from a resolving grid.
PARABOLIC_STEPS = 8
# The search for the worst value converges quadratically, and is nearly always right at its first level.
LEVELS = 10

EVERYWHERE = (0.0, np.inf)

Recompute = Callable[[Array], tuple[Array, Array]]


@dataclass(frozen=True)
class Dips:
    """The local minima of the slack, and which of them are violations."""

    omega: Array
    slack: Array
    violating: Array

    @property
    def passive(self) -> bool:
        return not self.violating.any()


def local_gain(system: System, kind: Kind, omega: Array, peak: float) -> Array:
    """What a violation at each of these frequencies is relative to."""
    nearby = np.abs(system.at(np.clip(omega, *span(system.dynamics.poles)))).max(axis=(1, 2))
    return np.full(len(omega), kind.constant) if kind.constant else np.minimum(peak, LOCAL_RANGE * nearby)


class Check:
    """The check of passivity for one stable model. Each step is done when first needed, and only once.

    `recompute` gives the response and its rounding error from the matrices that the model came from, and
    `inaccuracy` is the share of the gain by which the two may differ. `least_gain` is the size of any parts
    that were split off the model. `exact_D` says that D is the caller's own, with no rounding of ours in it.
    Only the frequencies of `band` are judged.
    """

    def __init__(
        self,
        system: System,
        kind: Kind,
        tol: float = DEFAULT_TOL,
        recompute: Recompute | None = None,
        least_gain: float = 0.0,
        omega: Array | None = None,
        inaccuracy: float = 0.0,
        exact_D: bool = False,
        band: tuple[float, float] = EVERYWHERE,
    ) -> None:
        self.band = band
        self.exact_D = exact_D
        self.system = system
        self.kind = kind
        self.recompute = recompute
        self.omega = grid(system.dynamics.poles) if omega is None else omega
        response = system.at(1j * self.omega)
        self.values = kind.slack(response)
        self.peak = max(largest(response), largest(system.D))
        self.peak_norm = largest(np.linalg.norm(response, axis=(1, 2)))
        self.reciprocal = largest(response - response.swapaxes(1, 2)) <= SIGN_TOL * self.peak
        self.gain = kind.scale(nonzero(max(self.peak, least_gain)))
        self.tol = tol
        self.least_gain = least_gain
        self.near_zero = max(ROUNDING_LIMIT, inaccuracy) * self.gain
        if band != EVERYWHERE:
            last = band[1] if np.isfinite(band[1]) else FAR * band[0]
            self.omega = np.unique(np.clip(np.r_[self.omega, last], *band))
            self.values = self.slack(self.omega)

    def allowed(self, omega: Array) -> Array:
        """How deep a dip at each of these frequencies may be."""
        gain = local_gain(self.system, self.kind, omega, self.peak)
        if self.exact_D and self.tol <= DEFAULT_TOL and not self.kind.constant:
            # A pole next to the origin has a peak of any height, and must not excuse a negative resistance.
            gain = np.where(np.isinf(omega), np.minimum(gain, LOCAL_RANGE * largest(self.system.D)), gain)
        return self.tol * np.maximum(gain, self.least_gain)

    @cached_property
    def level(self) -> float:
        """A value of the slack that is allowed at every frequency."""
        slowest, fastest = span(self.system.dynamics.poles)
        return -float(
            self.allowed(np.geomspace(slowest, fastest, 2 + int(np.log10(fastest / slowest)))).min()
        )

    def slack(self, omega: Array) -> Array:
        return self.kind.slack(self.system.at(1j * omega))

    @cached_property
    def balanced(self) -> Balanced:
        return balanced(self.system, self.kind, self.gain)

    @cached_property
    def zeros(self) -> Array:
        """Where Φ passes that level."""
        return hamiltonian.zeros(self.balanced, self.level, self.reciprocal)

    @property
    def plainly_violated(self) -> bool:
        """Whether the grid alone shows a violation beyond doubt."""
        return bool(self.values.min() < -self.near_zero - self.tol * self.gain)

    @cached_property
    def dips(self) -> Dips:
        """Enough dips for the verdict: a sweep can show a violation, only the zeros can exclude one."""
        if not (swept := self._dips(below=0.0)).passive:
            return swept
        self._sample_between(self.zeros)
        return self._dips(below=0.0)

    def all_dips(self) -> Dips:
        """The dips of every violating band, and the lowest of all even if it is positive."""
        self._sample_between(self.zeros)
        for _ in range(LEVELS):
            dips = self._dips(below=max(self.values.min(), 0.0), share=0.0)
            lowest = dips.slack.min()
            if abs(lowest) <= self.near_zero:
                break
            # Anything lower than the lowest dip found must cross a level just under it.
            level = lowest - ROUNDING_LIMIT * abs(lowest)
            self._sample_between(hamiltonian.zeros(self.balanced, level, self.reciprocal))
            if self.values.min() >= level + self.level:
                break
        return dips

    def bands(self, dips: Dips) -> Array:
        """The intervals around the violating dips on which the slack is negative."""

        def signed(omega: Array) -> Array:
            G = self.system.at(1j * omega)
            return self.kind.slack(G) + SIGN_TOL * np.abs(G).max(axis=(1, 2))

        seeds = np.minimum(dips.omega[dips.violating], self.omega[-1])
        omega = np.union1d(self.omega, seeds)
        seeded = np.isin(omega, seeds)
        steps = np.diff(np.r_[0, (signed(omega) < 0) | seeded, 0])
        runs = [
            (start, stop - 1)
            for start, stop in zip(np.flatnonzero(steps > 0), np.flatnonzero(steps < 0), strict=True)
            if seeded[start:stop].any()
        ]
        inside = np.array(runs, int).reshape(-1, 2)
        outside = np.clip(inside + np.array([-1, 1]), 0, len(omega) - 1)
        edges = sweep.crossings(signed, omega[inside].ravel(), omega[outside].ravel()).reshape(-1, 2)
        # Towards 0 and infinity a negative slack may fade into rounding instead of changing its sign.
        slowest, fastest = span(self.system.dynamics.poles)
        edges[edges[:, 0] < slowest / FADED, 0] = 0
        beyond = self.values[(self.omega > edges[-1, 1]) & (self.omega <= FAR * fastest)]
        if edges[-1, 1] > fastest and (beyond < 0).all():
            edges[-1, 1] = np.inf
        return np.clip(edges, *self.band)

    def _sample_between(self, zeros: Array) -> None:
        # Every zero is used, however far from the axis, so no threshold on its real part can lose a band.
        edges = np.unique(np.abs(zeros.imag))
        new = np.setdiff1d(
            np.clip(np.r_[edges, (edges[1:] + edges[:-1]) / 2, 2 * edges[-1:]], *self.band), self.omega
        )
        omega = np.r_[self.omega, new]
        values = np.r_[self.values, self.slack(new)]
        order = np.argsort(omega)
        self.omega = omega[order]
        self.values = values[order]

    def _dips(self, below: float, share: float = sweep.SETTLED) -> Dips:
        near_zero = self.near_zero
        omega, slack = sweep.minima(
            self.slack, self.omega, self.values, below + near_zero, PARABOLIC_STEPS, share
        )
        allowed = self.allowed(np.r_[omega, np.inf])
        unsure = np.flatnonzero(np.abs(slack) < near_zero)
        if self.recompute and len(unsure):
            response, rounding = self.recompute(omega[unsure])
            slack[unsure] = self.kind.slack(response)
            allowed[unsure] = np.maximum(allowed[unsure], np.minimum(rounding, ROUNDING_LIMIT * self.gain))
        # The slack is even in ω, so a minimum this close to zero is the one at zero.
        omega[omega < span(self.system.dynamics.poles)[0] / FADED] = self.band[0]
        if np.isinf(self.band[1]):
            omega = np.r_[omega, np.inf]
            slack = np.r_[slack, self.kind.slack(self.system.D)]
        return Dips(omega, slack, slack < -allowed[: len(slack)])
