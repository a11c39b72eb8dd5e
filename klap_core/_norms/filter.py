"""The H2 norm behind a filter."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from .._equations.arrays import Array, batches, largest, norm
from .._equations.direct import respond
from .._equations.tolerances import ERROR_BOUND
from .._errors import ModelError
from .quadrature import Resolution, Rule, over_band
from .weight import Weight, freeze, real_array


@dataclass(frozen=True, eq=False, init=False)
class Filter(Weight):
    """The H2 norm of ``(G - Ĝ) W`` for the stable filter ``W = C (sI - A)⁻¹ B + D``.

    W has one output for each port, or is scalar and then acts on every port. It has the model's time base.
    The model's D is optimised too, as far as W is strictly proper.
    """

    __module__ = "klap_core"

    A: Array
    B: Array
    C: Array
    D: Array

    def __init__(self, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike | None = None) -> None:
        a, b, c = (real_array(f"The filter's {name}", M) for name, M in zip("ABC", (A, B, C), strict=True))
        d = real_array("The filter's D", 0 if D is None else D)
        if a.size:
            a = np.atleast_2d(a)
            b = b if b.ndim == 2 else b.reshape((1, -1) if len(a) == 1 else (-1, 1))
            c = c if c.ndim == 2 else c.reshape((-1, 1) if len(a) == 1 else (1, -1))
            d = np.atleast_2d(d) if d.any() else np.zeros((len(c), b.shape[1]))
        else:
            d = np.atleast_2d(d)
            a = np.zeros((0, 0))
            b = np.zeros((0, d.shape[1]))
            c = np.zeros((len(d), 0))
        if a.shape != (len(b), c.shape[1]) or len(a) != a.shape[1] or d.shape != (len(c), b.shape[1]):
            shapes = ", ".join(str(M.shape) for M in (a, b, c, d))
            raise ModelError(f"The shapes of the filter's A, B, C, D do not fit together: {shapes}.")
        freeze(self, A=a, B=b, C=c, D=d)

    @property
    def _mixes_inputs(self) -> bool:
        return self.D.shape != (1, 1)

    def _is_finite_at(self, frequency: float, dt: float) -> bool:
        """Whether W vanishes there; at infinity, to second order."""
        if np.isinf(frequency):
            return not self.D.any() and largest(self.C @ self.B) <= ERROR_BOUND * norm(self.C) * norm(self.B)
        point = np.exp(1j * frequency * dt) if dt else 1j * frequency
        W, rounding = respond(self.A, None, self.B, self.C, np.array([point]))
        return largest(W + self.D) <= rounding[0] + ERROR_BOUND * largest(self.D)

    def _rule(self, resolution: Resolution) -> Rule:
        m = resolution.ports
        dt = resolution.dt
        if self.D.shape != (1, 1) and len(self.D) != m:
            raise ModelError(
                f"The filter must be scalar or have {m} outputs, one for each port, not {len(self.D)}."
            )
        poles = np.linalg.eigvals(self.A)
        if (np.abs(poles) >= 1 if dt else poles.real >= 0).any():
            raise ModelError("The filter must be asymptotically stable, in the model's own time base.")
        plain = over_band(resolution.with_poles((poles - 1) / (poles + 1) if dt else poles, len(poles) > 0))
        omega = plain.omega
        points = np.exp(1j * omega * dt) if dt else 1j * omega
        I = np.eye(len(self.A))
        response = self.D + np.concatenate(
            [
                self.C @ np.linalg.solve(points[part, None, None] * I - self.A, self.B[None])
                for part in batches(len(omega), I.size)
            ]
        )
        D = self.D * np.eye(m) if self.D.shape == (1, 1) else self.D
        passed = la.orth(D * (not dt))
        held = np.eye(m) if passed.shape[1] == m else passed @ passed.T
        return Rule(omega, plain.W * response, dt, held)
