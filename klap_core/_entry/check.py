"""`check_passivity`."""

from numpy.typing import ArrayLike
from typing_extensions import Unpack

from .._equations.threads import one_thread
from .._equations.tolerances import DEFAULT_TOL
from .._forms.state_space import Form
from .._forms.structure import structure_of
from .._forms.validation import validated
from .._passivity.kinds import kind_named
from .._results.findings import checked_parts, findings
from .._results.report import PassivityReport, by_structure
from .._units import UNITS
from .options import CheckOptions, completed
from .signatures import takes


@takes(CheckOptions)
def check_passivity(
    A: ArrayLike | Form,
    B: ArrayLike | None = None,
    C: ArrayLike | None = None,
    D: ArrayLike | None = None,
    E: ArrayLike | None = None,
    *,
    dt: float = 0,
    **options: Unpack[CheckOptions],
) -> PassivityReport:
    """Tell whether ``E x' = A x + B u, y = C x + D u`` is passive, at all frequencies from DC to infinity.

    Parameters
    ----------
    A, B, C, D, E : array_like or sparse matrix
        The model. D defaults to zero and E to the identity.
        A `PoleResidue` or a `PortHamiltonian` stands in place of all five.
    dt : float or True
        0 for continuous time; else the sample time, or True if it is unknown.

    Returns
    -------
    PassivityReport
        True if the model is passive. An unstable model gets a verdict, not an exception.

    Examples
    --------
    >>> report = check_passivity([[-1, 4], [-2, -1]], [1, 2], [1, 0], 0.125)
    >>> report.passive, report.bands.round(3).tolist()
    (False, [[3.568, 7.568]])
    """
    options = completed(CheckOptions, options)
    kind = kind_named(options["kind"])
    unit = UNITS[options["unit"]]
    tol = DEFAULT_TOL if options["tol"] is None else options["tol"]
    model = validated(A, B, C, D, E, dt, options["max_order"])
    with one_thread():
        if structure_of(model, kind) is not None:
            return by_structure(model, kind.name, options["max_order"], unit)
        parts = checked_parts(model.dense(options["max_order"]))
        return PassivityReport(**findings(parts, kind, tol, unit), kind=kind.name, _unit=unit.name)
