"""The adjoint variables Z = [[𝒳, z], [zᵀ, y]] with A 𝒳 + 𝒳 Aᵀ + z Bᵀ + B zᵀ = 0: method (19).

They are the matrices that are orthogonal to the storage function's part of every KYP matrix. A
semidefinite one therefore separates the passive models from others, which proves a lower bound.
"""

import numpy as np

from .._equations.arrays import Array, times

# In input-normal coordinates A + B Bᵀ/2 is skew. Feedback just short of that leaves stable poles with nearly
# orthogonal eigenvectors, even where A is defective, and does not change the space of Z.
FEEDBACK = 0.4


class AdjointSpace:
    """A basis of the Z: the real and imaginary parts of e gᵀ + g eᵀ, for columns g of G and their e in E.

    Only the first `ports` ports get a block y.
    """

    def __init__(self, A: Array, B: Array, ports: int) -> None:
        n, p = B.shape
        poles, V = np.linalg.eig(A + FEEDBACK * B @ B.T)
        inverse = np.linalg.inv(V)
        half = np.concatenate([np.flatnonzero(poles.imag > 0), np.flatnonzero(poles.imag == 0)])
        g = times(V, (inverse @ B)[:, None, :] / -(poles[:, None] + poles[half])[:, :, None])
        g = g.reshape(n, len(half) * p)
        first, second = np.triu_indices(ports)
        unit = np.eye(n + p, ports, -n)
        self.E = np.hstack([np.vstack([V[:, half], FEEDBACK * B.T @ V[:, half]]), unit]).astype(complex)
        G = np.vstack([g, FEEDBACK * B.T @ g + np.tile(np.eye(p), len(half))])
        self.G = np.hstack([G, unit[:, second]]).astype(complex)
        self.owner = np.concatenate([np.repeat(np.arange(len(half)), p), len(half) + first])
        self.starts = np.flatnonzero(np.diff(self.owner, prepend=-1))
        self.paired = p * int(np.sum(poles.imag > 0))  # these first columns have an imaginary part too
        self.size = len(self.owner) + self.paired

    def matrix(self, E: Array, G: Array, xi: Array) -> Array:
        """The Z with coordinates ξ. E and G are the basis's own, or its image under a congruence."""
        weights = xi[: len(self.owner)].astype(complex)
        weights[: self.paired] -= 1j * xi[len(self.owner) :]
        summed = np.add.reduceat(G * weights, self.starts, axis=1).conj()
        half = np.ascontiguousarray(E).view(float) @ np.ascontiguousarray(summed).view(float).T
        return half + half.T

    def inner(self, E: Array, G: Array, W: Array) -> Array:
        """<Z, W> for each Z of the basis."""
        return self.real(2 * np.sum(G * times(W, E)[:, self.owner], axis=0))

    def real(self, values: Array) -> Array:
        """Real coordinates along the last axis, for values that are linear in the complex basis."""
        return np.concatenate([values.real, values[..., : self.paired].imag], axis=-1)

    def gram(self, E: Array, G: Array) -> Array:
        """<Z₁, Z₂> for all pairs of the basis, from inner products of the vectors alone."""
        own = self.owner
        k = self.paired
        sums = []
        for other_E, other_G in ((E, G), (E.conj(), G.conj())):
            crossed = (G.T @ other_E)[:, own]
            crossed *= crossed.T.copy() if other_E is E else crossed.T.conj()
            crossed += (G.T @ other_G) * (E.T @ other_E)[own][:, own]
            sums.append(crossed)
        plus = sums[1] + sums[0]
        minus = sums[1][:k, :k] - sums[0][:k, :k]
        return np.block([[plus.real, plus[:k].imag.T], [plus[:k].imag, minus.real]])
