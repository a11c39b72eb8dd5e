"""What a check finds on a whole model: its poles' faults, its bands, its worst value and a curve to draw."""

from typing import TypedDict

import numpy as np

from .._equations.arrays import Array
from .._equations.frequencies import panels, span
from .._forms.parts.direct_check import require_accurate, require_confirmed
from .._forms.parts.parts import Parts
from .._forms.parts.repairs import LISTED_FREQUENCIES, Fault, faults
from .._forms.parts.split import split
from .._forms.state_space import Model
from .._passivity.check import Dips
from .._passivity.kinds import IMMITTANCE, Kind
from .._units import Unit

# A curve runs from this factor below the slowest pole to this factor above the fastest.
CURVE_RANGE = 100
# Up to this order resonances are wide enough in a picture to need many points each.
SMOOTH_ORDER = 60
# Dips that differ by less than this share of the tolerance are equally low.
SAME_DEPTH = 0.01


class Findings(TypedDict):
    """The fields of a `PassivityReport` that depend on the model."""

    passive: bool
    reason: str
    bands: Array
    worst: float
    worst_omega: float
    _curve: Array  # two rows: frequencies, and the slack there


def checked_parts(model: Model, known_passive: bool = False) -> Parts:
    """Unstable poles settle the question, however inaccurate the rest may be."""
    parts = split(model)
    return require_accurate(parts) if known_passive or not parts.unstable else parts


def findings(
    parts: Parts,
    kind: Kind,
    tol: float,
    unit: Unit,
    known_passive: bool = False,
    band: tuple[float, float] | None = None,
) -> Findings:
    """`known_passive` says that structure has settled the question, so that only figures are wanted."""
    if not known_passive and (found := faults(parts, kind, unit)):
        return _of_faults(parts, kind, found)
    check = parts.check(kind, tol, band=parts.model.warped_band(band))
    dips = check.all_dips()
    if not known_passive:
        require_confirmed(parts, check, dips)
    passive = known_passive or dips.passive
    lowest = _lowest(dips, check.level)
    bands = np.zeros((0, 2)) if passive else check.bands(dips)
    warped = _frequencies(parts, np.r_[bands.ravel(), dips.omega[lowest]], dips.omega[dips.violating])
    if band is not None:
        warped = np.union1d(np.clip(warped, *check.band), [end for end in check.band if 0 < end < np.inf])
    curve = np.stack([parts.model.frequency(warped), check.slack(warped)])
    bands = parts.model.frequency(bands)
    worst = max(float(dips.slack[lowest]), 0.0 if known_passive else -np.inf)
    where = float(parts.model.frequency(dips.omega[lowest]))
    reason = in_words(kind, worst, where, bands, unit)
    if band is not None:
        reason += f" This is for the band from {unit.between(*band)} alone."
    return Findings(passive=passive, reason=reason, bands=bands, worst=worst, worst_omega=where, _curve=curve)


def _of_faults(parts: Parts, kind: Kind, found: list[Fault]) -> Findings:
    omega = parts.model.frequency(_frequencies(parts, np.zeros(0)))
    with np.errstate(all="ignore"):  # a point may fall on a pole
        response = parts.response(omega)
    finite = np.isfinite(response).all(axis=(1, 2))
    return Findings(
        passive=False,
        reason=" ".join(f"{fault.reason}." for fault in found),
        bands=np.zeros((0, 2)),
        worst=-np.inf,
        worst_omega=found[0].terms[0].frequency,
        _curve=np.stack([omega[finite], kind.slack(response[finite])]),
    )


def _lowest(dips: Dips, level: float) -> int:
    """Of equally low dips the one at infinity, which is last, is the exact one."""
    ranked = np.where(dips.violating | dips.passive, dips.slack, np.inf)
    return -1 if ranked[-1] <= ranked.min() - SAME_DEPTH * level else int(ranked.argmin())


def in_words(kind: Kind, worst: float, where: float, bands: Array, unit: Unit) -> str:
    if kind is IMMITTANCE:
        reason = f"The least eigenvalue of G + G* is {worst:.5g}, {unit.at(where)}."
    elif 0 < abs(worst) < 1e-4:
        reason = (
            f"The largest singular value is 1 {'+' if worst < 0 else '-'} {abs(worst):.3g}, {unit.at(where)}."
        )
    else:
        reason = f"The largest singular value is {1 - worst:.6g}, {unit.at(where)}."
    if len(bands):
        listed = ", ".join(unit.between(low, high) for low, high in bands[:LISTED_FREQUENCIES])
        more = f" and in {len(bands) - LISTED_FREQUENCIES} more" if len(bands) > LISTED_FREQUENCIES else ""
        return f"{reason} Violated from {listed}{more}."
    return f"{reason} That is within the tolerance." if worst < 0 else reason


def _frequencies(parts: Parts, landmarks: Array, extra: Array | tuple[()] = ()) -> Array:
    """A grid for drawing that covers the poles and the landmarks, and has the extra points in its range."""
    slowest, fastest = span(parts.poles)
    landmarks = landmarks[(landmarks > slowest / CURVE_RANGE**2) & (landmarks < fastest * CURVE_RANGE**2)]
    low = min(slowest / CURVE_RANGE, landmarks.min(initial=np.inf) / 3)
    high = max(fastest * CURVE_RANGE, landmarks.max(initial=0) * 3)
    width = 0.1 if len(parts.dynamics.A) <= SMOOTH_ORDER else 0.8
    omega = np.r_[
        panels(parts.dynamics.poles, low, high, width=width), np.geomspace(low, high, 400), landmarks, extra
    ]
    return np.unique(omega[(omega >= low) & (omega <= high)])
