"""The last check before a result leaves: direct solves on the caller's matrices and on the returned ones."""

import numpy as np

from .._decomposition.split import WORST_MISMATCH, probes
from .._errors import PassivationError
from .._linalg.arrays import Array, largest, norm
from .._linalg.dynamics import System
from .._linalg.tolerances import ROUNDING_LIMIT
from .._models.model import Model
from .._passivity.check import critical_points, violation
from .._passivity.repairs import faults
from .._units import UNITS
from .entrywise import EntryErrors
from .options import Options
from .prepare import Prepared, entry_matrix
from .solve import Solution

# The H2 error must agree to this share with a quadrature of the change; a floored Gramian gives no more.
ERROR_MISMATCH = 1e-2


def confirm(
    given: Model, prepared: Prepared, solution: Solution, errors: EntryErrors, options: Options
) -> None:
    """Raise unless the result is passive, and differs from the given model by what is reported alone."""
    parts = solution.verified.parts
    check = solution.verified.check
    if left := faults(parts, check.kind, UNITS[options["unit"]]):
        raise PassivationError(f"{left[0].reason}, and rounding defeats the repair. Balance the realisation.")
    changed = bool(prepared.repairs or solution.history or solution.verified.change.any())
    warped = critical_points(parts, check.minima)
    points = np.r_[given.time.unwarped(1j * warped), probes(given, parts.poles) if changed else []]
    G, rounding = parts.model.respond(points)
    critical = slice(len(warped))
    if depth := violation(parts, check, warped, G[critical], rounding[critical]):
        raise _failure(f"a direct solve shows a violation of {depth:.1e}")
    if not changed:
        return

    change = System(parts.dynamics, parts.basis.continuous(solution.verified.change))
    before, rounding_before = given.respond(points)
    with np.errstate(all="ignore"):  # a point may fall on a lossless pole
        stable = change.at(given.time.warped(points))
        repairs = np.zeros_like(G) + sum(repair.effect(points) for repair in prepared.repairs)
        repairs += solution.verified.moved_terms(points)
        excess = _sizes(G - before - stable - repairs)
    gain = np.fmax(check.gain, np.fmax(_sizes(G), _sizes(before)))
    allowed = WORST_MISMATCH * (largest(stable) + _sizes(repairs)) + check.tol * gain
    allowed += np.minimum(rounding + rounding_before, ROUNDING_LIMIT * gain)
    if (excess > allowed).any():
        share = np.nanmax(excess / gain)
        raise _failure(f"it differs from the given one by {share:.1e} of its gain more than was meant")
    if options["weight"] is None:
        # The other norms are sums over the response that was just confirmed. This one came from a Gramian.
        entries = entry_matrix(options)
        error = norm(errors.change * (1 if entries is None else entries))
        if abs(error - solution.error) > ERROR_MISMATCH * error:
            raise _failure(f"its error is {error:.4g} by quadrature, and {solution.error:.4g} by its Gramian")


def _sizes(G: Array) -> Array:
    return np.abs(G).max(axis=(1, 2))


def _failure(symptom: str) -> PassivationError:
    return PassivationError(
        f"The model that was found failed the last check: {symptom}. The realisation may be too "
        "ill-conditioned: balance it or reduce it, and try again."
    )
