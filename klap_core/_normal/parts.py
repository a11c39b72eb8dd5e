"""A model as the sum of a stable part, lossless terms and unstable terms, with the maps back."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._equations.arrays import EPS, Array, adjoint, batches, compact, hermitian, largest, times
from .._equations.dynamics import Dynamics, System
from .._equations.frequencies import FAR, span
from .._equations.lyapunov import gramian
from .._equations.spectrum import Subspace
from .._passivity.kinds import Kind
from .._passivity.verdict import DEFAULT_TOL, Examination
from .lossless import Mode
from .model import Model

# The rounding error of a response is taken as this many times its first-order estimate.
ROUNDING_FACTOR = 8


@dataclass(frozen=True)
class Parts:
    """`stable` has the stable poles in working coordinates; `dynamics` is its image in continuous time."""

    model: Model
    stable: Subspace
    dynamics: Dynamics
    warp: Array | None  # for discrete time: [C D] · warp is the output of the continuous image
    lossless: tuple[Mode, ...]
    unstable: tuple[Mode, ...]
    inaccuracy: float  # of the stable part's response, from the doubt in its poles, relative to its peak

    @cached_property
    def output(self) -> Array:
        """[C D] of the stable part, in the model's own time domain."""
        D = self.model.D + sum(mode.constant for mode in self.lossless + self.unstable)
        return np.hstack([(self.model.C @ self.stable.right).real, D.real])

    @cached_property
    def system(self) -> System:
        return System(self.dynamics, self.continuous(self.output))

    def continuous(self, output: Array) -> Array:
        return output if self.warp is None else output @ self.warp

    @cached_property
    def poles(self) -> Array:
        """The continuous-time image of the poles that are neither zero nor infinite: they set the scale."""
        modes = [mode for mode in self.lossless + self.unstable if not mode.at_infinity]
        if self.model.discrete:
            others = [(m.pole - 1) / (m.pole + 1) for m in modes if abs(m.pole**2 - 1) > m.radius] + [-1]
        else:
            others = [mode.pole for mode in modes if abs(mode.pole) > mode.radius]
        return np.r_[self.dynamics.poles, others]

    @cached_property
    def reader(self) -> Array:
        """The map from the caller's state to the stable part's."""
        return self.stable.left if self.model.E is None else self.stable.left @ self.model.E

    @cached_property
    def gramian(self) -> Array:
        """The stable part's controllability Gramian, in either time domain."""
        return gramian(self.dynamics)

    def changed(self, change: Array) -> "Parts":
        """The parts of the model, in the caller's coordinates, whose `output` differs by this much."""
        n = len(self.dynamics.A)
        model = replace(
            self.model, C=self.model.C + change[:, :n] @ self.reader, D=self.model.D + change[:, n:]
        )
        lossless = tuple(replace(mode, model=model) for mode in self.lossless)
        return replace(self, model=model, lossless=lossless)

    def signals(self, omega: Array) -> Array:
        """[x; u] per unit input, as [row, frequency, input], so that the stable part is output · signals."""
        if not self.model.discrete:
            return self.dynamics.signals(1j * omega)
        s = 1j * np.tan(omega * self.model.dt / 2)
        signals = self.dynamics.signals(s)
        signals[: len(self.dynamics.A)] *= ((1 - s) / np.sqrt(2))[:, None]
        return signals

    def stable_response(self, omega: Array) -> Array:
        """The stable part's frequency response, as [frequency, output, input]."""
        return self.system.at(1j * (np.tan(omega * self.model.dt / 2) if self.model.discrete else omega))

    def response(self, omega: Array) -> Array:
        """The whole model's frequency response."""
        return self.stable_response(omega) + sum(
            mode.at(self.model.point(omega)) for mode in self.lossless + self.unstable if mode.present
        )

    def dc(self) -> Array:
        """The DC value, without the integrators."""
        point = self.model.point(np.zeros(1))
        finite = [mode for mode in self.lossless + self.unstable if abs(mode.pole - point[0]) > mode.radius]
        return (self.system.at(np.zeros(1)) + sum(mode.at(point) for mode in finite))[0].real

    @cached_property
    def split_gain(self) -> float:
        """The gain of what was split off, at the stable poles, whose part inherits its rounding errors."""
        gains = [
            largest(np.abs(mode.C) @ np.abs(mode.B))
            for mode in self.lossless
            if mode.at_infinity or self.model.discrete
        ]
        if len(self.dynamics.A) and not self.model.discrete:
            slowest, fastest = span(self.dynamics.poles)
            gains += [
                largest(mode.K) * (slowest if mode.at_infinity else 1 / max(fastest, abs(mode.pole)))
                for mode in self.lossless
            ]
        return max(gains, default=0.0)

    def examine(self, kind: Kind, tol: float = DEFAULT_TOL, omega: Array | None = None) -> Examination:
        """The passivity test of the stable part, with close calls settled on the caller's own matrices."""
        return Examination(self.system, kind, tol, self.recompute, self.split_gain, omega, self.inaccuracy)

    def recompute(self, warped: Array) -> tuple[Array, Array]:
        """The stable part's response from the caller's own matrices, and what rounding their entries can do.

        One step of iterative refinement removes the error of the decomposition to first order.
        """
        model, s = self.model, 1j * np.minimum(warped, FAR * span(self.dynamics.poles)[1])
        points = (1 + s) / (1 - s) if model.discrete else s
        factor = (1 - s) / np.sqrt(2) if model.discrete else np.ones(len(s))
        A, right, left = compact(model.A), compact(self.stable.right), compact(self.stable.left.T)
        E = None if model.E is None else compact(model.E)
        n, m = len(self.dynamics.A), len(model.D)
        G, rounding = np.zeros((len(s), m, m), complex), np.zeros(len(s))
        for part in batches(len(s), 4 * model.B.size):
            z, scale = points[part, None], factor[part, None]
            x = times(right, self.dynamics.states(s[part]) * scale)
            y = times(left, self.dynamics.costates(s[part], self.output[:, :n]) * scale)
            residual = model.B[:, None] + times(A, x) - z * (x if E is None else times(E, x))
            G[part] = times(model.C, x).swapaxes(0, 1) + y.transpose(1, 2, 0) @ residual.swapaxes(0, 1)
            x, y = np.linalg.norm(x, axis=2), np.linalg.norm(y, axis=2)
            terms = abs(A) @ x + np.abs(z.T) * (x if E is None else abs(E) @ x)
            terms += np.linalg.norm(model.B, axis=1)[:, None]
            rounding[part] = np.sum(y * terms, axis=0) + np.linalg.norm(model.C, axis=0) @ x
        return G + self.output[:, n:], ROUNDING_FACTOR * EPS * rounding

    def storage(self, X: Array) -> Array:
        """The whole model's storage function in the caller's coordinates, from the stable part's."""
        reader = compact(self.reader)
        whole = reader.conj().T @ adjoint(reader.conj().T @ X)
        whole = self.model.like_caller(hermitian(whole + sum(mode.storage() for mode in self.lossless)))
        # Mapping back rounds, which must not cost a barely definite X its sign.
        return whole + ROUNDING_FACTOR * len(whole) * EPS * np.diag(np.diag(whole))
