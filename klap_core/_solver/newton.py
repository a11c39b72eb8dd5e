"""Newton's method on the paper's parameterisation, with a square factor.

The paper's KYP matrix W = [L; M][L; M]ᵀ has a factor with m columns, and so has false minima. With as many
columns as rows the problem is convex. Primal-dual Newton steps follow its central path, W Z = μ I, on which
W shows that the iterate is passive and the adjoint Z proves a lower bound.
"""

from collections.abc import Iterator

import numpy as np
import scipy.linalg as la

from .._equations.arrays import EPS, Array, hermitian, is_definite, largest, norm, times
from .._equations.dynamics import replicated
from .._equations.input_normal import input_normal
from .adjoint import AdjointSpace
from .face import SINGULAR_D, SINGULAR_DC
from .problem import Problem, Step

# Each step goes this share of the way to the boundary of the semidefinite cone.
STEP_SHARE = 0.97
# Steps shorter than this mean that rounding has ended the progress.
SHORTEST_STEP = 1e-3
# Ridges for the Newton matrix, relative to its diagonal; the first that lets it factorise is used.
RIDGES = (1e-15, 1e-13, 1e-11, 1e-9)
# The start is at most this far out, since Z keeps the rounding errors of its largest value.
WIDEST_START = 1e4


def unknowns(problem: Problem) -> int:
    """The order of the Newton matrix."""
    n = len(problem.system.dynamics.A)
    values = np.linalg.eigvalsh(problem.kind.popov(problem.system.D))
    p, regular = len(values), int(np.sum(values > SINGULAR_D * largest(values)))
    ports = regular if problem.holds_D else p
    return n * p + ports * (ports + 1) // 2


class _Cone:
    """The KYP matrix as a function of θ, in input-normal coordinates, with the singular ports last."""

    def __init__(self, problem: Problem) -> None:
        system, kind = problem.system, problem.kind
        self.A, B, R = input_normal(system.dynamics)
        n, m = B.shape
        self.n, self.peak = n, kind.scale(largest(system.at(1j * problem.grid.omega)))
        values, ports = np.linalg.eigh(kind.popov(system.D))
        values, ports = values[::-1], ports[:, ::-1]
        if not problem.holds_D:
            values = np.abs(values) + self.peak
        self.port_scale = values[values > SINGULAR_D * self.peak]
        self.ports = len(self.port_scale)
        S, T = (selector @ ports for selector in kind.selectors(m))
        self.B, self.S = B @ T, np.hstack([np.zeros((m, n)), S])
        signals = la.block_diag(R, T)
        self.K = replicated(problem.K, problem.copies) @ signals
        self.typical_K = norm(system.C @ R) / (problem.size or 1)
        self.W0 = self.change(system.output @ signals)
        self.W0[n:, n:] += kind.constant * np.eye(len(ports))
        # Where Φ is singular and θ cannot move it, W has a null vector. W lives on the face without them.
        self.face = np.eye(n + len(ports), n + self.ports)
        if problem.holds_dc:
            values, vectors = np.linalg.eigh(kind.popov(system.at(np.zeros(1))[0].real))
            v = ports.T @ vectors[:, values < SINGULAR_DC * self.peak]
            if v.size:
                null = self.face.T @ np.vstack([np.linalg.solve(-self.A, self.B @ v), v])
                self.face = self.face @ la.null_space(null.T)

    def change(self, output: Array) -> Array:
        return 2 * hermitian(self.S.T @ output)

    def W(self, theta: Array) -> Array:
        """The KYP matrix at X = 0."""
        return self.W0 + self.change(theta @ self.K)

    def theta(self, Z: Array) -> Array:
        """The gradient of <W(θ), Z>, which at the optimum is θ."""
        return 2 * self.S @ Z @ self.K.T

    def start(self, distance: float) -> tuple[Array, float]:
        """A Z and a μ that put W = μ Z⁻¹ well inside the cone and θ at about this distance."""
        n, size = self.n, self.n + self.ports
        Z = np.eye(len(self.W0))
        Z[:n, n:], Z[n:, :n], Z[n:, n:] = self.B / 2, self.B.T / 2, self.B.T @ self.B / 4
        # Each state carries its own share of the response, and W must cover the largest.
        damping = np.maximum(np.sum(self.B**2, axis=1), EPS * largest(self.A))
        weight = largest(self.W0[n:, :n] * np.sqrt(damping)) or self.peak * (largest(self.A) or 1)
        Z[n:size, n:size] += np.diag(weight / self.port_scale)
        # The optimal 𝒳 is largest on the least damped state.
        distance *= min(np.sqrt(damping.max() / damping.min()), WIDEST_START) if n else 1
        # K is large where a weight makes changes cheap, but the optimal Z lies where they count.
        reach = min(norm(self.K @ Z[:, n:]), self.typical_K * norm(Z[:, n:]) or np.inf)
        scale = distance / (2 * reach or 1)
        return scale * Z, scale * weight


