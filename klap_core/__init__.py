"""The nearest passive model, with proof: KLAP on plain arrays.

`passivate` finds it, `check_passivity` tells whether one is needed, and `reduce_passive` finds one of a lower
order. The packages klap_pymor, klap_control and klap_skrf offer them for pyMOR, python-control and scikit-rf.
"""

from ._entry.check import check_passivity, passivity_indices
from ._entry.passivate import passivate
from ._entry.reduce import reduce_passive
from ._errors import ModelError, PassivationError, PassivationWarning
from ._forms.pole_residue import PoleResidue
from ._forms.port_hamiltonian import PortHamiltonian
from ._forms.rational import Rational
from ._norms.band import Band
from ._norms.filter import Filter
from ._norms.gramian import Gramian
from ._norms.samples import Samples
from ._norms.time_window import TimeWindow
from ._results.indices import PassivityIndices
from ._results.reduction import ReductionResult
from ._results.report import PassivityReport
from ._results.result import HistoryRecord, PassivationResult

__version__ = "0.1.0"

__all__ = [
    "Band",
    "Filter",
    "Gramian",
    "HistoryRecord",
    "ModelError",
    "PassivationError",
    "PassivationResult",
    "PassivationWarning",
    "PassivityIndices",
    "PassivityReport",
    "PoleResidue",
    "PortHamiltonian",
    "Rational",
    "ReductionResult",
    "Samples",
    "TimeWindow",
    "check_passivity",
    "passivate",
    "passivity_indices",
    "reduce_passive",
]
