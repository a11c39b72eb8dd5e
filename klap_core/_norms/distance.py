"""A weight's norm as the distance to one fit, or to its data, for fits with other poles."""

from dataclasses import dataclass

import numpy as np

from .._equations.arrays import Array
from .._forms.parts.basis import Basis
from .._forms.parts.free_terms import FreeTerms, is_same_pole
from .._forms.parts.parts import Parts
from .quadrature import Resolution, Rule
from .weight import Weight, data_of, entries_of, resolution_of, rule_of, samples_of


@dataclass(frozen=True, eq=False)
class Distance(Weight):
    weight: Weight | None
    reference: Parts
    terms: FreeTerms | None  # of the reference, whose repairs count

    def _rule(self, resolution: Resolution) -> Rule:
        return rule_of(self.weight, resolution.with_poles(self.reference.dynamics.poles, False))

    def _missing(self, rule: Rule, parts: Parts) -> Array:
        """Without data the parts are compared one by one, since a lossless term may drown the rest."""
        if (missing := super()._missing(rule, parts)) is not None:
            return missing
        units = parts.model.units
        missing = units * self.reference.system.at(rule.s) - parts.system.at(rule.s)
        if self.terms is not None:
            now = np.array(
                [
                    next(own.K for own in parts.lossless if is_same_pole(own, term))
                    for term in self.terms.terms
                ]
            )
            missing += self.terms.response(units * self.terms.given - now, rule.omega)
        return missing

    def residual(self, parts: Parts, entries: Array | None) -> tuple[Rule, Array]:
        """The rule, and the weighted errors at its nodes."""
        rule = self._rule(resolution_of(parts.basis, self.terms)).with_entries(entries)
        return rule, -rule.weighted(self._missing(rule, parts))

    def _strength(self, basis: Basis) -> float:
        return np.inf if self.weight is None else self.weight._strength(basis)

    def _is_finite_at(self, frequency: float, dt: float) -> bool:
        return self.weight is not None and self.weight._is_finite_at(frequency, dt)

    @property
    def _entries(self) -> Array | None:
        return entries_of(self.weight)

    @property
    def _mixes_inputs(self) -> bool:
        return self.weight is not None and self.weight._mixes_inputs

    @property
    def _data(self) -> Array | None:
        return data_of(self.weight)

    @property
    def _samples(self) -> int:
        return samples_of(self.weight)

    @property
    def _refits(self) -> bool:
        return True
