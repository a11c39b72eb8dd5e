"""The nearest passive model with the poles held: prepare, solve, confirm, and give the result."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._linalg.arrays import Array, as_dense, hermitian
from .._linalg.memory import require_memory
from .._linalg.threads import one_thread
from .._models.model import Model
from .._models.polynomial import expanded, expanded_storage
from .._norms.weights import refits, require_ports, samples_of
from .._passivity.kinds import kind_named
from .._passivity.storage import storage
from .._passivity.structure import structure_of, symmetrised
from .._results.results import PassivationResult
from .confirm import confirm
from .entrywise import entry_errors, in_even_units, own_norm, with_entry_weights
from .messages import BY_STRUCTURE, account, relative
from .options import Options
from .prepare import entry_matrix, prepare, starting_factor
from .progress import deadline_of, progress_bar
from .solve import solve


@dataclass(frozen=True)
class Outcome:
    result: PassivationResult
    warnings: list[str]
    interrupted: str = ""
    entries: Array | None = None  # `entry_weights`, as numbers


def passivated(given: Model, dt: float, options: Options) -> Outcome:
    deadline = deadline_of(options)
    require_ports(options["weight"], len(given.D))
    L0 = starting_factor(given, options)
    require_memory(0, len(given.D), samples_of(options["weight"]))

    with one_thread(), progress_bar(options["progress"]) as progress:
        model = symmetrised(given)
        if not (options["margin"] or refits(options["weight"])) and (
            structure := structure_of(model, kind_named(options["kind"]))
        ):
            return Outcome(_unchanged(given, model, hermitian(structure.E), dt, options), [])
        model = model.dense(options["max_order"])
        options = with_entry_weights(model, options)
        model = in_even_units(model, options)
        prepared = prepare(model, options)
        solution = solve(prepared, L0, options, deadline, progress)
        errors = entry_errors(prepared, solution, options)
        confirm(model, prepared, solution, errors, options)
        progress.show("storage function")
        X, defect = storage(solution.verified.check)
        X = solution.verified.parts.storage(X)

    message, warnings = account(solution, prepared, defect, options)
    if prepared.norm.rows is None and not solution.interrupted:
        warnings += errors.warning()
    passive = solution.verified.parts.model.in_callers_units()
    result = PassivationResult(
        *expanded(passive),
        dt=dt,
        kind=options["kind"],
        X=expanded_storage(passive, X),
        error=solution.error,
        relative_error=relative(solution.error, own_norm(prepared, options)),
        lower_bound=solution.lower_bound,
        gap=solution.gap,
        converged=solution.gap <= options["tol"],
        floored=solution.floor is not None,
        feedthrough_change=prepared.feedthrough_change,
        message=message,
        history=solution.history,
        entry_errors=errors.relative,
        _given=expanded(given.dense(options["max_order"]))[:4],
        _unit=options["unit"],
    )
    return Outcome(result, warnings, solution.interrupted, entry_matrix(options))


def _unchanged(given: Model, passive: Model, X: Any, dt: float, options: Options) -> PassivationResult:
    """The result for a model whose structure shows that it is passive. Only a large one stays sparse."""
    factors = passive.factors
    if given.order <= options["max_order"]:
        given = given.dense(given.order)
        passive = passive.dense(given.order)
        X = as_dense(X)
    return PassivationResult(
        *expanded(passive),
        dt=dt,
        kind=options["kind"],
        X=expanded_storage(passive, X),
        error=0.0,
        relative_error=0.0,
        lower_bound=0.0,
        gap=0.0,
        converged=True,
        floored=False,
        feedthrough_change=0.0,
        message=BY_STRUCTURE,
        history=(),
        entry_errors=np.zeros(given.D.shape),
        _given=expanded(given)[:4],
        _unit=options["unit"],
        _factors=factors,
    )
