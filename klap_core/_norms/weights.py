"""What a weight is. Each is one factor F, so that the norm of a change Δ = [ΔC ΔD] is ‖Δ F - target‖.

A new weight is a subclass in a module of its own in this folder.

The H2 norm over one band.

The H2 norm behind a filter.

The distance at given frequencies, to the model itself or to data.

The H2 norm over a stretch of time.

The norm of any Gramian in the model's own coordinates.

The size of each entry of G under a weight, and the weights that follow from those sizes.

A weight's norm as the distance to one fit, or to its data, for fits with other poles.

The plain H2 norm, and the factor of any Gramian in working coordinates.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, TypeGuard

import numpy as np
import scipy.linalg as la
from numpy.typing import ArrayLike

from .._decomposition.parts import Basis, Decomposition
from .._errors import ModelError
from .._linalg.arrays import Array, batches, hermitian, largest, nonzero, norm, semidefinite_factor
from .._linalg.direct import respond
from .._linalg.dynamics import Dynamics
from .._linalg.frequencies import GAUSS_POINTS
from .._linalg.tolerances import ERROR_BOUND, HALF_DIGITS, SAFE_CONDITION, TRANSFORMED_TOL
from .._models.model import as_array
from .free_terms import FreeTerms, is_same_pole
from .norm import Factors, Norm, at_frequencies
from .quadrature import Quadrature, Resolution, over_band

# For a relative weight, an entry is at least this share of the largest in its row and column: -80 dB.
RELATIVE_FLOOR = 1 / SAFE_CONDITION


class Weight:
    """The norm in which a change is measured, as the user describes it."""

    def _rule(self, resolution: Resolution) -> Quadrature:
        """The norm as a sum over frequencies. A weight that is none has its own `_norm` instead."""
        raise ModelError(
            f"A {type(self).__name__} cannot compare models with different poles. "
            "Use a Band, a Filter or Samples."
        )

    def _norm(self, parts: Decomposition, basis: Basis) -> Norm:
        """The factor of a weight with no `_rule`, for changes that combine the signals of this basis."""
        raise NotImplementedError

    def _missing(self, rule: Quadrature, parts: Decomposition) -> Array | None:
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


def basis_for(weight: Weight | None, parts: Decomposition) -> Basis:
    return parts.basis if weight is not None and weight._mixes_inputs else parts.basis.folded


def is_sum(weight: Weight | None) -> TypeGuard[Weight]:
    """Whether the weight's factor comes from a sum over frequencies, and not from a Gramian."""
    return weight is not None and type(weight)._norm is Weight._norm