def newton(problem: Problem, distance: float) -> Iterator[Step]:
    """Steps along the central path. `distance` is a rough guess at the optimal ‖θ‖."""
    cone = _Cone(problem)
    size, space = cone.face.shape[1], AdjointSpace(cone.A, cone.B, cone.ports)
    sides = [(cone.S @ M, cone.K @ M) for M in (space.E[:, space.owner], space.G)]
    to_theta = sides[0][0][:, None] * sides[1][1] + sides[1][0][:, None] * sides[0][1]
    to_theta = space.real(2 * to_theta.reshape(-1, len(space.owner)))
    curvature = to_theta.T @ to_theta

    # W = F diag(λ) Fᵀ and Fᵀ Z F = diag(λ): the scaling of Nesterov and Todd, kept as a factor.
    Z, mu = cone.start(distance)
    factor = np.linalg.cholesky(cone.face.T @ Z @ cone.face)
    F = mu**0.25 * la.solve_triangular(factor, cone.face.T, lower=True).T
    lam, widest = np.full(size, np.sqrt(mu)), np.abs(Z)
    while True:
        E, G = times(F.T, space.E), times(F.T, space.G)
        solve = _factorised(space.gram(E, G) + curvature)
        if solve is None:
            return
        theta, Lambda = cone.theta(Z), np.diag(lam)
        target = space.inner(space.E, space.G, cone.W(theta))

        # The smallest correction that makes W the KYP matrix of θ; if W stays definite, θ is passive.
        xi = solve(target - space.inner(E, G, Lambda))
        corrected = theta - (to_theta @ xi).reshape(theta.shape)
        W = Lambda + space.matrix(E, G, xi)
        # Both sides are <W, Z> in exact arithmetic, so their difference shows what rounding does to it.
        rounding = abs(np.vdot(cone.W(corrected), Z) - np.diag(W) @ lam)
        widest = np.maximum(widest, np.abs(Z))  # Z keeps the rounding errors of all its earlier values
        rounding += size * EPS * np.vdot(np.abs(cone.W0), widest)
        bound = max(-float(np.vdot(cone.W0, Z)) - 2 * rounding, 0.0) / (norm(theta) or 1)
        yield Step(
            "Newton",
            problem.metric.change(corrected.reshape(problem.origin.shape)),
            is_definite(W),
            float(bound),
        )
        if lam @ lam < rounding and is_definite(W):
            return  # the gap that is left is rounding

        aim = np.zeros_like(Lambda)
        for share in (1.0, STEP_SHARE):  # predict, then correct
            xi = solve(space.inner(E, G, aim) - target)
            dZ = space.matrix(E, G, xi)
            dW = aim - Lambda - dZ
            length = share / max(share, _steepest(lam, dW), _steepest(lam, dZ))
            if share == 1:
                centring = (np.vdot(Lambda + length * dW, Lambda + length * dZ) / (lam @ lam)) ** 2
                aim = centring * (lam @ lam) / size * np.eye(size) - length * hermitian(dW @ dZ)
                aim *= 2 / (lam[:, None] + lam)
        if not length > SHORTEST_STEP:
            return
        Z = Z + length * space.matrix(space.E, space.G, xi)
        factor = np.linalg.cholesky(Lambda + length * dW)
        squares, V = np.linalg.eigh(factor.T @ (Lambda + length * dZ) @ factor)
        if squares[0] <= 0:
            return
        F, lam = F @ (factor @ (V / squares**0.25)), np.sqrt(squares)


def _steepest(lam: Array, direction: Array) -> float:
    """1/t for the t at which diag(λ) + t·direction turns singular."""
    root = np.sqrt(lam)
    return -float(
        la.lapack.dsyevr(direction / root / root[:, None], compute_v=0, range="I", il=1, iu=1)[0][0]
    )


class _Cholesky:
    def __init__(self, factor: Array, scale: Array) -> None:
        self.factor, self.scale = factor, scale

    def __call__(self, right_side: Array) -> Array:
        return la.lapack.dpotrs(self.factor, right_side * self.scale)[0] * self.scale


def _factorised(M: Array) -> _Cholesky | None:
    diagonal = np.diag(M)
    if not np.isfinite(diagonal).all():
        return None
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    M *= scale
    M *= scale[:, None]
    for ridge in RIDGES:
        np.fill_diagonal(M, 1 + ridge)
        factor, failed = la.lapack.dpotrf(M.T, clean=False)
        if not failed:
            return _Cholesky(factor, scale)
    return None
