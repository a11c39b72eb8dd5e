"""The full model, and the norm in which a reduced one is compared with it; both as continuous-time images."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._linalg.arrays import Array, largest, times
from .._linalg.dynamics import Dynamics, System
from .._linalg.schur import Subspace, decompose
from .._linalg.tolerances import ERROR_BOUND, SOLVED_TOL
from .._norms.norm import Comparison, Norm, Response
from .._norms.quadrature import Quadrature

# Five Gauss points on each panel give the error to about seven digits.
POINTS = 5


@dataclass(frozen=True)
class Reduced:
    """A real model as one matrix S = [[A, B], [C, D]]."""

    S: Array
    order: int

    @staticmethod
    def of(A: Array, B: Array, C: Array, D: Array) -> "Reduced":
        return Reduced(np.block([[A, B], [C, D]]), len(A))

    @property
    def matrices(self) -> tuple[Array, Array, Array, Array]:
        r = self.order
        S = self.S
        return S[:r, :r].copy(), S[:r, r:].copy(), S[r:, :r].copy(), S[r:, r:].copy()

    @cached_property
    def _space(self) -> Subspace:
        return decompose(self.matrices[0])

    @cached_property
    def system(self) -> System:
        _, B, C, D = self.matrices
        space = self._space
        return System(Dynamics(space.block, space.left @ B), np.hstack([C @ space.right, D]))

    @property
    def poles(self) -> Array:
        return self.system.dynamics.poles

    @property
    def is_damped(self) -> bool:
        """Whether no pole is so near the axis, or so slow beside the others, that rounding may undamp it."""
        if not np.isfinite(self.S).all():
            return False
        poles = self.poles
        return bool((-poles.real > SOLVED_TOL * np.abs(poles) + ERROR_BOUND * largest(poles)).all())

    def sensitivities(self, s: Array) -> tuple[Array, Array]:
        """y and x with dG = y · dS · x, as [s, output, row of S] and [s, column of S, input]."""
        dynamics = self.system.dynamics
        m = len(self.system.D)
        I = np.broadcast_to(np.eye(m)[:, None], (m, len(s), m))
        x = np.concatenate([times(self._space.right, dynamics.states(s)), I])
        y = np.concatenate([times(self._space.left.T, dynamics.costates(s, self.system.C)), I])
        return y.transpose(1, 2, 0), x.swapaxes(0, 1)


@dataclass(frozen=True)
class Target:
    """The full model, or a surrogate of it, and the norm in which a reduced model is compared with that."""

    system: System
    norm: Norm

    def quadrature(self, *systems: System, points: int = POINTS) -> Quadrature:
        """The norm as a sum that resolves the poles of these systems."""
        return self.norm.quadrature(*map(Response, systems), points=points)

    def compare(self, system: System, points: int = POINTS) -> Comparison:
        return self.norm.compare(Response(system), Response(self.system), points)

    def error(self, system: System) -> float:
        return self.compare(system).error

    @cached_property
    def size(self) -> float:
        """The norm of the full model, without the fixed part of D."""
        return self.compare(self.system).size
