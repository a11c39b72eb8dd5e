"""Warnings about why a fit's error is as large as it is."""

import numpy as np

from .._linalg.arrays import norm
from .._linalg.tolerances import HALF_DIGITS
from .._models.pole_residue import PoleResidue
from .._norms.quadrature import Resolution
from .._norms.weights import data_of, rule_of
from .._passivity.kinds import kind_named
from .._results.findings import active_samples, least_misfit
from .._units import UNITS
from .held import Outcome
from .options import Options

# Free poles are named if passivity multiplies the fit's error by more than this.
COSTLY = 2
# Active data are named if they alone account for this share of the error.
LIMITING = 0.25


def advice(fit: PoleResidue, outcome: Outcome, options: Options) -> list[str]:
    result = outcome.result
    if data_of(options["weight"]) is None:
        return []
    rule = rule_of(options["weight"], Resolution(fit.poles, False, 0.0, len(fit.constant))).with_entries(
        outcome.entries
    )
    assert rule.values is not None
    with np.errstate(all="ignore"):  # a passive fit may have a sample on a pole
        own, error = (
            norm(rule.weighted(each.at(rule.omega) - rule.values)) for each in (fit, fit.updated(result))
        )
    found = []
    kind = kind_named(options["kind"])
    depths = -kind.slack(rule.values)
    is_active = active_samples(rule.values, -depths, kind)
    if is_active.any() and norm(rule.weighted(least_misfit(rule.values, kind))) > LIMITING * error:
        what = "the largest singular value exceeds 1" if kind.constant else "G + G* has an eigenvalue below 0"
        found.append(
            f"The data themselves are not passive at {is_active.sum()} of {len(depths)} samples: "
            f"{what} by up to {depths.max():.3g}, {UNITS[options['unit']].at(rule.omega[depths.argmax()])}. "
            "No passive model can match them there."
        )
    is_held = not (options["move_poles"] or options["add_poles"])
    if is_held and result.relative_error > HALF_DIGITS and error > COSTLY * own:
        found.append(
            f"With these poles, passivity raises the fit's error from {own:.3g} to {error:.3g}. "
            "Try move_poles=True, or add_poles=1."
        )
    return found
