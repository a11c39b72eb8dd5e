"""`fit_passive`: find poles for the samples, solve for the best passive residues, and confirm the result."""

import sys
from collections.abc import Callable
from dataclasses import replace
from inspect import Parameter
from typing import Any, TypeVar

import numpy as np
from typing_extensions import Unpack

from .._enforcement.confirm import Claim, confirm
from .._enforcement.result import entry_errors, result_of
from .._enforcement.search import Solution, solve
from .._enforcement.task import Method, Requirements, task_of
from .._errors import PassivationError, warn_all
from .._fitting import account
from .._fitting.gradient import as_residues
from .._fitting.order import COSTLY, EXACT, Candidate, Choice, growing
from .._fitting.problem import FitProblem, fit_problem
from .._fitting.search import PoleFreedom, with_free_poles
from .._linalg.frequencies import span
from .._linalg.memory import require_memory
from .._linalg.threads import one_thread
from .._models.model import model_of
from .._models.pole_residue import PoleResidue
from .._norms.weights import Samples
from .._passivity.kinds import KINDS, SCATTERING
from .._passivity.structure import symmetrised
from .._results.fit_result import FitResult
from .._solvers.monitor import Monitor
from .._units import UNITS
from .options import FitOptions, completed, takes
from .passivate import weighted

T = TypeVar("T")

# If passivity is costly, the poles are moved for its sake in a fit of at most this many states.
MOVABLE_STATES = 400
# Without a target, they are not moved for a relative error below this.
AMPLE = 1e-5
# A kept DC value may be what makes passivity costly. A pole at this share of the first frequency lets
# the model reach it without disturbing the samples.
SLOW_POLE = 0.1
# The gain of S at DC is at most this, so that no rounding of the model's terms can take it past one.
DC_GAIN = 1 - 1e-9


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
    kind, order, target = KINDS[options["kind"]], options["order"], options["target_error"]
    problem = fit_problem(
        samples, kind, options["weight"], options["entry_weights"], options["dc"], is_proper
    )
    most = problem.most_poles(order, options["max_order"])
    if order is not None:
        require_memory(order * problem.ports, problem.ports, len(problem.data.omega), is_fit=True)
    keeps_dc: Any = problem.dc_source != "free" and "nearest"
    requirements = Requirements(
        kind, options["margin"] or 0.0, False, keeps_dc, False, UNITS[options["unit"]]
    )
    method = Method(options["tol"], refits=True, negligible=EXACT * problem.size)

    def passivated(candidate: Candidate, most_steps: int | None) -> Solution:
        model = symmetrised(_fit_of(problem, candidate).model(sys.maxsize).decomposable(sys.maxsize))
        model, norm = weighted(model, problem.norm, None, requirements)
        return solve(
            task_of(model, requirements, norm, method), method, replace(monitor.inner(), maxiter=most_steps)
        )

    with one_thread(), monitor.progress_bar(options["progress"]):
        choice = Choice(passivated, lambda solution: solution.error / problem.size)
        candidates = []
        for candidate in growing(problem.data, most, order is not None, target is not None, monitor):
            candidates.append(candidate)
            if order is None and target and candidate.error <= target and choice.attempt(candidate) <= target:
                choice.score = 0.0  # no other can be better than the first that is good enough
                break
        monitor.show("passivating")
        may_add = keeps_dc and order is None and candidates[-1].order < options["max_order"]
        slow_pole = -SLOW_POLE * span(problem.omega)[0] if may_add else None
        choice.among(candidates if order is None else candidates[-1:], slow_pole, monitor)
        if choice.best is None:
            raise PassivationError("No fit of these data could be made passive. Try another order.")
        candidate, solution = choice.best
        start = _fit_of(problem, candidate)
        unconstrained = problem.distance(start)
        is_costly = solution.error > max(COSTLY * unconstrained, (target or AMPLE) * problem.size)
        if is_costly and start.order <= MOVABLE_STATES and not monitor.interrupted:
            solution = with_free_poles(PoleFreedom(start, True, 0), solution, method, monitor)

        plain, _ = result_of(solution, method, 0)
        fit = start.updated(plain)
        misfit = account.Misfit.of(fit.at(problem.omega) - problem.values, problem.omega)
        is_met = account.is_good(solution.error / problem.size, misfit, kind, target)
        sentences = [misfit.in_words(kind, requirements.unit)]
        warnings = []
        if not is_met:
            limit = account.order_limit(
                candidates[-1], candidate, order, options["max_order"], monitor.interrupted
            )
            why = account.activity(
                problem.norm.outline, problem.values, kind, solution.error, requirements.unit
            )
            why = why or account.cause(candidate, candidates[-1], limit)
            warnings.append(
                f"The fit misses its target: its relative error is {solution.error / problem.size:.2g}, "
                f"against {target or account.GOOD:g}. {why}"
            )
        sentences += [*warnings, _description(fit, candidate.order), account.DC_SENTENCES[problem.dc_source]]
        if solution.lower_bound and plain.converged:
            sentences.append(f"For these poles, its residues are proven within {method.tol:g} of the best.")
        result = FitResult._from(
            plain,
            fit=fit,
            poles=candidate.order,
            rms_error=misfit.rms,
            worst_error=misfit.worst,
            worst_omega=misfit.omega,
            worst_entry=misfit.entry,
            unconstrained_error=unconstrained,
            relative_error=solution.error / problem.size,
            target_met=is_met,
            dc_source=problem.dc_source,
            message=" ".join(sentences),
            history=tuple(monitor.history),
            _samples=(problem.omega, problem.values),
        )
        built = build(result)
        received = model_of(read(built), 0, sys.maxsize).in_units_of(solution.task.reference.given)
        if comparison := confirm(received, Claim.of(solution)):
            result = result.__replace__(entry_errors=entry_errors(comparison.by_entry))
    warn_all(warnings)
    return built, result


def _fit_of(problem: FitProblem, candidate: Candidate) -> PoleResidue:
    """In the caller's units, with the DC value to keep, and reciprocal if that costs less than its error."""
    m, n = problem.ports, candidate.order
    terms = candidate.coefficients.reshape(-1, m, m) / problem.entry_weights

    def assembled(terms: Any) -> PoleResidue:
        slope = terms[n + 1] if len(terms) > n + 1 else None
        return PoleResidue(candidate.poles, as_residues(candidate.poles, terms[:n]), terms[n], slope)

    fit, symmetric = assembled(terms), assembled((terms + terms.swapaxes(1, 2)) / 2)
    dc = problem.exact_dc
    is_symmetric_dc = problem.dc_source != "given" or dc is None or np.array_equal(dc, dc.T)
    if (
        is_symmetric_dc
        and problem.distance(symmetric) <= np.sqrt(2) * problem.distance(fit) + EXACT * problem.size
    ):
        fit, dc = symmetric, dc if dc is None else (dc + dc.T) / 2
    if problem.dc_source == "free":
        return fit
    own = fit.at(0)[0].real
    dc = own if dc is None else dc
    if not problem.data.is_immittance:
        dc = DC_GAIN * SCATTERING.nearest(dc / DC_GAIN, np.eye(m))
    return replace(fit, constant=fit.constant + dc - own)


def _description(fit: PoleResidue, order: int) -> str:
    poles = "1 pole" if order == 1 else f"{order} poles"
    return f"The model has {poles}, and is {'reciprocal and ' if fit.reciprocal else ''}verified passive."
