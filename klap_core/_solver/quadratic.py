"""The small quadratic programme behind the cutting planes."""

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array

# Added to the unit diagonal, this keeps nearly parallel planes, and contradictory ones, factorisable.
RIDGE = 1e-13
# A path-following method needs 10 to 30 steps; it is cut off here if the planes contradict each other.
MOST_STEPS = 60
# Each step goes this share of the way to the boundary.
STEP_SHARE = 0.995


def multipliers(gram: Array, offset: Array, accuracy: float) -> Array:
    """λ ≥ 0 that minimises λᵀ gram λ/2 + offsetᵀ λ, to this relative accuracy, for a unit diagonal.

    With gram = N Nᵀ, Nᵀ λ is the shortest θ with offset + N θ ≥ 0. Mehrotra's method solves it.
    """
    scale, count = -offset.min(), len(offset)
    if scale <= 0:
        return np.zeros(count)
    offset = offset / scale
    slack = np.maximum(offset, 0) + 1
    weights = 1 / slack / np.sqrt(count)
    for _ in range(MOST_STEPS):
        pull = gram @ weights
        residual = pull + RIDGE * weights + offset - slack
        gap = weights @ slack
        if gap <= accuracy * (weights @ pull) and (residual >= -slack / 2).all():
            break
        matrix = gram.copy()
        matrix.flat[:: count + 1] += RIDGE + slack / weights
        factor, failed = la.lapack.dpotrf(matrix.T, overwrite_a=True, clean=False)
        if failed:
            break
        target = np.zeros(count)
        for share in (1.0, STEP_SHARE):  # predict, then correct
            d_weights = la.lapack.dpotrs(factor, target / weights - slack - residual)[0]
            d_slack = (target - slack * d_weights) / weights - slack
            length = share / max(share, -(d_weights / weights).min(), -(d_slack / slack).min())
            left = (weights + length * d_weights) @ (slack + length * d_slack)
            target = (left / gap) ** 3 * gap / count - d_weights * d_slack
        weights, slack = weights + length * d_weights, slack + length * d_slack
    return scale * weights
