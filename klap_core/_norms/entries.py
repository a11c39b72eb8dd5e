"""The size of each entry of G under a weight, and the weights that follow from those sizes."""

import numpy as np

from .._equations.arrays import Array, largest, nonzero
from .._equations.tolerances import SAFE_CONDITION

# For a relative weight, an entry is at least this share of the largest in its row and column: -80 dB.
RELATIVE_FLOOR = 1 / SAFE_CONDITION


def relative_weights(sizes: Array) -> Array:
    """For one matrix of magnitudes or a stack of them."""
    peaks = sizes.reshape(-1, *sizes.shape[-2:]).max(axis=0)
    around = np.sqrt(np.outer(peaks.max(axis=1), peaks.max(axis=0)))
    return 1 / np.maximum(sizes, RELATIVE_FLOOR * np.where(around > 0, around, nonzero(largest(peaks))))


def port_weights(sizes: Array) -> Array:
    """A port with no response of its own counts as large as the largest."""
    own = np.diag(sizes)
    own = np.where(own > 0, own, nonzero(largest(sizes)))
    return 1 / np.sqrt(np.outer(own, own))


def port_units(entries: Array) -> Array:
    """Powers of two d for which the weights of d G d are alike along the diagonal."""
    own = np.sqrt(
        np.mean(np.diagonal(entries, axis1=-2, axis2=-1).reshape(-1, entries.shape[-1]) ** 2, axis=0)
    )
    octaves = np.log2(np.where(own > 0, own, nonzero(largest(own)))) / 2
    return 2.0 ** np.round(octaves - octaves.min())
