"""The equations that θ must meet where a held value lies on the boundary of the passive set: method (17)."""

from collections.abc import Iterator

import numpy as np

from .._equations.arrays import Array, largest, nonzero, norm, svd, times
from .._equations.dynamics import fold
from .._equations.sampled import Sampled, apply, gradients
from .._equations.tolerances import SIGN_TOL, SOLVED_TOL
from .._passivity.kinds import IMMITTANCE
from .problem import Problem

# The equations are formed only if they have at most this many entries. The samples imply them anyway.
MOST_ENTRIES = 20_000_000


class Face:
    """The θ that can be passive next to a held value on the boundary: an affine subspace.

    If Φ V = 0 at DC or at infinity, V*ΦV is odd in ω to first order, so that term must vanish.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.origin = problem.origin
        self.stretch = problem.metric.stretch
        self.normals = np.zeros((0, self.origin.size))
        # The first-order terms that are symmetric throughout, so that G + G* does not see them.
        self.unseen: list[tuple[Array, Array]] = []
        self.is_real = problem.kind is IMMITTANCE and (problem.metric.symmetric or len(problem.system.D) == 1)
        equations = [] if self.is_real else list(self._equations())
        if equations:
            rows, values = (np.concatenate(part) for part in zip(*equations, strict=True))
            U, sigma, Vt = svd(rows)
            rank = int(np.sum(sigma > SOLVED_TOL))
            self.normals = Vt[:rank]
            self.origin = ((U[:, :rank].T @ values / sigma[:rank]) @ self.normals).reshape(self.origin.shape)

    def _equations(self) -> Iterator[tuple[Array, Array]]:
        problem = self.problem
        system = self.problem.system
        kind = self.problem.kind
        if not len(system.dynamics.A):
            return
        peak = kind.scale(largest(system.at(1j * problem.grid.omega)))
        ends = []
        if problem.holds_D:
            ends.append((system.D, SIGN_TOL, 0))
        if problem.holds_dc:
            ends.append((system.at(np.zeros(1))[0].real, SOLVED_TOL, 2))
        for value, tolerance, solves in ends:
            levels, vectors = np.linalg.eigh(kind.popov(value))
            V = vectors[:, levels < tolerance * peak]
            first, second = np.triu_indices(V.shape[1], 1)
            if not 0 < len(first) * self.origin.size <= MOST_ENTRIES:
                continue
            x = problem.dynamics.B
            for _ in range(solves):
                x = np.linalg.solve(problem.dynamics.A, x)
            kappa = (problem.K[:, : len(x)] @ x).T[None]
            moment = apply(x.T[None], fold(system.output, problem.copies)[:, : len(x)])[0]
            size = nonzero(norm(kappa))
            u, v = ((selector @ V).T for selector in kind.selectors(len(value)))
            Y = u[first, :, None] * v[second, None] - u[second, :, None] * v[first, None]
            if problem.metric.symmetric:
                Y = (Y + Y.swapaxes(1, 2)) / 2
            if kind is IMMITTANCE and V.shape[1] == len(value):
                self.unseen.append((moment / size, kappa[0] / size))
            size *= np.sqrt(self.stretch.mean_square)
            rows = self.stretch.back(gradients(kappa / size, Y))
            yield rows.reshape(len(Y), -1), -np.sum(Y * moment, axis=(1, 2)) / size

    def along(self, theta: Array) -> Array:
        """The part of a step, or of a stack of them, that keeps to the face and to symmetry."""
        theta = self.project(theta)
        return self.problem.metric.symmetrised(theta) if self.problem.metric.symmetric else theta

    def project(self, theta: Array) -> Array:
        """The part of a step, or of a stack of them, that lies along the face."""
        if not len(self.normals):
            return theta
        flat = theta.reshape(-1, self.origin.size)
        return (flat - (flat @ self.normals.T) @ self.normals).reshape(theta.shape)

    def samples(self, omega: Array, hermitian_part: bool) -> Sampled:
        """With `hermitian_part`, what G + G* cannot see on the face is left out, which evens out κ."""
        problem = self.problem
        kappa = np.ascontiguousarray(
            times(problem.K, problem.dynamics.signals(1j * omega)).transpose(1, 2, 0)
        )
        G0 = problem.system.at(1j * omega)
        if hermitian_part and self.is_real:
            return Sampled(omega, G0.real.copy(), kappa.real.copy())
        for moment, direction in self.unseen if hermitian_part else ():
            share = 1j * np.sum(kappa.imag * direction, axis=(1, 2), keepdims=True)
            G0 -= share * moment
            kappa -= share * direction
        return Sampled(omega, G0, kappa)
