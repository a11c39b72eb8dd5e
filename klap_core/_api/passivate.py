"""`passivate`: validate, and find the nearest passive model with the poles held or free."""

from numpy.typing import ArrayLike
from typing_extensions import Unpack

from .._errors import warn
from .._linalg.threads import one_thread
from .._models.model import Form, validated
from .._models.pole_residue import PoleResidue
from .._results.results import PassivationResult
from .advice import advice
from .held import passivated
from .moving import require_fit, with_free_poles
from .options import Options, completed, takes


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
    given = validated(A, B, C, D, E, dt, options["max_order"])
    if options["move_poles"] or options["add_poles"]:
        outcome = with_free_poles(require_fit(A, options), given, options)
    else:
        outcome = passivated(given, dt, options)
    if isinstance(A, PoleResidue) and not outcome.interrupted:
        with one_thread():
            outcome.warnings.extend(advice(A, outcome, options))
    for warning in outcome.warnings:
        warn(warning)
    return outcome.result
