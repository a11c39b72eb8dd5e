"""A model as the sum of a stable part, lossless terms and unstable terms, with the maps back."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._equations import bilinear
from .._equations.arrays import EPS, Array, adjoint, batches, compact, hermitian, largest, norm, times
from .._equations.dynamics import Dynamics, System
from .._equations.frequencies import FAR, span
from .._equations.lyapunov import gramian
from .._equations.spectrum import Spectrum, Subspace, clusters, decompose, separate
from .._errors import ModelError
from .._passivity.kinds import Kind
from .._passivity.verdict import DEFAULT_TOL, Examination
from .descriptor import Pencil, deflate
from .lossless import Mode
from .model import Model
from .real import REAL_TOL, TRULY_COMPLEX, real_coordinates

# A pole with less relative damping than this is on the boundary: the response cannot resolve its peak.
LEAST_DAMPING = 1e-12
# Poles on the boundary that are closer than this, relatively, are one pole with one residue.
SAME_POLE = 1e-9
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
        """The size of what was split off, whose rounding errors the stable part has inherited."""
        others = [
            mode.pole for mode in self.lossless if not mode.at_infinity and abs(mode.pole) > mode.radius
        ]
        slowest, fastest = (1.0, 1.0) if self.model.discrete else span(np.r_[self.dynamics.poles, others])
        gains = [
            max(largest(mode.K) * slowest, largest(np.abs(mode.C) @ np.abs(mode.B)))
            if mode.at_infinity
            else largest(mode.K) / fastest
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


def split(model: Model) -> Parts:
    """Decompose the model; a singular pencil or a complex system is refused."""
    pencil = None if model.E is None else deflate(model.A, model.E)
    outer = pencil.finite if pencil else None
    if model.is_complex:
        outer = outer or Subspace(model.A, *[np.eye(len(model.A))] * 2)
        real = real_coordinates(outer.block, outer.left @ model.B, model.C @ outer.right)
        outer = real.inside(outer.right, outer.left)
    spectrum = decompose(outer.block if outer else model.A)
    whole = Subspace(spectrum.S, spectrum.right, spectrum.left)
    whole = whole.inside(outer.right, outer.left) if outer else whole
    stable, lossless, unstable, inaccuracy = _by_stability(model, spectrum, whole, pencil)
    if pencil and pencil.infinite:
        lossless.append(Mode(model, pencil.infinite, at_infinity=True))

    B = (stable.left @ model.B).real
    dynamics, warp = Dynamics(stable.block, B), None
    if model.discrete:
        dynamics, warp = bilinear.to_continuous(stable.block, B)
    parts = Parts(model, stable, dynamics, warp, tuple(lossless), tuple(unstable), inaccuracy)
    if model.is_complex:
        _require_real_polynomial(parts)
    return parts


def _by_stability(
    model: Model, spectrum: Spectrum, whole: Subspace, pencil: Pencil | None
) -> tuple[Subspace, list[Mode], list[Mode], float]:
    """The stable subspace, the clusters of poles on and beyond the boundary, and the inaccuracy."""
    poles = spectrum.poles
    growth = np.abs(poles) - 1 if model.discrete else poles.real
    doubt = np.maximum(spectrum.doubt + (pencil.doubt if pencil else 0), LEAST_DAMPING * np.abs(poles))
    is_stable = growth < -doubt
    inaccuracy = largest(spectrum.doubt[is_stable] / growth[is_stable])
    if is_stable.all():
        return whole, [], [], inaccuracy
    stable, rest = (part.inside(whole.right, whole.left) for part in separate(spectrum.S, is_stable))
    # A growth at the rounding level of the other poles is what projecting an integrator leaves.
    doubt = np.maximum(doubt, 64 * EPS * largest(poles))[~is_stable]
    poles, growth = poles[~is_stable], growth[~is_stable]
    radius = np.maximum(doubt, SAME_POLE * np.abs(poles))
    lossless: list[Mode] = []
    unstable: list[Mode] = []
    for space in clusters(rest.block, poles, radius):
        nearest = np.abs(poles - space.block[0, 0]).argmin()
        mode = Mode(model, space.inside(rest.right, rest.left), radius=radius[nearest])
        (unstable if growth[nearest] > doubt[nearest] else lossless).append(mode)
    again = decompose(stable.block)
    stable = Subspace(again.S, again.right, again.left).inside(stable.right, stable.left)
    return stable, lossless, unstable, inaccuracy


def _require_real_polynomial(parts: Parts) -> None:
    ends = [mode for mode in parts.lossless if mode.at_infinity]
    D = parts.model.D + sum(mode.constant for mode in ends)
    gain = max(largest(parts.system.at(np.array(span(parts.dynamics.poles)))), parts.split_gain)
    if largest(D.imag) > REAL_TOL * gain or any(norm(mode.K.imag) > mode.tolerance for mode in ends):
        raise ModelError(TRULY_COMPLEX.format("its value at infinite frequency is not real"))
