"""`reduce_passive`: find the full model's target, start, descend, verify, and give the result."""

import numbers
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike
from typing_extensions import Unpack

from .._decomposition.changes import Kept
from .._decomposition.split import split
from .._enforcement.confirm import Claim, confirm
from .._enforcement.task import Requirements, feedthrough_repair
from .._errors import ModelError, warn_all
from .._linalg import bilinear
from .._linalg.arrays import Array, frobenius
from .._linalg.frequencies import GAUSS_POINTS, span
from .._linalg.memory import require
from .._linalg.threads import one_thread
from .._linalg.tolerances import DEFAULT_TOL, HALF_DIGITS
from .._models.large import LargeModel
from .._models.model import Form, Model, model_of, sample_time
from .._norms.norm import Norm, Response
from .._passivity.kinds import KINDS
from .._passivity.repairs import feedthrough_note, mirrored
from .._reduction.full_model import SURROGATE_SHARE, FullModel
from .._reduction.search import ReductionSearch
from .._reduction.starts import Starts
from .._reduction.target import Reduced
from .._results.results import Account, PassivationResult, ReductionResult, curves, relative
from .._solvers.monitor import Monitor
from .._units import UNITS
from .options import ReduceOptions, completed, takes

T = TypeVar("T")
Start = tuple[Any, ...] | Form | ReductionResult | PassivationResult


