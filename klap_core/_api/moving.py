"""`passivate` with `move_poles` or `add_poles`: a descent over the poles, one convex problem at a time."""

from dataclasses import replace

import numpy as np

from .._decomposition.parts import Decomposition
from .._decomposition.split import split
from .._errors import ModelError, PassivationError
from .._fitting.gradient import Optimum, added, padded, parameters, refitted, stable_and_rest, with_parameters
from .._fitting.trust_region import TrustRegion
from .._linalg.arrays import Array, norm
from .._linalg.threads import one_thread
from .._models.model import Model, check_order
from .._models.pole_residue import PoleResidue
from .._models.polynomial import expanded
from .._norms.quadrature import Quadrature, Resolution
from .._norms.weights import Distance, data_of, rule_of
from .._results.results import HistoryRecord
from .._solvers.problem import Forces
from .entrywise import with_entry_weights
from .held import Outcome, passivated
from .options import Options
from .prepare import entry_matrix, prepare
from .progress import Progress, deadline_of, interruption, progress_bar, remaining
from .solve import solve

# Each set of poles is judged to this share, which leaves its gradient a few per cent off.
ROUGH_TOL = 3e-3
# The descent tries this many sets; the second number if there are at most so many states, where it is quick.
FEWEST_TRIALS = 12
MOST_TRIALS = 30
SMALL_ORDER = 200
# It ends sooner if this many in a row gain no more than their own tolerance.
PATIENCE = 5


def require_fit(fit: object, options: Options) -> PoleResidue:
    if not isinstance(fit, PoleResidue):
        raise ModelError(
            "move_poles and add_poles are for fits: pass a PoleResidue. "
            "To free the poles of a state-space model, use reduce_passive."
        )
    if options["method"] == "paper" or options["L0"] is not None:
        raise ModelError('The paper\'s algorithm holds the poles. Leave out method="paper" and L0.')
    check_order(fit.order + options["add_poles"] * len(fit.constant), options["max_order"])
    rule_of(options["weight"], Resolution(np.zeros(0, complex), False, 0.0, len(fit.constant)))
    return fit


def with_free_poles(fit: PoleResidue, given: Model, options: Options) -> Outcome:
    """The better of the plain result and the one for the best poles that were found."""
    deadline = deadline_of(options)
    with one_thread():
        options = with_entry_weights(given, options)
    held = passivated(given, 0, options)
    plain = held.result
    if held.interrupted or (not plain.error and data_of(options["weight"]) is None):
        return _with_same_poles(held)
    with one_thread(), progress_bar(options["progress"]) as progress:
        search = _PoleSearch(given, fit.updated(plain), list(plain.history), options, deadline, progress)
        search.run()
    found = search.best and passivated(search.best_model, 0, search.inner(options["tol"]))
    if not found or found.result.error >= search.plain_error:
        return _with_same_poles(held)
    new = found.result
    warnings = found.warnings + [repair.note for repair in search.repairs if repair.warns]
    scope = "The poles were changed. The bound is for these poles; better ones may exist."
    if search.interrupted:
        scope += f" Their search was cut short: {search.interrupted}."
        warnings.append(scope)
    last = HistoryRecord(len(search.history) + 1, "descent", new.error, new.lower_bound, True)
    notes = [repair.note for repair in search.repairs if repair.note]
    result = replace(
        new,
        feedthrough_change=plain.feedthrough_change,
        message=" ".join([new.message, scope, *notes]),
        # What is a bound for the given poles is none for others.
        history=(*(replace(record, lower_bound=0.0) for record in search.history), last),
        _given=expanded(padded(fit, options["add_poles"]).model(options["max_order"]))[:4],
    )
    return Outcome(result, warnings, search.interrupted, held.entries)


def _with_same_poles(held: Outcome) -> Outcome:
    message = f"{held.result.message} No pole was moved or added, since none was found that lowers the error."
    return replace(held, result=replace(held.result, message=message))


