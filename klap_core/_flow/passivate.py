"""`passivate`: validate, normalise, solve, verify, map back."""

import time
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._equations.arrays import as_dense, hermitian
from .._equations.memory import require_memory
from .._equations.threads import one_thread
from .._errors import PassivationError, warn
from .._interface.options import Callback, KindName, Settings, settings_from
from .._interface.result import PassivationResult
from .._interface.weights import Samples, Weight
from .._normal.model import DEFAULT_MAX_ORDER, Form, Model, validated
from .._normal.poles import faults
from .._normal.polynomial import expanded, expanded_storage, symmetrised
from .._normal.structure import structure_of
from .._passivity.storage import storage
from .._units import RADIANS, Unit
from .confirm import confirm
from .prepare import prepare
from .progress import progress_bar
from .solve import Solution, solve, starting_factor

# A storage function that misses the KYP inequality by more than this share of its terms gets a warning.
POOR_STORAGE = 1e-7


def passivate(
    A: ArrayLike | Form,
    B: ArrayLike | None = None,
    C: ArrayLike | None = None,
    D: ArrayLike | None = None,
    E: ArrayLike | None = None,
    *,
    dt: float = 0,
    kind: KindName = "immittance",
    weight: Weight | None = None,
    preserve_dc: bool = False,
    preserve_feedthrough: bool = False,
    margin: float | None = None,
    unstable: Literal["raise", "reflect"] = "raise",
    method: Literal["auto", "paper"] = "auto",
    L0: ArrayLike | None = None,
    tol: float = 1e-3,
    maxiter: int | None = None,
    time_limit: float | None = None,
    max_order: int = DEFAULT_MAX_ORDER,
    callback: Callback | None = None,
    progress: bool | None = None,
) -> PassivationResult:
    """Find the passive model nearest to ``E x' = A x + B u, y = C x + D u``, by changing C.

    A passive model comes back unchanged. The inputs are never modified.

    Parameters
    ----------
    A, B, C, D, E : array_like or sparse matrix
        The model. D defaults to zero and E to the identity. A `PoleResidue` stands in place of all five.
    dt : float or True
        0 for continuous time; else the sample time, or True if it is unknown.
    kind : {"immittance", "scattering"}
        Passive means ``G + G* ≥ 0`` (Y or Z), or ``‖G‖ ≤ 1`` (S).
    weight : Band, TimeWindow, Filter, Samples or Gramian, optional
        The norm in which the change is measured, in place of plain H2.
    preserve_dc : bool
        Keep the DC value.
    preserve_feedthrough : bool
        Hold D even where the norm gives its change a finite cost.
    margin : float, optional
        Ask for strict passivity: ``‖G‖ ≤ 1 - margin``, or ``G + G* ≥ margin`` times the peak gain. Where a
        held D is too small for that, D = 0 above all, the margin falls off as 1/ω² past the poles. By
        default the model is only as far inside as `tol` pays for, which covers rounding.
    unstable : {"raise", "reflect"}
        Refuse unstable poles, or mirror them first.
    method : {"auto", "paper"}
        The tuned optimisers, or Algorithms 1 and 2 of the KLAP paper.
    L0 : array_like, optional
        A starting factor for the paper's parameterisation, n × m, in the model's own coordinates.
    tol : float
        Stop once the error is proven to be within this share of the optimum.
    maxiter : int, optional
        Stop after this many steps, with a passive model that may not be the nearest.
    time_limit : float, optional
        Stop the search after this many seconds, in the same way. Verifying the model comes on top.
    max_order : int
        Refuse a model with more states than this, unless it is sparse and passive by its structure.
    callback : callable, optional
        Called with each `HistoryRecord`. A true return value stops the search, as `maxiter` does.
    progress : bool, optional
        Show a progress bar. By default only on long runs, at a terminal or in a notebook.

    Returns
    -------
    PassivationResult
        The model, verified passive, with its storage function, its error and a lower bound on the error.

    Raises
    ------
    ModelError
        A ValueError, if the model cannot be used as it is. The message names the cause and the way out.
    PassivationError
        If no model could be verified passive.

    Warns
    -----
    PassivationWarning
        If the model needed a repair that the error does not count, or is not proven to be the nearest.

    Examples
    --------
    >>> result = passivate([[-1, 4], [-2, -1]], [1, 2], [1, 0], 0.125)
    >>> round(result.error, 3), result.converged
    (0.357, True)
    """
    options = {name: value for name, value in locals().items() if name in DEFAULTS}
    settings = settings_from(options)
    return passivate_model(validated(A, B, C, D, E, dt, max_order), dt, settings)


DEFAULTS: dict[str, Any] = {
    name: value for name, value in (passivate.__kwdefaults__ or {}).items() if name != "dt"
}


