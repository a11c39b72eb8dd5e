"""Repairs that the norm cannot measure, and what must be kept: everything that comes before the solver."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from .._decomposition.parts import Basis, Decomposition
from .._decomposition.split import require_accurate, split
from .._errors import ModelError
from .._linalg.arrays import Array, largest, norm
from .._linalg.dynamics import fold, transposed
from .._linalg.tolerances import ERROR_BOUND, ROUNDING_LIMIT, SIGN_TOL
from .._models.model import Model, as_array
from .._norms.free_terms import FreeTerms, free_terms, is_same_pole
from .._norms.norm import Norm
from .._norms.weights import basis_for, norm_of
from .._passivity.check import Check, check_of
from .._passivity.kinds import IMMITTANCE, Kind, kind_named
from .._passivity.margin import Tightening, tightening
from .._passivity.repairs import Repair, feedthrough_note, mirrored, repaired
from .._units import UNITS
from .options import Options


@dataclass(frozen=True)
class Prepared:
    """A model whose poles, and whose held part of D, are no obstacle to passivity."""

    parts: Decomposition
    check: Check
    basis: Basis
    norm: Norm
    tighten: Tightening
    dc: tuple[Array, Array] | None  # (x, y): the folded change Δ must have Δ x = y
    feedthrough_change: float
    repairs: list[Repair]
    notes: list[str]

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the result is to be reciprocal: because a fit is, or because the optimum is in any case."""
        copies = self.basis.copies
        if copies == 1:
            return False
        if self.norm.rows is not None or self.norm.terms is not None:
            return self.parts.model.reciprocal
        arrays = fold(self.parts.output, copies) @ self.norm.F, self.norm.shared.target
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
    weight = options["weight"]
    basis = parts.basis if uses_factor else basis_for(weight, parts)
    terms = None
    if weight is not None and not uses_factor:
        is_finite = partial(weight._is_finite_at, dt=model.dt)
        terms = free_terms(given, parts, is_finite, basis.copies > 1, bool(options["preserve_dc"]))
    if terms is not None:
        basis = basis if terms.is_folded else parts.basis
        repairs = [_counted(repair, terms) for repair in repairs]
    measure = norm_of(weight, parts, basis, entry_matrix(options), terms)
    if not measure.F.any() and parts.dynamics.B.any():
        raise ModelError("The weight is zero on this model's response, so it cannot measure a change.")
    if options["preserve_feedthrough"] or options["method"] == "paper":
        measure = replace(measure, held=np.eye(len(measure.held)))
    check = check_of(parts, kind)
    repair = _feedthrough_repair(parts, check, measure, options)
    if repair.any():
        parts = _with_feedthrough(parts, repair, kind)
        check = check_of(parts, kind, omega=check.omega)
        note = feedthrough_note(
            "not passive by the margin" if margin else "not passive", norm(repair / model.units)
        )
        repairs.append(Repair(note, lambda points: repair))
    tighten = tightening(check, margin, holds_D=bool(measure.held.any()) and not model.discrete)
    dc = None
    notes = []
    if options["preserve_dc"]:
        wanted = given.dc()
        if options["preserve_dc"] == "nearest" and (moved := _dc_repair(wanted, parts, check, tighten)).any():
            wanted = wanted + moved
            notes.append(
                f"The DC value that is kept is the nearest passive one, {norm(moved / model.units):.3g} away."
            )
        dc = _dc_constraint(wanted, parts, basis, check, tighten)
    return Prepared(parts, check, basis, measure, tighten, dc, norm(repair / model.units), repairs, notes)


def entry_matrix(options: Options) -> Array | None:
    """`entry_weights`, once they are numbers."""
    return None if options["entry_weights"] is None else np.asarray(options["entry_weights"], float)


def _counted(repair: Repair, terms: FreeTerms) -> Repair:
    """A repair of free terms is only a start, and needs no word."""
    upper = [term for term in repair.terms if not (term.oscillates and term.pole.imag < 0)]
    is_free = upper and all(any(is_same_pole(term, free) for free in terms.terms) for term in upper)
    return replace(repair, note="", warns=False) if is_free else repair


def _feedthrough_repair(parts: Decomposition, check: Check, measure: Norm, options: Options) -> Array:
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


def _with_feedthrough(parts: Decomposition, repair: Array, kind: Kind) -> Decomposition:
    """The rounding of the repair must not leave D + Dᵀ indefinite, since that may be all there is of it."""
    no_C = np.zeros_like(parts.system.C)
    parts = parts.changed(np.hstack([no_C, repair]))
    slack = float(kind.slack(parts.system.D))
    if kind is IMMITTANCE and -ERROR_BOUND * norm(repair) < slack < 0:
        return parts.changed(np.hstack([no_C, -slack * np.eye(len(repair))]))
    return parts


def _tightened_dc(wanted: Array, parts: Decomposition, tighten: Tightening) -> Array:
    """The value that must be passive if the model is to have this DC value, and its margin."""
    return tighten(parts.system).at(np.zeros(1))[0].real + tighten.factor * (wanted - parts.dc())


def _dc_repair(wanted: Array, parts: Decomposition, check: Check, tighten: Tightening) -> Array:
    value = _tightened_dc(wanted, parts, tighten)
    if check.kind.slack(value) >= -_dc_tolerance(parts, check):
        return np.zeros_like(value)
    return (check.kind.nearest(value, np.eye(len(value))) - value) / tighten.factor


def _dc_tolerance(parts: Decomposition, check: Check) -> float:
    zero = np.zeros(1)
    return max(
        float(check.allowed(zero)[0]), min(float(parts.recompute(zero)[1][0]), ROUNDING_LIMIT * check.gain)
    )


def _dc_constraint(
    wanted: Array, parts: Decomposition, basis: Basis, check: Check, tighten: Tightening
) -> tuple[Array, Array]:
    """The change must also undo what the repairs did to the DC value."""
    zero = np.zeros(1)
    x = basis.signals(zero)[:, 0].real
    y = wanted - parts.dc()
    slack = float(check.kind.slack(_tightened_dc(wanted, parts, tighten)))
    if slack < -_dc_tolerance(parts, check):
        fault = "not passive by the margin" if tighten else "not passive"
        cause = "preserve_dc or the margin" if tighten else "preserve_dc"
        raise ModelError(
            f"The DC value is itself {fault} (it falls short by {-slack:.3g}), "
            "so no passive model keeps it. "
            f'Leave out {cause}, or pass preserve_dc="nearest".'
        )
    if largest(y) <= check.allowed(zero)[0]:
        y = np.zeros_like(y)
    return x, y.reshape(-1, x.shape[1])
