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
    """The passive model. Each complex pair lists its upper pole."""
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
    _samples: tuple[Array, Array] = field()

    def __repr__(self) -> str:
        return self.message.replace(". ", ".\n", 1)

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> "tuple[Axes, ...]":
        """Draw the data, the model and the error in dB: for up to three entries.

        They are the one with the worst error, the largest transmission and the largest reflection.
        Give up to three axes, or none for a new figure. Returns the axes, and never calls ``show``.
        """
        from .plots import plot_fit

        return plot_fit(self.fit, *self._samples, self.worst_entry, KINDS[self.kind], UNITS[self._unit], ax)
