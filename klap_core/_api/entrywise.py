"""Entry by entry: the weights that the caller asks for, the ports' units, and each entry's error."""

from dataclasses import dataclass, replace

import numpy as np

from .._decomposition.parts import Decomposition
from .._decomposition.split import split
from .._errors import ModelError
from .._linalg.arrays import Array, norm
from .._linalg.dynamics import System
from .._models.model import Model
from .._norms.quadrature import Quadrature, Resolution
from .._norms.weights import (
    Gramian,
    Weight,
    entries_of,
    is_sum,
    missing_of,
    port_units,
    port_weights,
    real_array,
    relative_weights,
    rule_of,
)
from .._passivity.kinds import IMMITTANCE
from .._passivity.repairs import mirrored
from .options import Options
from .prepare import Prepared, entry_matrix
from .solve import Solution

# Three Gauss points on each panel give four digits.
GAUSS_POINTS = 3
# A port's own entry is named if it changes by this share, and by this many times the share of the whole.
NOTABLE_CHANGE = 0.02
DISPROPORTION = 10


def with_entry_weights(model: Model, options: Options) -> Options:
    """The options, with `entry_weights` as a matrix if there are any."""
    given = options["entry_weights"]
    m = len(model.D)
    if given is None and entries_of(options["weight"]) is None:
        return options
    if options["method"] == "paper" or options["L0"] is not None:
        raise ModelError(
            'The paper\'s algorithm has no weights for entries. Leave out method="paper" and L0.'
        )
    if given is None:
        return options
    if isinstance(options["weight"], Gramian):
        raise ModelError(
            "A Gramian mixes the inputs, so it has no entries to weigh. Leave out entry_weights."
        )
    if isinstance(given, str):
        parts = split(model)
        parts = mirrored(parts)[0] if parts.unstable else parts
        sizes = _own_sizes(parts, options["weight"], _rule(options["weight"], parts, 2 * GAUSS_POINTS))
        return options | Options(
            entry_weights=(port_weights if given == "ports" else relative_weights)(sizes)
        )
    entries = np.atleast_2d(real_array("entry_weights", given))
    if entries.shape != (m, m) or not (entries > 0).all():
        raise ModelError(
            f"entry_weights must be {m} × {m} positive numbers, one for each entry; "
            "give an entry that does not matter a small one."
        )
    return options | Options(entry_weights=entries)


def in_even_units(model: Model, options: Options) -> Model:
    """An immittance with its ports rescaled to weigh alike. That changes neither passivity nor X."""
    entries = [
        np.asarray(each)
        for each in (options["entry_weights"], entries_of(options["weight"]))
        if each is not None
    ]
    if not entries or options["kind"] != IMMITTANCE.name or options["margin"]:
        return model
    return model.with_units(port_units(entries[0] * entries[1] if len(entries) > 1 else entries[0]))


def _rule(weight: Weight | None, parts: Decomposition, points: int = GAUSS_POINTS) -> Quadrature:
    """A weight that is no sum over frequencies is stood in for by H2."""
    resolution = Resolution.of(parts.basis, points)
    return rule_of(weight if is_sum(weight) else None, resolution).in_units(parts.model.units)


def _sizes(rule: Quadrature, G: Array) -> Array:
    """Of each entry alone, so behind a matrix filter it is weighed by its input's row of that."""
    W = np.linalg.norm(rule.W, axis=2)[:, None]
    return np.linalg.norm(G * W * (1 if rule.entries is None else rule.entries), axis=0)


def _own_response(parts: Decomposition, weight: Weight | None, rule: Quadrature) -> Array:
    """As much of it as has a finite norm."""
    G = parts.system.at(rule.s) - parts.system.D @ rule.held
    if not is_sum(weight):
        return G
    for term in parts.lossless:
        if term.present and weight._is_finite_at(term.frequency, parts.model.dt):
            G = G + term.at(parts.model.time.point(rule.omega))
    return G


def _own_sizes(parts: Decomposition, weight: Weight | None, rule: Quadrature) -> Array:
    own = _own_response(parts, weight, rule) if rule.values is None else rule.values
    return _sizes(replace(rule, entries=None), own)


def own_norm(prepared: Prepared, options: Options) -> float:
    """With the lossless terms, if their change counts in the error."""
    parts = prepared.parts
    if prepared.norm.terms is None:
        return prepared.norm.length(parts.output)
    rule = _rule(options["weight"], parts, 2 * GAUSS_POINTS).with_entries(entry_matrix(options))
    return norm(rule.weighted(_own_response(parts, options["weight"], rule)))


@dataclass(frozen=True)
class EntryErrors:
    """Norms of single entries, in the caller's units."""

    own: Array
    change: Array
    before: Array  # the distance to the data, or zero
    after: Array

    @property
    def relative(self) -> Array:
        return np.divide(self.after, self.own, out=np.where(self.after > 0, np.inf, 0.0), where=self.own > 0)

    def warning(self) -> list[str]:
        """If the total hides what happened to a port. Data that were missed by as much before excuse it."""
        is_new = (self.own > 0) & (self.after > 2 * self.before)
        shares = np.diag(np.divide(self.change, self.own, out=np.zeros_like(self.own), where=is_new))
        port = int(shares.argmax())
        if shares[port] * norm(self.own) <= max(
            NOTABLE_CHANGE * norm(self.own), DISPROPORTION * norm(self.change)
        ):
            return []
        whole = norm(self.change) / norm(self.own)
        return [
            f"The entry [{port}, {port}] changed by {shares[port]:.2g} of its own norm, but the whole "
            f'by only {whole:.2g}. If that port matters, pass entry_weights="ports".'
        ]


def entry_errors(prepared: Prepared, solution: Solution, options: Options) -> EntryErrors:
    parts = prepared.parts
    weight = options["weight"]
    if not solution.history and not solution.verified.change.any():
        return EntryErrors(*np.zeros((4, *parts.model.D.shape)))
    rule = replace(_rule(weight, parts), entries=None)
    change = System(parts.dynamics, parts.basis.continuous(solution.verified.change)).at(rule.s)
    change += solution.verified.moved_terms(parts.model.time.point(rule.omega))
    missing = missing_of(weight if is_sum(weight) else None, rule, parts, prepared.norm.terms)
    moved = _sizes(rule, change)
    before = np.zeros_like(moved) if missing is None else _sizes(rule, missing)
    after = moved if missing is None else _sizes(rule, change - missing)
    return EntryErrors(*np.array([_own_sizes(parts, weight, rule), moved, before, after]) / parts.model.units)
