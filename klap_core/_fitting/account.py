"""What is said of a fit to data: its error first, and the likely cause if that is too large."""

from dataclasses import dataclass

import numpy as np

from .._linalg.arrays import Array, frobenius
from .._norms.quadrature import Quadrature
from .._passivity.kinds import IMMITTANCE, Kind
from .._results.findings import least_misfit
from .._units import Unit
from .order import Candidate

# Without a target a fit is good at this relative error. One of S is at this RMS error too.
GOOD = 1e-2
GOOD_RMS = 1e-3
# Data are those of an amplifier if they would have to lose this share of a sample to be passive.
AMPLIFYING = 0.2
# One cause is named if it accounts for this share of the error.
MAIN_SHARE = 0.5
DC_SENTENCES = {
    "sample": "The DC value is that of the sample at 0 Hz, or the nearest passive one.",
    "given": "The DC value is the one that was given.",
    "extrapolated": "The DC value is extrapolated from the first samples.",
    "free": "The DC value is not tied to any data, so do not rely on it.",
}


@dataclass(frozen=True)
class Misfit:
    """The errors against the data, without weights."""

    rms: float
    worst: float
    omega: float
    entry: tuple[int, int]

    @staticmethod
    def of(errors: Array, omega: Array) -> "Misfit":
        sizes = np.abs(errors)
        k, i, j = map(int, np.unravel_index(sizes.argmax(), sizes.shape))
        return Misfit(frobenius(sizes) / np.sqrt(sizes.size), float(sizes.max()), float(omega[k]), (i, j))

    def in_words(self, kind: Kind, unit: Unit) -> str:
        return (
            f"The RMS error for each entry is {self.rms:.3g}, and the worst error is {self.worst:.3g}, "
            f"in {kind.entry_name(*self.entry)} {unit.at(self.omega)}."
        )


def is_good(relative_error: float, misfit: Misfit, kind: Kind, target: float | None) -> bool:
    if target is not None:
        return relative_error <= target
    return relative_error <= GOOD or (kind is not IMMITTANCE and misfit.rms <= GOOD_RMS)


def activity(quadrature: Quadrature, values: Array, kind: Kind, error: float, unit: Unit) -> str:
    """The cause, if the data themselves are so active that they account for this error; else nothing."""
    excess = least_misfit(values, kind)
    if frobenius(quadrature.weighted(excess)) < MAIN_SHARE * error:
        return ""
    lost, own = (np.linalg.norm(M, 2, axis=(1, 2)) for M in (excess, values))
    k = int(np.argmax(lost / np.where(own > 0, own, np.inf)))
    where = unit.at(quadrature.omega[k])
    if kind is IMMITTANCE:
        what = f"G + G* has the eigenvalue {-2 * lost[k]:.3g} {where}"
    else:
        what = f"their gain is {20 * np.log10(own[k]):.3g} dB {where}"
    if lost[k] > AMPLIFYING * own[k]:
        return f"The data are those of an amplifier: {what}. No passive model can match them."
    return f"The data are slightly active: {what}. Check the calibration or the de-embedding."


def cause(chosen: Candidate, last: Candidate, limit: str) -> str:
    """Why passive data were missed. `last` had the most poles, and `limit` may say what ended the growth."""
    if limit:
        return limit
    if last.half_turns > last.samples / 4 and not last.is_white:
        return _TOO_FEW
    if chosen.is_white:
        return "What is left looks like noise, which more poles would only follow."
    return (
        "More poles do not help, so the data are probably not causal. Check the de-embedding and the joins "
        "of sweeps, or fit a narrower band."
    )


_TOO_FEW = "There are too few samples for the delay of the network. Sample it in finer steps."


def order_limit(last: Candidate, best: Candidate, order: int | None, max_order: int, interrupted: str) -> str:
    """The cause, if a limit ended the growth of the order."""
    if interrupted:
        return f"The search for poles was cut short: {interrupted}."
    if order is not None:
        return f"The order {order} may be too low. Leave it out to have it chosen."
    if last.order >= max_order:
        return f"It would need more poles than max_order={max_order}."
    return _TOO_FEW if last.order >= last.samples - 1 and not best.is_white else ""
