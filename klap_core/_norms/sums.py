"""The factors of a norm that is a sum over frequencies."""

import numpy as np

from .._equations.arrays import BATCH_ENTRIES, Array, batches, norm, triangular_factor
from .._forms.parts.basis import Basis
from .._forms.parts.free_terms import FreeTerms
from .norm import Factors, Norm
from .quadrature import Rule


def at_frequencies(
    basis: Basis, rule: Rule, missing: Array | None = None, terms: FreeTerms | None = None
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

    def __init__(self, basis: Basis, rule: Rule, missing: Array | None, terms: FreeTerms | None) -> None:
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
