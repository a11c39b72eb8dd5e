"""`check_passivity` and `passivity_indices`."""

from collections.abc import Callable
from functools import partial
from typing import Any

from numpy.typing import ArrayLike
from typing_extensions import Unpack

from .._decomposition.parts import Decomposition
from .._linalg.memory import guarded
from .._linalg.threads import one_thread
from .._linalg.tolerances import DEFAULT_TOL
from .._models.model import Form, Model, model_of, validated
from .._norms.weights import Samples
from .._passivity.check import EVERYWHERE
from .._passivity.indices import PassivityIndices, indices_of, without_any
from .._passivity.kinds import IMMITTANCE, KINDS
from .._passivity.repairs import faults
from .._passivity.structure import structure_of
from .._results.findings import checked_parts, findings, findings_in_data
from .._results.report import PassivityReport, by_structure
from .._units import RADIANS, UNITS
from .options import CheckOptions, IndexOptions, completed, takes


@takes(CheckOptions)
def check_passivity(
    A: ArrayLike | Form | Samples,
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
        A `PoleResidue` or a `PortHamiltonian` stands in place of all five. So do `Samples` with values,
        which are judged alone, by default to a `tol` of 1e-9.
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
    if not isinstance(A, Samples):
        return check_and_indices((A, B, C, D, E), dt=dt, **options)[0]
    options = completed(CheckOptions, options)
    if any(M is not None for M in (B, C, D, E)):
        raise TypeError("Samples are checked alone: leave out B, C, D and E.")
    kind, unit, band = KINDS[options["kind"]], UNITS[options["unit"]], options["band"]
    found = findings_in_data(A, kind, options["tol"], EVERYWHERE if band is None else band, unit)
    return PassivityReport(**found, kind=kind.name, _unit=unit.name)


def check_and_indices(
    model: tuple[Any, ...], *, dt: float = 0, **options: Unpack[CheckOptions]
) -> tuple[PassivityReport, Callable[[], PassivityIndices]]:
    """`check_passivity` for a tuple of its arguments, and a function that gives `passivity_indices`.

    The two share one decomposition of the model.
    """
    options = completed(CheckOptions, options)
    kind, unit, band = KINDS[options["kind"]], UNITS[options["unit"]], options["band"]
    tol = DEFAULT_TOL if options["tol"] is None else options["tol"]
    given, max_order = model_of(model, dt, options["max_order"]), options["max_order"]
    with one_thread(), guarded():
        if structure_of(given, kind) is not None:
            return by_structure(given, kind.name, max_order, unit, band), partial(
                _indices, given, max_order, band
            )
        parts = checked_parts(given.decomposable(max_order))
        report = PassivityReport(
            **findings(parts, kind, tol, unit, band=band), kind=kind.name, _unit=unit.name
        )
    return report, partial(_indices, given, max_order, band, None if given.is_fit else parts)


@takes(IndexOptions)
def passivity_indices(
    A: ArrayLike | Form,
    B: ArrayLike | None = None,
    C: ArrayLike | None = None,
    D: ArrayLike | None = None,
    E: ArrayLike | None = None,
    *,
    dt: float = 0,
    **options: Unpack[IndexOptions],
) -> PassivityIndices:
    """Tell by how much ``E x' = A x + B u, y = C x + D u`` is passive, or falls short, as an immittance.

    Parameters
    ----------
    A, B, C, D, E : array_like or sparse matrix
        The model. D defaults to zero and E to the identity.
        A `PoleResidue` or a `PortHamiltonian` stands in place of all five.
    dt : float or True
        0 for continuous time; else the sample time, or True if it is unknown.

    Returns
    -------
    PassivityIndices
        They are infinite for a model that is unstable, or whose lossless terms are not passive.

    Examples
    --------
    >>> indices = passivity_indices(-1, 1, 2, 1)
    >>> round(indices.input, 6), round(indices.output, 6), indices.output_omega
    (1.0, 0.333333, 0.0)
    """
    options = completed(IndexOptions, options)
    return _indices(validated(A, B, C, D, E, dt, options["max_order"]), options["max_order"], options["band"])


def _indices(
    model: Model, max_order: int, band: tuple[float, float] | None, parts: Decomposition | None = None
) -> PassivityIndices:
    warped = model.time.warped_band(band)
    with one_thread():
        parts = parts or checked_parts(model.dense(max_order))
        if found := faults(parts, IMMITTANCE, RADIANS):
            return without_any(found[0].terms[0].frequency)
        return indices_of(parts, warped)
