"""What is said of a fit to data: its error first, and the likely cause if that is too large."""

import numpy as np

from .._enforcement.result import result_of
from .._linalg.arrays import Array, frobenius, nonzero
from .._linalg.tolerances import HALF_DIGITS
from .._passivity.kinds import IMMITTANCE
from .._results.findings import least_misfit
from .._results.fit_result import FitResult
from .._results.results import Account
from .._units import Unit, counted
from .linear import EXACT
from .problem import FASTEST_POLE, FitProblem
from .selection import GOOD, Found, Selection

# Without a target, a fit of S is also good at this RMS error.
GOOD_RMS = 1e-3
# The error between the samples is far above that at them if it is this many times as large.
FAR_ABOVE = 3
# Without a target, that matters only past this relative error.
NOTABLE_ERROR = 3e-5
# Data are those of an amplifier if they would have to lose this fraction of a usual sample to be passive.
AMPLIFYING = 0.2
# One cause, or one port, is named if it accounts for this fraction of the error.
MAIN_FRACTION = 0.5
# A residual is white if its neighbouring samples are correlated by less than this.
WHITE = 0.5
# An entry is named if its relative error is this many times that of the whole.
HIDDEN = 10
DC_SENTENCES = {
    "sample": "The DC value is the passive one nearest to the sample at 0 Hz",
    "given": "The DC value is the one that was given",
    "extrapolated": "The DC value is extrapolated from the first samples",
    "free": "The DC value is not tied to any data, so do not rely on it",
}


def fit_result(selection: Selection, found: Found) -> tuple[FitResult, list[str]]:
    """The result and its warnings. The last check gives its `entry_errors`."""
    problem, goal, solution = selection.problem, selection.goal, found.solution
    kind, unit, omega = problem.data.kind, selection.requirements.unit, problem.given.omega
    plain, _ = result_of(solution, method := selection.method, 0)
    fit = found.start.updated(plain)
    residual = fit.at(problem.omega) - problem.values
    errors = np.abs(residual)
    k, i, j = map(int, np.unravel_index(errors.argmax(), errors.shape))
    rms = frobenius(errors) / errors.size**0.5
    is_met = found.error <= (goal.target or GOOD)
    is_met |= goal.target is None and kind is not IMMITTANCE and rms <= GOOD_RMS

    account = Account()
    account.say(
        f"The RMS error for each entry is {rms:.3g}, and the worst error is {errors.max():.3g}, "
        f"in {kind.entry_name(i, j)} {unit.at(omega[k])}."
    )
    for sentence in _undriven_ports(problem):
        account.say(sentence, warns=True)
    if not is_met:
        weighted = problem.norm.outline.weighted(residual)
        account.say(
            f"The fit misses its target: its relative error is {found.error:.2g}, against "
            f"{goal.target or GOOD:g}. {_cause(selection, found, weighted)}{_worst_port(weighted)}",
            warns=True,
        )
    elif goal.order is not None and found.poles < goal.order:
        account.say(
            f"It has fewer poles than order={goal.order}, since the search was cut short: "
            f"{selection.monitor.interrupted}.",
            warns=True,
        )
    between = (
        f"Its relative error is {found.error:.2g} at the samples, "
        f"and is expected to be {found.reported:.2g} between them."
    )
    if found.reported > max(FAR_ABOVE * found.error, goal.target or NOTABLE_ERROR, EXACT):
        way = "Sample in finer steps" + ("." if goal.order is None else ", or lower the order.")
        account.say(f"The fit may be far worse between the samples than at them. {between} {way}", warns=True)
    else:
        account.say(between)
    has_margin = selection.requirements.margin and problem.dc_source != "free"
    account.sentences += [
        *_small_entry(problem, errors),
        f"The fit is to {len(omega)} samples from {unit.between(omega.min(), omega.max())}.",
        f"The model has {counted(found.poles, 'pole')}, "
        f"and is {'reciprocal and ' if fit.reciprocal else ''}verified passive.",
        DC_SENTENCES[problem.dc_source] + (", or the nearest with the margin." if has_margin else "."),
    ]
    if solution.lower_bound and plain.converged:
        account.say(
            f"The error is proven within {100 * method.tol:g}% of the best such fit with these poles"
            + ("" if problem.dc_source == "free" else " and this DC value")
            + (", among those whose terms cancel no more than its own." if plain.floored else ".")
        )
    result = FitResult._from(
        plain,
        fit=fit,
        poles=found.poles,
        rms_error=rms,
        worst_error=float(errors.max()),
        worst_omega=float(omega[k]),
        worst_entry=(i, j),
        unconstrained_error=problem.distance(found.start),
        relative_error=found.error,
        expected_error=found.reported,
        target_met=bool(is_met),
        dc_source=problem.dc_source,
        message=account.message,
        history=tuple(selection.monitor.history),
        _samples=(omega, problem.values),
    )
    return result, account.warnings


def _undriven_ports(problem: FitProblem) -> list[str]:
    """An analyser that drives only some ports saves zeros in the columns of the others."""
    sizes = np.abs(problem.values).max(axis=0)
    if problem.data.is_immittance:  # converted from S, such a port is a constant resistance
        np.fill_diagonal(sizes, np.abs(problem.values - problem.values[0]).max(axis=0).diagonal())
    is_zero = sizes <= HALF_DIGITS * sizes.max()
    # A port of an immittance may be open or shorted, and a port of S matched, if nothing reaches it either.
    ports = np.flatnonzero(is_zero.all(axis=0) & ~is_zero.all(axis=1)) + 1
    if not len(ports):
        return []
    return [
        f"The data have no response to {' or '.join(f'port {port}' for port in ports)}, as if nothing had "
        "driven it, so the model passes nothing from there. Unless the part is an isolator, measure it in "
        "that direction too. If it is symmetric, copy the measured entries to the missing ones."
    ]