def norm_of(
    weight: Weight | None,
    parts: Decomposition,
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


def missing_of(
    weight: Weight | None, rule: Quadrature, parts: Decomposition, terms: FreeTerms | None
) -> Array | None:
    """Without data, it is what the repairs took from the free terms."""
    missing = None if weight is None else weight._missing(rule, parts)
    return terms.response(terms.given - terms.K, rule.omega) if missing is None and terms else missing


def require_ports(weight: Weight | None, ports: int) -> None:
    for name, M in (("values", data_of(weight)), ("weights", entries_of(weight))):
        if M is not None and M.shape[1] != ports:
            raise ModelError(f"The samples' {name} are for {M.shape[1]} ports, but the model has {ports}.")


def entries_of(weight: Weight | None) -> Array | None:
    return None if weight is None else weight._entries


def rule_of(weight: Weight | None, resolution: Resolution) -> Quadrature:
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


@dataclass(frozen=True)
class Band(Weight):
    """Frequency-limited H2 norm: the integral of ``‖G - Ĝ‖²/π`` from `low` to `high`, in rad/s.

    D is optimised too, unless `high` is infinite.

    >>> Band(0, 2.0)
    Band(low=0, high=2.0)
    """

    __module__ = "klap_core"

    low: float
    high: float

    def __post_init__(self) -> None:
        require_interval("Band", self.low, self.high)

    def _rule(self, resolution: Resolution) -> Quadrature:
        undamped = np.array(resolution.undamped)
        poles = 1j * (np.tan(undamped * resolution.dt / 2) if resolution.dt else undamped)
        return over_band(resolution.with_poles(poles, False), self.low, self.high)

    def _is_finite_at(self, frequency: float, dt: float) -> bool:
        return not self.low <= frequency * (1 + HALF_DIGITS) <= self.high * (1 + 2 * HALF_DIGITS)


@dataclass(frozen=True, eq=False, init=False)
class Filter(Weight):
    """The H2 norm of ``(G - Ĝ) W`` for the stable filter ``W = C (sI - A)⁻¹ B + D``.

    W has one output for each port, or is scalar and then acts on every port. It has the model's time base.
    The model's D is optimised too, as far as W is strictly proper.
    """

    __module__ = "klap_core"

    A: Array
    B: Array
    C: Array
    D: Array

    def __init__(self, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike | None = None) -> None:
        a, b, c = (real_array(f"The filter's {name}", M) for name, M in zip("ABC", (A, B, C), strict=True))
        d = real_array("The filter's D", 0 if D is None else D)
        if a.size:
            a = np.atleast_2d(a)
            b = b if b.ndim == 2 else b.reshape((1, -1) if len(a) == 1 else (-1, 1))
            c = c if c.ndim == 2 else c.reshape((-1, 1) if len(a) == 1 else (1, -1))
            d = np.atleast_2d(d) if d.any() else np.zeros((len(c), b.shape[1]))
        else:
            d = np.atleast_2d(d)
            a = np.zeros((0, 0))
            b = np.zeros((0, d.shape[1]))
            c = np.zeros((len(d), 0))
        if a.shape != (len(b), c.shape[1]) or len(a) != a.shape[1] or d.shape != (len(c), b.shape[1]):
            shapes = ", ".join(str(M.shape) for M in (a, b, c, d))
            raise ModelError(f"The shapes of the filter's A, B, C, D do not fit together: {shapes}.")
        freeze(self, A=a, B=b, C=c, D=d)

    @property
    def _mixes_inputs(self) -> bool:
        return self.D.shape != (1, 1)

    def _is_finite_at(self, frequency: float, dt: float) -> bool:
        """Whether W vanishes there; at infinity, to second order."""
        if np.isinf(frequency):
            return not self.D.any() and largest(self.C @ self.B) <= ERROR_BOUND * norm(self.C) * norm(self.B)
        point = np.exp(1j * frequency * dt) if dt else 1j * frequency
        W, rounding = respond(self.A, None, self.B, self.C, np.array([point]))
        return largest(W + self.D) <= rounding[0] + ERROR_BOUND * largest(self.D)

    def _rule(self, resolution: Resolution) -> Quadrature:
        m = resolution.ports
        dt = resolution.dt
        if self.D.shape != (1, 1) and len(self.D) != m:
            raise ModelError(
                f"The filter must be scalar or have {m} outputs, one for each port, not {len(self.D)}."
            )
        poles = np.linalg.eigvals(self.A)
        if (np.abs(poles) >= 1 if dt else poles.real >= 0).any():
            raise ModelError("The filter must be asymptotically stable, in the model's own time base.")
        plain = over_band(resolution.with_poles((poles - 1) / (poles + 1) if dt else poles, len(poles) > 0))
        omega = plain.omega
        points = np.exp(1j * omega * dt) if dt else 1j * omega
        I = np.eye(len(self.A))
        response = self.D + np.concatenate(
            [
                self.C @ np.linalg.solve(points[part, None, None] * I - self.A, self.B[None])
                for part in batches(len(omega), I.size)
            ]
        )
        D = self.D * np.eye(m) if self.D.shape == (1, 1) else self.D
        passed = la.orth(D * (not dt))
        held = np.eye(m) if passed.shape[1] == m else passed @ passed.T
        return Quadrature(omega, plain.W * response, dt, held)


@dataclass(frozen=True, eq=False, init=False)
class Samples(Weight):
    """RMS distance at the frequencies `omega`, in rad/s: ``sqrt(mean((weights · ‖Ĝ - values‖_F)²))``.

    `values` has shape (frequency, port, port), or is flat for one port. Without it the distance is to the
    model's own response. `weights` has one factor for each frequency, or for each entry of each sample. Or it
    is ``"relative"``, for ``1/|value|`` with a floor 80 dB below the peaks of the entry's row and column.
    D is optimised too.
    """

    __module__ = "klap_core"

    omega: Array
    values: Array | None
    weights: Array | None

    def __init__(
        self,
        omega: ArrayLike,
        values: ArrayLike | None = None,
        weights: ArrayLike | Literal["relative"] | None = None,
    ) -> None:
        w = np.atleast_1d(real_array("omega", omega))
        if w.ndim != 1 or not w.size or (w < 0).any():
            raise ModelError("omega must be a flat, non-empty array of frequencies that are not negative.")
        data = None if values is None else as_array("values", values)
        if data is not None:
            data = data.reshape(-1, 1, 1) if data.ndim < 2 else data
            if data.ndim != 3 or data.shape != (len(w), data.shape[1], data.shape[1]):
                raise ModelError(
                    f"values must have shape (frequency, port, port) with {len(w)} frequencies first, "
                    f"but has shape {data.shape}."
                )
        freeze(self, omega=w, values=data, weights=_factors(weights, len(w), data))

    @property
    def _entries(self) -> Array | None:
        return self.weights if self.weights is not None and self.weights.ndim == 3 else None

    def _is_finite_at(self, frequency: float, dt: float) -> bool:
        if np.isinf(frequency):
            return bool(self.omega.any())
        return bool((np.abs(self.omega - frequency) > HALF_DIGITS * frequency).all())

    @property
    def _data(self) -> Array | None:
        return self.values

    @property
    def _samples(self) -> int:
        return len(self.omega)

    def _rule(self, resolution: Resolution) -> Quadrature:
        count = len(self.omega)
        factors = (
            self.weights if self.weights is not None and self._entries is None else np.ones(count)
        ) / np.sqrt(count)
        held = np.zeros((resolution.ports, resolution.ports))
        return Quadrature(self.omega, factors[:, None, None], resolution.dt, held, self.values, self._entries)

    def _strength(self, basis: Basis) -> float:
        """Evenly spread samples weigh like the H2 norm over their band; clustered ones count for no more."""
        width = self.omega.max() * nonzero(basis.dt)
        total = norm(self._rule(Resolution.of(basis)).sizes) ** 2
        return np.pi * total / width if width else np.inf


def _factors(weights: ArrayLike | None, count: int, data: Array | None) -> Array | None:
    if weights is None:
        return None
    if isinstance(weights, str):
        if weights != "relative" or data is None:
            raise ModelError(
                f'weights must be numbers, or "relative" together with values, not {weights!r} alone.'
            )
        return relative_weights(np.abs(data))
    factors = np.atleast_1d(real_array("weights", weights))
    m = factors.shape[-1] if data is None else data.shape[1]
    if factors.shape not in ((count,), (count, m, m)) or (factors < 0).any() or not factors.any(axis=0).all():
        raise ModelError(
            f"weights must be {count} numbers, or as many matrices with a number for each entry, "
            "none negative. Each entry needs a weight above zero at some sample."
        )
    return factors


@dataclass(frozen=True)
class TimeWindow(Weight):
    """Time-limited H2 norm: the energy of the change in the impulse response from `start` to `stop`.

    In continuous time D is held. In discrete time the window has the samples with ``start ≤ k·dt ≤ stop``,
    and D is optimised if sample 0 is among them.
    """

    __module__ = "klap_core"

    start: float
    stop: float

    def __post_init__(self) -> None:
        require_interval("TimeWindow", self.start, self.stop)

    def _norm(self, parts: Decomposition, basis: Basis) -> Norm:
        """P(start) - P(stop), where P(t) is the Gramian of what is left of the impulse response after t."""
        A = basis.own.A
        P = basis.gramian
        dt = basis.dt

        def after(flow: Array) -> Array:
            return flow @ P @ flow.T

        if not dt:
            # Once the slowest pole has decayed below the smallest double, nothing is left.
            horizon = 800 / np.abs(basis.dynamics.poles.real).min(initial=np.inf)
            first, last = (after(la.expm(A * t)) if t < horizon else 0 * P for t in (self.start, self.stop))
            return from_gramian(basis, hermitian(first - last), moves_D=False)
        start = np.ceil(self.start / dt - TRANSFORMED_TOL)
        stop = np.floor(self.stop / dt + TRANSFORMED_TOL)
        first, last = (
            after(np.linalg.matrix_power(A, int(k))) if np.isfinite(k) else 0 * P
            for k in (max(start - 1, 0), stop)
        )
        return from_gramian(basis, hermitian(first - last), moves_D=start == 0)


@dataclass(frozen=True, eq=False, init=False)
class Gramian(Weight):
    """The norm ``sqrt(tr(ΔC P ΔCᵀ))`` for any positive semidefinite P, in the model's own coordinates.

    An n × n matrix holds D. An (n + m) × (n + m) one weighs ``[ΔC ΔD]``, and D is optimised too.
    """

    __module__ = "klap_core"

    P: Array

    def __init__(self, P: ArrayLike) -> None:
        M = np.atleast_2d(as_array("The Gramian", P))
        if M.ndim != 2 or len(M) != M.shape[1] or not M.any():
            raise ModelError(
                f"The Gramian must be a square matrix that is not zero, but has shape {M.shape}."
            )
        if norm(M - hermitian(M)) > HALF_DIGITS * norm(M):
            raise ModelError("The Gramian must be symmetric.")
        if (least := np.linalg.eigvalsh(hermitian(M))[0]) < -HALF_DIGITS * norm(M):
            raise ModelError(
                f"The Gramian must be positive semidefinite, but has the eigenvalue {least:.3g}."
            )
        freeze(self, P=hermitian(M))

    @property
    def _mixes_inputs(self) -> bool:
        return True

    def _norm(self, parts: Decomposition, basis: Basis) -> Norm:
        P = self.P
        n, m = parts.model.B.shape
        if len(P) not in (n, n + m):
            raise ModelError(
                f"The Gramian must be {n} × {n}, or {n + m} × {n + m} to weigh D too, not {P.shape}."
            )
        reader = la.block_diag(parts.reader, np.eye(m))[:, : len(P)]
        F = semidefinite_factor((reader @ P @ reader.conj().T).real)
        return Norm(Factors(F, np.zeros((m, F.shape[1]))), np.eye(m) * (len(P) == n), from_gramian=True)


def relative_weights(sizes: Array) -> Array:
    """For one matrix of magnitudes or a stack of them."""
    peaks = sizes.reshape(-1, *sizes.shape[-2:]).max(axis=0)
    around = np.sqrt(np.outer(peaks.max(axis=1), peaks.max(axis=0)))
    return 1 / np.maximum(sizes, RELATIVE_FLOOR * np.where(around > 0, around, nonzero(largest(peaks))))


def port_weights(sizes: Array) -> Array:
    """A port with no response of its own counts as large as the largest."""
    own = np.diag(sizes)
    own = np.where(own > 0, own, nonzero(largest(sizes)))
    return 1 / np.sqrt(np.outer(own, own))


def port_units(entries: Array) -> Array:
    """Powers of two d for which the weights of d G d are alike along the diagonal."""
    own = np.sqrt(
        np.mean(np.diagonal(entries, axis1=-2, axis2=-1).reshape(-1, entries.shape[-1]) ** 2, axis=0)
    )
    octaves = np.log2(np.where(own > 0, own, nonzero(largest(own)))) / 2
    return 2.0 ** np.round(octaves - octaves.min())


@dataclass(frozen=True, eq=False)
class Distance(Weight):
    weight: Weight | None
    reference: Decomposition
    terms: FreeTerms | None  # of the reference, whose repairs count

    def _rule(self, resolution: Resolution) -> Quadrature:
        return rule_of(self.weight, resolution.with_poles(self.reference.dynamics.poles, False))

    def _missing(self, rule: Quadrature, parts: Decomposition) -> Array:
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

    def residual(self, parts: Decomposition, entries: Array | None) -> tuple[Quadrature, Array]:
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


def h2_norm(basis: Basis) -> Norm:
    return from_gramian(basis, basis.gramian, moves_D=bool(basis.dt))


def from_gramian(basis: Basis, P: Array, moves_D: bool) -> Norm:
    m = basis.own.B.shape[1]
    F = la.block_diag(semidefinite_factor(P), np.eye(m)[:, : m * moves_D])
    target = np.zeros((m * basis.copies**2, F.shape[1]))
    return Norm(Factors(F, target), np.eye(m) * (not moves_D), basis.copies, from_gramian=True)


def with_entries(own: Callable[[Basis], Norm], basis: Basis, entries: Array) -> Norm:
    """A row with the weights w has the norm that it would have if the inputs were scaled by w."""
    plain = own(basis)
    shared = Factors(entries.max() * plain.F, plain.shared.target)
    if basis.copies > 1:
        return replace(plain, shared=shared, rows=Factors(entries.reshape(-1, 1, 1) * plain.F, shared.target))
    n = len(basis.own.A)
    F = np.zeros((len(entries), len(plain.F), len(plain.F)))
    for row, weights in zip(F, entries, strict=True):
        factor = own(replace(basis, own=Dynamics(basis.own.A, basis.own.B * weights))).F
        row[:, : factor.shape[1]] = factor
        row[n:] *= weights[:, None]
    return replace(plain, shared=shared, rows=Factors(F, np.zeros(F.shape[:2])))
