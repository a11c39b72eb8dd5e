"""The norms in which a change can be measured, as the user describes them."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._equations.arrays import Array, hermitian, norm
from .._errors import ModelError
from .._normal.model import as_array

# A Gramian from a Lyapunov solver is symmetric and semidefinite to well within this share of its norm.
GRAMIAN_TOL = 1e-8


def _interval(name: str, low: Any, high: Any) -> None:
    if not all(isinstance(end, numbers.Real) for end in (low, high)):
        raise TypeError(f"{name} takes two real numbers, not {low!r} and {high!r}.")
    if not 0 <= low < high:
        raise ModelError(f"{name} needs 0 ≤ first end < second end, but has {low} and {high}.")


def _real(name: str, value: Any) -> Array:
    array = as_array(name, value)
    if np.iscomplexobj(array):
        raise ModelError(f"{name} must be real, but has complex entries.")
    return array


def _freeze(instance: object, **arrays: Array | None) -> None:
    for name, array in arrays.items():
        if array is not None:
            array.flags.writeable = False
        object.__setattr__(instance, name, array)


@dataclass(frozen=True)
class Band:
    """Frequency-limited H2 norm: the integral of ``‖G - Ĝ‖²/π`` from `low` to `high`, in rad/s.

    D is optimised too, unless `high` is infinite.

    >>> Band(0, 2.0)
    Band(low=0, high=2.0)
    """

    __module__ = "klap_core"

    low: float
    high: float

    def __post_init__(self) -> None:
        _interval("Band", self.low, self.high)


@dataclass(frozen=True)
class TimeWindow:
    """Time-limited H2 norm: the energy of the change in the impulse response from `start` to `stop`.

    In continuous time D is held. In discrete time the window has the samples with ``start ≤ k·dt ≤ stop``,
    and D is optimised if sample 0 is among them.
    """

    __module__ = "klap_core"

    start: float
    stop: float

    def __post_init__(self) -> None:
        _interval("TimeWindow", self.start, self.stop)


@dataclass(frozen=True, eq=False, init=False)
class Filter:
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
        a, b, c = (_real(f"The filter's {name}", M) for name, M in zip("ABC", (A, B, C), strict=True))
        d = _real("The filter's D", 0 if D is None else D)
        if a.size:
            a = np.atleast_2d(a)
            b = b if b.ndim == 2 else b.reshape((1, -1) if len(a) == 1 else (-1, 1))
            c = c if c.ndim == 2 else c.reshape((-1, 1) if len(a) == 1 else (1, -1))
            d = np.atleast_2d(d) if d.any() else np.zeros((len(c), b.shape[1]))
        else:
            d = np.atleast_2d(d)
            a, b, c = np.zeros((0, 0)), np.zeros((0, d.shape[1])), np.zeros((len(d), 0))
        if a.shape != (len(b), c.shape[1]) or len(a) != a.shape[1] or d.shape != (len(c), b.shape[1]):
            shapes = ", ".join(str(M.shape) for M in (a, b, c, d))
            raise ModelError(f"The shapes of the filter's A, B, C, D do not fit together: {shapes}.")
        _freeze(self, A=a, B=b, C=c, D=d)


@dataclass(frozen=True, eq=False, init=False)
class Samples:
    """RMS distance at the frequencies `omega`, in rad/s: ``sqrt(mean((weights · ‖Ĝ - values‖_F)²))``.

    `values` has shape (frequency, port, port), or is flat for one port. Without it the distance is to the
    model's own response. `weights` has one factor for each frequency. D is optimised too.
    """

    __module__ = "klap_core"

    omega: Array
    values: Array | None
    weights: Array | None

    def __init__(
        self, omega: ArrayLike, values: ArrayLike | None = None, weights: ArrayLike | None = None
    ) -> None:
        w = np.atleast_1d(_real("omega", omega))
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
        factors = None if weights is None else np.atleast_1d(_real("weights", weights))
        if factors is not None and (factors.shape != w.shape or (factors < 0).any() or not factors.any()):
            raise ModelError(f"weights must be {len(w)} numbers, none negative and not all zero.")
        _freeze(self, omega=w, values=data, weights=factors)


@dataclass(frozen=True, eq=False, init=False)
class Gramian:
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
        if norm(M - hermitian(M)) > GRAMIAN_TOL * norm(M):
            raise ModelError("The Gramian must be symmetric.")
        if (least := np.linalg.eigvalsh(hermitian(M))[0]) < -GRAMIAN_TOL * norm(M):
            raise ModelError(
                f"The Gramian must be positive semidefinite, but has the eigenvalue {least:.3g}."
            )
        _freeze(self, P=hermitian(M))


Weight = Band | TimeWindow | Filter | Samples | Gramian
