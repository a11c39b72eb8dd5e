"""`passivate` and `check_passivity` for scikit-rf's vector fits."""

from typing import Any, Literal, overload

from typing_extensions import Unpack

import klap_core
from klap_core import PassivationResult, PassivityReport, Samples
from klap_core.adapters import CheckOptions, Options, takes

from ._convert import PARAMETER_TYPES, like, pole_residue
from ._warnings import warn_of_active_data, warn_of_hertz


@overload
def passivate(
    fit: Any, parameter_type: str = "s", *, full_output: Literal[False] = False, **options: Unpack[Options]
) -> Any: ...
@overload
def passivate(
    fit: Any, parameter_type: str = "s", *, full_output: Literal[True], **options: Unpack[Options]
) -> tuple[Any, PassivationResult]: ...
@takes(Options, without=("kind",), unit="Hz")
def passivate(
    fit: Any, parameter_type: str = "s", *, full_output: bool = False, **options: Unpack[Options]
) -> Any:
    """Return the passive fit that has the least RMS error against the network's data.

    The residues and the constant term change; with `move_poles` or `add_poles` the poles do too. A reciprocal
    fit stays reciprocal, and a passive one is returned unchanged unless its poles are free. To use another
    norm pass `weight`, with its frequencies in rad/s; passing ``weight=None`` gives plain H2, which is also
    what a fit without a network gets.

    Parameters
    ----------
    fit : skrf.VectorFitting
        A fit after ``vector_fit()`` or ``auto_fit()``. It is not modified.
    parameter_type : {"s", "y", "z"}
        What was fitted, which scikit-rf does not record. A fit that plainly is of another type is refused.
    full_output : bool
        Also return the `PassivationResult`, with the error, its lower bound and the storage function.

    Returns
    -------
    skrf.VectorFitting
        A new fit on the same network. With `full_output`, the pair ``(fit, result)``.

    Warns
    -----
    PassivationWarning
        If the data themselves are not passive, so that no passive model can match them.
    """
    options["kind"] = _kind(parameter_type, options)
    options.setdefault("unit", "Hz")
    model, samples = pole_residue(fit, parameter_type, options.get("max_order"))
    if samples is not None:
        omega, data = samples
        warn_of_active_data(omega, data, options["kind"])
        warn_of_hertz(options.get("weight"), omega)
        if "weight" not in options:
            options["weight"] = Samples(omega, data)
    result = klap_core.passivate(model, **options)
    passive = like(fit, model.updated(result))
    return (passive, result) if full_output else passive


@takes(CheckOptions, without=("kind",), unit="Hz")
def check_passivity(fit: Any, parameter_type: str = "s", **options: Unpack[CheckOptions]) -> PassivityReport:
    """Tell whether a fit of S, Y or Z is passive, and where it is not.

    By default the report's text and plot give Hz. Its `bands` and `worst_omega` are in rad/s.

    Parameters
    ----------
    fit : skrf.VectorFitting
        A fit after ``vector_fit()`` or ``auto_fit()``.
    parameter_type : {"s", "y", "z"}
        What was fitted, which scikit-rf does not record. A fit that plainly is of another type is refused.
    """
    options["kind"] = _kind(parameter_type, options)
    options.setdefault("unit", "Hz")
    model, _ = pole_residue(fit, parameter_type, options.get("max_order"))
    return klap_core.check_passivity(model, **options)


def _kind(parameter_type: str, options: Options | CheckOptions) -> Literal["immittance", "scattering"]:
    if "kind" in options:
        raise TypeError("The kind follows from parameter_type, so there is no option 'kind' here.")
    if not isinstance(parameter_type, str) or parameter_type.lower() not in PARAMETER_TYPES:
        raise ValueError(f"parameter_type must be 's', 'y' or 'z', not {parameter_type!r}.")
    return "scattering" if parameter_type.lower() == "s" else "immittance"
