"""What a weight is. Each is one factor F, so that the norm of a change Δ = [ΔC ΔD] is ‖Δ F - target‖.

A new weight is a subclass in a module of its own in this folder.
"""

import numbers
from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard

import numpy as np

from .._equations.arrays import Array, largest
from .._equations.frequencies import GAUSS_POINTS
from .._errors import ModelError
from .._forms.parts.basis import Basis
from .._forms.parts.free_terms import FreeTerms
from .._forms.parts.parts import Parts
from .._forms.validation import as_array
from .h2 import h2_norm, with_entries
from .norm import Norm
from .quadrature import Resolution, Rule, over_band
from .sums import at_frequencies


class Weight:
    """The norm in which a change is measured, as the user describes it."""

    def _rule(self, resolution: Resolution) -> Rule:
        """The norm as a sum over frequencies. A weight that is none has its own `_norm` instead."""
        raise ModelError(
            f"A {type(self).__name__} cannot compare models with different poles. "
            "Use a Band, a Filter or Samples."
        )

    def _norm(self, parts: Parts, basis: Basis) -> Norm:
        """The factor of a weight with no `_rule`, for changes that combine the signals of this basis."""
        raise NotImplementedError

    def _missing(self, rule: Rule, parts: Parts) -> Array | None:
        """What the model lacks at the nodes, if the distance is not to the model itself."""
        if rule.values is None:
            return None
        with np.errstate(all="ignore"):
            missing = rule.values - parts.response(rule.omega)
        if not np.isfinite(missing).all():
            raise ModelError(
                "A sample lies on a pole of the model, where it is infinite. Leave that sample out."
            )
        return missing

    def _is_finite_at(self, frequency: float, dt: float) -> bool:
        """Whether a lossless term with its pole there has a finite norm."""
        return False

    @property
    def _entries(self) -> Array | None:
        """The weights of single entries, as [node, output, input], if the weight has any."""
        return None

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


def is_sum(weight: Weight | None) -> TypeGuard[Weight]:
    """Whether the weight's factor comes from a sum over frequencies, and not from a Gramian."""
    return weight is not None and type(weight)._norm is Weight._norm


def norm_of(
    weight: Weight | None,
    parts: Parts,
    basis: Basis,
    entries: Array | None = None,
    terms: FreeTerms | None = None,
) -> Norm:
    units = parts.model.units
    if is_sum(weight):
        rule = weight._rule(resolution_of(basis, terms)).with_entries(entries).in_units(units)
        measure = at_frequencies(basis, rule, missing_of(weight, rule, parts, terms), terms)
        return replace(
            measure,
            strength=weight._strength(basis)
            * largest(np.asarray(1 if entries is None else entries / units)) ** 2,
        )
    own = h2_norm if weight is None else partial(weight._norm, parts)
    return own(basis) if entries is None else with_entries(own, basis, entries / units)


def resolution_of(basis: Basis, terms: FreeTerms | None, points: int = GAUSS_POINTS) -> Resolution:
    undamped = () if terms is None else tuple(term.frequency for term in terms.terms if not term.at_infinity)
    return replace(Resolution.of(basis, points), undamped=undamped)


def missing_of(weight: Weight | None, rule: Rule, parts: Parts, terms: FreeTerms | None) -> Array | None:
    """Without data, it is what the repairs took from the free terms."""
    missing = None if weight is None else weight._missing(rule, parts)
    return terms.response(terms.given - terms.K, rule.omega) if missing is None and terms else missing


def require_ports(weight: Weight | None, ports: int) -> None:
    for name, M in (("values", data_of(weight)), ("weights", entries_of(weight))):
        if M is not None and M.shape[1] != ports:
            raise ModelError(f"The samples' {name} are for {M.shape[1]} ports, but the model has {ports}.")


def entries_of(weight: Weight | None) -> Array | None:
    return None if weight is None else weight._entries


def rule_of(weight: Weight | None, resolution: Resolution) -> Rule:
    return over_band(resolution) if weight is None else weight._rule(resolution)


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