def _worst_port(weighted: Array) -> str:
    """A remark if leaving out one port, and no other, would remove most of this weighted residual."""
    squares = np.sum(np.abs(weighted) ** 2, axis=0)
    without = np.sqrt(np.abs(squares.sum() - squares.sum(axis=0) - squares.sum(axis=1) + squares.diagonal()))
    if len(without) < 2 or without.min() >= MAIN_FRACTION * np.sort(without)[1]:
        return ""
    port = without.argmin() + 1
    return f" Most of the error is at port {port}: check its calibration, or leave it out."


def _small_entry(problem: FitProblem, errors: Array) -> list[str]:
    """A remark if the total error hides that one entry is far off for its size."""
    off, own = (np.linalg.norm(M, axis=0) for M in (errors, problem.values))
    fractions = np.divide(off, own, out=np.zeros_like(own), where=own > HALF_DIGITS * own.max())
    i, j = map(int, np.unravel_index(fractions.argmax(), fractions.shape))
    is_hidden = fractions[i, j] > max(GOOD, HIDDEN * frobenius(off) / nonzero(frobenius(own)))
    if not is_hidden or problem.norm.entries is not None:
        return []
    name = problem.data.kind.entry_name(i, j)
    return [
        f"The small entry {name} is off by {fractions[i, j]:.0%} of its own size. "
        'If it matters, pass entry_weights="relative".'
    ]


def _activity(problem: FitProblem, error: float, unit: Unit) -> str:
    """The cause, if the data themselves are so active that they force this error; else nothing."""
    excess = least_misfit(problem.values, problem.data.kind)
    if frobenius(problem.norm.outline.weighted(excess)) < error:
        return ""
    lost, own = (np.linalg.norm(M, 2, axis=(1, 2)) for M in (excess, problem.values))
    # Near a zero of Y or Z, any small offset would be a large fraction of the sample itself.
    fractions = lost / np.maximum(own, nonzero(np.median(own)))
    k = int(np.argmax(fractions))
    where = unit.at(problem.given.omega[k])
    if problem.data.is_immittance:
        what = f"G + G* has the eigenvalue {-2 * lost[k]:.3g} {where}"
    else:
        what = f"their gain is {20 * np.log10(own[k]):.3g} dB {where}"
    if fractions[k] > AMPLIFYING:
        return f"The data are those of an amplifier: {what}. No passive model can match them."
    return f"The data are slightly active: {what}. Check the calibration or the de-embedding."


def _cause(selection: Selection, found: Found, weighted: Array) -> str:
    """Why the target was missed: the data's activity, a limit on the search, or what the residual shows."""
    problem, goal, tried = selection.problem, selection.goal, selection.candidates[-1].tried
    correlation, turn = _neighbours(weighted[np.argsort(problem.omega)])
    is_white = correlation < WHITE
    # Noise makes some samples of any nearly lossless network active.
    unit = selection.requirements.unit
    if not is_white and (cause := _activity(problem, MAIN_FRACTION * found.solution.error, unit)):
        return cause
    unconstrained = problem.distance(found.start) / problem.size
    is_costly = unconstrained < MAIN_FRACTION * found.error
    if is_costly and selection.requirements.margin:
        return "The margin causes most of it. Pass a smaller one, or none."
    if cause := selection.monitor.interrupted or found.solution.interrupted:
        return f"The search was cut short: {cause}."
    if found.error * FASTEST_POLE < 1:
        return "That is about the least error that rounding leaves. Pass a larger target_error."
    if goal.order is not None:
        return f"The order {goal.order} may be too low. Leave it out to have it chosen."
    if tried >= goal.max_order and not is_white:
        return f"It would need more poles than max_order={goal.max_order}."
    if is_white:
        return (
            "What is left changes at random from one sample to the next, so more poles would be wrong "
            "between the samples. It is noise, or detail that needs finer steps."
        )
    if turn > np.pi / 2 or tried >= len(problem.data.omega) - 1:
        return "There are too few samples for the delay of the network. Sample it in finer steps."
    known = ["feedthrough"] * selection.requirements.keeps_D + ["DC value"] * (problem.dc_source != "free")
    doubt = f", or the {' or the '.join(known)} is wrong" if known else ""
    way = ", or pass dc=False." if problem.dc_source != "free" else ", or fit a narrower band."
    sign = f"It was {unconstrained:.2g} before passivation" if is_costly else "More poles help little"
    active = _activity(problem, (goal.target or GOOD) * problem.size, unit)
    return f"{sign}, so the data are probably not causal{doubt}. Check the de-embedding{way} {active}".strip()


def _neighbours(residual: Array) -> tuple[float, float]:
    """The correlation of neighbouring samples, and the angle between them, as means over the entries."""
    each = np.sum(residual[1:] * residual[:-1].conj(), axis=0) / nonzero(frobenius(residual) ** 2)
    sizes = np.abs(each)
    return float(sizes.sum()), float(np.sum(sizes * np.abs(np.angle(each))) / nonzero(sizes.sum()))