class _PoleSearch:
    def __init__(
        self,
        given: Model,
        plain: PoleResidue,
        history: list[HistoryRecord],
        options: Options,
        deadline: float,
        progress: Progress,
    ) -> None:
        self.options = options
        self.deadline = deadline
        self.progress = progress
        self.history = history
        self.interrupted = ""
        self.has_proportional = given.proportional is not None
        prepared = prepare(given, options)
        self.repairs = prepared.repairs
        self.distance = Distance(options["weight"], prepared.parts, prepared.norm.terms)
        self.plain, self.others = stable_and_rest(plain)
        self.plain_error = norm(self._residual(split(self._model(plain)))[1])
        self.best: Optimum | None = None
        self.best_model = given

    def _model(self, fit: PoleResidue) -> Model:
        """A coefficient of s that has become zero stays a term, so that it can grow again."""
        model = fit.model(self.options["max_order"])
        return replace(model, proportional=fit.proportional) if self.has_proportional else model

    def _residual(self, parts: Decomposition) -> tuple[Quadrature, Array]:
        return self.distance.residual(parts, entry_matrix(self.options))

    def inner(self, tol: float) -> Options:
        """The options of one convex problem."""
        return self.options | Options(
            weight=self.distance,
            tol=tol,
            maxiter=None,
            callback=None,
            progress=False,
            time_limit=remaining(self.deadline),
        )

    def run(self) -> None:
        current = self._optimum(self.plain.poles)
        spare = self.options["add_poles"]
        while current is not None and spare and not self.interrupted:
            pole = current.best_new_pole(may_be_pair=spare > 1)
            spare -= 1 + bool(pole.imag)
            self.best = None
            current = self._optimum(np.r_[current.fit.poles, pole])
        if spare or current is None:
            self.best = None
        else:
            self._descend(current, 0 if self.options["move_poles"] else len(self.plain.poles))

    def _descend(self, start: Optimum, held: int) -> None:
        """On the logarithm of the error, with the first few poles held."""
        poles = start.fit.poles
        x = parameters(poles)
        if not (len(poles) and start.error):
            return
        gradient, hessian = start.derivatives()
        region = TrustRegion(x, np.log(start.error), gradient, hessian, *start.bounds(held))
        values = [region.value]
        for _ in range(MOST_TRIALS if start.fit.order <= SMALL_ORDER else FEWEST_TRIALS):
            x, promised = region.proposal()
            has_stalled = len(values) > PATIENCE and values[-PATIENCE - 1] - values[-1] < ROUGH_TOL
            if self.interrupted or has_stalled or promised < ROUGH_TOL**2:
                break
            trial = self._optimum(with_parameters(poles, x))
            if trial is None:
                region.learn(x, np.inf, None)
            elif trial.error:
                region.learn(x, np.log(trial.error), trial.derivatives())
            values.append(region.value)

    def _optimum(self, poles: Array) -> Optimum | None:
        """The best passive fit with these poles; None if they admit none."""
        options = self.inner(max(ROUGH_TOL, self.options["tol"]))
        start = added(self.others, refitted(self.plain, poles))
        try:
            prepared = prepare(self._model(start), options)
            solution = solve(prepared, None, options, self.deadline, Progress())
        except (ModelError, PassivationError):
            return None
        parts = solution.verified.parts
        A, B, C, D, E = expanded(parts.model)
        fit, others = stable_and_rest(start._read_back((A, B, C, D), E))
        forces = solution.forces or Forces(np.zeros(0), np.zeros((0, *fit.constant.shape)))
        holds_D = bool(prepared.norm.held.any())
        found = Optimum(fit, *self._residual(parts), forces, holds_D, bool(prepared.dc))
        if self.best is None or found.error < self.best.error:
            self.best = found
            self.best_model = self._model(added(others, fit))
        record = HistoryRecord(len(self.history) + 1, "descent", found.error, 0.0, True)
        self.history.append(record)
        self.progress.show(f"poles, error {self.best.error:.5g}", steps=1)
        self.interrupted = interruption(record, self.options, self.deadline)
        return found
