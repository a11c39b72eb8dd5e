"""`passivate`: validate, prepare, solve, confirm, and give the result."""

from typing import Any

from numpy.typing import ArrayLike
from typing_extensions import Unpack

from .._equations.arrays import as_dense, hermitian
from .._equations.memory import require_memory
from .._equations.threads import one_thread
from .._errors import warn
from .._forms.polynomial import expanded, expanded_storage, symmetrised
from .._forms.state_space import Form, Model
from .._forms.structure import structure_of
from .._forms.validation import validated
from .._norms.weight import samples_of
from .._passivity.kinds import kind_named
from .._passivity.storage import storage
from .._results.result import PassivationResult
from .confirm import confirm
from .messages import BY_STRUCTURE, account, relative
from .options import Options, completed
from .prepare import prepare, starting_factor
from .progress import deadline_of, progress_bar
from .signatures import takes
from .solve import solve


@takes(Options)
def passivate(
    A: ArrayLike | Form,
    B: ArrayLike | None = None,
    C: ArrayLike | None = None,
    D: ArrayLike | None = None,
    E: ArrayLike | None = None,
    *,
    dt: float = 0,
    **options: Unpack[Options],
) -> PassivationResult:
    """Find the passive model nearest to ``E x' = A x + B u, y = C x + D u``, by changing C.

    A passive model comes back unchanged. The inputs are never modified.

    Parameters
    ----------
    A, B, C, D, E : array_like or sparse matrix
        The model. D defaults to zero and E to the identity.
        A `PoleResidue` or a `PortHamiltonian` stands in place of all five.
    dt : float or True
        0 for continuous time; else the sample time, or True if it is unknown.

    Returns
    -------
    PassivationResult
        The model, verified passive, with its storage function, its error and a lower bound on the error.

    Raises
    ------
    ModelError
        A ValueError, if the model cannot be used as it is. The message names the cause and the way out.
    PassivationError
        If no model could be verified passive.

    Warns
    -----
    PassivationWarning
        If the model needed a repair that the error does not count, or is not proven to be the nearest.

    Examples
    --------
    >>> result = passivate([[-1, 4], [-2, -1]], [1, 2], [1, 0], 0.125)
    >>> round(result.error, 3), result.converged
    (0.357, True)
    """
    options = completed(Options, options)
    result, warnings = passivated(validated(A, B, C, D, E, dt, options["max_order"]), dt, options)
    for warning in warnings:
        warn(warning)
    return result


def passivated(given: Model, dt: float, options: Options) -> tuple[PassivationResult, list[str]]:
    """The result, and the warnings that go with it."""
    deadline = deadline_of(options)
    L0 = starting_factor(given, options)
    require_memory(0, len(given.D), samples_of(options["weight"]))

    with one_thread(), progress_bar(options["progress"]) as progress:
        model = symmetrised(given)
        if not options["margin"] and (structure := structure_of(model, kind_named(options["kind"]))):
            return _unchanged(given, model, hermitian(structure.E), dt, options), []
        model = model.dense(options["max_order"])
        prepared = prepare(model, options)
        solution = solve(prepared, L0, options, deadline, progress)
        confirm(model, prepared, solution, options)
        progress.show("storage function")
        X, defect = storage(solution.verified.check)
        X = solution.verified.parts.storage(X)

    message, warnings = account(solution, prepared.repairs, defect, options)
    passive = solution.verified.parts.model
    result = PassivationResult(
        *expanded(passive),
        dt=dt,
        kind=options["kind"],
        X=expanded_storage(passive, X),
        error=solution.error,
        relative_error=relative(solution.error, prepared.norm.length(prepared.parts.output)),
        lower_bound=solution.lower_bound,
        gap=solution.gap,
        converged=solution.gap <= options["tol"],
        floored=solution.floor is not None,
        feedthrough_change=prepared.feedthrough_change,
        message=message,
        history=solution.history,
        _given=expanded(given.dense(options["max_order"]))[:4],
        _unit=options["unit"],
    )
    return result, warnings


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
        _given=expanded(given)[:4],
        _unit=options["unit"],
        _factors=factors,
    )
