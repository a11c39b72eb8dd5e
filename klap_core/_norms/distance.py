"""A weight's norm as the distance to one fit, or to its data, for fits with other poles."""

from dataclasses import dataclass, replace

from .._equations.arrays import Array
from .._forms.parts.basis import Basis
from .._forms.parts.parts import Parts
from .metric import Norm
from .quadrature import Resolution, Rule, at_frequencies
from .weight import Weight, data_of, residual_of, rule_of, samples_of


@dataclass(frozen=True, eq=False)
class Distance(Weight):
    weight: Weight | None
    reference: Parts

    def _rule(self, resolution: Resolution) -> Rule:
        return rule_of(self.weight, resolution.with_poles(self.reference.dynamics.poles, False))

    def _missing(self, rule: Rule, parts: Parts) -> Array:
        """Without data only the stable parts differ, and the others would drown them far from the poles."""
        missing = residual_of(rule, parts)
        return self.reference.system.at(rule.s) - parts.system.at(rule.s) if missing is None else missing

    def _norm(self, parts: Parts, basis: Basis) -> Norm:
        rule = self._rule(Resolution.of(basis))
        measure = at_frequencies(basis, rule, self._missing(rule, parts))
        return measure if self.weight is None else replace(measure, strength=self.weight._strength(basis))

    def residual(self, parts: Parts) -> tuple[Rule, Array]:
        """The rule, and the weighted errors at its nodes."""
        rule = self._rule(Resolution.of(parts.basis))
        return rule, -rule.weighted(self._missing(rule, parts))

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
