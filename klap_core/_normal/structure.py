"""Models that are passive by their structure, as circuits from modified nodal analysis are."""

import numpy as np

from .._equations.arrays import Array, is_definite, norm
from .._passivity.kinds import Kind
from .descriptor import RANK_TOL, equilibrate, reciprocal_condition
from .model import Model

# Summing stamps into a matrix leaves it semidefinite only to about this share of its diagonal.
STAMP_TOL = 1e-14


def structural_storage(model: Model, kind: Kind) -> Array | None:
    """E, if x'Ex/2 is a storage function of this regular model: a proof that needs no decomposition."""
    if model.discrete or model.is_complex or not len(model.A) or (np.diag(model.A) > 0).any():
        return None
    B, C, D = kind.as_immittance(model.B, model.C, model.D)
    if not _semidefinite(np.block([[-model.A - model.A.T, C.T - B], [C - B.T, D + D.T]])):
        return None
    if model.E is None:
        return np.eye(len(model.A))
    if not np.array_equal(model.E, model.E.T) or not _semidefinite(model.E):
        return None
    rows, columns = equilibrate(model.A, model.E)
    A, E = rows[:, None] * model.A * columns, rows[:, None] * model.E * columns
    # Such a model has no pole on the positive real axis, so only a singular pencil is singular there.
    regular = reciprocal_condition(E / (norm(E) or 1) - A / (norm(A) or 1)) > RANK_TOL
    return model.E.copy() if regular else None


def _semidefinite(M: Array) -> bool:
    diagonal = np.diag(M)
    used = diagonal > 0
    if M[~used].any():
        return False
    scale = np.sqrt(diagonal[used])
    return is_definite(M[np.ix_(used, used)] / scale / scale[:, None] + STAMP_TOL * np.eye(len(scale)))
