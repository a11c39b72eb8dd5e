"""`check_passivity` and `passivity_indices`."""

from numpy.typing import ArrayLike
from typing_extensions import Unpack

from .._linalg.threads import one_thread
from .._linalg.tolerances import DEFAULT_TOL
from .._models.model import Form, validated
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
    options = completed(CheckOptions, options)
    kind = KINDS[options["kind"]]
    unit = UNITS[options["unit"]]
    band = options["band"]
    if isinstance(A, Samples):
        if any(M is not None for M in (B, C, D, E)):
            raise TypeError("Samples are checked alone: leave out B, C, D and E.")
        found = findings_in_data(A, kind, options["tol"], EVERYWHERE if band is None else band, unit)
        return PassivityReport(**found, kind=kind.name, _unit=unit.name)
    tol = DEFAULT_TOL if options["tol"] is None else options["tol"]
    model = validated(A, B, C, D, E, dt, options["max_order"])
    with one_thread():
        if structure_of(model, kind) is not None:
            return by_structure(model, kind.name, options["max_order"], unit, band)
        found = findings(checked_parts(model.decomposable(options["max_order"])), kind, tol, unit, band=band)
    return PassivityReport(**found, kind=kind.name, _unit=unit.name)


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
    model = validated(A, B, C, D, E, dt, options["max_order"]).dense(options["max_order"])
    band = model.time.warped_band(options["band"])
    with one_thread():
        parts = checked_parts(model)
        if found := faults(parts, IMMITTANCE, RADIANS):
            return without_any(found[0].terms[0].frequency)
        return indices_of(parts, band)
