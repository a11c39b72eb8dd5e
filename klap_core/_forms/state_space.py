"""The state-space form, which every other form becomes."""

import numbers
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from .._equations import direct, memory
from .._equations.arrays import Array, as_dense, largest
from .._equations.bilinear import warped_band
from .._errors import ModelError

DEFAULT_MAX_ORDER = 5000


@dataclass(frozen=True)
class Model:
    """E x' = A x + B u, y = C x + D u + slope · u', in the caller's coordinates. E is None for the identity.

    A and E are sparse if the caller's were, until `dense` is called.
    """

    A: Any
    B: Array
    C: Array
    D: Array
    E: Any
    dt: float
    slope: Array | None = None
    reciprocal: bool = False  # whether the result must have G = Gᵀ
    factors: tuple[Any, Array, Array, Any] | None = None  # (A₀, B, C₀, Q) with A = A₀ Q and C = C₀ Q
    units: Any = 1.0  # the entries of G over the caller's, if the ports were rescaled

    @property
    def order(self) -> int:
        return len(self.B)

    @property
    def rates(self) -> Array:
        """-‖A‖/‖E‖ for a full E. Such a model was fitted or reduced near there, wherever its poles are."""
        if self.E is None or self.discrete or not (self.order > 1 and self.E.all() and self.A.any()):
            return np.zeros(0)
        return np.array([-largest(self.A) / largest(self.E)])

    def dense(self, max_order: int) -> "Model":
        check_order(self.order, max_order)
        memory.require_memory(self.order, len(self.D))
        return replace(self, A=as_dense(self.A), E=as_dense(self.E))

    def with_units(self, ports: Array) -> "Model":
        """The model d G d. Powers of two keep every digit."""
        units = np.outer(ports, ports)
        slope = None if self.slope is None else units * self.slope
        B = self.B * ports
        C = ports[:, None] * self.C
        return replace(self, B=B, C=C, D=units * self.D, slope=slope, factors=None, units=self.units * units)

    def in_callers_units(self) -> "Model":
        return self if np.isscalar(self.units) else self.with_units(np.diag(self.units) ** -0.5)

    def respond(self, points: Array) -> tuple[Array, Array]:
        """G at these s or z by direct solves, and what rounding the matrices' entries can do to it."""
        G, rounding = direct.respond(self.A, self.E, self.B, self.C, points)
        return G + self.D + (0 if self.slope is None else points[:, None, None] * self.slope), rounding

    @property
    def discrete(self) -> bool:
        return self.dt > 0

    @property
    def is_complex(self) -> bool:
        return np.iscomplexobj(self.A)

    def point(self, omega: Array) -> Array:
        """The s or z at these angular frequencies."""
        return np.exp(1j * omega * self.dt) if self.discrete else 1j * omega

    def warped(self, points: Array) -> Array:
        """The image of s or z in continuous time."""
        return (points - 1) / (points + 1) if self.discrete else points

    def unwarped(self, s: Array) -> Array:
        """The point that the bilinear map sends to s."""
        return (1 + s) / (1 - s) if self.discrete else s

    def frequency(self, warped: Any) -> Any:
        """The angular frequency that the bilinear map sends to `warped`."""
        return 2 * np.arctan(warped) / self.dt if self.discrete else warped

    def warped_band(self, band: tuple[float, float] | None) -> tuple[float, float]:
        return warped_band(*((0.0, np.inf) if band is None else band), self.dt)

    def like_caller(self, M: Array) -> Array:
        """M without the imaginary rounding that complex steps leave in a real model."""
        return M if self.is_complex else M.real


class Form(ABC):
    """A model in another form than state space, which the entry points take in place of A, B, C, D, E."""

    @abstractmethod
    def model(self, max_order: int) -> Model: ...


def check_order(order: int, max_order: int) -> None:
    if not isinstance(max_order, numbers.Real) or not max_order >= 0:
        raise ValueError(f"max_order must be a number of states, not {max_order!r}.")
    if order > max_order:
        raise ModelError(
            f"The model has {order} states, more than max_order={max_order}. The method is dense, with time "
            "cubic in the order: reduce the model first (balanced truncation, IRKA), or raise max_order."
        )


class Passivated(Protocol):
    """What a form reads back from a `PassivationResult`."""

    @property
    def A(self) -> Array: ...
    @property
    def B(self) -> Array: ...
    @property
    def C(self) -> Array: ...
    @property
    def D(self) -> Array: ...
    @property
    def E(self) -> Array | None: ...
    @property
    def history(self) -> tuple[Any, ...]: ...
