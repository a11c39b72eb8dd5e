"""What poles outside the stable part can do wrong, and the repairs."""

from dataclasses import dataclass, replace

import numpy as np

from .._equations.arrays import Array, nearest_semidefinite, norm
from .._errors import ModelError
from .._passivity.kinds import IMMITTANCE, Kind
from .._units import Unit
from .faithful import require_faithful
from .lossless import CANCELLATION_TOL, Mode
from .parts import Parts
from .split import SAME_POLE, split

# An error message lists at most this many poles.
LISTED = 10


@dataclass(frozen=True)
class Fault:
    """Why a model is not passive whatever its stable part is. `way_out` is None if we can repair it."""

    mode: Mode
    reason: str
    way_out: str | None


def faults(parts: Parts, kind: Kind, unit: Unit) -> list[Fault]:
    found = []
    if parts.unstable:
        way_out = 'Pass unstable="reflect" to mirror them first, or use a method that keeps stability'
        found.append(Fault(parts.unstable[0], f"The model has unstable poles at {_listed(parts)}", way_out))
    for mode in parts.lossless:
        if mode.present and (fault := _lossless_fault(mode, kind, unit)):
            found.append(fault)
    return found


def _lossless_fault(mode: Mode, kind: Kind, unit: Unit) -> Fault | None:
    discrete = mode.model.discrete
    boundary = "the unit circle" if discrete else "the imaginary axis"
    pole = f"pole on {boundary} at {unit.format(mode.frequency if mode.frequency > mode.radius else 0)}"
    if mode.at_infinity and discrete:
        return Fault(mode, "The model is improper, so it is not causal", "Remove the positive powers of z")
    if mode.at_infinity and not mode.simple:
        reason = (
            "The model is improper and grows faster than s (index 3 or more), which no passive model does"
        )
        return Fault(mode, reason, "Remove the higher powers of s")
    if kind is not IMMITTANCE:
        cause = "is improper and grows like s" if mode.at_infinity else f"has a {pole}"
        way_out = "Remove that term (fit without a proportional term), unless this is a Y or Z"
        return Fault(mode, f"The model {cause}, so its gain is unbounded", way_out)
    if not mode.simple:
        return Fault(
            mode, f"The {pole} is repeated, so the model is unstable", "Add damping to it, or remove it"
        )
    if not mode.semidefinite:
        what = "coefficient of s" if mode.at_infinity else f"residue of the {pole}"
        return Fault(mode, f"The {what} is not positive semidefinite", None)
    return None


def mirrored(parts: Parts) -> tuple[Parts, str]:
    """The model with each unstable pole at its mirror image and with the same residue, and a note."""
    A = parts.model.A
    for mode in parts.unstable:
        block = mode.space.block
        if parts.model.discrete:
            move = block / abs(mode.pole) ** 2 - block
        else:
            move = -2 * mode.pole.real * np.eye(len(block))
        A = A + parts.model.like_caller(mode.writer() @ move @ mode.reader())
    note = f"Unstable poles at {_listed(parts)} were reflected first; the error is measured from there."
    return split(replace(parts.model, A=A)), note


def repaired(parts: Parts, kind: Kind, unit: Unit) -> tuple[Parts, list[str]]:
    """The model with passive lossless terms, and a warning for each that had to change."""
    found = faults(parts, kind, unit)
    for fault in found:
        if fault.way_out:
            raise ModelError(f"{fault.reason}. {fault.way_out}.")
    if not found:
        return parts, []
    model, changes = parts.model, zip(*(fault.mode.repair() for fault in found), strict=True)
    B, C, D = (
        _changed(M, model.like_caller(np.sum(change, axis=0)))
        for M, change in zip((model.B, model.C, model.D), changes, strict=True)
    )
    notes = {
        fault.reason: f"{fault.reason}; it was replaced by the nearest that is, a change of "
        f"{norm(fault.mode.K - nearest_semidefinite(fault.mode.K)):.3g} that is not part of the error."
        for fault in found
    }
    return require_faithful(split(replace(model, B=B, C=C, D=D))), list(notes.values())


def _changed(M: Array, change: Array) -> Array:
    """M + change, or exactly zero where that is all of it: left-over rounding would count as a residue."""
    total = M + change
    return total * (norm(total) > CANCELLATION_TOL * norm(change))


def _listed(parts: Parts) -> str:
    poles = [mode.pole for mode in parts.unstable for _ in mode.B]
    poles.sort(key=lambda pole: (-round(abs(pole) if parts.model.discrete else pole.real, 12), -pole.imag))
    texts = [f"{p:.6g}" if abs(p.imag) > SAME_POLE * abs(p) else f"{p.real:.6g}" for p in poles[:LISTED]]
    return (
        f"{'z' if parts.model.discrete else 's'} = "
        + ", ".join(texts)
        + (f" and {len(poles) - LISTED} more" if len(poles) > LISTED else "")
    )
