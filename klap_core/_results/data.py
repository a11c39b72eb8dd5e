"""The passivity of samples alone."""

import numpy as np

from .._equations.arrays import Array, adjoint, hermitian
from .._equations.tolerances import SAFE_CONDITION, TRANSFORMED_TOL
from .._errors import ModelError
from .._norms.samples import Samples
from .._passivity.kinds import Kind
from .._units import Unit
from .findings import Findings, in_words

# Data that were written to a file and converted miss passivity by this share through rounding.
DATA_TOL = TRANSFORMED_TOL


def findings_in_data(
    samples: Samples, kind: Kind, tol: float | None, band: tuple[float, float], unit: Unit
) -> Findings:
    """The edges of a band are interpolated between the samples on either side."""
    if samples.values is None:
        raise ModelError("These Samples have no values to check.")
    order = np.argsort(samples.omega, kind="stable")
    order = order[(samples.omega[order] >= band[0]) & (samples.omega[order] <= band[1])]
    if not len(order):
        raise ModelError(f"No sample lies in the band from {unit.between(*band)}.")
    omega = samples.omega[order]
    slack = kind.slack(samples.values[order])
    is_active = active_samples(samples.values[order], slack, kind, DATA_TOL if tol is None else tol)
    steps = np.diff(np.r_[0, is_active, 0])
    inside = np.c_[np.flatnonzero(steps > 0), np.flatnonzero(steps < 0) - 1]
    outside = np.clip(inside + np.array([-1, 1]), 0, len(omega) - 1)
    share = slack[inside] / (slack[inside] - np.maximum(slack[outside], 0))
    bands = omega[inside] + share * (omega[outside] - omega[inside])
    worst = float(slack.min())
    where = float(omega[slack.argmin()])
    reason = (
        f"{in_words(kind, worst, where, bands, unit)} This is for the {len(omega)} samples alone, "
        f"of which {np.count_nonzero(is_active)} violate."
    )
    drawn = (omega > 0) | ~omega.any()
    curve = np.stack([omega[drawn], slack[drawn]])
    return Findings(
        passive=not len(bands), reason=reason, bands=bands, worst=worst, worst_omega=where, _curve=curve
    )


def active_samples(values: Array, slack: Array, kind: Kind, tol: float = DATA_TOL) -> Array:
    """Each on its own scale, so that a peak hides nothing; near a zero, on that of the usual rounding."""
    sizes = np.abs(values).max(axis=(1, 2))
    scales = kind.constant or np.maximum(sizes, np.median(sizes) / SAFE_CONDITION)
    return slack < -tol * scales


def least_misfit(values: Array, kind: Kind) -> Array:
    """What each sample must lose to be passive."""
    if kind.constant:
        U, sigma, Vh = np.linalg.svd(values)
        return (U * np.maximum(sigma - 1, 0)[:, None]) @ Vh
    levels, V = np.linalg.eigh(hermitian(values))
    return (V * np.minimum(levels, 0)[:, None]) @ adjoint(V)
