"""The value at 0 Hz of data that start just above it: method (52).

A channel's phase may turn by half a circle from one sample to the next, so no polynomial can continue it. But
its response is a sum of delays, and the first samples show which delays have power.
"""

import numpy as np

from .._linalg.arrays import Array, frobenius, nonzero

# The data start near DC if their first frequency is at most this many steps, and the steps vary by at most
# this factor. A response that changes in size by more than that from the first sample on has a pole nearby.
MOST_STEPS = 3
EVEN = 1.5
# A sample is far below another at this factor. A logarithmic sweep from near DC spans its cube.
FAR_BELOW = 10
# This many samples are used, with this many delays for each, which may be early by this share of the longest.
SAMPLES = 40
DELAYS_PER_SAMPLE = 8
EARLY = 0.05
# The growth of the loss is read from this many.
LOSS_SAMPLES = 8
# The powers settle in this many rounds. This share of their sum stands for noise.
ROUNDS = 10
NOISE = 1e-9
# There is a pole below the first sample, as of a DC block, if a term in 1/ω has this share of that sample,
# and is this many times the errors of the samples.
SLOW_POLE = 2e-3
ABOVE_NOISE = 5
# An estimate is of no use if its standard error is above this share of the first sample.
MOST_UNCERTAINTY = 0.1


def extrapolated(omega: Array, values: Array) -> tuple[Array, float] | None:
    """A real value for each column of `values` and the norm of their standard errors, or None."""
    if _starts_at_dc(omega, values):
        return values[0].real, frobenius(values[0].imag)
    omega, values = omega[:SAMPLES], values[:SAMPLES]
    steps = np.diff(omega)
    sizes = np.linalg.norm(values[:2], axis=1)
    if (
        omega[0] > MOST_STEPS * steps[0]
        or steps.max() > EVEN * steps.min()
        or not sizes.max() < EVEN * sizes.min()
    ):
        return None
    delays = np.linspace(-EARLY, 1 - EARLY, DELAYS_PER_SAMPLE * len(omega), endpoint=False)
    phases = np.outer(omega, 2 * np.pi * delays / steps.max())
    # Each number also has a term of its own, which takes up its noise, or all of it if it is wrong.
    A = np.hstack([np.concatenate([np.cos(phases), -np.sin(phases)]), np.eye(2 * len(omega))])
    A = np.column_stack([A, np.r_[0 * omega, omega[0] / omega]])  # the term of a slower pole
    norms = np.maximum(np.linalg.norm(values, axis=1), NOISE * sizes[0])
    losses, is_doubtful = _skin_effect(omega / omega[-1], np.log(norms))
    level = values / losses[:, None]
    x = np.concatenate([level.real, level.imag])
    power = np.ones(A.shape[1])
    # The iterative adaptive approach of Yardibi, Li, Stoica, Xue and Baggeroer (2010).
    for _ in range(ROUNDS):
        filters = np.linalg.solve(_covariance(A, power), A)
        power = np.sum((filters.T @ x) ** 2, axis=1) / np.sum(filters * A, axis=0) ** 2
    if power[-1] > max((SLOW_POLE * sizes[0]) ** 2, ABOVE_NOISE**2 * power[len(delays) : -1].sum()):
        return None
    covariance = _covariance(A, power)
    power = power[: len(delays)]
    crossed = A[:, : len(delays)] @ power
    kriging = np.linalg.solve(covariance, crossed)
    scale = np.sum(x * np.linalg.solve(covariance, x)) / len(x)
    uncertainty = float(np.sqrt(scale * max(power.sum() - crossed @ kriging, NOISE * power.sum())))
    if is_doubtful:
        uncertainty = float(np.hypot(uncertainty, frobenius(level[0] - values[0])))
    return (kriging @ x, uncertainty) if uncertainty <= MOST_UNCERTAINTY * frobenius(values[0]) else None


def _skin_effect(omega: Array, logarithms: Array) -> tuple[Array, bool]:
    """The factor by which it lowers the response as √ω. No sum of delays has that cusp, so it is divided out.

    The factor is in doubt if an even function fits the logarithms of the sizes better, as for a low pass.
    """
    x, y = omega[:LOSS_SAMPLES], logarithms[:LOSS_SAMPLES]
    cusp, even = np.vander(np.sqrt(x), 2), np.vander(x**2, 3)
    of_cusp, of_even = (np.linalg.lstsq(V, y, rcond=None)[0] for V in (cusp, even))
    is_doubtful = frobenius(y - even @ of_even) < frobenius(y - cusp @ of_cusp)
    return np.exp(np.clip(of_cusp[0], -1, 0) * np.sqrt(omega)), is_doubtful


def _starts_at_dc(omega: Array, values: Array) -> bool:
    """Whether the first sample lies far below the second, or begins a logarithmic sweep on a plateau.

    Its imaginary part must be no more than the next samples' slope explains. More would be a slower pole.
    """
    size = frobenius(values[0])
    octave = values[: np.searchsorted(omega, 2 * omega[0]) + 1]
    is_flat = np.linalg.norm(octave - values[0], axis=1).max() <= MOST_UNCERTAINTY * size
    is_logarithmic = omega[0] > MOST_STEPS * (omega[1] - omega[0]) and omega[-1] > FAR_BELOW**3 * omega[0]
    if omega[1] > FAR_BELOW * omega[0]:
        explained = 2 * frobenius(values[2] - values[1]) * omega[0] / (omega[2] - omega[1])
    elif is_logarithmic and is_flat:
        explained = frobenius(octave[-1].imag)
    else:
        return False
    return frobenius(values[0].imag) <= min(explained + SLOW_POLE * size, MOST_UNCERTAINTY * size)


def _covariance(A: Array, power: Array) -> Array:
    return (A * power) @ A.T + NOISE * nonzero(power.sum()) * np.eye(len(A))
