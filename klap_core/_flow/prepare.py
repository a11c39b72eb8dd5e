"""Repairs that the norm cannot measure, and what must be kept: everything that comes before the solver."""

from dataclasses import dataclass, replace

import numpy as np

from .._equations.arrays import EPS, Array, largest, norm
from .._equations.spectrum import ROUNDING_UNITS
from .._errors import ModelError
from .._interface.options import Settings
from .._normal.basis import Basis
from .._normal.faithful import require_faithful
from .._normal.model import Model
from .._normal.parts import Parts
from .._normal.poles import Repair, mirrored, repaired
from .._normal.split import split
from .._passivity.kinds import IMMITTANCE
from .._passivity.margin import Tightening, tightening
from .._passivity.verdict import DOUBTFUL, Examination
from .._solver.metric import Norm
from .._units import Unit
from .norms import basis_for, norm_of


@dataclass(frozen=True)
class Prepared:
    """A model whose poles, and whose held part of D, are no obstacle to passivity."""

    parts: Parts
    examination: Examination
    basis: Basis
    norm: Norm
    tighten: Tightening
    dc: tuple[Array, Array] | None  # (x, y): the folded change Δ must have Δ x = y
    feedthrough_change: float
    repairs: list[Repair]


def prepare(model: Model, settings: Settings, unit: Unit) -> Prepared:
    given = parts = split(model)
    repairs = []
    if parts.unstable and settings.unstable == "reflect":
        parts, reflection = mirrored(parts)
        repairs.append(reflection)
    parts, of_residues = repaired(parts if parts.unstable else require_faithful(parts), settings.kind, unit)
    repairs += of_residues

    uses_factor = settings.method == "paper" or settings.L0 is not None
    basis = parts.basis if uses_factor else basis_for(settings.weight, parts)
    measure = norm_of(settings.weight, parts, basis)
    if not measure.F.any() and parts.dynamics.B.any():
        raise ModelError("The weight is zero on this model's response, so it cannot measure a change.")
    if settings.preserve_feedthrough or settings.method == "paper":
        measure = replace(measure, held=np.eye(len(measure.held)))
    examination = parts.examine(settings.kind)
    repair = _feedthrough_repair(parts, examination, measure, settings)
    if repair.any():
        parts = _with_feedthrough(parts, repair, settings)
        examination = parts.examine(settings.kind, omega=examination.omega)
        note = (
            f"D is not passive{' by the margin' * bool(settings.margin)}, and this norm cannot move it. "
            f"It was replaced by the nearest D that is, a change of {norm(repair):.3g} "
            "that is not part of the error."
        )
        repairs.append(Repair(note, lambda points: repair))
    tighten = tightening(
        examination, settings.margin, holds_D=bool(measure.held.any()) and not model.discrete
    )
    dc = _dc_constraint(given, parts, basis, examination, tighten) if settings.preserve_dc else None
    return Prepared(parts, examination, basis, measure, tighten, dc, norm(repair), repairs)


def _feedthrough_repair(parts: Parts, examination: Examination, measure: Norm, settings: Settings) -> Array:
    """The least change that makes the held part of D passive; zero if it is."""
    kind, D = settings.kind, parts.output[:, len(parts.dynamics.A) :]
    limit = 1.0 if kind is IMMITTANCE else 1 - settings.margin
    repair = limit * kind.nearest(D / limit, np.kron(np.eye(measure.copies), measure.held)) - D
    if 2 * np.linalg.norm(repair, 2) <= examination.allowed(np.array([np.inf]))[0]:
        return np.zeros_like(D)
    if settings.preserve_feedthrough:
        fault = (
            "D + Dᵀ is not positive semidefinite" if kind is IMMITTANCE else f"its norm exceeds {limit:.6g}"
        )
        raise ModelError(
            f"The feedthrough D is not passive ({fault}), so no model that keeps it is. "
            "Leave out preserve_feedthrough to have D repaired."
        )
    return repair


def _with_feedthrough(parts: Parts, repair: Array, settings: Settings) -> Parts:
    """The rounding of the repair must not leave D + Dᵀ indefinite, since that may be all there is of it."""
    no_C = np.zeros_like(parts.system.C)
    parts = parts.changed(np.hstack([no_C, repair]))
    slack = float(settings.kind.slack(parts.system.D))
    if settings.kind is IMMITTANCE and -ROUNDING_UNITS * EPS * norm(repair) < slack < 0:
        return parts.changed(np.hstack([no_C, -slack * np.eye(len(repair))]))
    return parts


def _dc_constraint(
    given: Parts, parts: Parts, basis: Basis, examination: Examination, tighten: Tightening
) -> tuple[Array, Array]:
    """The change must also undo what the repairs did to the DC value."""
    zero = np.zeros(1)
    x, y = basis.signals(zero)[:, 0].real, given.dc() - parts.dc()
    moved = parts.changed(np.hstack([np.zeros_like(parts.system.C), y]))
    slack = float(examination.kind.slack(tighten(moved.system).at(zero))[0])
    rounding = min(float(parts.recompute(zero)[1][0]), DOUBTFUL * examination.gain)
    allowed = float(examination.allowed(zero)[0])
    if slack < -max(allowed, rounding):
        with_margin = " by the margin" * bool(tighten)
        raise ModelError(
            f"The DC value is itself not passive{with_margin} (it falls short by {-slack:.3g}), "
            "so no passive model keeps it. "
            f"Leave out preserve_dc{' or the margin' * bool(tighten)}."
        )
    return x, y.reshape(-1, x.shape[1]) * (largest(y) > allowed)
