"""How many poles the data need: fits of a growing order, and the choice among them once they are passive."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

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
# A delay needs a pole for each half turn of its phase. The error may stay flat for this many times as long.
# That is not waited for if the error is faint.
DELAY_POLES = 2
# Up to this many poles in all are passivated after the first fit, to find the best passive one.
MOST_PASSIVATED = 600
# Those of them with more poles than this get only so many steps.
LARGE_ORDER = 150
OPTIONAL_STEPS = 20
# The growth may take this share of a time limit.
TIME_SHARE = 0.6


@dataclass(frozen=True)
class Candidate:
    """A fit that is not yet passive, with what its residual says."""

    poles: Array
    coefficients: Array
    order: int
    error: float  # relative
    tamed_error: float  # with the cost of its response between the samples and outside the band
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
        monitor.interrupted = f"time_limit={monitor.time_limit:g} was reached"
    return bool(monitor.interrupted)


def _is_finished(data: Data, candidates: list[Candidate], has_target: bool) -> bool:
    """Whether the last fit is exact, is down to the noise, is enough for its size, or has stalled."""
    latest = candidates[-1]
    share = latest.error * data.size / data.full_scale
    if latest.error <= EXACT:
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
    """The best passive fit so far. `passivated` solves for a candidate, in at most so many steps."""

    def __init__(self, passivated: Callable[[Candidate, int | None], Solution], size: float) -> None:
        self.passivated = passivated
        self.size = size  # of the data
        self.best: tuple[Candidate, Solution] | None = None
        self.score = np.inf
        self.tried: set[int] = set()  # their orders

    def attempt(self, candidate: Candidate, target: float = 0.0) -> bool:
        """Passivate it, and keep it if it scores best or meets the target. Tell whether it meets it."""
        self.tried.add(candidate.order)
        with suppress(ModelError, PassivationError):
            is_optional = self.best is not None and candidate.order > LARGE_ORDER and not target
            solution = self.passivated(candidate, OPTIONAL_STEPS if is_optional else None)
            error = solution.error / self.size
            if candidate.score(error) < self.score or error <= target:
                self.best, self.score = (candidate, solution), candidate.score(error)
            return error <= target
        return False

    def among(self, candidates: list[Candidate], monitor: Monitor) -> None:
        """Try the most promising first, while one could still win."""
        monitor.show("passivating")
        spent = 0
        for candidate in sorted(candidates, key=lambda each: each.promise):
            if candidate.order in self.tried or candidate.score(candidate.error) >= self.score:
                continue
            if self.best is not None:
                spent += candidate.order
                if spent > MOST_PASSIVATED or time.monotonic() > monitor.deadline:
                    return
            self.attempt(candidate)
