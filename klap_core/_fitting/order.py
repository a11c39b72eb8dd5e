"""How many poles the data need: fits of a growing order, and the choice among them once they are passive."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from .._enforcement.search import Solution
from .._errors import ModelError, PassivationError
from .._linalg.arrays import Array, frobenius, nonzero
from .._solvers.monitor import Monitor
from .relocation import Data, LinearFit

# The order grows by the first share while the relative error is above the last, and else by the second.
FAST_GROWTH = 0.4
SLOW_GROWTH = 0.2
ROUGH = 0.03
# The poles are moved this often at each order. They are moved up to the second number of times while that
# halves the error, and at an order that the user chose.
RELOCATIONS = 3
MOST_RELOCATIONS = 10
# Data are taken to be exact once they are matched to this share.
EXACT = 1e-8
# Past this many poles, a fit without a target is not taken below this share of the full scale.
MANY_POLES = 450
ENOUGH = 1.2e-3
# A pole has a price: doubling the order must lower the error by two to this power.
PRICE = 0.15
# The error has stalled if the best fit is this factor, and this many poles, behind.
STALL_FACTOR = 1.7
STALL_POLES = 10
# A residual is white if its neighbouring samples are correlated by less than this. The growth then goes on
# only while each order lowers the error by this factor.
WHITE = 0.3
WHITE_GAIN = 1.4
# A delay needs a pole for each half turn of its phase. The error may stay flat for this many times as long.
# That is not waited for if the error is below this share of the full scale.
DELAY_POLES = 2
FAINT = 3e-3
# Up to this many poles in all are passivated after the first fit, to find the best passive one.
MOST_PASSIVATED = 600
# Those of them with more poles than this get only so many steps.
LARGE_ORDER = 150
OPTIONAL_STEPS = 20
# Passivity is costly if it multiplies the error by more than this.
COSTLY = 1.5
# The growth may take this share of a time limit.
TIME_SHARE = 0.6


@dataclass(frozen=True)
class Candidate:
    """A fit that is not yet passive, with what its residual says."""

    poles: Array
    coefficients: Array
    order: int
    error: float  # relative
    tamed_error: float  # with the cost of its response outside the band
    correlation: complex  # of the residual's neighbouring samples
    samples: int

    @staticmethod
    def of(fit: LinearFit) -> "Candidate":
        residual = fit.residual
        each = np.sum(residual[1:] * residual[:-1].conj(), axis=0) / nonzero(frobenius(residual) ** 2)
        sizes = np.abs(each)
        phase = sizes @ np.abs(np.angle(each)) / nonzero(sizes.sum())
        correlation = complex(sizes.sum() * np.exp(1j * phase))
        return Candidate(
            fit.poles, fit.coefficients, fit.order, fit.error, fit.tamed_error, correlation, len(residual)
        )

    def with_real_pole(self, pole: float) -> "Candidate":
        """The same fit with one more pole, whose residue is zero."""
        coefficients = np.insert(self.coefficients, len(self.poles), 0, axis=0)
        return replace(self, poles=np.r_[self.poles, pole], coefficients=coefficients, order=self.order + 1)

    def score(self, error: float) -> float:
        """An error with the price of the poles, and without what they gain by fitting noise."""
        return float(max(error, EXACT) * self.order**PRICE / (1 - self.order / (2 * self.samples)))

    @property
    def promise(self) -> float:
        return self.score(self.tamed_error)

    @property
    def is_white(self) -> bool:
        return bool(abs(self.correlation) < WHITE + self.samples**-0.5)

    @property
    def half_turns(self) -> float:
        """Of the residual's phase over the band."""
        return float(self.samples * np.angle(self.correlation) / np.pi)


def growing(data: Data, most: int, is_fixed: bool, has_target: bool, monitor: Monitor) -> Iterator[Candidate]:
    """Fits of a growing order, up to `most` poles. Unless that `is_fixed`, they end once the error stalls."""
    fit = LinearFit(data, np.zeros(0, complex), 1.0)
    best: Candidate | None = None
    previous: Candidate | None = None
    while fit.order < most:
        added = 2 * max(1, round(fit.order * (FAST_GROWTH if fit.error > ROUGH else SLOW_GROWTH) / 2))
        added = min(added if fit.order else 1 + (most > 3), most - fit.order)
        is_last = is_fixed and fit.order + added == most
        fit = _improved(data, np.r_[fit.poles, _new_poles(data, fit.residual, added)], fit.error, is_last)
        latest = Candidate.of(fit)
        monitor.record("fit", fit.error * data.size, passive=False)
        yield latest
        if previous and previous.is_white and latest.error * WHITE_GAIN > previous.error and not is_fixed:
            return
        previous = latest
        if best is None or latest.promise < best.promise:
            best = latest
        if (
            monitor.interrupted
            or _is_late(monitor)
            or (not is_fixed and _is_finished(data, latest, best, has_target))
        ):
            return


