"""The safety net under the decomposition: its parts must add up to the model."""

from dataclasses import replace

import numpy as np
import scipy.linalg as la

from .._equations.arrays import EPS, largest
from .._equations.frequencies import span
from .._errors import ModelError
from .descriptor import equilibrate
from .parts import Parts

# The parts are compared with direct solves at this many points, this far to the right of the imaginary axis.
PROBES, PROBE_DAMPING = 3, 0.05
# Past this mismatch one step of refinement no longer restores the digits that the verdict needs.
WORST_MISMATCH = 1e-4


def require_faithful(parts: Parts) -> Parts:
    """Refuse parts that do not add up to the model, as a direct solve shows; else note how well they do."""
    model, right = parts.model, parts.stable.right
    if model.E is None and np.count_nonzero(right) == len(model.A) == right.shape[1]:
        return parts  # the states were only reordered
    s = np.geomspace(*span(parts.poles), PROBES) * (PROBE_DAMPING + 1j)
    points = (1 + s) / (1 - s) if model.discrete else s
    E = np.eye(len(model.A)) if model.E is None else model.E
    rows, columns = equilibrate(model.A, E)
    A, E, B, C = (
        rows[:, None] * model.A * columns,
        rows[:, None] * E * columns,
        rows[:, None] * model.B,
        model.C * columns,
    )
    direct, size = np.zeros((PROBES, *model.D.shape), complex), 0.0
    for k, point in enumerate(points):
        x = la.lapack.zgesv(point * E - A, B)[2]
        direct[k], size = C @ x + model.D, max(size, largest(np.abs(C) @ np.abs(x)))
    summed = parts.system.at(s) + sum(
        mode.at(points) for mode in parts.lossless + parts.unstable if mode.present
    )
    if largest(direct) <= np.sqrt(EPS) * size:
        return parts  # the response cancels to nothing, so there is nothing to compare
    mismatch = largest(direct - summed) / largest(direct)
    if not mismatch <= WORST_MISMATCH:
        raise ModelError(
            "The realisation is too ill-conditioned: two ways to compute its response differ by "
            f"{mismatch:.0e}, so no verdict could be trusted. Balance or reduce it. For a transfer function "
            "of high order or with a short sample time, work in state-space form from the start."
        )
    return replace(parts, inaccuracy=max(parts.inaccuracy, PROBES * mismatch))
