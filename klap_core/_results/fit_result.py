"""What `fit_passive` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from .._linalg.arrays import Array
from .._models.pole_residue import PoleResidue
from .._passivity.kinds import KINDS
from .._units import UNITS
from .results import PassivationResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FitResult(PassivationResult):
    """A passive fit, and how well it matches the data.

    It has the fields of a `PassivationResult` too. There `error` is the distance to the data in the norm in
    use, and `lower_bound` is for models with these poles: other poles may do better.
    """

    __module__ = "klap_core"

    fit: PoleResidue
    """The passive model. Each complex pair lists its upper pole.

    In discrete time it is the image at s = (2/dt)(z - 1)/(z + 1), and A, B, C and D are the model itself.
    """
    poles: int
    """The number of poles, of which a pair counts as two."""
    rms_error: float
    """The RMS error for each entry against the data, without weights."""
    worst_error: float
    """The largest error of any entry at any sample."""
    worst_omega: float
    """The frequency of that sample, in rad/s."""
    worst_entry: tuple[int, int]
    """That entry's row and column, counted from 0."""
    unconstrained_error: float
    """What `error` would be with these poles if the fit did not have to be passive."""
    target_met: bool
    """Whether `relative_error` is within `target_error`, or without one whether the fit is a good one."""
    dc_source: str
    """Where the value at 0 Hz is from: ``"sample"``, ``"given"``, ``"extrapolated"``, or ``"free"``."""
    expected_error: float | None = None
    """An estimate of what `relative_error` would be between the samples, and down to DC if that is held.

    It is no bound. It is None in a result stored before it existed.
    """
    _samples: tuple[Array, Array] = field()

    def __repr__(self) -> str:
        return self.message.replace(". ", ".\n", 1)

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> "tuple[Axes, ...]":
        """Draw the data, the model and the error in dB: for up to three entries.

        They are the one with the worst error, the largest transmission and the largest reflection. The model
        is drawn between the samples too. If the DC value is held, a further panel has a step response.
        Give up to four axes, or none for a new figure. Returns those that you gave, or else those of the
        entries, and never calls ``show``.
        """
        from .plots import plot_fit

        holds_dc, dt = self.dc_source != "free", float(self.dt)
        kind, unit = KINDS[self.kind], UNITS[self._unit]
        return plot_fit(self.fit, *self._samples, self.worst_entry, holds_dc, dt, kind, unit, ax)