def _is_late(monitor: Monitor) -> bool:
    """The next order takes about as long as all before it, and the passivation needs time too."""
    if (
        monitor.time_limit is not None
        and 2 * (time.monotonic() - monitor.started) > TIME_SHARE * monitor.time_limit
    ):
        monitor.interrupted = f"time_limit={monitor.time_limit:g} was reached"
    return bool(monitor.interrupted)


def _is_finished(data: Data, latest: Candidate, best: Candidate, has_target: bool) -> bool:
    if latest.error <= EXACT:
        return True
    if latest.order >= MANY_POLES and not has_target and latest.error * data.size < ENOUGH * data.full_scale:
        return True
    has_stalled = latest.order >= max(STALL_FACTOR * best.order, best.order + STALL_POLES)
    is_faint = latest.error * data.size < FAINT * data.full_scale
    return has_stalled and (is_faint or latest.order >= DELAY_POLES * latest.half_turns)


def _new_poles(data: Data, residual: Array, count: int) -> Array:
    """Pairs at the quantiles of the squared error, each as wide as its share; and any odd real pole."""
    pairs = count // 2
    omega = np.maximum(data.omega, data.omega[data.omega > 0][0])
    squares = np.cumsum(np.sum(np.abs(residual) ** 2, axis=1) + (EXACT * data.size) ** 2 / len(omega))
    x = np.interp(np.linspace(0, 1, 2 * pairs + 1), squares / squares[-1], omega)
    widths = np.minimum(np.maximum((x[2::2] - x[:-1:2]) / 2, data.spacing(x[1::2])), x[1::2])
    return np.r_[1j * x[1::2] - widths, [-np.interp(0.5, squares / squares[-1], omega)] * (count % 2)]


def _improved(data: Data, poles: Array, level: float, is_last: bool) -> LinearFit:
    """The best of a few relocations, which need not lower the error each time."""
    best = fit = LinearFit(data, poles, max(level, EXACT))
    for count in range(MOST_RELOCATIONS):
        if count >= RELOCATIONS and not is_last and not EXACT < fit.error < level / 2:
            break
        level = max(min(level, fit.error), EXACT)
        fit = LinearFit(data, fit.relocated(), level)
        if fit.tamed_error < best.tamed_error:
            best = fit
    damped = best.without_hidden_peaks()
    return LinearFit(data, damped, max(min(level, best.error), EXACT)) if len(damped) else best


class Choice:
    """The best passive fit so far. `passivated` solves for a candidate, and `relative` gives that error."""

    def __init__(
        self, passivated: Callable[[Candidate, int | None], Solution], relative: Callable[[Solution], float]
    ) -> None:
        self.passivated = passivated
        self.relative = relative
        self.best: tuple[Candidate, Solution] | None = None
        self.score = np.inf
        self.tried: list[Candidate] = []

    def attempt(self, candidate: Candidate) -> float:
        """Passivate it, and return its relative error; infinity if it has no passive model."""
        self.tried.append(candidate)
        with suppress(ModelError, PassivationError):
            is_optional = self.best is not None and candidate.order > LARGE_ORDER
            solution = self.passivated(candidate, OPTIONAL_STEPS if is_optional else None)
            error = self.relative(solution)
            if candidate.score(error) < self.score:
                self.best, self.score = (candidate, solution), candidate.score(error)
            return error
        return np.inf

    def among(self, candidates: list[Candidate], slow_pole: float | None, monitor: Monitor) -> None:
        """Try the most promising first, while one could still win.

        The first for which passivity is costly is tried with the real `slow_pole` too, if there is one.
        """
        spent = 0
        for candidate in sorted(candidates, key=lambda each: each.promise):
            if (
                any(candidate is each for each in self.tried)
                or candidate.score(candidate.error) >= self.score
            ):
                continue
            if self.best is not None:
                spent += candidate.order
                if spent > MOST_PASSIVATED or time.monotonic() > monitor.deadline:
                    return
            is_costly = self.attempt(candidate) > COSTLY * max(candidate.error, EXACT)
            if is_costly and slow_pole is not None and time.monotonic() < monitor.deadline:
                self.attempt(candidate.with_real_pole(slow_pole))
                slow_pole = None
