"""Stable reduced models to start from: balanced truncation, and IRKA from several sets of shifts."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from .._linalg.arrays import EPS, Array, batches, largest, svd, triangular_factor
from .._linalg.dynamics import Dynamics, System
from .._linalg.frequencies import span
from .._linalg.matrix_equations import input_normal
from .._norms.quadrature import ROUGH_POINTS
from .target import Reduced, Target

# IRKA ends when no shift moves by more than this share, or after this many steps.
IRKA_TOL = 1e-4
IRKA_STEPS = 100
# It is also run from this many seeded choices among the poles of a model of twice the order.
RANDOM_STARTS = 6
# And from the strongest poles of a model of this many times the order.
WIDE_ORDER = 10


# One of each conjugate pair in the right half plane, and the input and output directions as rows.
Shifts = tuple[Array, Array, Array]


class Balancing:
    """Balanced truncations of a system, from factors of its two Gramians."""

    def __init__(self, system: System, reached: Array, seen: Array) -> None:
        self.system = system
        U, self.hankel, Vt = svd(seen.T @ reached)
        self.rank = int(np.sum(self.hankel > len(self.hankel) * EPS * largest(self.hankel)))
        root = np.sqrt(self.hankel[: self.rank])
        self.right = reached @ Vt[: self.rank].T / root
        self.left = (seen @ U[:, : self.rank] / root).T

    def truncated(self, order: int) -> Reduced:
        """It has fewer states if the system has no more that rounding leaves."""
        return _projected(self.system, self.left[:order], self.right[:, :order])


def plain_balancing(system: System) -> Balancing:
    A = system.dynamics.A
    reached = input_normal(system.dynamics)[2]
    seen = input_normal(Dynamics(np.ascontiguousarray(A.T[::-1, ::-1]), system.C.T[::-1]))[2][::-1]
    return Balancing(system, reached, seen)


def weighted_balancing(target: Target) -> Balancing:
    """With both Gramians summed over the weight's own frequencies. Its truncations may be unstable."""
    system = target.system
    quadrature = target.quadrature(system, points=ROUGH_POINTS)
    sizes = quadrature.sizes[:, None]
    factors = [np.zeros((0, system.dynamics.order))] * 2
    for part in batches(len(sizes), system.C.size):
        s = quadrature.s[part]
        for k, x in enumerate((system.dynamics.states(s), system.dynamics.costates(s, system.C))):
            rows = (x * sizes[part]).reshape(len(x), -1).T
            factors[k] = triangular_factor(np.vstack([factors[k], rows.real, rows.imag]))
    return Balancing(system, factors[0].T, factors[1].T)


def _projected(system: System, left: Array, right: Array) -> Reduced:
    dynamics = system.dynamics
    return Reduced.of(left @ dynamics.A @ right, left @ dynamics.B, system.C @ right, system.D)


class Starts:
    def __init__(self, target: Target, order: int) -> None:
        self.target = target
        self.system = target.system
        self.plain = plain_balancing(self.system)
        self.order = min(order, self.plain.rank)

    @cached_property
    def truncation(self) -> Reduced:
        return self.plain.truncated(self.order)

    def __iter__(self) -> Iterator[Reduced]:
        """The cheapest first. Some may be unstable, and some the same."""
        yield self.truncation
        if self.order == self.plain.rank:
            return
        if self.target.norm.weight is not None:
            weighted = weighted_balancing(self.target)
            if weighted.rank >= self.order:
                yield weighted.truncated(self.order)
        for shifts in self._shifts():
            if (found := irka(self.system, *shifts)) is not None:
                yield found

    def _shifts(self) -> Iterator[Shifts]:
        r = self.order
        m = len(self.system.D)
        rng = np.random.default_rng(0)
        yield mirrored_poles(self.truncation)
        # Real shifts: those that pyMOR starts from, and others across the model's own range.
        directions = np.ones((r, 1)) if m == 1 else rng.normal(size=(r, m))
        for low, high in ((0.1, 10), span(self.truncation.poles)):
            yield np.geomspace(low, high, r) + 0j, directions, directions
        # Hankel values say little of the H2 norm, so a mode with much energy may come late in their order.
        shifts, b, c = mirrored_poles(self.plain.truncated(WIDE_ORDER * r))
        energy = np.sum(np.abs(b) ** 2, axis=1) * np.sum(np.abs(c) ** 2, axis=1) / shifts.real
        yield _first_shifts((shifts, b, c), np.argsort(-energy), r)
        wider = mirrored_poles(self.plain.truncated(2 * r))
        for _ in range(RANDOM_STARTS):
            yield _first_shifts(wider, rng.permutation(len(wider[0])), r)


def _first_shifts(offered: Shifts, order: Array, count: int) -> Shifts:
    """So many shifts in this order, with a pair counted twice."""
    counts = np.cumsum(1 + (offered[0][order].imag > 0))
    chosen = order[: np.searchsorted(counts, count) + 1]
    shifts, b, c = (M[chosen] for M in offered)
    if count not in counts:  # the last is a pair, and there is room only for a real shift
        shifts[-1] = abs(shifts[-1])
        b[-1] = b[-1].real
        c[-1] = c[-1].real
    return shifts, b, c


def mirrored_poles(model: Reduced) -> Shifts:
    A, B, C, _ = model.matrices
    poles, V = np.linalg.eig(A)
    b = np.linalg.lstsq(V, B)[0]
    c = (C @ V).T
    lower = poles.imag <= 0
    return np.abs(poles.real[lower]) - 1j * poles.imag[lower], b[lower], c[lower]


def irka(system: System, shifts: Array, b: Array, c: Array) -> Reduced | None:
    """The iterative rational Krylov algorithm of Gugercin, Antoulas and Beattie. None if it breaks down."""
    dynamics = system.dynamics
    model = None
    with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for _ in range(IRKA_STEPS):
            V = _real_basis(dynamics.solve(shifts, dynamics.B @ b.T), shifts)
            W = _real_basis(dynamics.solve(shifts, system.C.T @ c.T, transposed=True), shifts)
            projected = _projected(system, np.linalg.solve(W.T @ V, W.T), V)
            before = shifts
            shifts, b, c = mirrored_poles(projected)
            model = projected
            if (np.abs(shifts[:, None] - before).min(axis=1) <= IRKA_TOL * np.abs(shifts)).all():
                break
    return model


def _real_basis(V: Array, shifts: Array) -> Array:
    return np.linalg.qr(np.hstack([V.real, V.imag[:, shifts.imag > 0]]))[0]
