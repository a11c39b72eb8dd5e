"""The lossless terms whose residues are optimised with the stable part: method (40)."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.linalg as la

from .._decomposition.lossless import Mode, Proportional, Term
from .._decomposition.parts import Decomposition
from .._linalg.arrays import Array, adjoint, hermitian
from .._linalg.dynamics import apply, apply_adjoint
from .._linalg.tolerances import ERROR_BOUND, HALF_DIGITS, TRANSFORMED_TOL

# A residue is tested relative to its size, so one that is all but cancelled keeps this share of the change.
LIFT = ERROR_BOUND / TRANSFORMED_TOL / 10


@dataclass(frozen=True)
class FreeTerms:
    """One term of each conjugate pair. Real coefficients, in rows as a change has them, move the residues."""

    terms: tuple[Term, ...]
    given: Array  # their residues before any repair
    is_folded: bool
    is_real: bool  # whether every residue is real, because it is symmetric

    @cached_property
    def K(self) -> Array:
        return np.array([hermitian(term.K) for term in self.terms])

    @cached_property
    def _ranges(self) -> list[Array]:
        """Orthonormal rows that span the rows of each residue within reach."""
        return [term.reach() for term in self.terms]

    @cached_property
    def directions(self) -> Array:
        """As [term, input, coefficient], orthonormal: the changes of the residues are coefficients · this."""
        blocks = []
        for term, V in zip(self.terms, self._ranges, strict=True):
            V = np.ones((1, 1)) if self.is_folded else V
            blocks.append(np.vstack([V, 1j * V]) if term.oscillates and not self.is_real else V)
        return la.block_diag(*blocks).reshape(-1, len(blocks), blocks[0].shape[1]).transpose(1, 2, 0) + 0j

    def residues(self, coefficients: Array) -> Array:
        return self.K + apply(self.directions, coefficients)

    def projected(self, coefficients: Array) -> Array:
        """The nearest coefficients for which every residue is Hermitian and semidefinite."""
        within = np.array([adjoint(V) @ V for V in self._ranges])
        values, vectors = np.linalg.eigh(hermitian(within @ self.residues(coefficients) @ within))
        K = (vectors * np.maximum(values, 0)[:, None]) @ adjoint(vectors)
        # A residue that is reached through C keeps the rounding of the way there, which must not show.
        lifts = (
            LIFT * np.linalg.norm(K - self.K, axis=(1, 2)) * [isinstance(term, Mode) for term in self.terms]
        )
        return apply_adjoint(self.directions, K + lifts[:, None, None] * within - self.K)

    def response(self, K: Array, omega: Array) -> Array:
        """The sum of the terms and their conjugates, for a matrix of any shape in place of each residue."""
        return self.at(K, self.terms[0].model.time.point(omega))

    def at(self, K: Array, points: Array) -> Array:
        total = np.zeros((len(points), *K.shape[1:]), complex)
        for term, residue in zip(self.terms, K, strict=True):
            total += term.lossless(residue, points)
            if term.oscillates:
                total += term.lossless(residue, points.conj()).conj()
        return total

    def applied(self, parts: Decomposition, coefficients: Array) -> Decomposition:
        """The parts with these residues, and with the same stable part."""
        model = parts.model
        for term, K in zip(self.terms, self.residues(coefficients), strict=True):
            model = term.moved_to(model, hermitian(K))
        return replace(parts, model=model, lossless=tuple(term.of(model) for term in parts.lossless))


def free_terms(
    given: Decomposition,
    parts: Decomposition,
    is_finite: Callable[[float], bool],
    may_fold: bool,
    keeps_dc: bool,
) -> FreeTerms | None:
    """Those terms of the repaired parts to which the norm gives a finite cost, at their frequencies."""
    model = parts.model
    if model.is_complex:
        return None
    is_real = model.reciprocal or len(model.D) == 1
    terms = []
    residues = []
    for term in parts.lossless:
        before = [
            old
            for old in given.lossless
            if is_same_pole(old, term) and (old.present or isinstance(old, Proportional))
        ]
        # One pole stands for its pair, and the skew part of their residue shows at DC.
        is_held = term.oscillates and (term.pole.imag < 0 or (keeps_dc and not is_real))
        frequency = term.frequency if term.at_infinity or term.frequency > term.radius else 0.0
        if before and not is_held and is_finite(frequency) and len(term.reach()):
            terms.append(term)
            residues.append(before[0].K)
    if not terms:
        return None
    is_folded = may_fold and all(len(term.reach()) == len(model.D) for term in terms)
    return FreeTerms(
        tuple(terms), np.array(residues), is_folded, is_real and (is_folded or len(model.D) == 1)
    )


def is_same_pole(first: Term, second: Term) -> bool:
    if first.at_infinity or second.at_infinity:
        return type(first) is type(second) and first.at_infinity == second.at_infinity
    return abs(first.pole - second.pole) <= first.radius + second.radius + HALF_DIGITS * abs(first.pole)
