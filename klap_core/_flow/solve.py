"""From a prepared model to a verified passive one, with its error and lower bound."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._equations.arrays import Array, largest, norm
from .._errors import ModelError
from .._interface.options import Settings
from .._interface.result import HistoryRecord
from .._interface.weights import Samples
from .._normal.model import Model, as_array
from .._normal.parts import Parts
from .._passivity.kinds import IMMITTANCE
from .._solver.auto import auto
from .._solver.metric import metric_of
from .._solver.paper import Coordinates, paper
from .._solver.problem import Problem, Report
from .floors import H2_SHARES, floor_under
from .prepare import Prepared
from .progress import Progress
from .search import Search, Verified

# Outside a weight's range the gain has run away if it exceeds the model's own peak by this factor.
RUNAWAY = 10
# The DC value counts as kept if it is met to this share of the peak gain.
DC_TOL = 1e-9

# Takes [C D] in the caller's coordinates to that of the model (G + Gᵀ)/2, which has the same A and B.
Symmetriser = Callable[[Array], Array]


@dataclass(frozen=True)
class Solution:
    verified: Verified
    error: float = 0.0
    lower_bound: float = 0.0
    gap: float = 0.0
    h2_share: float | None = None  # of the floor; None if there was none
    interrupted: str = ""
    history: tuple[HistoryRecord, ...] = ()


def solve(
    prepared: Prepared, settings: Settings, symmetriser: Symmetriser | None, progress: Progress
) -> Solution:
    parts, examination = prepared.parts, prepared.examination
    progress.show("checking")
    if _needs_no_change(prepared, settings):
        return Solution(Verified(np.zeros_like(parts.output), parts, examination))

    history: list[HistoryRecord] = []
    for share in H2_SHARES if settings.weight else (0.0,):
        problem = _problem(prepared, settings, share)
        symmetrise = partial(_symmetrised, parts, symmetriser)
        search = Search(parts, problem, prepared.tighten, settings, symmetrise, progress, history)
        verified = search.run(partial(_optimise, parts, problem, settings))
        floored = problem.metric.floor is not None
        if (
            search.interrupted
            or not floored
            or verified.examination.peak <= RUNAWAY * _peak(prepared, settings)
        ):
            break
    return Solution(
        verified,
        *search.measure(verified.change),
        share if floored else None,
        search.interrupted,
        tuple(history),
    )


def starting_factor(model: Model, settings: Settings) -> Array | None:
    """L0 as an n × m array, once it is clear that the paper's parameterisation applies where it is used."""
    if settings.method == "auto" and settings.L0 is None:
        return None
    asked = {
        "the scattering kind": settings.kind is not IMMITTANCE,
        "discrete time": model.discrete,
        "preserve_dc": settings.preserve_dc,
    }
    for name in (name for name, given in asked.items() if given):
        what = 'method="paper"' if settings.method == "paper" else "L0"
        raise ModelError(f"The paper's algorithm does not cover {name}. Leave out {what}.")
    if settings.L0 is None:
        return None
    L0 = as_array("L0", settings.L0)
    if L0.shape != model.B.shape and not (L0.ndim < 2 and L0.size == model.B.size and 1 in model.B.shape):
        raise ModelError(f"L0 must have the shape of B, {model.B.shape}, but has shape {L0.shape}.")
    return L0.reshape(model.B.shape)


def _needs_no_change(prepared: Prepared, settings: Settings) -> bool:
    if _data(settings) is not None and prepared.repairs:
        return False  # the rest of the model can make up for what the repairs cost the fit
    return not (prepared.dc and prepared.dc[1].any()) and prepared.tighten.dips(prepared.examination).passive


def _problem(prepared: Prepared, settings: Settings, share: float) -> Problem:
    parts, tighten = prepared.parts, prepared.tighten
    metric = metric_of(prepared.norm, floor_under(prepared.norm, parts, share), prepared.dc)
    if (
        prepared.dc
        and norm(metric.start @ prepared.dc[0] - prepared.dc[1]) > DC_TOL * prepared.examination.gain
    ):
        raise ModelError(
            "The repairs changed the DC value, and no change of C restores it. Leave out preserve_dc."
        )
    system = tighten(parts.changed(metric.start).system)
    K = tighten.factor * parts.continuous(metric.K)
    omega, size = prepared.examination.omega, metric.length(parts.output)
    return Problem(system, K, settings.kind, metric, omega, size, settings.tol, bool(prepared.dc))


def _optimise(parts: Parts, problem: Problem, settings: Settings, report: Report) -> None:
    right, L0 = parts.stable.right, starting_factor(parts.model, settings)
    L0 = None if L0 is None else (right.conj().T @ L0).real
    if settings.method == "auto":
        auto(problem, L0, report)
    elif parts.model.is_complex:
        paper(problem, L0, Coordinates(*[np.eye(right.shape[1])] * 2), report)
    else:
        paper(problem, L0, Coordinates(right.T, parts.reader.T), report)


def _data(settings: Settings) -> Array | None:
    return settings.weight.values if isinstance(settings.weight, Samples) else None


def _peak(prepared: Prepared, settings: Settings) -> float:
    data = _data(settings)
    return max(prepared.examination.gain, prepared.examination.peak, 0.0 if data is None else largest(data))


def _symmetrised(parts: Parts, symmetriser: Symmetriser | None, change: Array) -> Array:
    if symmetriser is None:
        return change
    n, m = parts.dynamics.B.shape
    given = np.hstack([parts.model.C, parts.model.D])
    output = symmetriser(given + np.hstack([change[:, :n] @ parts.reader, change[:, n:]])) - given
    return np.hstack([output[:, :-m] @ parts.stable.right, output[:, -m:]])
