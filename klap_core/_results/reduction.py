"""What `reduce_passive` returns. It holds only arrays, numbers and text, so it can be pickled and kept."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from .._equations.arrays import Array
from .._equations.dynamics import System
from .._equations.frequencies import panels, span
from .._forms.port_hamiltonian import PortHamiltonian
from .._passivity.kinds import Kind, kind_named
from .._units import UNITS
from .findings import CURVE_RANGE
from .result import HistoryRecord, heading, port_hamiltonian_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class ReductionResult:
    """A passive model of the order that was asked for. No bound is claimed: its optimum is local."""

    __module__ = "klap_core"

    A: Array
    """The state matrix. There is no E."""
    B: Array
    """The input matrix."""
    C: Array
    """The output matrix."""
    D: Array
    """The full model's, unless the norm lets it move or it was not passive."""
    dt: float
    """As given."""
    kind: str
    """``"immittance"`` or ``"scattering"``."""
    X: Array
    """The storage function is x'Xx/2. X is the identity unless a start was left as it was."""
    error: float
    """The norm of the difference to the full model. For `Samples` with values, the distance to them."""
    relative_error: float
    """`error` over the same norm of the full model."""
    converged: bool
    """Whether the descent came to rest."""
    feedthrough_change: float
    """The Frobenius norm of a repair to a held D. It is not part of `error`."""
    message: str
    """Why the search ended, how well the error is known, and any repair that was made first."""
    history: tuple[HistoryRecord, ...]
    """One record for each start and each step. Their `lower_bound` is zero."""
    _curves: Array = field(kw_only=True)
    _unit: str = field(kw_only=True)

    @property
    def iterations(self) -> int:
        """The number of starts and steps."""
        return len(self.history)

    def __repr__(self) -> str:
        return (
            f"{heading(self.B, self.kind)}\n"
            f"  error  {self.error:.6g} (relative {self.relative_error:.3g}, {self.iterations} iterations)\n"
            f"  {self.message}"
        )

    def to_ph(self) -> PortHamiltonian:
        """Return the model in port-Hamiltonian form, with the same transfer function and Q = I."""
        return port_hamiltonian_of((self.A, self.B, self.C, self.D, None), self.dt, self.kind, self.X)

    def plot(self, ax: "Axes | Sequence[Axes] | None" = None) -> "tuple[Axes, ...]":
        """Draw the passivity of both models, the size of the error over frequency, and its descent.

        Give up to three axes, which get these panels in this order, or none for a new figure.
        Returns the axes, and never calls ``show``.
        """
        from .plots import plot_reduction

        steps = [(step.iteration, step.error, step.stage == "start") for step in self.history]
        return plot_reduction(self._curves, steps, kind_named(self.kind), UNITS[self._unit], ax)


def curves(full: System, reduced: System, kind: Kind, dt: float) -> Array:
    """Rows of frequencies, the two models' slacks, the full model's size and the error's."""
    slowest, fastest = span(reduced.dynamics.poles)
    low = slowest / CURVE_RANGE
    high = fastest * CURVE_RANGE
    poles = np.r_[full.dynamics.poles, reduced.dynamics.poles]
    omega = np.union1d(panels(poles, low, high, width=0.5), np.geomspace(low, high, 400))
    G, H = (system.at(1j * omega) for system in (full, reduced))
    sizes = (np.linalg.norm(M, axis=(1, 2)) for M in (G, G - H))
    return np.array([2 * np.arctan(omega) / dt if dt else omega, kind.slack(G), kind.slack(H), *sizes])
