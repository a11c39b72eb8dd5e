"""Between python-control's systems and arrays."""

from typing import Any

import control
import numpy as np

from klap_core import PassivationResult
from klap_core._hosts.polynomial import with_powers, without_powers
from klap_core._hosts.rational import Units, proper_part


def matrices(sys: Any) -> tuple[Any, Any, Any, Any, Any]:
    """(A, B, C, D, E). Only an improper transfer function has an E."""
    if isinstance(sys, control.StateSpace):
        return sys.A, sys.B, sys.C, sys.D, None
    if not isinstance(sys, control.TransferFunction):
        way_out = ""
        if isinstance(sys, control.FrequencyResponseData):
            way_out = " Fit a model to the data first, for example with scikit-rf's VectorFitting."
        elif isinstance(sys, control.NonlinearIOSystem):
            way_out = " Linearize it first."
        raise TypeError(f"Expected a StateSpace or a TransferFunction, not {type(sys).__name__}.{way_out}")
    num, powers = proper_part(sys.num, sys.den)
    units = Units.of(num, sys.den, sys.isdtime(strict=True))
    scaled = control.ss(control.tf(*units.scaled(num, sys.den)))
    return with_powers(units.applied((scaled.A, scaled.B, scaled.C, scaled.D)), powers)


def like(sys: Any, given: tuple[Any, ...], result: PassivationResult) -> Any:
    """The result as a system of the same type, with the same labels and time base."""
    model = result.A, result.B, result.C, result.D
    generic = sys.name.startswith("sys[") and sys.name.endswith("]")
    labels = {
        "name": None if generic else f"{sys.name}$passivated",
        "inputs": sys.input_labels,
        "outputs": sys.output_labels,
    }
    if isinstance(sys, control.StateSpace):
        return control.StateSpace(
            *model, sys.dt, states=sys.state_labels, remove_useless_states=False, **labels
        )
    num, den = sys.num, sys.den
    if not all(map(np.array_equal, model, given)):
        num, den = _polynomials(sys, result)
    copies = ([[np.array(p) for p in row] for row in polynomials] for polynomials in (num, den))
    return control.TransferFunction(*copies, sys.dt, **labels)


def _polynomials(sys: Any, result: PassivationResult) -> tuple[Any, Any]:
    num, powers = proper_part(sys.num, sys.den)
    units = Units.of(num, sys.den, sys.isdtime(strict=True))
    n = len(result.A) - (result.E is not None) * sys.ninputs * (len(powers) + 1)
    proper, slope = without_powers((result.A, result.B, result.C, result.D), result.E, n)
    scaled = control.tf(control.ss(*units.inverse.applied(proper), remove_useless_states=False))
    num, den = units.inverse.scaled(scaled.num, scaled.den)
    for i, j in zip(*np.nonzero(slope), strict=True):
        num[i][j] = np.polyadd(num[i][j], np.polymul([slope[i, j], 0], den[i][j]))
    return num, den
