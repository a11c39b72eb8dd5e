"""A weight as factors: the error of any change of a model is a sum of squares.

The factors of a norm that is a sum over frequencies.
"""

from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b

import numpy as np
import scipy.linalg as la

from .._decomposition.parts import Basis
from .._linalg.arrays import BATCH_ENTRIES, Array, batches, by_rows, largest, norm, triangular_factor
from .._linalg.dynamics import fold
from .._linalg.tolerances import HALF_DIGITS
from .free_terms import FreeTerms
from .quadrature import Quadrature

# The best residues for a change take at most this many accelerated projected gradient steps; most take one.
PROJECTIONS = 500


@dataclass(frozen=True)
class Factors:
    """‖[Δ c] F - target‖, for a change Δ and the coefficients c of any free terms.

    F is one matrix, or a stack with one for each row. It is zero in c's rows beyond its first len(c) columns.
    """

    F: Array
    target: Array


@dataclass(frozen=True)
class Norm:
    """The norm of a change Δ = [ΔC ΔD] is the hypotenuse of its factors' and `residual`.

    With `copies` of the same poles, Δ is folded first, so that F is that of one copy. Where the entries have
    weights of their own, `rows` has the true factors, and `shared` those for the heaviest weights.
    """

    shared: Factors
    held: Array  # the projector H for which ΔD H must be zero
    copies: int = 1
    residual: float = 0.0  # the part of the distance to the data that no change affects
    strength: float = np.inf  # at most this many times the squared H2 norm, for sizing a floor
    from_gramian: bool = False  # then F has only half the digits
    rows: Factors | None = None
    terms: FreeTerms | None = None
    _known: dict[bytes, Array] = field(default_factory=dict, init=False, repr=False)
    _suggested: list[Array] = field(default_factory=list, init=False, repr=False)

    @property
    def exact(self) -> Factors:
        return self.rows or self.shared

    @property
    def extra(self) -> int:
        """The number of the free terms' coefficients in a row."""
        return 0 if self.terms is None else self.terms.directions.shape[2]

    @property
    def F(self) -> Array:
        """The shared factor of Δ."""
        return self.shared.F[: len(self.shared.F) - self.extra]

    @cached_property
    def row_scales(self) -> Array:
        """A column of at most ones, by which each row's weights fall short of the heaviest."""
        if self.rows is None:
            return np.ones((1, 1))
        # Each signal counts alike, whatever its units.
        sizes = np.linalg.norm(self.shared.F, axis=1)
        shares = np.linalg.norm(self.rows.F, axis=2) / np.where(sizes > 0, sizes, np.inf)
        return np.clip(shares.max(axis=1, keepdims=True), HALF_DIGITS, 1)

    def __call__(self, change: Array) -> float:
        """With the free terms at their best."""
        return self.of_rows(np.hstack([fold(change, self.copies), self.coefficients(change)]))

    def of_rows(self, rows: Array) -> float:
        return float(np.hypot(norm(by_rows(rows, self.exact.F) - self.exact.target), self.residual))

    def length(self, output: Array) -> float:
        """The norm of [C D] itself, or of a difference of two changes."""
        return norm(by_rows(fold(output, self.copies), self.exact.F[..., : len(self.F), :]))

    @cached_property
    def free(self) -> Array:
        """Orthonormal rows that span the changes which leave the held part of D alone."""
        values, vectors = np.linalg.eigh(self.held)
        return la.block_diag(np.eye(len(self.F) - len(self.held)), vectors[:, values < 0.5].T)

    def coefficients(self, change: Array) -> Array:
        """Of the passive free terms that go best with this change; the same each time it is asked."""
        if self.terms is None:
            return np.zeros((len(self.exact.target), 0))
        if (key := blake2b(change.tobytes()).digest()) not in self._known:
            F = self.exact.F[..., : len(self.F), : self.extra]
            missing = self.exact.target[:, : self.extra] - by_rows(fold(change, self.copies), F)
            self._known[key] = self._nearest_passive(self.terms, missing)
        return self._known[key]

    def suggest(self, coefficients: Array) -> None:
        """A start for the next `coefficients`, whose own steps are slow where the weights are far apart."""
        self._suggested[:] = [coefficients]

    def _nearest_passive(self, terms: FreeTerms, missing: Array) -> Array:
        """Nesterov's method on ‖c F - missing‖², with a step length for each term."""
        F = self.exact.F[..., len(self.F) :, : self.extra]
        owners = np.abs(terms.directions).max(axis=1) > 0
        sizes = np.linalg.norm(F, axis=-1).reshape(-1, self.extra).max(axis=0)
        scale = (owners * sizes).max(axis=1) @ owners
        lengths = 1 / (scale * largest(np.linalg.norm(F / scale[:, None], 2, axis=(-2, -1)))) ** 2
        starts = map(terms.projected, (by_rows(missing, np.linalg.inv(F)), *self._suggested))
        current = ahead = min(starts, key=lambda start: norm(by_rows(start, F) - missing))
        for step in range(PROJECTIONS):
            gradient = by_rows(by_rows(ahead, F) - missing, F.swapaxes(-1, -2))
            before = current
            current = terms.projected(ahead - lengths * gradient)
            if norm((current - before) * scale) <= HALF_DIGITS * norm(by_rows(current, F) - missing):
                break
            ahead = current + step / (step + 3) * (current - before)
        return current


