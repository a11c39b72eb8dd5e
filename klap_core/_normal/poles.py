"""What poles outside the stable part can do wrong, and the repairs."""

from dataclasses import dataclass, replace

import numpy as np

from .._equations.arrays import nearest_semidefinite, norm
from .._errors import ModelError
from .._passivity.kinds import IMMITTANCE, Kind
from .._units import Unit
from .lossless import Mode
from .parts import Parts, split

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
        found.append(Fault(parts.unstable[0], f"The model has unstable poles: {_listed(parts)}", way_out))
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
        way_out = 'Remove that term, or use kind="immittance" if this is an admittance or impedance'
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
    note = (
        f"Unstable poles were reflected first, and the error is measured from that model: {_listed(parts)}."
    )
    return split(replace(parts.model, A=A)), note


def repaired(parts: Parts, kind: Kind, unit: Unit) -> tuple[Parts, list[str]]:
    """The model with passive lossless terms, and a warning for each that had to change."""
    found = faults(parts, kind, unit)
    for fault in found:
        if fault.way_out:
            raise ModelError(f"{fault.reason}. {fault.way_out}.")
    model, notes = parts.model, {}
    for fault in found:
        model, K = fault.mode.repaired(model), fault.mode.K
        notes[fault.reason] = (
            f"{fault.reason}; it was replaced by the nearest that is, a change of "
            f"{norm(K - nearest_semidefinite(K)):.3g} that is not part of the error."
        )
    return split(model) if found else parts, list(notes.values())


def _listed(parts: Parts) -> str:
    poles = [mode.pole for mode in parts.unstable for _ in mode.B]
    poles.sort(key=lambda pole: (-round(abs(pole) if parts.model.discrete else pole.real, 12), -pole.imag))
    texts = [f"{p:.6g}" if abs(p.imag) > 1e-9 * abs(p) else f"{p.real:.6g}" for p in poles[:LISTED]]
    return ", ".join(texts) + (f" and {len(poles) - LISTED} more" if len(poles) > LISTED else "")
