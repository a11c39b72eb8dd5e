"""`reduce_passive`: find the full model's target, start, descend, verify, and give the result."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike
from typing_extensions import Unpack

from .._decomposition.split import split
from .._errors import ModelError, warn
from .._linalg import bilinear
from .._linalg.arrays import Array, norm
from .._linalg.dynamics import System
from .._linalg.frequencies import span
from .._linalg.memory import require
from .._linalg.threads import one_thread
from .._linalg.tolerances import DEFAULT_TOL, HALF_DIGITS
from .._models.large import LargeModel
from .._models.model import Form, validated
from .._passivity.kinds import kind_named
from .._passivity.repairs import feedthrough_note, mirrored
from .._reduction.starts import Starts
from .._reduction.target import Reduced, Target
from .._results.results import PassivationResult, ReductionResult, curves
from .full_model import SURROGATE_SHARE, FullModel
from .messages import relative
from .options import ReduceOptions, completed, takes
from .progress import deadline_of, progress_bar
from .reduction_search import ReductionSearch


@takes(ReduceOptions)
def reduce_passive(
    A: ArrayLike | Form | LargeModel,
    B: ArrayLike | None = None,
    C: ArrayLike | None = None,
    D: ArrayLike | None = None,
    E: ArrayLike | None = None,
    *,
    order: int | None = None,
    start: tuple[Any, ...] | Form | ReductionResult | PassivationResult | None = None,
    dt: float = 0,
    **options: Unpack[ReduceOptions],
) -> ReductionResult:
    """Find a passive model of this order that is near to the stable ``E x' = A x + B u, y = C x + D u``.

    Its poles are free, so the optimum is local. It is at least as accurate as balanced truncation or IRKA
    followed by `passivate`. The full model need not be passive, and a large sparse one is never made dense.

    Parameters
    ----------
    A, B, C, D, E : array_like or sparse matrix
        The model. D defaults to zero and E to the identity.
        A `PoleResidue` or a `PortHamiltonian` stands in place of all five.
    order : int
        The number of states of the result. It may be left out if there is a `start`.
    start : tuple, ReductionResult or PassivationResult, optional
        A reduced model to start from besides the usual ones: ``(A, B, C)``, with D and E if it has them.
    dt : float or True
        0 for continuous time; else the sample time, or True if it is unknown.

    Returns
    -------
    ReductionResult
        The model, verified passive, with its storage function and its error against the full model.

    Examples
    --------
    >>> result = reduce_passive(-np.diag([1.0, 2, 3, 4]), [1, 1, 1, 1], [1, 1, 1, 1], order=2)
    >>> result.A.shape, result.relative_error < 0.01
    ((2, 2), True)
    """
    options = completed(ReduceOptions, options)
    deadline = deadline_of(options)
    full = FullModel((A, B, C, D, E), dt, options)
    given = None if start is None else _given_start(start, full, dt, options)
    order = _order(order, given, full)
    if options["preserve_feedthrough"] and full.dt:
        raise ModelError("A reduction in discrete time cannot hold D. Leave out preserve_feedthrough.")

    with one_thread(), progress_bar(options["progress"]) as progress:
        original = full.target(order, deadline, progress)
        holds_D = bool(options["preserve_feedthrough"] or original.held.any())
        repair = _feedthrough_repair(original, options) if holds_D else np.zeros_like(original.system.D)
        kept_D = original.system.D + repair if holds_D else None
        target = _repaired(original, repair)
        progress.show("finding starts")
        search = ReductionSearch(target, holds_D, options, deadline, progress)
        search.run(
            given and _with_D(given, kept_D), (_with_D(each, kept_D) for each in Starts(target, order))
        )
        while not search.interrupted and (sharper := full.sharper(search.best.error, deadline, progress)):
            search.retarget(_repaired(sharper, repair))
        target = search.target
        progress.show("verifying")
        best = search.best
        found = _with_D(best.model, kept_D)
        model, X = search.verified(found)
        error = target.error(model.system)
        drawn = curves(target.system, model.system, kind_named(options["kind"]), full.dt)

    notes, warnings = _account(search, full, error, order - model.order, norm(repair))
    for warning in warnings:
        warn(warning)
    padded, X = _padded(model, best.X if model is found else X, order)
    matrices = bilinear.to_discrete(*padded.matrices) if full.dt else padded.matrices
    return ReductionResult(
        *matrices,
        dt=dt,
        kind=options["kind"],
        X=X,
        error=error,
        relative_error=relative(error, target.size),
        converged=best.converged,
        feedthrough_change=norm(repair),
        message=" ".join(notes),
        history=tuple(search.history),
        _curves=drawn,
        _unit=options["unit"],
    )


def _given_start(start: Any, full: FullModel, dt: float, options: ReduceOptions) -> Reduced:
    matrices: Sequence[Any]
    if isinstance(start, Form):
        matrices = (start,)
    elif isinstance(start, ReductionResult | PassivationResult):
        matrices = start.A, start.B, start.C, start.D, getattr(start, "E", None)
    elif isinstance(start, tuple | list) and 3 <= len(start) <= 5:
        matrices = start
    else:
        raise TypeError(f"start must be a result or a tuple (A, B, C[, D[, E]]), not {type(start).__name__}.")
    try:
        A, B, C, D, E = [*matrices, None, None, None, None][:5]
        model = validated(A, B, C, D, E, dt, options["max_order"]).dense(options["max_order"])
    except ModelError as error:
        raise ModelError(f"The start cannot be used. {error}") from None
    if len(model.D) != full.ports:
        raise ModelError(f"The start has {len(model.D)} ports, but the model has {full.ports}.")
    with one_thread():
        parts = split(model)
        system = (mirrored(parts)[0] if parts.unstable else parts).system
    if len(system.dynamics.A) < model.order:
        raise ModelError("The start has an undamped pole or a singular E. Give one without, or leave it out.")
    return Reduced.of(system.dynamics.A, system.dynamics.B, system.C, system.D)


def _order(order: Any, start: Reduced | None, full: FullModel) -> int:
    if order is None and start is not None:
        order = start.order
    if not isinstance(order, numbers.Integral) or isinstance(order, bool):
        raise TypeError(
            f"order must be the number of states of the result, as in order=8, not {order!r:.60}."
        )
    r = int(order)
    if not 1 <= r <= full.order:
        raise ModelError(f"order must be from 1 to the model's own {full.order}, not {r}.")
    if start is not None and start.order != r:
        raise ModelError(f"The start has {start.order} states, but order is {r}.")
    parameters = (r + full.ports) * (2 * full.ports + 4)
    require(10 * 8 * parameters**2, f"A reduction to order {r} with {full.ports} ports")
    return r


def _feedthrough_repair(target: Target, options: ReduceOptions) -> Array:
    D = target.system.D
    kind = kind_named(options["kind"])
    if kind.slack(D) >= -DEFAULT_TOL * kind.scale(norm(D)):
        return np.zeros_like(D)
    if options["preserve_feedthrough"]:
        raise ModelError(
            "The feedthrough D is not passive, so no model that keeps it is. "
            "Leave out preserve_feedthrough to have D repaired."
        )
    return kind.nearest(D, np.eye(len(D))) - D


def _repaired(target: Target, repair: Array) -> Target:
    """Without the part of the repair that would cost an infinite error."""
    system = target.system
    output = np.hstack([system.C, system.D + repair @ target.held])
    return replace(target, system=System(system.dynamics, output))


def _with_D(model: Reduced, D: Array | None) -> Reduced:
    return model if D is None else Reduced.of(*model.matrices[:3], D)


def _padded(model: Reduced, X: Array, order: int) -> tuple[Reduced, Array]:
    """With uncoupled states, up to this order."""
    A, B, C, D = model.matrices
    spare = order - model.order
    A = la.block_diag(A, -span(model.poles)[1] * np.eye(spare))
    padded = Reduced.of(A, np.pad(B, ((0, spare), (0, 0))), np.pad(C, ((0, 0), (0, spare))), D)
    return padded, la.block_diag(X, np.eye(spare))


def _account(
    search: ReductionSearch, full: FullModel, error: float, spare: int, repair: float
) -> tuple[list[str], list[str]]:
    """The sentences of the message, and those of them that deserve a warning."""
    notes = []
    warnings = []
    if search.best.converged:
        notes.append("The model is verified passive. Its error is a local minimum; a better one may exist.")
    elif search.interrupted:
        warnings.append(f"The model is verified passive, but the search was cut short: {search.interrupted}.")
    elif search.best.is_stuck:
        notes.append(
            "The model is verified passive. It is the best start, whose poles span too many decades to move."
        )
    else:
        notes.append(
            "The model is verified passive. Its error was still falling slowly when the search ended."
        )
    if repair:
        warnings.append(feedthrough_note("not passive", repair))
    if spare:
        notes.append(f"The full model needs fewer states, so the last {spare} are uncoupled.")
    if full.surrogate is not None:
        estimate = (
            f"The error is measured on {len(full.surrogate.omega)} samples of the full model, "
            f"to an estimated ±{full.uncertainty:.1e}."
        )
        is_rough = full.uncertainty > max(10 * SURROGATE_SHARE * error, HALF_DIGITS * search.target.size)
        (warnings if is_rough else notes).append(estimate)
    return warnings + notes, warnings