def at_frequencies(
    basis: Basis, rule: Quadrature, missing: Array | None = None, terms: FreeTerms | None = None
) -> Norm:
    """The norm whose square is the rule's sum for ΔG(ω) - missing, compressed to triangular factors."""
    sums = _Sums(basis, rule, missing, terms)
    shared, lost = sums.shared()
    rows = None
    if rule.entries is not None and len(rule.entries) == 1 and basis.copies > 1:
        shares = rule.entries.reshape(-1, 1) / rule.entries.max()
        rows = Factors(shares[:, :, None] * shared.F, shares * shared.target)
        lost = shares[:, 0] * lost
    elif rule.entries is not None:
        rows, lost = sums.by_row(rule.entries)
    return Norm(shared, rule.held[: sums.m, : sums.m], basis.copies, norm(lost), rows=rows, terms=terms)


class _Sums:
    """The free terms' signals go first into each QR factorisation, and their rows last in its factor."""

    def __init__(
        self, basis: Basis, rule: Quadrature, missing: Array | None, terms: FreeTerms | None
    ) -> None:
        self.basis = basis
        self.rule = rule
        self.terms = terms
        self.n, self.m = basis.own.B.shape
        self.count = self.m * basis.copies**2
        self.extra = 0 if terms is None else terms.directions.shape[2]
        self.size = self.extra + self.n + self.m
        self.missing = None if missing is None else missing.reshape(len(missing), self.count, self.m)

    def _signals(self, part: slice) -> Array:
        """As [frequency, signal, input]."""
        omega = self.rule.omega[part]
        signals = self.basis.signals(omega).swapaxes(0, 1)
        signals[:, self.n :] = np.eye(self.m) - self.rule.held[: self.m, : self.m]
        if self.terms is None:
            return signals
        return np.concatenate(
            [self.terms.response(self.terms.directions.swapaxes(1, 2), omega), signals], axis=1
        )

    def _real_rows(self, M: Array, part: slice) -> Array:
        """From [..., frequency, signal, input] to [..., equation, signal]."""
        M = self.rule.filtered(M, part).swapaxes(-1, -2)
        M = M.reshape(*M.shape[:-3], -1, M.shape[-1])
        return np.concatenate([M.real, M.imag], axis=-2)

    def _factor(self, R: Array) -> Array:
        return np.roll(R.swapaxes(-1, -2), -self.extra, axis=-2)

    def shared(self) -> tuple[Factors, Array]:
        """For the heaviest weight at each frequency; and for each row what no change can reach."""
        rule = self.rule
        R = np.zeros((0, self.size))
        target = np.zeros((0, self.count))
        lost = np.zeros(self.count)
        for part in batches(len(rule.omega), self.size * max(self.m, rule.W.shape[2])):
            heaviest = rule.heaviest[part, None, None]
            rows = np.vstack([R, self._real_rows(heaviest * self._signals(part), part)])
            if self.missing is None:
                R = triangular_factor(rows)
                target = np.zeros((len(R), self.count))
            else:
                Q, R = np.linalg.qr(rows)
                data = np.vstack([target, self._real_rows(heaviest * self.missing[part], part)])
                target = Q.T @ data
                lost = np.hypot(lost, np.linalg.norm(data - Q @ target, axis=0))
        return Factors(self._factor(R), target.T), lost

    def by_row(self, entries: Array) -> tuple[Factors, Array]:
        nodes = len(self.rule.omega)
        entries = np.broadcast_to(entries.reshape(-1, self.count, self.m), (nodes, self.count, self.m))
        R = np.zeros((self.count, self.size + 1, self.size + 1))
        # A batch is no shorter than the factor that it is added to.
        for part in batches(nodes, min(self.count * self.size, BATCH_ENTRIES // self.size) * self.m):
            signals = self._signals(part)
            for rows in batches(self.count, signals.size):
                weights = entries[part, rows].swapaxes(0, 1)[:, :, None]
                missing = (
                    0 * weights
                    if self.missing is None
                    else self.missing[part, rows].swapaxes(0, 1)[:, :, None]
                )
                both = np.concatenate([weights * signals, weights * missing], axis=2)
                R[rows] = triangular_factor(np.concatenate([R[rows], self._real_rows(both, part)], axis=1))
        return Factors(self._factor(R[:, :-1, :-1]), R[:, :-1, -1]), R[:, -1, -1]
