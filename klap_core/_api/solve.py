"""From a prepared model to a verified passive one, with its error and lower bound."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._decomposition.parts import Decomposition
from .._errors import ModelError
from .._linalg.arrays import Array, largest, norm
from .._linalg.dynamics import fold
from .._linalg.tolerances import TRANSFORMED_TOL
from .._norms.metric import Floor, metric_of
from .._norms.regularisation import FLOOR_SHARE, gain_floor, is_blind, rounding_floor
from .._norms.weights import data_of, refits
from .._passivity.kinds import IMMITTANCE
from .._results.results import HistoryRecord
from .._solvers.auto import auto
from .._solvers.paper import Coordinates, paper
from .._solvers.problem import Forces, Grid, Problem, Step, tolerated_excess
from .options import Options
from .prepare import Prepared
from .progress import Progress
from .search import Search, Verified

# Where a weight is blind, an immittance may have this many times the peak of the model and the data. The
# optimiser overshoots a limit by a few per cent, so the result stays below ten times.
RUNAWAY = 9
# The first floor is sized for an error of this share of the model's norm. A heavy floor makes the problem
# easy, so that a good passive model is at hand early. The next is for an error at most this much smaller.
FIRST_ERROR = 3e-5
LIGHTER = 100
# A tighter tol than this is only pursued from a model that meets this one.
FIRST_TOL = 1e-3
# This many floors reach errors that are only rounding, or as large as the model.
MOST_FLOORS = 10


@dataclass(frozen=True)
class Solution:
    verified: Verified
    error: float = 0.0
    lower_bound: float = 0.0
    gap: float = 0.0
    floor: Floor | None = None
    gain_limit: float = np.inf
    interrupted: str = ""
    history: tuple[HistoryRecord, ...] = ()
    forces: Forces | None = None


def solve(
    prepared: Prepared, L0: Array | None, options: Options, deadline: float, progress: Progress
) -> Solution:
    parts = prepared.parts
    progress.show("checking")
    is_acceptable = _is_acceptable(prepared)
    # The rest of the model can make up for what a repair costs the fit, or for one that counts in the error.
    has_data = data_of(options["weight"]) is not None
    may_gain = refits(options["weight"]) or any(has_data or not repair.note for repair in prepared.repairs)
    if is_acceptable and not may_gain:
        return Solution(Verified(np.zeros_like(parts.output), parts, prepared.check))
    search = Search(parts, prepared.tighten, options, progress)
    if is_acceptable:
        search.best = np.zeros_like(parts.output)
    for problem in _problems(prepared, options, search):
        problem = replace(problem, deadline=deadline, needs_forces=refits(options["weight"]))
        if search.follow(problem, _steps(parts, problem, L0, options)):
            break
    verified = search.verified or search.nearest_passive()
    return Solution(
        verified,
        *search.measure(verified.change),
        problem.metric.floor,
        problem.gain_limit,
        search.interrupted,
        tuple(search.history),
        search.forces,
    )


def _is_acceptable(prepared: Prepared) -> bool:
    if prepared.dc and prepared.dc[1].any():
        return False
    return not prepared.check.plainly_violated and prepared.tighten.minima(prepared.check).passive


def _problems(prepared: Prepared, options: Options, search: Search) -> Iterator[Problem]:
    """The problem; under a blind weight with a series of floors, each sized by the error so far."""
    parts = prepared.parts
    basis = prepared.basis
    measure = prepared.norm
    if options["weight"] is None or not is_blind(measure, parts, basis):
        floor = rounding_floor(measure, parts, basis) if options["weight"] is None else None
        yield _with_floor(prepared, options, floor)
        return
    limit = _gain_limit(prepared, options)
    omega = parts.model.time.frequency(prepared.check.omega)
    size = np.hypot(measure.length(parts.output), norm(measure.exact.target))
    error = max(measure.residual, FIRST_ERROR * size)
    tol = max(options["tol"], FIRST_TOL)
    for _ in range(MOST_FLOORS):
        floor = gain_floor(measure, parts, basis, omega, limit, FLOOR_SHARE * tolerated_excess(error, tol))
        problem = _with_floor(prepared, options, floor)
        yield replace(problem, gain_limit=limit) if prepared.check.kind is IMMITTANCE else problem
        if search.is_floor_too_light:
            error = search.expected_error
            continue
        assert search.best is not None
        tol = options["tol"]
        # The error falls with the floor, by an amount that only the next problem will tell.
        error = max(measure.residual, measure(search.best) / 3, error / LIGHTER)


def _with_floor(prepared: Prepared, options: Options, floor: Floor | None) -> Problem:
    parts = prepared.parts
    basis = prepared.basis
    tighten = prepared.tighten
    metric = metric_of(prepared.norm, floor, prepared.dc, parts.output if prepared.is_symmetric else None)
    if prepared.dc:
        x, y = prepared.dc
        if norm(fold(metric.start, basis.copies) @ x - y) > TRANSFORMED_TOL * prepared.check.gain:
            raise ModelError(
                "The repairs changed the DC value, and no change of C restores it. Leave out preserve_dc."
            )
    held_at = None if not prepared.norm.held.any() else 1.0 if parts.model.discrete else np.inf
    return Problem(
        tighten(parts.changed(metric.start).system),
        tighten.factor * basis.continuous(np.eye(len(prepared.norm.F))),
        prepared.check.kind,
        metric,
        Grid(prepared.check.omega),
        prepared.norm.length(parts.output),
        options["tol"],
        bool(prepared.dc),
        held_at,
    )


def _steps(parts: Decomposition, problem: Problem, L0: Array | None, options: Options) -> Iterator[Step]:
    right = parts.stable.right
    L0 = None if L0 is None else (right.conj().T @ L0).real
    if options["method"] == "auto":
        return auto(problem, L0)
    if parts.model.is_complex:
        return paper(problem, L0, Coordinates(*[np.eye(right.shape[1])] * 2))
    return paper(problem, L0, Coordinates(right.T, parts.reader.T))


def _gain_limit(prepared: Prepared, options: Options) -> float:
    if prepared.check.kind is not IMMITTANCE:
        return 1.0
    data = data_of(options["weight"])
    check = prepared.check
    peak = max(check.gain, 0.0 if data is None else largest(data * prepared.parts.model.units))
    # The peaks are those of one entry, and with many ports the whole matrix may be larger than that allows.
    return max(RUNAWAY * peak, 2 * check.peak_norm)
