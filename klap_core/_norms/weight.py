"""What a weight is. Each is one factor F, so that the norm of a change Δ = [ΔC ΔD] is ‖Δ F - target‖.

A new weight is a subclass in a module of its own in this folder.
"""

import numbers
from dataclasses import replace
from typing import Any

import numpy as np

from .._equations.arrays import Array
from .._errors import ModelError
from .._forms.parts.basis import Basis
from .._forms.parts.parts import Parts
from .._forms.validation import as_array
from .h2 import h2_norm
from .metric import Norm
from .quadrature import Resolution, Rule, at_frequencies, over_band


class Weight:
    """The norm in which a change is measured, as the user describes it."""

    def _rule(self, resolution: Resolution) -> Rule:
        """The norm as a sum over frequencies. A weight that is none has its own `_norm` instead."""
        raise ModelError(
            f"A {type(self).__name__} cannot compare models with different poles. "
            "Use a Band, a Filter or Samples."
        )

    def _norm(self, parts: Parts, basis: Basis) -> Norm:
        """The factor, for changes of [C D] that combine the signals of this basis."""
        rule = self._rule(Resolution.of(basis))
        return replace(at_frequencies(basis, rule, residual_of(rule, parts)), strength=self._strength(basis))

    def _strength(self, basis: Basis) -> float:
        """The squared norm counts as at most this many times the squared H2 norm, when a floor is sized."""
        return np.inf

    @property
    def _refits(self) -> bool:
        """Whether a model that is passive already may still change, to come nearer."""
        return False

    @property
    def _mixes_inputs(self) -> bool:
        """Whether the weight tells the inputs apart, so that one copy of common poles is not enough."""
        return False

    @property
    def _data(self) -> Array | None:
        """The responses that the distance is to, if it is not to the model's own."""
        return None

    @property
    def _samples(self) -> int:
        """How many responses the weight holds in memory at once."""
        return 0


def basis_for(weight: Weight | None, parts: Parts) -> Basis:
    return parts.basis if weight is not None and weight._mixes_inputs else parts.basis.folded


def norm_of(weight: Weight | None, parts: Parts, basis: Basis) -> Norm:
    require_ports(weight, len(parts.model.D))
    return h2_norm(basis) if weight is None else weight._norm(parts, basis)


def rule_of(weight: Weight | None, resolution: Resolution) -> Rule:
    return over_band(resolution) if weight is None else weight._rule(resolution)


def residual_of(rule: Rule, parts: Parts) -> Array | None:
    """The rule's values less the model's response."""
    if rule.values is None:
        return None
    with np.errstate(all="ignore"):
        residual = rule.values - parts.response(rule.omega)
    if not np.isfinite(residual).all():
        raise ModelError("A sample lies on a pole of the model, where it is infinite. Leave that sample out.")
    return residual


def require_ports(weight: Weight | None, ports: int) -> None:
    data = data_of(weight)
    if data is not None and data.shape[1] != ports:
        raise ModelError(f"The samples' values are for {data.shape[1]} ports, but the model has {ports}.")


def data_of(weight: Weight | None) -> Array | None:
    return None if weight is None else weight._data


def refits(weight: Weight | None) -> bool:
    return weight is not None and weight._refits


def samples_of(weight: Weight | None) -> int:
    return 0 if weight is None else weight._samples


def require_interval(name: str, low: Any, high: Any) -> None:
    if not all(isinstance(end, numbers.Real) for end in (low, high)):
        raise TypeError(f"{name} takes two real numbers, not {low!r} and {high!r}.")
    if not 0 <= low < high:
        raise ModelError(f"{name} needs 0 ≤ first end < second end, but has {low} and {high}.")


def real_array(name: str, value: Any) -> Array:
    array = as_array(name, value)
    if np.iscomplexobj(array):
        raise ModelError(f"{name} must be real, but has complex entries.")
    return array


def freeze(instance: object, **arrays: Array | None) -> None:
    for name, array in arrays.items():
        if array is not None:
            array.flags.writeable = False
        object.__setattr__(instance, name, array)
