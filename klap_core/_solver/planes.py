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
# A plane is dropped once its multiplier has been below this share of ‖θ‖ for two rounds.
IDLE_SHARE = 1e-5
# Where θ moves the response by less than this share of what it does nearby, a normal is only rounding.
NO_HOLD = 1e-11
# Each round keeps, and adds, at most this many planes, which bounds the projection at about 1 GB.
MOST_PLANES = 3000

_RECORD = np.dtype(
    [
        ("omega", float),
        ("offset", float),  # the signed distance from θ = 0
        ("rounding", float),  # of the offset
        ("length", float),  # of the normal, before it was scaled to 1
        ("room", float),  # the clearance asked for each unit of radius
        ("weight", float),  # the multiplier in the last projection
        ("idle", int),  # for how many rounds that has been negligible
    ]
)


class Planes:
    """Half-spaces offset + <normal, θ> ≥ 0 with unit normals u₁x₁ᵀ + u₂x₂ᵀ, which are never formed."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self._K = problem, compact(problem.K)
        m, size = problem.origin.shape
        self.table, self._gram = np.zeros(0, _RECORD), np.zeros((0, 0))
        self._u, self._x = np.zeros((0, 2, m)), np.zeros((0, 2, size))
        self._distance = 0.0  # of the last projection
        self._most = min(MOST_PLANES, 3 * m * size + 100)  # at most m·size of them are active
        self._ends = np.array(span(problem.system.dynamics.poles)) * [0.5, 2]
        signals = problem.system.dynamics.signals(1j * self._ends)
        self._end_reach = np.linalg.norm(times(self._K, signals), axis=(0, 2))

    def __len__(self) -> int:
        return len(self.table)

    def add(self, system: System, omega: Array) -> None:
        """Planes at these frequencies: for Φ's least eigenvector, and for all that show a violation."""
        values, vectors = np.linalg.eigh(self.problem.kind.popov(system.at(1j * omega)))
        chosen = values < 0
        chosen[:, 0] = True
        within = np.cumsum(chosen.sum(axis=1)) <= self._most
        omega, vectors, chosen = omega[within], vectors[within], chosen[within]
        for part in batches(len(omega), system.output.size) if len(omega) else ():
            self._append(*self._build(omega[part], vectors[part], chosen[part]))

    def _build(self, omega: Array, vectors: Array, chosen: Array) -> tuple[Array, Array, Array]:
        kind, output = self.problem.kind, self.problem.system.output
        S, T = kind.selectors(len(output))
        where, which = np.nonzero(chosen)
        v = vectors[where, :, which]
        # With this phase the real and imaginary parts of u are orthogonal, so nothing cancels in a normal.
        v = v * np.exp(-0.5j * np.angle(np.sum((v @ S.T) ** 2, axis=1)))[:, None]
        signals = self.problem.system.dynamics.signals(1j * omega)
        reach = times(self._K, signals)
        signal, x = (np.einsum("ikj,kj->ki", M[:, where], v @ T.T) for M in (signals, reach))
        u, x, signal = (np.stack([M.real, M.imag], axis=1) for M in (v @ S.T, x, signal))

        # The clearance falls off quadratically where θ loses its hold (at infinity, at a kept DC value),
        # as the slack of every passive model may have to.
        outside = np.stack([omega < self._ends[0], omega > self._ends[1]], axis=1)
        full = np.maximum(np.linalg.norm(reach, axis=(0, 2)), outside @ self._end_reach)[where]
        usable = np.linalg.norm(x, axis=(1, 2)) > NO_HOLD * full
        u, x, signal = u[usable], x[usable], signal[usable]

        new = np.zeros(len(u), _RECORD)
        new["omega"] = omega[where][usable]
        new["length"] = length = 2 * np.sqrt(np.sum(np.sum(u**2, axis=2) * np.sum(x**2, axis=2), axis=1))
        new["offset"] = (kind.constant + 2 * np.sum(u * (signal @ output.T), axis=(1, 2))) / length
        terms = kind.constant + 2 * np.sum(np.abs(u) * (np.abs(signal) @ np.abs(output.T)), axis=(1, 2))
        new["rounding"] = OFFSET_ROUNDING * EPS * terms / length
        new["room"] = np.sum(x**2, axis=(1, 2)) / full[usable] / length
        return new, u * (2 / length)[:, None, None], x

    def _append(self, new: Array, u: Array, x: Array) -> None:
        old = len(self)
        self.table = np.concatenate([self.table, new])
        self._u, self._x = np.concatenate([self._u, u]), np.concatenate([self._x, x])
        rows = np.zeros((len(new), len(self)))
        for p, q in np.ndindex(2, 2):
            rows += (u[:, p] @ self._u[:, q].T) * (x[:, p] @ self._x[:, q].T)
        self._gram = np.vstack([np.hstack([self._gram, rows[:, :old].T]), rows])

    def project(self, radius: float, accuracy: float) -> tuple[Array, float]:
        """The shortest θ that clears every plane by about `radius`, and the lower bound that it proves."""
        table = self.table
        if not len(table):
            return self.problem.origin, 0.0
        table["weight"] = weights = multipliers(
            self._gram, table["offset"] - radius * table["room"], accuracy
        )
        theta = np.tensordot(self._u * weights[:, None, None], self._x, ([0, 1], [0, 1]))
        self._distance = float(np.linalg.norm(theta))
        size = self._distance + np.sqrt(len(table)) * EPS * weights.sum()
        return theta, max(-weights @ (table["offset"] + table["rounding"]) / size, 0.0) if size else 0.0

    def between(self) -> Array:
        """The planes' frequencies and the midpoints of neighbours."""
        omega = np.unique(self.table["omega"])
        return np.concatenate([omega, (omega[1:] + omega[:-1]) / 2])

    def prune(self) -> None:
        weights = self.table["weight"]
        self.table["idle"] = np.where(weights > IDLE_SHARE * self._distance, 0, self.table["idle"] + 1)
        kept = np.argsort(-weights)[: self._most]
        kept = kept[self.table["idle"][kept] < 2]
        self.table, self._u, self._x = self.table[kept], self._u[kept], self._x[kept]
        self._gram = self._gram[np.ix_(kept, kept)]
