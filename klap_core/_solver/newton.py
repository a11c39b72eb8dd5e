"""Newton's method on the paper's parameterisation, with a square factor: method (19) to (25).

The paper's KYP matrix W = [L; M][L; M]ᵀ has a factor with m columns, and so has local minima. With as many
columns as rows the problem is convex. Primal-dual Newton steps follow its central path, W Z = μ I, on which
W shows that the iterate is passive and the adjoint Z proves a lower bound.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import scipy.linalg as la

from .._equations.arrays import EPS, Array, hermitian, is_definite, largest, nonzero, norm, times
from .._equations.tolerances import ERROR_BOUND, SIGN_TOL
from .adjoint import AdjointSpace
from .kyp import KypMatrix
from .problem import Problem, Step

# Each step goes this share of the way to the boundary of the semidefinite cone.
STEP_SHARE = 0.97
# Steps shorter than this mean that rounding has ended the progress.
SHORTEST_STEP = 1e-3


def unknowns(problem: Problem) -> int:
    """The order of the Newton matrix."""
    n = len(problem.system.dynamics.A)
    values = np.linalg.eigvalsh(problem.kind.popov(problem.system.D))
    p = len(values)
    regular = int(np.sum(values > SIGN_TOL * largest(values)))
    ports = regular if problem.holds_D else p
    return n * p + ports * (ports + 1) // 2


def newton(problem: Problem, distance: float) -> Iterator[Step]:
    """Steps along the central path. `distance` is a rough guess at the optimal ‖θ‖."""
    path = _CentralPath(KypMatrix(problem), distance)
    while (system := path.newton_system()) is not None:
        theta, W = path.projected(system)
        rounding = path.rounding_error(theta, W)
        feasible = is_definite(W)
        change = problem.metric.change(theta.reshape(problem.origin.shape))
        yield Step("Newton", change, feasible, path.lower_bound(rounding))
        if feasible and path.lam @ path.lam < rounding:
            return  # the duality gap that is left is rounding
        predictor = path.direction(system, np.zeros_like(W), 1.0)
        corrector = path.direction(system, path.corrector_aim(predictor), STEP_SHARE)
        if not path.advance(corrector):
            return


@dataclass(frozen=True)
class _NewtonSystem:
    """Method (22) at one iterate."""

    scaled: tuple[Array, Array]  # the basis Z̃ᵢ = Fᵀ Zᵢ F, as the two factors that `AdjointSpace` takes
    t: Array
    solve: Callable[[Array], Array]  # by N


@dataclass(frozen=True)
class _Direction:
    xi: Array
    dW: Array  # scaled, as is dZ
    dZ: Array
    length: float


class _CentralPath:
    """The iterate: Z, and the scaling of method (21), in which W = F diag(λ) Fᵀ and Fᵀ Z F = diag(λ)."""

    def __init__(self, kyp: KypMatrix, distance: float) -> None:
        self.kyp = kyp
        self.space = space = AdjointSpace(kyp.A, kyp.B, kyp.ports)
        # The columns of `to_theta` are 𝒲*(Zᵢ), for the basis Zᵢ = sym(eᵢ gᵢᵀ).
        e = space.E[:, space.owner]
        products = (kyp.S @ e)[:, None] * (kyp.K @ space.G) + (kyp.S @ space.G)[:, None] * (kyp.K @ e)
        self.to_theta = space.real(2 * kyp.back(products.transpose(2, 0, 1)).reshape(len(space.owner), -1).T)
        self.curvature = self.to_theta.T @ self.to_theta

        self.Z, mu = kyp.start(distance)
        factor = np.linalg.cholesky(kyp.face.T @ self.Z @ kyp.face)
        self.F = mu**0.25 * la.solve_triangular(factor, kyp.face.T, lower=True).T
        self.lam = np.full(kyp.face.shape[1], np.sqrt(mu))
        self.theta = kyp.theta(self.Z)
        self.widest = np.abs(self.Z)  # Z keeps the rounding errors of all its earlier values

    def newton_system(self) -> _NewtonSystem | None:
        """N and t of method (22), or None if rounding has made N indefinite."""
        space = self.space
        scaled = times(self.F.T, space.E), times(self.F.T, space.G)
        solve = _factorised(space.gram(*scaled) + self.curvature)
        if solve is None:
            return None
        return _NewtonSystem(scaled, space.inner(space.E, space.G, self.kyp.W(self.theta)), solve)

    def projected(self, system: _NewtonSystem) -> tuple[Array, Array]:
        """θ̂ and Ŵ of method (25). If Ŵ is definite, θ̂ is passive."""
        Lambda = np.diag(self.lam)
        xi = system.solve(system.t - self.space.inner(*system.scaled, Lambda))
        theta = self.theta - (self.to_theta @ xi).reshape(self.theta.shape)
        return theta, Lambda + self.space.matrix(*system.scaled, xi)

    def rounding_error(self, theta: Array, W: Array) -> float:
        """Of <W, Z>, from its two forms that agree in exact arithmetic, and from the sizes of its terms."""
        difference = abs(np.vdot(self.kyp.W(theta), self.Z) - np.diag(W) @ self.lam)
        return float(difference + len(self.lam) * EPS * np.vdot(np.abs(self.kyp.W0), self.widest))

    def lower_bound(self, rounding: float) -> float:
        """Method (20)."""
        return max(-float(np.vdot(self.kyp.W0, self.Z)) - 2 * rounding, 0.0) / nonzero(norm(self.theta))

    def direction(self, system: _NewtonSystem, aim: Array, share: float) -> _Direction:
        """Solve method (22) for the aim R. The length is this share of the way to the boundary, or 1."""
        xi = system.solve(self.space.inner(*system.scaled, aim) - system.t)
        dZ = self.space.matrix(*system.scaled, xi)
        dW = aim - np.diag(self.lam) - dZ
        return _Direction(xi, dW, dZ, share / max(share, _steepest(self.lam, dW), _steepest(self.lam, dZ)))

    def corrector_aim(self, predictor: _Direction) -> Array:
        """R of method (23)."""
        lam = self.lam
        alpha = predictor.length
        gamma = np.vdot(np.diag(lam) + alpha * predictor.dW, np.diag(lam) + alpha * predictor.dZ) / (
            lam @ lam
        )
        mu = lam @ lam / len(lam)
        aim = gamma**2 * mu * np.eye(len(lam)) - alpha * hermitian(predictor.dW @ predictor.dZ)
        return 2 * aim / (lam[:, None] + lam)

    def advance(self, step: _Direction) -> bool:
        """Take the step and restore the scaling by method (24). False if rounding has ended the progress."""
        if not step.length > SHORTEST_STEP:
            return False
        Lambda = np.diag(self.lam)
        L = np.linalg.cholesky(Lambda + step.length * step.dW)
        squares, V = np.linalg.eigh(L.T @ (Lambda + step.length * step.dZ) @ L)
        if squares[0] <= 0:
            return False
        self.F = self.F @ (L @ (V / squares**0.25))
        self.lam = np.sqrt(squares)
        self.Z = self.Z + step.length * self.space.matrix(self.space.E, self.space.G, step.xi)
        self.theta = self.kyp.theta(self.Z)
        self.widest = np.maximum(self.widest, np.abs(self.Z))
        return True


def _steepest(lam: Array, direction: Array) -> float:
    """1/t for the t at which diag(λ) + t·direction turns singular."""
    root = np.sqrt(lam)
    return -float(
        la.lapack.dsyevr(direction / root / root[:, None], compute_v=0, range="I", il=1, iu=1)[0][0]
    )


class _Cholesky:
    def __init__(self, factor: Array, scale: Array) -> None:
        self.factor = factor
        self.scale = scale

    def __call__(self, right_side: Array) -> Array:
        return la.lapack.dpotrs(self.factor, right_side * self.scale)[0] * self.scale


def _factorised(M: Array) -> _Cholesky | None:
    diagonal = np.diag(M)
    if not np.isfinite(diagonal).all():
        return None
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    M *= scale
    M *= scale[:, None]
    np.fill_diagonal(M, 1 + ERROR_BOUND)
    factor, failed = la.lapack.dpotrf(M.T, clean=False)
    return None if failed else _Cholesky(factor, scale)
