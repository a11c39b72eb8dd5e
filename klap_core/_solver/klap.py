"""The paper's parameterisation Ĉ(L), its objective and gradient, and L-BFGS on them."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from .._equations.arrays import Array, nonzero, norm, square_root
from .._equations.dynamics import System
from .._equations.lyapunov import Lyapunov
from .._norms.norm import Norm
from .lbfgs import lbfgs

# L-BFGS is cut off here. The paper's longest run, on the CD player, takes 13303 iterations.
MOST_ITERATIONS = 15_000
# The first trial step is this share of L: a descent, not a jump to another basin.
FIRST_STEP = 0.1


class Klap:
    """Equation names follow Nicodemus, Voigt, Gugercin and Unger, arXiv:2501.05178."""

    def __init__(self, system: System, measure: Norm) -> None:
        self.system = system
        self.measure = measure
        self.B, self.M = system.dynamics.B, square_root(system.D + system.D.T)
        self.lyapunov = Lyapunov(system.dynamics)
        n = len(self.B)
        # The norm is tr(ΔC 𝒫 ΔCᵀ), less a linear term where it is a distance to data.
        self.P = measure.F[:n] @ measure.F[:n].T
        self.pull = measure.shared.target @ measure.F[:n].T
        self.constant = measure(0 * system.output) ** 2

    def C_hat(self, L: Array) -> Array:
        """Ĉ(L) = Bᵀ 𝓛⁻¹(-L Lᵀ) + M Lᵀ, which is passive for every L: method (3)."""
        return self.B.T @ self.lyapunov.solve(L, L, transposed=True) + self.M @ L.T

    def change(self, L: Array) -> Array:
        return np.hstack([self.C_hat(L) - self.system.C, np.zeros_like(self.M)])

    def objective(self, L: Array) -> tuple[float, Array, Array]:
        """Method (4): 𝒥(L) = tr((C - Ĉ) 𝒫 (C - Ĉ)ᵀ), ∇𝒥 = 2 𝒳 L - 2 𝒫 (C - Ĉ)ᵀ M, and [Ĉ - C, 0]."""
        change = self.change(L)
        delta = change[:, : len(self.B)]
        slope = self.slope(delta)
        adjoint = self.lyapunov.solve(slope.T, self.B)  # 𝒳
        value = self.constant + np.vdot(slope / 2 - self.pull, delta)
        return float(value), 2 * adjoint @ L + slope.T @ self.M, change

    def slope(self, delta: Array) -> Array:
        """The gradient of 𝒥 with respect to Ĉ, at Ĉ = C + delta: 2 (Ĉ - C) 𝒫."""
        return 2 * (delta @ self.P - self.pull)

    def descend(self, L: Array, to_working: Array, f_tol: float) -> Iterator[tuple[Array, Array]]:
        """L-BFGS from L until 𝒥 falls by less than f_tol·𝒥: each iterate, and its change.

        `to_working` · L is in working coordinates.
        """
        last, _, change = self.objective(to_working @ L)

        def flat(x: Array) -> tuple[float, Array]:
            nonlocal change
            value, gradient, change = self.objective(to_working @ x.reshape(L.shape))
            return value, (to_working.T @ gradient).ravel()

        for x, value in islice(lbfgs(flat, L.ravel(), nonzero(FIRST_STEP * norm(L))), MOST_ITERATIONS):
            yield x.reshape(L.shape), change
            if last - value <= f_tol * value:
                return
            last = value
