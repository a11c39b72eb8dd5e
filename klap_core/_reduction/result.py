"""From a finished search to the user's result: the whole model, its error, and what is said of it."""

from dataclasses import replace

import numpy as np

from .._decomposition.changes import Kept
from .._enforcement.confirm import Claim
from .._linalg import bilinear
from .._linalg.arrays import Array, block_diagonal, frobenius, largest, nearest_semidefinite, nonzero
from .._linalg.frequencies import GAUSS_POINTS, grid, span
from .._linalg.tolerances import HALF_DIGITS, TRANSFORMED_TOL
from .._models.model import Model
from .._models.polynomial import expanded, expanded_storage
from .._norms.norm import Comparison
from .._norms.peak import Peak
from .._passivity.kinds import IMMITTANCE
from .._passivity.repairs import feedthrough_note
from .._results.results import Account, ReductionResult, curves, relative
from .._solvers.monitor import Monitor
from .full_model import FullModel
from .lossless import realised
from .search import ReductionSearch
from .target import Reduced

# An error is called an estimate, with a warning, if it may be off by more than this share.
TRUE_SHARE = 0.05


def result_of(
    search: ReductionSearch, full: FullModel, order: int | None, target_error: float | None, dt: float
) -> tuple[ReductionResult, Claim, list[str]]:
    """The best model with its margin and its lossless terms, the claim for the last check, and warnings."""
    target, kind, kept = full.target, search.requirements.kind, search.kept
    stable, X = _finished(search, full)
    # A descent can hide a little of its error between the nodes that it sees.
    comparison = target.compare(stable.system, 2 * GAUSS_POINTS)
    spare = 0 if order is None else order - stable.order - full.lossless_order
    model, X = _whole(stable, X, comparison, full, spare)
    repair = frobenius(kept.D - target.reference.system.D)
    relative_error = relative(comparison.error, target.size)

    account = _account(search, full, comparison.error, spare, repair)
    if bound := _hankel_bound(full, stable.order + spare):
        account.say(f"No model of this order has a peak error below {bound:.4g}, a Hankel singular value.")
    if target_error is not None and relative_error > target_error:
        cause = "The full model may itself be that far from passive: check it, or ask for less"
        cause = "Give the search more time" if search.monitor.interrupted else cause
        account.say(
            f"It misses the target: its relative error is {relative_error:.2g}, against {target_error:g}. "
            f"{cause}.",
            warns=True,
        )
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
        error=comparison.error,
        relative_error=relative_error,
        lower_bound=bound,
        converged=search.best.converged,
        feedthrough_change=repair,
        message=account.message,
        history=tuple(search.monitor.history),
        _curves=curves(target.system, stable.system, kind, target.norm.dt),
        _unit=search.requirements.unit.name,
    )
    dc = kept.dc
    if dc is not None:
        point = model.time.point(np.zeros(1))
        finite = [term for term in target.carried if abs(term.pole - point[0]) > term.radius]
        dc = dc + sum(term.at(point)[0].real for term in finite)
    claim = Claim(kind, Kept(kept.fixed, kept.D, dc), target.norm, target.reference, comparison.error)
    return result, claim, account.warnings


def _hankel_bound(full: FullModel, order: int) -> float:
    """For the plain peak norm of a model that was decomposed; else 0."""
    if full.stand_in is not None or full.norm.weight != Peak(None):
        return 0.0
    hankel = full.starts.plain.hankel
    return max(largest(hankel[order:]) - TRANSFORMED_TOL * largest(hankel), 0.0)


def _finished(search: ReductionSearch, full: FullModel) -> tuple[Reduced, Array]:
    """The best stable part, verified, with what is kept and with the margin; and its storage function."""
    best, margin = search.best, search.requirements.margin
    if margin and search.requirements.kind is IMMITTANCE:
        # It is to hold for the peak gain of either model.
        own, of_full = (
            largest(system.at(1j * grid(system.dynamics.poles)))
            for system in (best.model.system, full.target.reference.system)
        )
        margin *= max(of_full / nonzero(own), 1)
    model, X = search.made_passive(best.model, Monitor(), margin)
    return model, best.X if np.array_equal(model.S, best.model.S) else X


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


def _account(search: ReductionSearch, full: FullModel, error: float, spare: int, repair: float) -> Account:
    account = Account()
    if not error:
        account.say("The model is verified passive, and has no error.")
    elif search.best.converged and full.norm.outline.is_peak:
        account.say("The model is verified passive. Its peak error stopped falling; a better one may exist.")
    elif search.best.converged:
        account.say("The model is verified passive. Its error is a local minimum; a better one may exist.")
    elif cause := search.monitor.interrupted:
        account.say(
            f"The model is verified passive, but the search was cut short: {cause}. Raise that limit for a "
            "more accurate one.",
            warns=True,
        )
    elif search.best.is_stuck:
        account.say("The model is verified passive. It is the best start, which rounding kept from moving.")
    else:
        account.say(
            "The model is verified passive. Its error was still falling slowly when the search ended."
        )
    if search.requirements.margin:
        account.say("The margin was added after the poles were optimised.")
    if repair:
        account.say(feedthrough_note("not passive", repair), warns=True)
    for each in full.repairs:
        account.say(each.note, each.warns)
    if full.target.carried:
        account.say(
            "The full model's lossless terms, such as a term in s or an integrator, are kept as they are."
        )
    is_true = full.uncertainty <= max(TRUE_SHARE * error, HALF_DIGITS * full.target.size)
    if spare:
        cause = "They would not lower the error" if is_true else "The full model is not known well enough"
        account.say(f"The last {spare} stable states are uncoupled. {cause}.")
    if full.stand_in is not None:
        measured = f"measured on {full.stand_in.description}"
        if is_true:
            account.say(f"The error is {measured}, to an estimated ±{full.uncertainty:.1e}.")
        else:
            by = f"by ±{full.uncertainty:.1e} or more" if np.isfinite(full.uncertainty) else "by any amount"
            account.say(
                f"The error is only an estimate, {measured}. It may be off {by}. Allow more time, or pass a "
                "Band to say which frequencies matter.",
                warns=True,
            )
    return account
