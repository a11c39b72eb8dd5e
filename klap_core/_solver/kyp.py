"""The KYP matrix as an affine function of θ, for Newton's method."""

import numpy as np
import scipy.linalg as la

from .._equations.arrays import EPS, Array, hermitian, largest, nonzero, norm
from .._equations.dynamics import replicated
from .._equations.input_normal import input_normal
from .._equations.tolerances import SAFE_CONDITION, SIGN_TOL, SOLVED_TOL
from .problem import Problem


class KypMatrix:
    """W₀ + 𝒲(θ) of method (19), in input-normal coordinates, with the singular ports last."""

    def __init__(self, problem: Problem) -> None:
        system = problem.system
        kind = problem.kind
        self.A, B, R = input_normal(system.dynamics)
        n, m = B.shape
        self.n = n
        self.peak = kind.scale(largest(system.at(1j * problem.grid.omega)))
        values, ports = np.linalg.eigh(kind.popov(system.D))
        values = values[::-1]
        ports = ports[:, ::-1]
        if not problem.holds_D:
            values = np.abs(values) + self.peak
        self.port_scale = values[values > SIGN_TOL * self.peak]
        self.ports = len(self.port_scale)
        S, T = (selector @ ports for selector in kind.selectors(m))
        self.B, self.S = B @ T, np.hstack([np.zeros((m, n)), S])
        signals = la.block_diag(R, T)
        self.K = replicated(problem.K, problem.copies) @ signals
        self.stretch = problem.metric.stretch
        self.shape = problem.origin.shape
        self.typical_K = norm(system.C @ R) / nonzero(problem.size)
        self.W0 = self.change(system.output @ signals)
        self.W0[n:, n:] += kind.constant * np.eye(len(ports))
        # Where Φ is singular and θ cannot move it, W has a null vector. W lives on the face without them.
        self.face = np.eye(n + len(ports), n + self.ports)
        if problem.holds_dc:
            values, vectors = np.linalg.eigh(kind.popov(system.at(np.zeros(1))[0].real))
            v = ports.T @ vectors[:, values < SOLVED_TOL * self.peak]
            if v.size:
                null = self.face.T @ np.vstack([np.linalg.solve(-self.A, self.B @ v), v])
                self.face = self.face @ la.null_space(null.T)

    def change(self, output: Array) -> Array:
        return 2 * hermitian(self.S.T @ output)

    def W(self, theta: Array) -> Array:
        """The KYP matrix at X = 0."""
        return self.W0 + self.change(
            self.stretch.forward(theta.reshape(self.shape)).reshape(theta.shape) @ self.K
        )

    def theta(self, Z: Array) -> Array:
        """𝒲*(Z): the gradient of <W(θ), Z>, which at the optimum is θ."""
        return self.back(2 * self.S @ Z @ self.K.T)

    def back(self, gradient: Array) -> Array:
        """In θ, for a gradient in the rows that K takes, or for a stack of them."""
        return self.stretch.back(gradient.reshape(*gradient.shape[:-2], *self.shape)).reshape(gradient.shape)

    def start(self, distance: float) -> tuple[Array, float]:
        """A Z and a μ that put W = μ Z⁻¹ well inside the cone and θ at about this distance."""
        n = self.n
        size = self.n + self.ports
        Z = np.eye(len(self.W0))
        Z[:n, n:] = self.B / 2
        Z[n:, :n] = self.B.T / 2
        Z[n:, n:] = self.B.T @ self.B / 4
        # Each state carries its own share of the response, and W must cover the largest.
        damping = np.maximum(np.sum(self.B**2, axis=1), EPS * largest(self.A))
        weight = largest(self.W0[n:, :n] * np.sqrt(damping))
        if not weight:
            weight = self.peak * nonzero(largest(self.A))
        Z[n:size, n:size] += np.diag(weight / self.port_scale)
        # The optimal 𝒳 is largest on the least damped state.
        if n:  # but Z keeps the rounding errors of its largest value
            distance *= min(np.sqrt(damping.max() / damping.min()), SAFE_CONDITION)
        # K is large where a weight makes changes cheap, but the optimal Z lies where they count.
        rate = norm(self.K @ Z[:, n:]) * np.sqrt(self.stretch.mean_square)
        if self.typical_K:
            rate = min(rate, self.typical_K * norm(Z[:, n:]))
        scale = distance / nonzero(2 * rate)
        return scale * Z, scale * weight
