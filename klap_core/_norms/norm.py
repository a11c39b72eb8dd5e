"""A weight as factors: the error of any change of a model is a sum of squares."""

from dataclasses import dataclass, field
from functools import cached_property
from hashlib import blake2b

import numpy as np
import scipy.linalg as la

from .._equations.arrays import Array, by_rows, largest, norm
from .._equations.dynamics import fold
from .._equations.tolerances import HALF_DIGITS
from .._forms.parts.free_terms import FreeTerms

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
