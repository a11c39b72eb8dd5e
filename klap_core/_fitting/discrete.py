"""Data in discrete time are fitted in their image under Tustin's map, which keeps passivity and errors."""

from dataclasses import replace

import numpy as np

from .._decomposition.changes import Kept
from .._decomposition.split import split
from .._enforcement.confirm import Claim
from .._linalg import bilinear
from .._models.model import sample_time, validated
from .._norms.weights import Samples
from .._results.fit_result import FitResult


def folded(samples: Samples, dt: float) -> Samples:
    """The same response at frequencies from 0 to the Nyquist frequency, since it is periodic and real."""
    if not dt or samples.omega.max() * dt <= np.pi:
        return samples
    omega, values = (
        samples.omega - 2 * np.pi / dt * np.round(samples.omega * dt / (2 * np.pi)),
        samples.values,
    )
    if values is not None:
        values = np.where(omega[:, None, None] < 0, values.conj(), values)
    return Samples(np.abs(omega), values, samples.weights)


def image_of(samples: Samples, dt: float) -> Samples:
    """Rounding keeps the image of the Nyquist frequency finite."""
    return (
        Samples(bilinear.tustin_image(samples.omega, dt), samples.values, samples.weights) if dt else samples
    )


def discretised(result: FitResult, claim: Claim, given: Samples, dt: float) -> tuple[FitResult, Claim]:
    """The result in discrete time, and what the last check is to confirm of it. `dt` is the user's own."""
    period = sample_time(dt)
    A, B, C, D = result.fit.realisation()
    root = np.sqrt(period / 2)
    model = validated(*bilinear.to_discrete(root**2 * A, root * B, root * C, D), None, period, len(A))
    fields = vars(FitResult._of(model, model)) | {"dt": dt, "_copy": None}
    norm = replace(claim.norm, weight=given, dt=period)
    parts = split(model.in_units_of(claim.solution.task.reference.given) if claim.solution else model)
    kept = Kept(0 * claim.kept.fixed, parts.feedthrough(), claim.kept.dc)
    claim = replace(claim, kept=kept, norm=norm, reference=norm.response(parts), solution=None)
    return FitResult._from(result, **fields), claim
