"""The default weights of an immittance's samples: by their size, but by no less than their noise allows."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

from .._linalg.arrays import EPS, Array, frobenius_each, nonzero
from .._linalg.tolerances import HALF_DIGITS

# A sample's size is blended with the median of this many, so that its own noise hardly changes its weight.
SIZE_SAMPLES = 5
# The median is raised to the own size over this, or a sample on a peak would hide the errors of the others.
PEAK_RATIO = 3
# A sample counts relative to its size only while the noise is below this fraction of that size.
TOLERATED_NOISE = 0.01
# The noise is read from divided differences of this order, by their median over so many samples.
DIFFERENCE_ORDER = 4
NOISE_SAMPLES = 25


def relative_weights(omega: Array, values: Array) -> Array:
    """Method (69), for samples in any order, as [sample, output, input]."""
    distinct, first, group = np.unique(omega, return_index=True, return_inverse=True)
    own = frobenius_each(values[first])
    least = np.maximum(own / PEAK_RATIO, EPS * nonzero(own.max()))
    sizes = np.maximum(median_filter(own, SIZE_SAMPLES, mode="mirror"), least)
    floor = 0.0
    if len(distinct) >= NOISE_SAMPLES + DIFFERENCE_ORDER:
        noise = median_filter(_differences(distinct, values[first]) / sizes, NOISE_SAMPLES, mode="mirror")
        sizes = own + np.minimum(noise / np.sqrt(TOLERATED_NOISE), 1) * (sizes - own)
        floor = np.min(noise * sizes) / TOLERATED_NOISE
    return 1 / np.hypot(sizes, max(floor, HALF_DIGITS * nonzero(sizes.max())))[group]


def _differences(omega: Array, values: Array) -> Array:
    """For each sample, the norm of a divided difference around it, with the variance of one sample's noise.

    They are those of ωH, which is a polynomial for a series RLC circuit, however coarse the sweep.
    """
    x = sliding_window_view(omega, DIFFERENCE_ORDER + 1)
    gaps = (x[:, :, None] - x[:, None]) / np.ptp(x, axis=1)[:, None, None]
    factors = x / x[:, -1:] / np.prod(gaps + np.eye(x.shape[1]), axis=2)
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    differences = np.einsum("kijl,kl->kij", sliding_window_view(values, x.shape[1], axis=0), factors)
    return np.pad(frobenius_each(differences), DIFFERENCE_ORDER // 2, mode="edge")
