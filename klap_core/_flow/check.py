"""`check_passivity`."""

from numpy.typing import ArrayLike

from .._equations.threads import one_thread
from .._interface.options import KindName, require_share
from .._interface.report import PassivityReport, by_structure
from .._normal.model import DEFAULT_MAX_ORDER, Form, Model, validated
from .._normal.structure import structure_of
from .._normal.survey import survey
from .._passivity.kinds import kind_named
from .._passivity.verdict import DEFAULT_TOL
from .._units import RADIANS, Unit


def check_passivity(
    A: ArrayLike | Form,
    B: ArrayLike | None = None,
    C: ArrayLike | None = None,
    D: ArrayLike | None = None,
    E: ArrayLike | None = None,
    *,
    dt: float = 0,
    kind: KindName = "immittance",
    tol: float | None = None,
    max_order: int = DEFAULT_MAX_ORDER,
) -> PassivityReport:
    """Tell whether ``E x' = A x + B u, y = C x + D u`` is passive, at all frequencies from DC to infinity.

    Parameters
    ----------
    A, B, C, D, E : array_like or sparse matrix
        The model. D defaults to zero and E to the identity. A `PoleResidue` stands in place of all five.
    dt : float or True
        0 for continuous time; else the sample time, or True if it is unknown.
    kind : {"immittance", "scattering"}
        Passive means ``G + G* ≥ 0`` (Y or Z), or ``‖G‖ ≤ 1`` (S).
    tol : float, optional
        A dip of at most `tol` times the peak gain (for scattering, of `tol`) counts as touching the
        boundary, which is passive. So does one that rounding the matrices' entries can cause, up to 1e-7.
        The default is 1e-12.
    max_order : int
        Refuse a model with more states than this, unless it is sparse and passive by its structure.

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
    return check_model(validated(A, B, C, D, E, dt, max_order), kind, tol, max_order, RADIANS)


def check_model(model: Model, kind: str, tol: float | None, max_order: int, unit: Unit) -> PassivityReport:
    tol = DEFAULT_TOL if tol is None else tol
    require_share("tol", tol, allow_zero=True)
    with one_thread():
        if structure_of(model, kind_named(kind)) is not None:
            return by_structure(model, kind, max_order, unit)
        found = survey(model.dense(max_order), kind_named(kind), tol, unit)
    return PassivityReport(
        found.passive,
        found.reason,
        found.bands,
        found.worst,
        found.worst_omega,
        kind,
        _curve=found.curve,
        _unit=unit.name,
    )
