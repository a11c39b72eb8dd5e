"""From a finished search to the user's result: the whole model, its error, and the last check."""

from dataclasses import dataclass, replace

import numpy as np

from .._enforcement.confirm import ERROR_MISMATCH, Claim, confirm
from .._enforcement.result import entry_errors
from .._errors import PassivationError
from .._linalg import bilinear
from .._linalg.arrays import Array, block_diagonal, frobenius, largest, nearest_semidefinite
from .._linalg.frequencies import GAUSS_POINTS, span
from .._linalg.tolerances import TRANSFORMED_TOL
from .._models.model import Model
from .._models.polynomial import expanded, expanded_storage
from .._norms.norm import Comparison
from .._norms.peak import Peak
from .._results.results import ReductionResult, curves, relative
from .._solvers.monitor import Monitor
from .account import Figures, account_of, require_agreement
from .full_model import FullModel
from .lossless import dc_of, realised
from .search import ReductionSearch
from .target import Reduced
from .validation import Validation


@dataclass(frozen=True)
class Delivery:
    """A result with its warnings, and what the last check is to confirm of it."""

    result: ReductionResult
    warnings: list[str]
    claim: Claim
    validation: Validation
    comparison: Comparison

    def confirm(self, received: Model) -> None:
        """Raise unless the model that the user receives meets the claim, and the user's own model."""
        confirm(received, self.claim)
        G, error = received.respond(self.validation.nodes.points)[0], self.result.error
        seen = self.validation.error(G, self.comparison)
        if not seen <= (1 + ERROR_MISMATCH) * error + TRANSFORMED_TOL * self.comparison.size:
            raise PassivationError(
                f"The model that was found failed the last check: direct solves show an error of {seen:.4g}, "
                f"and {error:.4g} was reported. The form in which you get it may round too much."
            )


def delivery_of(
    search: ReductionSearch,
    validation: Validation,
    full: FullModel,
    order: int | None,
    target_error: float | None,
    dt: float,
) -> Delivery:
    """The best model with its lossless terms. Its error includes what the validation found: method (65)."""
    target, demands = full.target, search.demands
    kind, kept = demands.requirements.kind, demands.kept
    stable, X = _verified(search)
    # A descent can hide a little of its error between the nodes that it sees.
    comparison = target.compare(stable.system, 2 * GAUSS_POINTS)
    spare = 0 if order is None else order - stable.order - full.lossless_order
    model, X = _whole(stable, X, comparison, full, spare)
    repair = kept.D - target.reference.system.D
    validation = replace(
        validation, values=validation.values + repair, reference=validation.reference + repair
    )
    if demands.dc is not None:
        kept = replace(kept, dc=stable.dc - demands.dc.miss(stable) + dc_of(target.carried, model.time))
    claim = Claim(kind, kept, target.norm, target.reference, comparison.error)

    require_agreement(comparison.error, validation, full)
    error = validation.error(model.respond(validation.nodes.points)[0], comparison)
    bound = _hankel_bound(full, stable.order + spare)
    figures = Figures(error, relative(error, comparison.size), target_error, bound, spare, frobenius(repair))
    account = account_of(search, full, validation, comparison, figures)
    A, B, C, D, E = expanded(model)
    result = ReductionResult(
        A,
        B,
        C,
        D,
        E=E,
        dt=dt,
        kind=kind.name,
        X=expanded_storage(model, X),
        error=error,
        relative_error=figures.relative_error,
        entry_errors=entry_errors(comparison.by_entry),
        lower_bound=bound,
        converged=search.best.converged,
        feedthrough_change=figures.feedthrough_change,
        message=account.message,
        history=tuple(search.monitor.history),
        _curves=curves(target.system, stable.system, kind, target.norm.dt),
        _unit=demands.requirements.unit.name,
    )
    return Delivery(result, account.warnings, claim, validation, comparison)


def _hankel_bound(full: FullModel, order: int) -> float:
    """For the plain peak norm of a model that was decomposed; else 0."""
    if full.approximation is not None or full.norm.weight != Peak(None):
        return 0.0
    hankel = full.starts.plain.hankel
    return max(largest(hankel[order:]) - TRANSFORMED_TOL * largest(hankel), 0.0)


def _verified(search: ReductionSearch) -> tuple[Reduced, Array]:
    """The best stable part and its storage function. It is changed only if rounding has made it active."""
    best, demands = search.best.passive, search.demands
    plain = replace(demands, requirements=replace(demands.requirements, margin=0.0))
    verified = plain.made_passive(best.model, search.target.norm, Monitor())
    return verified.model, best.X if verified.model is best.bare else verified.X


def _whole(
    stable: Reduced, X: Array, comparison: Comparison, full: FullModel, spare: int
) -> tuple[Model, Array]:
    """The stable part in the model's own time base, with so many uncoupled states and the lossless terms."""
    dt, m = full.norm.dt, full.norm.ports
    A, B, C, D = stable.matrices
    A = block_diagonal(A, -span(stable.poles)[1] * np.eye(spare))
    matrices = A, np.pad(B, ((0, spare), (0, 0))), np.pad(C, ((0, 0), (0, spare))), D
    A, B, C, D = bilinear.to_discrete(*matrices) if dt else matrices
    a, b, c, d = realised(full.target.carried, m)
    model = Model(block_diagonal(A, a), np.vstack([B, b]), np.hstack([C, c]), D + d, None, dt)
    for term in (*full.target.carried, *comparison.model.terms):
        if term.at_infinity and term.K.any():
            model = replace(model, proportional=nearest_semidefinite(term.K.real))
    return model, block_diagonal(X, np.eye(spare + len(a)))