@takes(ReduceOptions)
def reduce_passive(
    A: ArrayLike | Form | LargeModel,
    B: ArrayLike | None = None,
    C: ArrayLike | None = None,
    D: ArrayLike | None = None,
    E: ArrayLike | None = None,
    *,
    order: int | None = None,
    start: Start | None = None,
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
    return reduce_as(
        (A, B, C, D, E),
        lambda r: (r.A, r.B, r.C, r.D),
        lambda new: new,
        order=order,
        start=start,
        dt=dt,
        **options,
    )[1]


def reduce_as(
    model: tuple[Any, ...],
    build: Callable[[ReductionResult], T],
    read: Callable[[T], tuple[Any, ...]],
    *,
    order: int | None = None,
    start: Start | None = None,
    dt: float = 0,
    **options: Unpack[ReduceOptions],
) -> tuple[T, ReductionResult]:
    """`reduce_passive` for an adapter, with the first three arguments and the outcome of `passivate_as`."""
    options = completed(ReduceOptions, options)
    monitor = Monitor(options["maxiter"], options["time_limit"], options["callback"])
    given = _full_model(model, dt, options["max_order"])
    requirements = Requirements(
        KINDS[options["kind"]],
        keeps_D=bool(options["preserve_feedthrough"]),
        reflects=True,
        unit=UNITS[options["unit"]],
    )
    norm = Norm(options["weight"], len(np.atleast_2d(given.D)), sample_time(dt))
    norm.require_frequencies()
    first = None if start is None else _given_start(start, norm, options["max_order"])
    order = _order(order, first, given.order, norm.ports)
    if requirements.keeps_D and norm.dt:
        raise ModelError("A reduction in discrete time cannot keep D. Leave out preserve_feedthrough.")

    with one_thread(), monitor.progress_bar(options["progress"]):
        full = FullModel(given, norm, options["max_order"], monitor)
        target = full.target(order)
        D = target.system.D
        keeps_D = requirements.keeps_D or bool(norm.outline.fixed.any())
        fixed = np.eye(len(D)) if keeps_D else np.zeros_like(D)
        repair = feedthrough_repair(
            D, fixed, requirements, DEFAULT_TOL * requirements.kind.scale(frobenius(D))
        )
        kept = Kept(fixed, D + repair)

        monitor.show("finding starts")
        search = ReductionSearch(target, replace(requirements, keeps_D=keeps_D), options["tol"], monitor)
        search.run(first and _keeping(first, kept), (_keeping(each, kept) for each in Starts(target, order)))
        while not monitor.interrupted and (sharper := full.sharper(search.best.error)):
            search.retarget(sharper)

        monitor.show("verifying")
        result, warnings = _result(search, full, kept, order, frobenius(repair), dt)
        built = build(result)
        claim = Claim(requirements.kind, kept, norm, Response(search.target.system), result.error)
        confirm(model_of(read(built), dt, sys.maxsize), claim)
    warn_all(warnings)
    return built, result


def _full_model(model: tuple[Any, ...], dt: float, max_order: int) -> Model | LargeModel:
    if not isinstance(model[0], LargeModel):
        return model_of(model, dt, max_order)
    if any(M is not None for M in model[1:]):
        raise TypeError("A LargeModel is a whole model: leave out B, C, D and E.")
    return model[0]


def _given_start(start: Any, norm: Norm, max_order: int) -> Reduced:
    """The continuous-time image of the caller's start, with any unstable poles mirrored."""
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
        model = model_of(matrices, norm.dt, max_order).dense(max_order)
    except ModelError as error:
        raise ModelError(f"The start cannot be used. {error}") from None
    if len(model.D) != norm.ports:
        raise ModelError(f"The start has {len(model.D)} ports, but the model has {norm.ports}.")
    with one_thread():
        parts = split(model)
        system = (mirrored(parts)[0] if parts.unstable else parts).system
    if system.dynamics.order < model.order:
        raise ModelError("The start has an undamped pole or a singular E. Give one without, or leave it out.")
    return Reduced.of(system.dynamics.A, system.dynamics.B, system.C, system.D)


def _order(order: Any, start: Reduced | None, full_order: int, ports: int) -> int:
    if order is None and start is not None:
        order = start.order
    if not isinstance(order, numbers.Integral) or isinstance(order, bool):
        raise TypeError(
            f"order must be the number of states of the result, as in order=8, not {order!r:.60}."
        )
    r = int(order)
    if not 1 <= r <= full_order:
        raise ModelError(f"order must be from 1 to the model's own {full_order}, not {r}.")
    if start is not None and start.order != r:
        raise ModelError(f"The start has {start.order} states, but order is {r}.")
    parameters = (r + ports) * (2 * ports + 4)
    require(10 * 8 * parameters**2, f"A reduction to order {r} with {ports} ports")
    return r


def _keeping(model: Reduced, kept: Kept) -> Reduced:
    return Reduced.of(*model.matrices[:3], kept.D) if kept.fixed.any() else model


def _result(
    search: ReductionSearch, full: FullModel, kept: Kept, order: int, repair: float, dt: float
) -> tuple[ReductionResult, list[str]]:
    """The search's best model, verified and with this many states; and its warnings."""
    target, best, kind = search.target, search.best, search.requirements.kind
    found = _keeping(best.model, kept)
    model, X = search.made_passive(found, Monitor())
    # A descent can hide a little of its error between the nodes that it sees.
    error = target.compare(model.system, 2 * GAUSS_POINTS).error
    account = _account(search, full, error, order - model.order, repair)
    padded, X = _padded(model, best.X if model is found else X, order)
    result = ReductionResult(
        *(bilinear.to_discrete(*padded.matrices) if dt else padded.matrices),
        dt=dt,
        kind=kind.name,
        X=X,
        error=error,
        relative_error=relative(error, target.size),
        converged=best.converged,
        feedthrough_change=repair,
        message=account.message,
        history=tuple(search.monitor.history),
        _curves=curves(target.system, model.system, kind, target.norm.dt),
        _unit=search.requirements.unit.name,
    )
    return result, account.warnings


def _padded(model: Reduced, X: Array, order: int) -> tuple[Reduced, Array]:
    """With uncoupled states, up to this order."""
    A, B, C, D = model.matrices
    spare = order - model.order
    A = la.block_diag(A, -span(model.poles)[1] * np.eye(spare))
    padded = Reduced.of(A, np.pad(B, ((0, spare), (0, 0))), np.pad(C, ((0, 0), (0, spare))), D)
    return padded, la.block_diag(X, np.eye(spare))


def _account(search: ReductionSearch, full: FullModel, error: float, spare: int, repair: float) -> Account:
    account = Account()
    if search.best.converged:
        account.say("The model is verified passive. Its error is a local minimum; a better one may exist.")
    elif cause := search.monitor.interrupted:
        account.say(f"The model is verified passive, but the search was cut short: {cause}.", warns=True)
    elif search.best.is_stuck:
        account.say(
            "The model is verified passive. It is the best start, whose poles span too many decades to move."
        )
    else:
        account.say(
            "The model is verified passive. Its error was still falling slowly when the search ended."
        )
    if repair:
        account.say(feedthrough_note("not passive", repair), warns=True)
    if spare:
        account.say(f"The full model needs fewer states, so the last {spare} are uncoupled.")
    if (surrogate := full.surrogate) is not None:
        account.say(
            f"The error is measured on {len(surrogate.omega)} samples of the full model, "
            f"to an estimated ±{surrogate.uncertainty:.1e}.",
            warns=surrogate.uncertainty > max(10 * SURROGATE_SHARE * error, HALF_DIGITS * search.target.size),
        )
    return account
