"""What is said of a fit to data: its error first, and the likely cause if that is too large."""

from dataclasses import dataclass

import numpy as np

from .._enforcement.result import result_of
from .._enforcement.search import Solution
from .._enforcement.task import Method
from .._linalg.arrays import Array, frobenius, nonzero
from .._linalg.tolerances import HALF_DIGITS
from .._models.pole_residue import PoleResidue
from .._passivity.kinds import IMMITTANCE
from .._results.findings import least_misfit
from .._results.fit_result import FitResult
from .._solvers.monitor import Monitor
from .._units import Unit, counted
from .order import Candidate
from .problem import FitProblem

# Without a target a fit is good at this relative error. One of S is at this RMS error too.
GOOD = 1e-2
GOOD_RMS = 1e-3
# Data are those of an amplifier if they would have to lose this share of a usual sample to be passive.
AMPLIFYING = 0.2
# One cause is named if it accounts for this share of the error.
MAIN_SHARE = 0.5
# An entry is named if its relative error is this many times that of the whole.
HIDDEN = 10
DC_SENTENCES = {
    "sample": "The DC value is the passive one nearest to the sample at 0 Hz",
    "given": "The DC value is the one that was given",
    "extrapolated": "The DC value is extrapolated from the first samples",
    "free": "The DC value is not tied to any data, so do not rely on it",
}
TOO_FEW = "There are too few samples for the delay of the network. Sample it in finer steps."


@dataclass(frozen=True)
class Goal:
    """What the user asked of the order and of the relative error."""

    order: int | None
    max_order: int
    target: float | None


@dataclass(frozen=True)
class Found:
    """The chosen candidate, the one with the most poles, and the first before and after its passivation."""

    chosen: Candidate
    last: Candidate
    start: PoleResidue
    solution: Solution


def fit_result(
    problem: FitProblem, goal: Goal, found: Found, method: Method, monitor: Monitor
) -> tuple[FitResult, list[str]]:
    """The result and its warnings. The last check gives its `entry_errors`."""
    solution, poles = found.solution, found.chosen.order
    kind, unit = problem.data.kind, solution.task.requirements.unit
    plain, _ = result_of(solution, method, 0)
    fit = found.start.updated(plain)
    errors = np.abs(fit.at(problem.omega) - problem.values)
    k, i, j = map(int, np.unravel_index(errors.argmax(), errors.shape))
    rms, relative_error = frobenius(errors) / errors.size**0.5, solution.error / problem.size

    is_met = relative_error <= (goal.target or GOOD)
    is_met |= goal.target is None and kind is not IMMITTANCE and rms <= GOOD_RMS
    has_margin = solution.task.requirements.margin and problem.dc_source != "free"
    warnings = []
    if not is_met:
        cause = _activity(problem, solution.error, unit) or _cause(problem, found, goal, monitor.interrupted)
        warnings.append(
            f"The fit misses its target: its relative error is {relative_error:.2g}, "
            f"against {goal.target or GOOD:g}. {cause}"
        )
    sentences = [
        f"The RMS error for each entry is {rms:.3g}, and the worst error is {errors.max():.3g}, "
        f"in {kind.entry_name(i, j)} {unit.at(problem.omega[k])}.",
        *warnings,
        *_small_entry(problem, errors),
        f"The fit is to {len(problem.omega)} samples from {unit.between(*problem.omega[[0, -1]])}.",
        f"The model has {counted(poles, 'pole')}, "
        f"and is {'reciprocal and ' if fit.reciprocal else ''}verified passive.",
        DC_SENTENCES[problem.dc_source] + (", or the nearest with the margin." if has_margin else "."),
    ]
    if solution.lower_bound and plain.converged:
        sentences.append(
            f"The error is proven within {100 * method.tol:g}% of the best such fit with these poles"
            + ("" if problem.dc_source == "free" else " and this DC value")
            + (", among those whose terms cancel no more than its own." if plain.floored else ".")
        )
    result = FitResult._from(
        plain,
        fit=fit,
        poles=poles,
        rms_error=rms,
        worst_error=float(errors.max()),
        worst_omega=float(problem.omega[k]),
        worst_entry=(i, j),
        unconstrained_error=problem.distance(found.start),
        relative_error=relative_error,
        target_met=bool(is_met),
        dc_source=problem.dc_source,
        message=" ".join(sentences),
        history=tuple(monitor.history),
        _samples=(problem.omega, problem.values),
    )
    return result, warnings


def _small_entry(problem: FitProblem, errors: Array) -> list[str]:
    """A remark if the total error hides that one entry is far off for its size."""
    off, own = (np.linalg.norm(M, axis=0) for M in (errors, problem.values))
    shares = np.divide(off, own, out=np.zeros_like(own), where=own > HALF_DIGITS * own.max())
    i, j = map(int, np.unravel_index(shares.argmax(), shares.shape))
    is_hidden = shares[i, j] > max(GOOD, HIDDEN * frobenius(off) / nonzero(frobenius(own)))
    if not is_hidden or problem.norm.entries is not None:
        return []
    return [
        f"The small entry {problem.data.kind.entry_name(i, j)} is off by {shares[i, j]:.0%} of its own size. "
        'If it matters, pass entry_weights="relative".'
    ]


def _activity(problem: FitProblem, error: float, unit: Unit) -> str:
    """The cause, if the data themselves are so active that they account for this error; else nothing."""
    excess = least_misfit(problem.values, problem.data.kind)
    if frobenius(problem.norm.outline.weighted(excess)) < MAIN_SHARE * error:
        return ""
    lost, own = (np.linalg.norm(M, 2, axis=(1, 2)) for M in (excess, problem.values))
    # Near a zero of Y or Z, any small offset would be a large share of the sample itself.
    shares = lost / np.maximum(own, nonzero(np.median(own)))
    k = int(np.argmax(shares))
    where = unit.at(problem.omega[k])
    if problem.data.is_immittance:
        what = f"G + G* has the eigenvalue {-2 * lost[k]:.3g} {where}"
    else:
        what = f"their gain is {20 * np.log10(own[k]):.3g} dB {where}"
    if shares[k] > AMPLIFYING:
        return f"The data are those of an amplifier: {what}. No passive model can match them."
    return f"The data are slightly active: {what}. Check the calibration or the de-embedding."


def _cause(problem: FitProblem, found: Found, goal: Goal, interrupted: str) -> str:
    """Why passive data were missed: a limit that ended the growth, or what the residual shows."""
    chosen, last = found.chosen, found.last
    unconstrained = problem.distance(found.start)
    is_costly = unconstrained < MAIN_SHARE * found.solution.error
    if is_costly and found.solution.task.requirements.margin:
        return "The margin causes most of it. Pass a smaller one, or none."
    if cause := interrupted or found.solution.interrupted:
        return f"The search was cut short: {cause}."
    if goal.order is not None:
        return f"The order {goal.order} may be too low. Leave it out to have it chosen."
    if last.order >= goal.max_order:
        return f"It would need more poles than max_order={goal.max_order}."
    is_exhausted = last.order >= last.samples - 1 and not chosen.is_white
    if is_exhausted or (last.half_turns > last.samples / 4 and not last.is_white):
        return TOO_FEW
    if is_costly:
        return (
            f"It was {unconstrained / problem.size:.2g} before the fit was made passive, so the data are "
            "probably not causal, or their DC value is wrong. Check the de-embedding, or pass dc=False."
        )
    if chosen.is_white:
        return "What is left looks like noise, which more poles would only follow."
    return (
        "More poles do not help, so the data are probably not causal. Check the de-embedding and the joins "
        "of sweeps, or fit a narrower band."
    )
