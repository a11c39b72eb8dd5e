"""The response at some frequencies as an affine function of θ: method (6)."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array


@dataclass(frozen=True)
class Sampled:
    """G(iω) = G0 + θ κ. κ is [frequency, input, coordinate], with one input if the poles are common."""

    omega: Array
    G0: Array
    kappa: Array

    def __len__(self) -> int:
        return len(self.omega)

    def __getitem__(self, chosen: Array) -> "Sampled":
        return Sampled(self.omega[chosen], self.G0[chosen], self.kappa[chosen])

    def __add__(self, other: "Sampled") -> "Sampled":
        return Sampled(
            *(np.concatenate(pair) for pair in zip(vars(self).values(), vars(other).values(), strict=True))
        )


def apply(kappa: Array, theta: Array) -> Array:
    """θ κ, as [frequency, output, input]."""
    count, inputs, size = kappa.shape
    m = round((len(theta) * inputs) ** 0.5)
    product = kappa.reshape(count * inputs, size) @ theta.T.astype(kappa.dtype)
    return product.reshape(count, m, m) if inputs == 1 else product.reshape(count, m, m).swapaxes(1, 2)


def apply_adjoint(kappa: Array, Y: Array) -> Array:
    """The gradient of Re <Y, θ κ> with respect to θ."""
    count, inputs, size = kappa.shape
    flat = (Y if inputs == 1 else Y.swapaxes(1, 2)).reshape(count * inputs, Y.shape[-1] ** 2 // inputs)
    kappa = kappa.reshape(count * inputs, size)
    if flat.size > kappa.size:
        return (kappa.conj().T @ flat).real.T
    return (flat.conj().T @ kappa).real


def gradients(kappa: Array, Y: Array) -> Array:
    """The same for each frequency alone."""
    flat = Y.reshape(len(Y), Y.shape[-1] ** 2 // kappa.shape[1], kappa.shape[1])
    return (flat.conj() @ kappa).real
