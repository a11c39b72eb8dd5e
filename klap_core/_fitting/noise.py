"""The thermal noise of a passive fit, as a spectral factor with the same poles: method (53) and (54).

A Riccati equation would give it too, but at a cost that is cubic in poles times ports.
"""

from itertools import islice

import numpy as np

from .._errors import warn
from .._linalg.arrays import Array, adjoint, frobenius, frobenius_each, nonzero
from .._linalg.frequencies import grid
from .._linalg.threads import one_thread
from .._linalg.tolerances import HALF_DIGITS
from .._models.pole_residue import PoleResidue
from .._solvers.lbfgs import lbfgs
from .gradient import as_residues, terms

# The descent ends once the factor is right to this share at every frequency, or after this many steps.
ACCURACY = 1e-4
MOST_STEPS = 500
# Noise below this share of the network's gain is only matched relative to that share.
FAINT = 1e-6
# The user is warned if the spectrum is off by more than this share.
NOTABLE_ERROR = 0.01


def noise_factor(fit: PoleResidue, kind: str) -> PoleResidue:
    """A W with the fit's poles and W W* = I - S S*, or 2 (G + G*) for an immittance.

    That is the spectrum of the network's thermal noise, over kT. The fit must be passive and stable.
    """
    m = len(fit.constant)
    omega = grid(fit.poles)
    spectrum, sizes = _spectrum(fit, kind, omega)
    values, V = np.linalg.eigh(spectrum / sizes)
    root = (V * np.sqrt(np.maximum(values, 0))[:, None]) @ adjoint(V)
    basis = np.column_stack([terms(fit.poles, omega), np.ones(len(omega))]) / np.sqrt(sizes[:, 0])
    basis = np.concatenate([basis.real, basis.imag])
    scales = np.linalg.norm(basis, axis=0)
    Q, sigma, Vt = np.linalg.svd(basis / scales, full_matrices=False)
    kept = sigma > HALF_DIGITS * sigma[0]  # other combinations would cancel in a simulator
    Q = Q[:, kept]
    worst = np.inf

    def coordinates(G: Array) -> Array:
        return (Q.T @ np.concatenate([G.real, G.imag]).reshape(-1, m * m)).ravel()

    def distance(x: Array) -> tuple[float, Array]:
        """Method (54) and its gradient. The nearest factor at each frequency is a Procrustes problem."""
        nonlocal worst
        real, imaginary = (Q @ x.reshape(-1, m * m)).reshape(2, -1, m, m)
        W = real + 1j * imaginary
        U, _, Vh = np.linalg.svd(root @ W)
        misfit = W - root @ U @ Vh
        worst = frobenius_each(misfit).max()
        return frobenius(misfit) ** 2 / 2, coordinates(misfit)

    x = coordinates(root)
    with one_thread():
        for iterate, _ in islice(lbfgs(distance, x, frobenius(x) / 10), MOST_STEPS):
            x = iterate
            if worst <= ACCURACY:
                break
    coefficients = ((Vt[kept] / scales).T / sigma[kept] @ x.reshape(-1, m * m)).reshape(-1, m, m)
    factor = PoleResidue(fit.poles, as_residues(fit.poles, coefficients[:-1]), coefficients[-1])

    between = (omega[1:] + omega[:-1]) / 2
    spectrum, sizes = _spectrum(fit, kind, between)
    W = factor.at(between)
    if not (error := np.abs((W @ adjoint(W) - spectrum) / sizes).max()) <= NOTABLE_ERROR:
        warn(
            f"The thermal noise is off by {error:.1%} at some frequencies, though the response is right. "
            "Allow for that in a noise analysis."
        )
    return factor


def _spectrum(fit: PoleResidue, kind: str, omega: Array) -> tuple[Array, Array]:
    """The spectrum, and for each frequency the size to which its error is relative."""
    G = PoleResidue(fit.poles, fit.residues, fit.constant).at(omega)  # a term in s is lossless
    if kind == "scattering":
        spectrum, gain = np.eye(G.shape[1]) - G @ adjoint(G), 1.0
    else:
        spectrum, gain = 2 * (G + adjoint(G)), nonzero(np.median(frobenius_each(G)))
    return spectrum, (frobenius_each(spectrum) + FAINT * gain)[:, None, None]
