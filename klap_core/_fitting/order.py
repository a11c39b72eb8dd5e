"""How many poles the data need: fits of a growing order, and the choice among them once they are passive."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from .._enforcement.search import Solution
from .._errors import ModelError, PassivationError
from .._linalg.arrays import Array, frobenius, nonzero
from .._solvers.monitor import HistoryRecord, Monitor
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
# An error is faint below this share of the full scale. For the growth to go on, the power is then higher by
# this much. Otherwise it would go on and on, for the slow gain of following a noise that is not white.
FAINT = 3e-3
FAINT_PRICE = 0.25
# The error has stalled if the best fit is this factor, and this many poles, behind.
STALL_FACTOR = 1.7
STALL_POLES = 10
# A residual is white if its neighbouring samples are correlated by less than this. The growth then goes on
# only while each order lowers the error by this factor.
WHITE = 0.3
WHITE_GAIN = 1.4
# It must also be spread over this share of the samples. A few spikes are resonances that are still missing.
SPREAD = 0.15
# Active data are followed down to this share of the error that their activity causes.
BELOW_ACTIVITY = 0.2
# A delay needs a pole for each half turn of its phase. The error may stay flat for this many times as long.
# That is not waited for if the error is faint.
DELAY_POLES = 2
# The best fits with at most these orders are passivated first, so that there soon is one to fall back on.
SMALL_ORDERS = (20, 40)
# Up to this many poles in all are passivated after the most promising fit, to find the best passive one.
MOST_PASSIVATED = 600
# A passivation that takes more steps than this is given up, once its bound shows that it cannot lower the
# best error by this factor.
QUICK_STEPS = 8
WORTHWHILE = 2
# Once that error is faint, and there is no target, it is given up after this many in any case.
MOST_STEPS = 16
# The growth may take this share of a time limit.
TIME_SHARE = 0.6

Callback = Callable[[HistoryRecord], bool]


@dataclass(frozen=True)
class Candidate:
    """A fit that is not yet passive, with what its residual says."""

    poles: Array
    coefficients: Array
    order: int
    error: float  # relative
    tamed_error: float  # with the costs of being wild between the samples or outside the band, and active
    correlation: complex  # of the residual's neighbouring samples
    spread: float  # the share of the samples over which the residual is spread
    samples: int

    @staticmethod
    def of(fit: LinearFit) -> "Candidate":
        residual = fit.residual
        each = np.sum(residual[1:] * residual[:-1].conj(), axis=0) / nonzero(frobenius(residual) ** 2)
        sizes = np.abs(each)
        phase = sizes @ np.abs(np.angle(each)) / nonzero(sizes.sum())
        correlation = complex(sizes.sum() * np.exp(1j * phase))
        squares = np.sum(np.abs(residual) ** 2, axis=1)
        spread = float(squares.mean() ** 2 / nonzero(np.mean(squares**2)))
        figures = fit.order, fit.error, fit.tamed_error, correlation, spread, len(residual)
        return Candidate(fit.poles, fit.coefficients, *figures)

    def score(self, error: float) -> float:
        """An error with the price of the poles, and without what they gain by fitting noise."""
        return float(max(error, EXACT) * self.order**PRICE / (1 - self.order / (2 * self.samples)))

    @property
    def promise(self) -> float:
        return self.score(self.tamed_error)

    @property
    def is_white(self) -> bool:
        return bool(abs(self.correlation) < WHITE + self.samples**-0.5 and self.spread > SPREAD)

    @property
    def half_turns(self) -> float:
        """Of the residual's phase over the band."""
        return float(self.samples * np.angle(self.correlation) / np.pi)


def growing(data: Data, most: int, is_fixed: bool, has_target: bool, monitor: Monitor) -> Iterator[Candidate]:
    """Fits of a growing order, up to `most` poles. Unless that `is_fixed`, they end once the error stalls."""
    fit = LinearFit(data, np.zeros(0, complex), 1.0)
    so_far: list[Candidate] = []
    while fit.order < most:
        added = 2 * max(1, round(fit.order * (FAST_GROWTH if fit.error > ROUGH else SLOW_GROWTH) / 2))
        added = min(added if fit.order else 1 + (most > 3), most - fit.order)
        is_last = is_fixed and fit.order + added == most
        fit = _improved(fit, np.r_[fit.poles, _new_poles(data, fit.residual, added)], is_last)
        so_far.append(Candidate.of(fit))
        monitor.record("fit", fit.error * data.size, passive=False)
        yield so_far[-1]
        if _is_late(monitor) or (not is_fixed and _is_finished(data, so_far, has_target)):
            return


