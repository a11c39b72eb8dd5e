"""The whole picture of a model's passivity: its poles, its bands, its worst value and a curve to draw."""

from dataclasses import dataclass

import numpy as np

from .._equations.arrays import Array
from .._equations.frequencies import panels, span
from .._passivity.kinds import IMMITTANCE, Kind
from .._units import Unit
from .faithful import require_confirmed, require_faithful
from .model import Model
from .parts import Parts
from .poles import faults
from .split import split

# A curve runs from this factor below the slowest pole to this factor above the fastest.
CURVE_REACH = 100
# Up to this order resonances are wide enough in a picture to need many points each.
SMOOTH_ORDER = 60
# Dips that differ by less than this share of the tolerance are equally low.
TIE = 0.01
# A message lists at most this many bands.
LISTED = 3


@dataclass(frozen=True)
class Survey:
    passive: bool
    reason: str
    bands: Array
    worst: float
    worst_omega: float
    curve: Array  # two rows: frequencies, and the slack there
    parts: Parts


def survey(model: Model, kind: Kind, tol: float, unit: Unit, known_passive: bool = False) -> Survey:
    """`known_passive` says that structure has settled the verdict, so that only figures are wanted."""
    parts, none = split(model), np.zeros((0, 2))
    if known_passive or not parts.unstable:
        parts = require_faithful(parts)
    if not known_passive and (found := faults(parts, kind, unit)):
        reason = " ".join(f"{fault.reason}." for fault in found)
        omega = model.frequency(_frequencies(parts, np.zeros(0)))
        with np.errstate(all="ignore"):  # a point may fall on a pole
            response = parts.response(omega)
        finite = np.isfinite(response).all(axis=(1, 2))
        curve = np.stack([omega[finite], kind.slack(response[finite])])
        return Survey(False, reason, none, -np.inf, found[0].terms[0].frequency, curve, parts)

    examination = parts.examine(kind, tol)
    dips = examination.all_dips()
    if not known_passive:
        require_confirmed(parts, examination, dips)
    passive = known_passive or dips.passive
    # Of equally low dips the one at infinity, which is last, is the exact one.
    ranked = np.where(dips.violating | dips.passive, dips.slack, np.inf)
    lowest = -1 if ranked[-1] <= ranked.min() - TIE * examination.level else ranked.argmin()
    worst, where = float(dips.slack[lowest]), float(model.frequency(dips.omega[lowest]))
    bands = none if passive else examination.bands(dips)
    warped = _frequencies(parts, np.r_[bands.ravel(), dips.omega[lowest]], dips.omega[dips.violating])
    curve, bands = np.stack([model.frequency(warped), examination.slack(warped)]), model.frequency(bands)
    worst = max(worst, 0.0) if known_passive else worst

    if kind is IMMITTANCE:
        reason = f"The least eigenvalue of G + G* is {worst:.5g}, {unit.at(where)}."
    else:
        near_one = (
            f"1 {'+' if worst < 0 else '-'} {abs(worst):.3g}" if 0 < abs(worst) < 1e-4 else f"{1 - worst:.6g}"
        )
        reason = f"The largest singular value is {near_one}, {unit.at(where)}."
    if passive:
        reason += " That is within the tolerance." * (worst < 0)
    else:
        listed = ", ".join(unit.between(low, high) for low, high in bands[:LISTED])
        reason += f" Violated from {listed}" + (
            f" and in {len(bands) - LISTED} more." if len(bands) > LISTED else "."
        )
    return Survey(passive, reason, bands, worst, where, curve, parts)


def _frequencies(parts: Parts, landmarks: Array, extra: Array | tuple[()] = ()) -> Array:
    """A grid for drawing that covers the poles and the landmarks, and has the extra points in its range."""
    slowest, fastest = span(parts.poles)
    landmarks = landmarks[(landmarks > slowest / CURVE_REACH**2) & (landmarks < fastest * CURVE_REACH**2)]
    low = min(slowest / CURVE_REACH, landmarks.min(initial=np.inf) / 3)
    high = max(fastest * CURVE_REACH, landmarks.max(initial=0) * 3)
    width = 0.1 if len(parts.dynamics.A) <= SMOOTH_ORDER else 0.8
    omega = np.r_[
        panels(parts.dynamics.poles, low, high, width=width), np.geomspace(low, high, 400), landmarks, extra
    ]
    return np.unique(omega[(omega >= low) & (omega <= high)])
