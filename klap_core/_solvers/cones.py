"""By how much matrices lie outside a convex set of responses, and the derivative of that excess.

The excess of G is G less its nearest matrix in the set. It is the gradient of half the squared distance.
Method (8) has the excess, and (11) its derivative.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._linalg.arrays import Array, adjoint, hermitian
from .._linalg.threads import matrix_by_matrix
from .._linalg.tolerances import SIGN_TOL
from .._passivity.kinds import IMMITTANCE, SCATTERING, Kind


class Excess(ABC):
    """The excess of a stack of matrices. Only the `active` ones have any.

    It is built on a function f of a Hermitian H = V Λ V*, which is G + G* or G*G. By the formula of Daleckii
    and Krein, df = V (Γ ∘ V* dH V) V* with Γ the divided differences of f, and V* dH V = W* dG V + V* dG* W,
    where W is V or G V.
    """

    active: Array  # their indices
    amounts: Array  # [active, direction]: the singular values of the excess, padded with zeros
    matrix: Array  # [active, m, m]
    mean_slope: Array  # [active]: the mean eigenvalue of the derivative
    W: Array

    def __init__(self, values: Array, vectors: Array, f: Array, slopes: Array) -> None:
        """The directions in which f is not zero must come first. Only those columns of Γ are kept."""
        counts = np.count_nonzero(f, axis=1)
        self.active = np.flatnonzero(counts)
        most = int(counts.max(initial=0))
        self.V = vectors[self.active]
        self.f = f[self.active, :most]
        values = values[self.active]
        f = f[self.active]
        gaps = values[:, :, None] - values[:, None, :most]
        is_tie = np.abs(gaps) <= SIGN_TOL * np.abs(values).max(axis=1, initial=0.0)[:, None, None]
        differences = (f[:, :, None] - self.f[:, None]) / np.where(is_tie, 1, gaps)
        self.Gamma = np.where(is_tie, slopes[self.active, None, :most], differences)
        # The other columns follow by symmetry, which counts these rows twice.
        self.Gamma[:, :most] /= 2

    @abstractmethod
    def derivative(self, dtype: type) -> Callable[[Array], Array]:
        """The change in `matrix` for a small change in the active matrices, at this precision."""

    def curvatures(self) -> Array:
        """[active, i, j]: the weight of |V* dH V|² at (i, j) in the second derivative, each pair once."""
        m, most = self.Gamma.shape[1:]
        return self.Gamma * (np.tri(m, most) + np.tri(m, most, -1) * (np.arange(m) < most)[:, None])

    def entries(self, k: Array, i: Array, j: Array) -> tuple[Array, Array]:
        """Y and Z for which the entry (i, j) of V* dH V at k is <Y, dG> + <dG, Z>."""
        W, V = self.W, self.V.conj()
        return W[k, :, i, None] * V[k, None, :, j], W[k, :, j, None] * V[k, None, :, i]


class ConvexSet(ABC):
    """A convex set of matrices, with a slack that is positive inside it."""

    kind: Kind
    radius: float

    @abstractmethod
    def slack(self, G: Array) -> Array: ...

    @abstractmethod
    def excess(self, G: Array, clearance: Array) -> Excess:
        """Over the matrices whose slack is at least the clearance, one for each of the stack."""

    @abstractmethod
    def normal(self, G: Array) -> Array:
        """The direction in which the slack falls fastest, times its rate."""


@dataclass(frozen=True)
class PositiveReal(ConvexSet):
    """G + G* ⪰ 0."""

    kind = IMMITTANCE
    radius = 0.0

    def slack(self, G: Array) -> Array:
        return IMMITTANCE.slack(G)

    def excess(self, G: Array, clearance: Array) -> Excess:
        return _NegativePart(G, clearance)

    def normal(self, G: Array) -> Array:
        v = np.linalg.eigh(hermitian(G))[1][..., :1]
        return -2 * v @ adjoint(v)


@dataclass(frozen=True)
class Ball(ConvexSet):
    """‖G‖ ≤ radius."""

    radius: float = 1.0
    kind = SCATTERING

    def slack(self, G: Array) -> Array:
        return self.radius - 1 + SCATTERING.slack(G)

    def excess(self, G: Array, clearance: Array) -> Excess:
        return _Overshoot(G, self.radius - clearance)

    def normal(self, G: Array) -> Array:
        v = np.linalg.eigh(adjoint(G) @ G)[1][..., -1:]
        u = G @ v
        return u @ adjoint(v) / np.linalg.norm(u, axis=(1, 2), keepdims=True)


class _NegativePart(Excess):
    """f(G + G*)/2 with f(λ) = min(λ - clearance, 0)."""

    def __init__(self, G: Array, clearance: Array) -> None:
        values, vectors = matrix_by_matrix(np.linalg.eigh, G + adjoint(G))
        f = np.minimum(values - clearance[:, None], 0) / 2
        super().__init__(values, vectors, f, (f < 0) / 2)
        self.W, Va = self.V, self.V[..., : self.f.shape[1]]
        self.amounts = -self.f
        self.matrix = (Va * self.f[:, None]) @ adjoint(Va)
        self.mean_slope = 4 * self.Gamma.sum(axis=(1, 2)) / G.shape[-1] ** 2

    def derivative(self, dtype: type) -> Callable[[Array], Array]:
        Va = self.V[..., : self.f.shape[1]]
        factors = _packed(dtype, self.V, adjoint(self.V), Va, adjoint(Va), self.Gamma)

        def apply(dG: Array, *factors: Array) -> Array:
            V, Vh, Va, Vah, Gamma = factors
            half = V @ (Gamma * (Vh @ ((dG + adjoint(dG)) @ Va))) @ Vah
            return half + adjoint(half)

        return lambda dG: matrix_by_matrix(apply, dG, *factors)


class _Overshoot(Excess):
    """G f(G*G) with f(σ²) = 1 - radius/σ, which takes from each singular value σ what exceeds the radius."""

    def __init__(self, G: Array, radius: Array) -> None:
        values, vectors = matrix_by_matrix(lambda G: np.linalg.eigh(adjoint(G) @ G), G)
        values = values[:, ::-1]
        vectors = vectors[..., ::-1]
        sigma = np.maximum(np.sqrt(np.abs(values)), radius[:, None])
        f = 1 - radius[:, None] / sigma
        super().__init__(values, vectors, f, (f > 0) * radius[:, None] / (2 * sigma**3))
        m = G.shape[-1]
        most = self.f.shape[1]
        squares = values[self.active]
        self.W = G[self.active] @ self.V
        self.amounts = self.f * sigma[self.active, :most]
        self.matrix = (self.W[..., :most] * self.f[:, None]) @ adjoint(self.V[..., :most])
        traces = np.sum(self.Gamma * (squares[:, :, None] + squares[:, None, :most]), axis=(1, 2))
        self.mean_slope = (traces + m * self.f.sum(axis=1)) / m**2

    def derivative(self, dtype: type) -> Callable[[Array], Array]:
        most = self.f.shape[1]
        Va, Wa = self.V[..., :most], self.W[..., :most]
        factors = _packed(dtype, self.V, Va, adjoint(self.V), self.W, Wa, adjoint(self.W))
        factors += _packed(dtype, self.Gamma, self.f[:, None])

        def apply(dG: Array, *factors: Array) -> Array:
            V, Va, Vh, W, Wa, Wh, Gamma, f = factors
            moved = dG @ Va
            X = Gamma * (Wh @ moved + adjoint(Wh[:, :most] @ dG @ V))
            left = np.concatenate([moved * f + W @ X, Wa], axis=2)
            return left @ np.concatenate([Vh[:, :most], adjoint(X) @ Vh], axis=1)

        return lambda dG: matrix_by_matrix(apply, dG, *factors)


def _packed(dtype: type, *stacks: Array) -> list[Array]:
    """Contiguous copies in the precision of this real type."""
    return [
        np.ascontiguousarray(M, np.result_type(dtype, 1j) if np.iscomplexobj(M) else dtype) for M in stacks
    ]
