"""`fit_passive`: find poles for the samples, solve for the best passive residues, and confirm the result."""

import sys
from collections.abc import Callable
from dataclasses import replace
from inspect import Parameter
from typing import Any, TypeVar

from typing_extensions import Unpack

from .._enforcement.confirm import Claim, confirm
from .._enforcement.result import entry_errors
from .._enforcement.search import Solution, solve
from .._enforcement.task import Method, Requirements, task_of, weighted
from .._errors import PassivationError, warn_all
from .._fitting.account import Found, Goal, fit_result
from .._fitting.order import EXACT, Callback, Candidate, Choice, growing
from .._fitting.problem import FitProblem, fit_problem
from .._fitting.search import PoleFreedom, with_free_poles
from .._linalg.threads import one_thread
from .._models.model import model_of
from .._norms.weights import Samples
from .._passivity.kinds import KINDS
from .._passivity.structure import symmetrised
from .._results.fit_result import FitResult
from .._solvers.monitor import Monitor
from .._units import UNITS
from .options import FitOptions, completed, takes

T = TypeVar("T")

# If passivity is costly, the poles are moved for its sake in a fit of at most this many states.
MOVABLE_STATES = 400
# Without a target, they are not moved for a relative error below this.
AMPLE = 1e-5
# Passivity is costly if it multiplies the error by more than this.
COSTLY = 1.5


@takes(FitOptions, kind=Parameter.empty)
def fit_passive(samples: Samples, **options: Unpack[FitOptions]) -> FitResult:
    """Fit a passive model to samples of S, Y or Z. The poles and their number are chosen for you.

    Smooth data are followed to their precision, and measured data down to their noise. The model is
    reciprocal if the data are, to within the error.

    Parameters
    ----------
    samples : Samples
        The frequencies in rad/s, the values there, and any weights. Without weights, each sample of an
        immittance is weighted by the inverse of its norm, so that small impedances count too.

    Returns
    -------
    FitResult
        The model, verified passive, with its errors against the data.

    Warns
    -----
    PassivationWarning
        If the target is missed. The message names the likely cause.

    Examples
    --------
    >>> omega = np.linspace(0, 10, 50)
    >>> result = fit_passive(Samples(omega, 1 / (1 + 1j * omega)), kind="scattering")
    >>> result.target_met, result.dc_source
    (True, 'sample')
    """
    if "kind" not in options:
        raise TypeError('Say what the samples are: kind="scattering" for S, or kind="immittance" for Y or Z.')
    return fit_as(samples, lambda result: result.fit, lambda fit: (fit,), **options)[1]


def fit_as(
    samples: Samples,
    build: Callable[[FitResult], T],
    read: Callable[[T], tuple[Any, ...]],
    *,
    is_proper: bool = False,
    **options: Unpack[FitOptions],
) -> tuple[T, FitResult]:
    """`fit_passive` for an adapter, with `build` and `read` as for `passivate_as`.

    With `is_proper`, an immittance gets no term in s.
    """
    options = completed(FitOptions, options)
    monitor = Monitor(options["maxiter"], options["time_limit"], options["callback"])
    kind, unit = KINDS[options["kind"]], UNITS[options["unit"]]
    problem = fit_problem(
        samples, kind, options["weight"], options["entry_weights"], options["dc"], is_proper
    )
    goal = Goal(options["order"], options["max_order"], options["target_error"])
    keeps_dc: Any = problem.dc_source != "free" and "nearest"
    requirements = Requirements(kind, options["margin"] or 0.0, False, keeps_dc, False, unit)
    method = Method(options["tol"], refits=True, negligible=EXACT * problem.size)

    with one_thread(), monitor.progress_bar(options["progress"]):
        found = _search(problem, goal, requirements, method, monitor)
        result, warnings = fit_result(problem, goal, found, method, monitor)
        built = build(result)
        received = model_of(read(built), 0, sys.maxsize).in_units_of(found.solution.task.reference.given)
        if comparison := confirm(received, Claim.of(found.solution)):
            result = result.__replace__(entry_errors=entry_errors(comparison.by_entry))
    warn_all(warnings)
    return built, result


def _search(
    problem: FitProblem, goal: Goal, requirements: Requirements, method: Method, monitor: Monitor
) -> Found:
    """Grow the order, choose among the passive fits, and move the winner's poles if passivity is costly."""

    def passivated(candidate: Candidate, callback: Callback) -> Solution:
        fit = problem.with_dc(problem.fit_of(candidate))
        model = symmetrised(fit.model(sys.maxsize).decomposable(sys.maxsize))
        model, norm = weighted(model, problem.norm, None, requirements)
        inner = replace(monitor.inner(), callback=callback)
        return solve(task_of(model, requirements, norm, method), method, inner)

    most = problem.most_poles(goal.order, goal.max_order)
    target = goal.target if goal.order is None else None
    choice = Choice(passivated, problem.size)
    candidates = []
    for candidate in growing(problem.data, most, goal.order is not None, target is not None, monitor):
        candidates.append(candidate)
        if target and candidate.error <= target and choice.attempt(candidate, target):
            break
    else:
        choice.among(candidates if goal.order is None else candidates[-1:], monitor)
    if choice.best is None:
        raise PassivationError("No fit of these data could be made passive. Try another order.")

    chosen, solution = choice.best
    start = problem.fit_of(chosen)
    is_costly = solution.error > max(COSTLY * problem.distance(start), (goal.target or AMPLE) * problem.size)
    if is_costly and start.order <= MOVABLE_STATES and not monitor.interrupted:
        solution = with_free_poles(PoleFreedom(start, True, 0), solution, method, monitor)
    return Found(chosen, candidates[-1], start, solution)
