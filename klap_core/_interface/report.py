"""What `check_passivity` returns. It holds only arrays, numbers and text, so it can be pickled and kept."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .._equations.arrays import Array
from .._passivity.kinds import kind_named
from .._units import UNITS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class PassivityReport:
    """Whether a model is passive, and where it is not. Its truth value is `passive`."""

    __module__ = "klap_core"

    passive: bool
    """The verdict."""
    reason: str
    """The verdict in a sentence."""
    bands: Array
    """The violating bands, k × 2, in rad/s. The last may end at inf, or at the Nyquist frequency."""
    worst: float
    """The least eigenvalue of G + G*, or 1 minus the largest singular value; -inf if poles are at fault."""
    worst_omega: float
    """Where `worst` is reached, in rad/s; it may be inf."""
    kind: str
    """``"immittance"`` or ``"scattering"``."""
    _curve: Array = field(kw_only=True)
    _unit: str = field(kw_only=True)

    def __bool__(self) -> bool:
        return self.passive

    def __repr__(self) -> str:
        return f"{'Passive' if self.passive else 'Not passive'} ({self.kind}). {self.reason}"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the least eigenvalue of G + G*, or the largest singular value, with the violating bands.

        Draws on `ax`, or on a new figure. Returns the axes, and never calls ``show``.
        """
        from .plots import plot_passivity

        worst = (self.worst_omega, self.worst)
        return plot_passivity(self._curve, self.bands, worst, kind_named(self.kind), UNITS[self._unit], ax)
