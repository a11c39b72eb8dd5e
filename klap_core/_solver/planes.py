"""Cutting planes: each frequency ω and vector v gives v* Φ(iω) v ≥ 0, which is linear in θ.

Every passive model lies on the right side of every plane, so the distance to them is a lower bound.
"""

import numpy as np

from .._equations.arrays import EPS, Array, batches, compact, times
from .._equations.dynamics import System
from .._equations.frequencies import span
from .problem import Problem
from .quadratic import multipliers

# A plane's offset is taken to be off by this many rounding units of the terms that sum to it.
OFFSET_ROUNDING = 16
# A plane is dropped once its multiplier has been below this share of the largest for two rounds.
IDLE_SHARE = 1e-5
# Where θ moves the response by less than this share of what it does nearby, a normal is only rounding.
NO_HOLD = 1e-11


class Planes:
    """Half-spaces offset + <normal, θ> ≥ 0 with unit normals u₁x₁ᵀ + u₂x₂ᵀ, which are never formed."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._K = problem, compact(problem.K)
        m, size = problem.origin.shape
        self.u, self.x = np.zeros((0, 2, m)), np.zeros((0, 2, size))
        self.offset, self.rounding, self.room, self.weights, self.idle, self.length, self.omega = np.zeros(
            (7, 0)
        )
        self.gram = np.zeros((0, 0))
        self._ends = np.array(span(problem.system.dynamics.poles)) * [0.5, 2]
        self._end_reach = np.linalg.norm(self._reach(self._ends)[1], axis=(0, 2))

    def __len__(self) -> int:
        return len(self.offset)

    def _reach(self, omega: Array) -> tuple[Array, Array]:
        signals = self.problem.system.dynamics.signals(1j * omega)
        return signals, times(self._K, signals)

    def add(self, system: System, omega: Array, below: float = 0.0) -> None:
        """Planes at these frequencies: for Φ's least eigenvector, and for all with eigenvalues this low."""
        for part in batches(len(omega), system.output.size) if len(omega) else ():
            values, vectors = np.linalg.eigh(self.problem.kind.popov(system.at(1j * omega[part])))
            chosen = values < below
            chosen[:, 0] = True
            self._append(omega[part], vectors, chosen)

    def _append(self, omega: Array, vectors: Array, chosen: Array) -> None:
        kind, output = self.problem.kind, self.problem.system.output
        S, T = kind.selectors(len(output))
        # With this phase the real and imaginary parts of u are orthogonal, so nothing cancels in a normal.
        vectors = vectors * np.exp(-0.5j * np.angle(np.sum((S @ vectors) ** 2, axis=1)))[:, None, :]
        signals, reach = self._reach(omega)
        where, which = np.nonzero(chosen)
        v = vectors[where, :, which]
        u, w = v @ S.T, v @ T.T
        signal, x = (np.einsum("ikj,kj->ki", M[:, where], w) for M in (signals, reach))
        offset = kind.constant + 2 * np.sum(u.conj() * (signal @ output.T), axis=1).real
        u, x, signal = (np.stack([M.real, M.imag], axis=1) for M in (u, x, signal))
        terms = kind.constant + 2 * np.sum(np.abs(u) * (np.abs(signal) @ np.abs(output.T)), axis=(1, 2))
        length = 2 * np.sqrt(np.sum(np.sum(u**2, axis=2) * np.sum(x**2, axis=2), axis=1))
        # Room is the margin asked of a plane for each unit of radius. It falls off quadratically where θ
        # loses its hold (at infinity, at a kept DC value), as the slack of any passive model may.
        ends = np.where(
            omega < self._ends[0], self._end_reach[0], self._end_reach[1] * (omega > self._ends[1])
        )
        full = np.maximum(np.linalg.norm(reach, axis=(0, 2)), ends)[where]
        usable = np.linalg.norm(x, axis=(1, 2)) > NO_HOLD * full
        length, u, x = length[usable], u[usable], x[usable]
        room = np.sum(x**2, axis=(1, 2)) / full[usable] / length
        u = u * (2 / length)[:, None, None]

        self.u, self.x = np.concatenate([self.u, u]), np.concatenate([self.x, x])
        new = sum((u[:, p] @ self.u[:, q].T) * (x[:, p] @ self.x[:, q].T) for p in range(2) for q in range(2))
        old = len(self)
        self.gram = np.vstack([np.hstack([self.gram, np.asarray(new)[:, :old].T]), new])
        self.offset = np.concatenate([self.offset, offset[usable] / length])
        self.rounding = np.concatenate([self.rounding, OFFSET_ROUNDING * EPS * terms[usable] / length])
        self.room, self.length = np.concatenate([self.room, room]), np.concatenate([self.length, length])
        self.omega = np.concatenate([self.omega, omega[where][usable]])
        self.weights, self.idle = (np.concatenate([M, np.zeros(len(u))]) for M in (self.weights, self.idle))

    def project(self, radius: float, accuracy: float) -> tuple[Array, float]:
        """The shortest θ that clears every plane by about `radius`, and the lower bound that it proves."""
        if not len(self):
            return self.problem.origin, 0.0
        self.weights = multipliers(self.gram, self.offset - radius * self.room, accuracy)
        scaled = (self.u * self.weights[:, None, None]).reshape(2 * len(self), -1)
        theta = scaled.T @ self.x.reshape(2 * len(self), -1)
        size = np.linalg.norm(theta) + len(self) ** 0.5 * EPS * self.weights.sum()
        return theta, max(-self.weights @ (self.offset + self.rounding) / size, 0.0) if size else 0.0

    def between(self) -> Array:
        """The planes' frequencies and the midpoints of neighbours."""
        omega = np.unique(self.omega)
        return np.concatenate([omega, (omega[1:] + omega[:-1]) / 2])

    def prune(self) -> None:
        self.idle = np.where(self.weights > IDLE_SHARE * self.weights.max(initial=0), 0, self.idle + 1)
        kept = self.idle < 2
        self.gram = self.gram[np.ix_(kept, kept)]
        for name in ("u", "x", "offset", "rounding", "room", "weights", "idle", "length", "omega"):
            setattr(self, name, getattr(self, name)[kept])
