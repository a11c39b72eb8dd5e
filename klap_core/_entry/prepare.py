"""Repairs that the norm cannot measure, and what must be kept: everything that comes before the solver."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._equations.arrays import Array, largest, norm
from .._equations.dynamics import fold, transposed
from .._equations.tolerances import ERROR_BOUND, ROUNDING_LIMIT, SIGN_TOL
from .._errors import ModelError
from .._forms.parts.basis import Basis
from .._forms.parts.direct_check import require_accurate
from .._forms.parts.parts import Parts
from .._forms.parts.repairs import Repair, feedthrough_note, mirrored, repaired
from .._forms.parts.split import split
from .._forms.state_space import Model
from .._forms.validation import as_array
from .._norms.metric import Norm
from .._norms.weight import basis_for, norm_of
from .._passivity.check import Check
from .._passivity.kinds import IMMITTANCE, Kind, kind_named
from .._passivity.margin import Tightening, tightening
from .._units import UNITS
from .options import Options


@dataclass(frozen=True)
class Prepared:
    """A model whose poles, and whose held part of D, are no obstacle to passivity."""

    parts: Parts
    check: Check
    basis: Basis
    norm: Norm
    tighten: Tightening
    dc: tuple[Array, Array] | None  # (x, y): the folded change Δ must have Δ x = y
    feedthrough_change: float
    repairs: list[Repair]

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the result is to be reciprocal: because a fit is, or because the optimum is in any case."""
        copies = self.basis.copies
        if copies == 1:
            return False
        arrays = fold(self.parts.output, copies) @ self.norm.F, self.norm.target
        exact = self.check.reciprocal and all(
            norm(M - transposed(M, copies)) <= SIGN_TOL * norm(arrays[0]) for M in arrays
        )
        return self.parts.model.reciprocal or exact


def starting_factor(model: Model, options: Options) -> Array | None:
    """L0 as an n × m array, once it is clear that the paper's parameterisation applies where it is used."""
    if options["method"] == "auto" and options["L0"] is None:
        return None
    asked = {
        "the scattering kind": options["kind"] != IMMITTANCE.name,
        "discrete time": model.discrete,
        "preserve_dc": options["preserve_dc"],
    }
    for name in (name for name, given in asked.items() if given):
        what = 'method="paper"' if options["method"] == "paper" else "L0"
        raise ModelError(f"The paper's algorithm does not cover {name}. Leave out {what}.")
    if options["L0"] is None:
        return None
    L0 = as_array("L0", options["L0"])
    if L0.shape != model.B.shape and not (L0.ndim < 2 and L0.size == model.B.size and 1 in model.B.shape):
        raise ModelError(f"L0 must have the shape of B, {model.B.shape}, but has shape {L0.shape}.")
    return L0.reshape(model.B.shape)


def prepare(model: Model, options: Options) -> Prepared:
    kind = kind_named(options["kind"])
    margin = options["margin"] or 0.0
    given = parts = split(model)
    repairs = []
    if parts.unstable and options["unstable"] == "reflect":
        parts, reflection = mirrored(parts)
        repairs.append(reflection)
    parts, of_residues = repaired(
        parts if parts.unstable else require_accurate(parts), kind, UNITS[options["unit"]]
    )
    repairs += of_residues

    uses_factor = options["method"] == "paper" or options["L0"] is not None
    basis = parts.basis if uses_factor else basis_for(options["weight"], parts)
    measure = norm_of(options["weight"], parts, basis)
    if not measure.F.any() and parts.dynamics.B.any():
        raise ModelError("The weight is zero on this model's response, so it cannot measure a change.")
    if options["preserve_feedthrough"] or options["method"] == "paper":
        measure = replace(measure, held=np.eye(len(measure.held)))
    check = parts.check(kind)
    repair = _feedthrough_repair(parts, check, measure, options)
    if repair.any():
        parts = _with_feedthrough(parts, repair, kind)
        check = parts.check(kind, omega=check.omega)
        note = feedthrough_note("not passive by the margin" if margin else "not passive", norm(repair))
        repairs.append(Repair(note, lambda points: repair))
    tighten = tightening(check, margin, holds_D=bool(measure.held.any()) and not model.discrete)
    dc = _dc_constraint(given, parts, basis, check, tighten) if options["preserve_dc"] else None
    return Prepared(parts, check, basis, measure, tighten, dc, norm(repair), repairs)


def _feedthrough_repair(parts: Parts, check: Check, measure: Norm, options: Options) -> Array:
    """The least change that makes the held part of D passive; zero if it is."""
    kind = check.kind
    D = parts.output[:, len(parts.dynamics.A) :]
    limit = 1.0 if kind is IMMITTANCE else 1 - (options["margin"] or 0.0)
    repair = limit * kind.nearest(D / limit, np.kron(np.eye(measure.copies), measure.held)) - D
    if 2 * np.linalg.norm(repair, 2) <= check.allowed(np.array([np.inf]))[0]:
        return np.zeros_like(D)
    if options["preserve_feedthrough"]:
        fault = (
            "D + Dᵀ is not positive semidefinite" if kind is IMMITTANCE else f"its norm exceeds {limit:.6g}"
        )
        raise ModelError(
            f"The feedthrough D is not passive ({fault}), so no model that keeps it is. "
            "Leave out preserve_feedthrough to have D repaired."
        )
    return repair


def _with_feedthrough(parts: Parts, repair: Array, kind: Kind) -> Parts:
    """The rounding of the repair must not leave D + Dᵀ indefinite, since that may be all there is of it."""
    no_C = np.zeros_like(parts.system.C)
    parts = parts.changed(np.hstack([no_C, repair]))
    slack = float(kind.slack(parts.system.D))
    if kind is IMMITTANCE and -ERROR_BOUND * norm(repair) < slack < 0:
        return parts.changed(np.hstack([no_C, -slack * np.eye(len(repair))]))
    return parts


def _dc_constraint(
    given: Parts, parts: Parts, basis: Basis, check: Check, tighten: Tightening
) -> tuple[Array, Array]:
    """The change must also undo what the repairs did to the DC value."""
    zero = np.zeros(1)
    x = basis.signals(zero)[:, 0].real
    y = given.dc() - parts.dc()
    moved = parts.changed(np.hstack([np.zeros_like(parts.system.C), y]))
    slack = float(check.kind.slack(tighten(moved.system).at(zero))[0])
    rounding = min(float(parts.recompute(zero)[1][0]), ROUNDING_LIMIT * check.gain)
    allowed = float(check.allowed(zero)[0])
    if slack < -max(allowed, rounding):
        fault = "not passive by the margin" if tighten else "not passive"
        cause = "preserve_dc or the margin" if tighten else "preserve_dc"
        raise ModelError(
            f"The DC value is itself {fault} (it falls short by {-slack:.3g}), "
            "so no passive model keeps it. "
            f"Leave out {cause}."
        )
    if largest(y) <= allowed:
        y = np.zeros_like(y)
    return x, y.reshape(-1, x.shape[1])