def _is_late(monitor: Monitor) -> bool:
    """The next order takes about as long as all before it, and the passivation needs time too."""
    if (
        monitor.time_limit is not None
        and 2 * (time.monotonic() - monitor.started) > TIME_SHARE * monitor.time_limit
    ):
        monitor.interrupted = f"time_limit={monitor.time_limit:g} left no time for more poles"
    return bool(monitor.interrupted)


def _is_finished(data: Data, candidates: list[Candidate], has_target: bool) -> bool:
    """Whether the last fit is exact, is down to the noise, is enough for its size, or has stalled."""
    latest = candidates[-1]
    share = latest.error * data.size / data.full_scale
    if latest.error <= max(EXACT, BELOW_ACTIVITY * data.activity):
        return True
    if len(candidates) > 1 and candidates[-2].is_white and latest.error * WHITE_GAIN > candidates[-2].error:
        return True
    if latest.order >= MANY_POLES and not has_target and share < ENOUGH:
        return True
    price = FAINT_PRICE if share < FAINT else 0.0
    best = min(candidates, key=lambda each: each.promise * each.order**price)
    has_stalled = latest.order >= max(STALL_FACTOR * best.order, best.order + STALL_POLES)
    return has_stalled and (share < FAINT or latest.order >= DELAY_POLES * latest.half_turns)


def _new_poles(data: Data, residual: Array, count: int) -> Array:
    """Pairs at the quantiles of the squared error, each as wide as its share; and any odd real pole."""
    pairs = count // 2
    omega = np.maximum(data.omega, data.omega[data.omega > 0][0])
    squares = np.cumsum(np.sum(np.abs(residual) ** 2, axis=1) + (EXACT * data.size) ** 2 / len(omega))
    x = np.interp(np.linspace(0, 1, 2 * pairs + 1), squares / squares[-1], omega)
    widths = np.minimum(np.maximum((x[2::2] - x[:-1:2]) / 2, data.spacing(x[1::2])), x[1::2])
    return np.r_[1j * x[1::2] - widths, [-np.interp(0.5, squares / squares[-1], omega)] * (count % 2)]


def _improved(last: LinearFit, poles: Array, is_last: bool) -> LinearFit:
    """The best of a few relocations, which need not lower the error each time."""
    data, level = last.data, last.error
    best = fit = LinearFit(data, poles, max(level, EXACT), last)
    for count in range(MOST_RELOCATIONS):
        if count >= RELOCATIONS and not is_last and not EXACT < fit.error < level / 2:
            break
        level = max(min(level, fit.error), EXACT)
        fit = LinearFit(data, fit.relocated(), level, fit)
        if fit.tamed_error < best.tamed_error:
            best = fit
    return best


class Choice:
    """The best passive fit so far. `passivated` solves for a candidate, until a callback stops it."""

    def __init__(self, passivated: Callable[[Candidate, Callback], Solution], size: float) -> None:
        self.passivated = passivated
        self.size = size  # of the data
        self.best: tuple[Candidate, Solution] | None = None
        self.score = np.inf
        self.tried: set[int] = set()  # their orders
        self.too_costly = np.inf  # the least order that was given up

    def attempt(self, candidate: Candidate, target: float = 0.0) -> bool:
        """Passivate it, and keep it if it scores best or meets the target. Tell whether it meets it."""
        self.tried.add(candidate.order)
        useful = np.inf if self.best is None else max(self.best[1].error / WORTHWHILE, target * self.size)

        def is_futile(step: HistoryRecord) -> bool:
            is_luxury = step.iteration > MOST_STEPS and not target and useful < FAINT * self.size
            return is_luxury or (step.iteration > QUICK_STEPS and step.lower_bound > useful)

        with suppress(ModelError, PassivationError):
            solution = self.passivated(candidate, is_futile)
            if solution.history and is_futile(solution.history[-1]) and solution.interrupted:
                self.too_costly = min(self.too_costly, candidate.order)
                return False
            error = solution.error / self.size
            if candidate.score(error) < self.score or error <= target:
                self.best, self.score = (candidate, solution), candidate.score(error)
            return error <= target
        return False

    def among(self, candidates: list[Candidate], monitor: Monitor) -> None:
        """Try the most promising first, while one could still win."""
        monitor.show("passivating")
        first, *others = sorted(candidates, key=lambda each: each.promise)
        small = [[each for each in others if each.order <= most < first.order] for most in SMALL_ORDERS]
        for candidate in (*(group[0] for group in small if group), first):
            if candidate.order not in self.tried:
                self.attempt(candidate)
        spent = 0
        for candidate in others:
            is_new = candidate.order not in self.tried and candidate.order < self.too_costly
            if not is_new or candidate.score(candidate.error) >= self.score:
                continue
            spent += candidate.order
            if self.best is not None and (spent > MOST_PASSIVATED or time.monotonic() > monitor.deadline):
                return
            self.attempt(candidate)
