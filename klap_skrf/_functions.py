"""`passivate` and `check_passivity` for scikit-rf's vector fits."""

import math
from typing import Any, Literal, overload

from typing_extensions import Unpack

import klap_core
from klap_core import Band, PassivationResult, PassivityReport, Samples
from klap_core._errors import warn
from klap_core._flow.check import check_model
from klap_core._flow.passivate import DEFAULTS, passivate_model
from klap_core._hosts.residues import data_violation
from klap_core._hosts.signatures import takes_options_of
from klap_core._interface.options import FitOptions, settings_from
from klap_core._normal.model import DEFAULT_MAX_ORDER
from klap_core._passivity.kinds import kind_named
from klap_core._units import HERTZ

from ._convert import kind_of, like, pole_residue


@overload
def passivate(
    fit: Any, parameter_type: str = "s", *, full_output: Literal[False] = False, **options: Unpack[FitOptions]
) -> Any: ...
@overload
def passivate(
    fit: Any, parameter_type: str = "s", *, full_output: Literal[True], **options: Unpack[FitOptions]
) -> tuple[Any, PassivationResult]: ...
@takes_options_of(klap_core.passivate, without=("kind",))
def passivate(
    fit: Any, parameter_type: str = "s", *, full_output: bool = False, **options: Unpack[FitOptions]
) -> Any:
    """Return the passive fit with the same poles that has the least RMS error against the network's data.

    The residues and the constant term change. A reciprocal fit stays reciprocal, and a passive one is
    returned unchanged. To use another norm pass `weight`, with its frequencies in rad/s; passing
    ``weight=None`` gives plain H2, which is also what a fit without a network gets.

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
    kind, max_order = kind_of(parameter_type), options.get("max_order", DEFAULT_MAX_ORDER)
    if "kind" in options:
        raise TypeError("The kind follows from parameter_type, so there is no option 'kind' here.")
    model, samples = pole_residue(fit, parameter_type, max_order)
    if samples is not None:
        omega, data = samples
        _warn_of_active_data(omega, data, kind)
        _warn_of_hertz(options.get("weight"), omega)
        if "weight" not in options:
            options["weight"] = Samples(omega, data)
    settings = settings_from({**DEFAULTS, **options, "kind": kind})
    result = passivate_model(model.model(max_order), 0, settings, HERTZ)
    passive = like(fit, model.updated(result))
    return (passive, result) if full_output else passive


def check_passivity(
    fit: Any, parameter_type: str = "s", *, tol: float | None = None, max_order: int = DEFAULT_MAX_ORDER
) -> PassivityReport:
    """Tell whether a fit of S, Y or Z is passive, and where it is not.

    The report's text and plot give Hz. Its fields `bands` and `worst_omega` are in rad/s, as everywhere.

    Parameters
    ----------
    fit : skrf.VectorFitting
        A fit after ``vector_fit()`` or ``auto_fit()``.
    parameter_type : {"s", "y", "z"}
        What was fitted, which scikit-rf does not record. A fit that plainly is of another type is refused.
    tol, max_order
        As for `klap_core.check_passivity`.
    """
    kind = kind_of(parameter_type)
    model = pole_residue(fit, parameter_type, max_order)[0].model(max_order)
    return check_model(model, kind, tol, max_order, HERTZ)


def _warn_of_hertz(weight: object, omega: Any) -> None:
    top = (
        weight.high
        if isinstance(weight, Band)
        else weight.omega.max()
        if isinstance(weight, Samples)
        else None
    )
    if top is not None and (
        top < omega.min() or math.isclose(top * HERTZ.radians, omega.max(), rel_tol=1e-3)
    ):
        warn(
            f"The weight ends at {HERTZ.format(top)}, but the data reach {HERTZ.format(omega.max())}. "
            "Weights take rad/s: multiply frequencies in Hz by 2π."
        )


def _warn_of_active_data(omega: Any, data: Any, kind: str) -> None:
    count, worst, depth = data_violation(data, kind_named(kind))
    if count:
        what = (
            "the largest singular value exceeds 1"
            if kind == "scattering"
            else "G + G* has an eigenvalue below 0"
        )
        warn(
            f"The data themselves are not passive at {count} of {len(omega)} samples: {what} "
            f"by up to {depth:.3g}, at {HERTZ.format(omega[worst])}. No passive model can match them there."
        )