def passivate_model(model: Model, dt: float, settings: Settings, unit: Unit = RADIANS) -> PassivationResult:
    deadline = time.monotonic() + (np.inf if settings.time_limit is None else settings.time_limit)
    starting_factor(model, settings)
    if isinstance(settings.weight, Samples):
        require_memory(0, len(model.D), len(settings.weight.omega))
    given, model = model, symmetrised(model)
    with one_thread(), progress_bar(settings.progress) as progress:
        if not settings.margin and (structure := structure_of(model, settings.kind)) is not None:
            X = hermitian(structure.E)
            if model.order <= settings.max_order:
                given, model, X = (
                    given.dense(settings.max_order),
                    model.dense(settings.max_order),
                    as_dense(X),
                )
            message = "The model is passive by its structure, and unchanged."
            return _result(given, model, X, dt, settings, unit, **_UNCHANGED, message=message)
        given, model = given.dense(settings.max_order), model.dense(settings.max_order)
        prepared = prepare(model, settings, unit)
        solution = solve(prepared, settings, deadline, progress)
        if left := faults(solution.verified.parts, settings.kind, unit):
            raise PassivationError(
                f"{left[0].reason}, and rounding defeats the repair. Balance the realisation."
            )
        confirm(model, prepared, solution, settings)
        progress.show("storage function")
        X, defect = storage(solution.verified.examination)
        X, passive = solution.verified.parts.storage(X), solution.verified.parts.model

    converged = solution.gap <= settings.tol
    notes = [repair.note for repair in prepared.repairs]
    outcome = _outcome(solution, settings.tol, repaired=bool(notes))
    warnings = [repair.note for repair in prepared.repairs if repair.warns] + [outcome] * (not converged)
    if defect > POOR_STORAGE:
        warnings.append(
            f"The model is passive, but X meets the KYP inequality only to {defect:.1e} of its terms."
        )
        notes.append(warnings[-1])
    for warning in warnings:
        warn(warning)
    size = prepared.norm.length(prepared.parts.output)
    return _result(
        given,
        passive,
        X,
        dt,
        settings,
        unit,
        error=solution.error,
        relative_error=solution.error / size if size else np.inf if solution.error else 0.0,
        lower_bound=solution.lower_bound,
        gap=solution.gap,
        converged=converged,
        floored=solution.floor is not None,
        feedthrough_change=prepared.feedthrough_change,
        message=" ".join([outcome, *_scope(solution, settings), *notes]),
        history=solution.history,
    )


def _result(
    given: Model, passive: Model, X: Any, dt: float, settings: Settings, unit: Unit, **outcome: Any
) -> PassivationResult:
    return PassivationResult(
        *expanded(passive),
        dt=dt,
        kind=settings.kind.name,
        X=expanded_storage(passive, X),
        _given=expanded(given)[:4],
        _unit=unit.name,
        **outcome,
    )


_UNCHANGED: dict[str, Any] = {
    **dict.fromkeys(("error", "relative_error", "lower_bound", "gap", "feedthrough_change"), 0.0),
    "converged": True,
    "floored": False,
    "history": (),
}


def _outcome(solution: Solution, tol: float, repaired: bool) -> str:
    if not solution.history:
        return (
            "The model needed no further change."
            if repaired
            else "The model is already passive, and unchanged."
        )
    if solution.gap <= tol:
        return f"The model is verified passive, and its error is proven within {tol:g} of the optimum."
    cause = solution.interrupted or "the optimiser made no more progress"
    return (
        f"The model is verified passive, but not proven to be the nearest: {cause}, with a gap of "
        f"{solution.gap:.2g} against tol={tol:g}."
    )


def _scope(solution: Solution, settings: Settings) -> list[str]:
    """What the bound is a bound for, where that is less than all passive models with these A and B."""
    scope = []
    if solution.floor is not None and settings.weight is None:
        scope.append(
            "The Gramian is all but singular and was floored with a small multiple of its diagonal: "
            "the bound holds for models whose change is no larger than this one's in that floor's norm."
        )
    elif solution.floor is not None:
        gain = (
            f"whose gain is at most {solution.gain_limit:.3g} and "
            if np.isfinite(solution.gain_limit)
            else ""
        )
        scope.append(
            "The weight is all but blind to some changes in the H2 norm, and was floored: "
            f"the bound holds for models {gain}whose terms do not cancel far more than this one's."
        )
    if solution.history and settings.margin:
        scope.append("The bound is for models that have this margin.")
    if (
        solution.history
        and settings.method == "paper"
        and settings.weight
        and not settings.preserve_feedthrough
    ):
        scope.append("The paper's method holds D, and the bound is for models with this D.")
    return scope
